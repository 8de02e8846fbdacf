"""How key frames and WZ frames are coded where the server has asked for a boost."""

from dataclasses import replace

import numpy as np
import pytest

from sidelight.protocol.video import BoostUpdate, RegionBoost, write_downlink_batch
from sidelight.rect import Rect
from tests.support.footage import SimulatedClip, carphone
from tests.support.pictures import psnr

FACE = Rect(50, 34, 60, 60)
BACKGROUND = Rect(128, 0, 48, 144)


def psnr_by_frame(clip, region):
    pairs = zip(clip.frames, clip.originals, strict=True)
    return np.array(
        [psnr(decoded.y[region.slices], original.y[region.slices]) for decoded, original in pairs]
    )


def simulate(*boosts, frames=None, from_frame=0, **coding):
    update = write_downlink_batch([BoostUpdate(boosts)])
    return SimulatedClip(
        frames or carphone()[:17], extra_downlink=update, extra_downlink_at=from_frame, **coding
    )


@pytest.mark.parametrize("profile", ["efficient", "low-delay"])
def test_a_boosted_region_is_finer_in_every_frame_and_the_rest_is_not(profile):
    plain = simulate(qp=34, group=8, profile=profile)
    boosted = simulate(RegionBoost(FACE, 20, 60_000), qp=34, group=8, profile=profile)
    all_fine = simulate(qp=20, group=8, profile=profile)
    face = psnr_by_frame(boosted, FACE)
    assert (face - psnr_by_frame(plain, FACE)).min() > 4.5
    assert face.mean() > psnr_by_frame(all_fine, FACE).mean() - 1
    background = psnr_by_frame(boosted, BACKGROUND)
    assert background.mean() == pytest.approx(psnr_by_frame(plain, BACKGROUND).mean(), abs=0.7)
    assert plain.size < boosted.size < 0.7 * all_fine.size


def test_a_boost_expires_by_itself():
    plain = simulate(qp=34, group=4)
    briefly_boosted = simulate(RegionBoost(FACE, 16, 250), qp=34, group=4)
    gains = psnr_by_frame(briefly_boosted, FACE) - psnr_by_frame(plain, FACE)
    assert gains[:5].min() > 6
    assert gains[13:].max() < 1.5


def test_a_boost_refines_a_scene_in_which_nothing_moves():
    frames = [replace(carphone()[0], time_us=frame.time_us) for frame in carphone()[:13]]
    clip = simulate(RegionBoost(FACE, 12, 9000), frames=frames, from_frame=5, qp=36, group=4)
    face = psnr_by_frame(clip, FACE)
    assert face[12] > face[4] + 8


@pytest.mark.parametrize(
    "coding",
    [
        {"key_codec": "lar", "qp": 34},
        {"key_codec": "jpeg", "qp": 34},
        {"profile": "classic", "qp": 34},
        {"bitrate": 60_000},
    ],
)
def test_overlapping_boosts_work_with_other_codings(coding):
    frames = carphone()[:9]
    overlapping = RegionBoost(FACE, 14, 9000), RegionBoost(Rect(90, 80, 8000, 8000), 25, 9000)
    plain = simulate(frames=frames, **coding)
    boosted = simulate(*overlapping, frames=frames, **coding)
    assert psnr_by_frame(boosted, FACE).mean() > psnr_by_frame(plain, FACE).mean() + 3


def test_a_boost_that_is_outside_the_frame_or_no_finer_changes_nothing():
    outside = RegionBoost(Rect(500, 0, 9, 9), 10, 9000)
    coarser = RegionBoost(FACE, 40, 9000)
    plain = simulate(frames=carphone()[:5], qp=34)
    boosted = simulate(outside, coarser, frames=carphone()[:5], qp=34)
    assert boosted.simulation.up.size == plain.simulation.up.size
