from dataclasses import replace

import numpy as np
import pytest

from sidelight.protocol import video
from sidelight.protocol.video import BoostUpdate, RegionBoost
from sidelight.rect import Rect
from tests.support.footage import SimulatedClip, carphone
from tests.support.pictures import psnr

FACE = Rect(50, 34, 60, 60)
AWAY = Rect(128, 0, 48, 144)


def quality(played, region, frames):
    pairs = [(played.frames[n].y, played.originals[n].y) for n in frames]
    return [psnr(a[region.slices], b[region.slices]) for a, b in pairs]


def boosted(*boosts, frames=None, **coding):
    return SimulatedClip(
        frames or carphone()[:17], down=video.write_downlink_batch([BoostUpdate(boosts)]), **coding
    )


@pytest.mark.parametrize("profile", ["efficient", "low-delay"])
def test_every_frame_of_the_region_is_finer_and_the_rest_is_not(profile):
    coding, every = {"qp": 34, "group": 8, "profile": profile}, range(17)
    plain, fine = boosted(**coding), boosted(RegionBoost(FACE, 20, 60_000), **coding)
    all_fine = boosted(**coding | {"qp": 20})
    gains = np.subtract(quality(fine, FACE, every), quality(plain, FACE, every))
    assert gains.min() > 4.5
    assert np.mean(quality(fine, FACE, every)) > np.mean(quality(all_fine, FACE, every)) - 1
    assert np.mean(quality(fine, AWAY, every)) == pytest.approx(
        np.mean(quality(plain, AWAY, every)), abs=0.7
    )
    assert plain.size < fine.size < 0.7 * all_fine.size


def test_it_lapses_by_itself():
    plain, brief = (boosted(*b, qp=34, group=4) for b in ((), (RegionBoost(FACE, 16, 250),)))
    gains = np.subtract(*(quality(played, FACE, range(17)) for played in (brief, plain)))
    assert gains[:5].min() > 6
    assert gains[13:].max() < 1.5


def test_a_still_scene_is_refined_though_nothing_moves():
    frames = [replace(carphone()[0], time_us=frame.time_us) for frame in carphone()[:13]]
    played = SimulatedClip(
        frames,
        down=video.write_downlink_batch([BoostUpdate((RegionBoost(FACE, 12, 9000),))]),
        down_at=5,
        qp=36,
        group=4,
    )
    before, after = quality(played, FACE, (4, 12))
    assert after > before + 8


@pytest.mark.parametrize(
    "coding",
    [{"key_codec": "lar"}, {"key_codec": "jpeg"}, {"profile": "classic"}, {"bitrate": 60_000}],
)
def test_it_works_with_other_codings(coding):
    frames, overlapping = (
        carphone()[:9],
        (RegionBoost(FACE, 14, 9000), RegionBoost(Rect(90, 80, 8000, 8000), 25, 9000)),
    )
    coding = coding if "bitrate" in coding else coding | {"qp": 34}
    plain, fine = boosted(frames=frames, **coding), boosted(*overlapping, frames=frames, **coding)
    assert np.mean(quality(fine, FACE, range(9))) > np.mean(quality(plain, FACE, range(9))) + 3


def test_a_boost_outside_the_frame_or_no_finer_changes_nothing():
    idle = RegionBoost(Rect(500, 0, 9, 9), 10, 9000), RegionBoost(FACE, 40, 9000)
    plain, played = (boosted(*b, frames=carphone()[:5], qp=34) for b in ((), idle))
    assert played.simulation.up.size == plain.simulation.up.size
