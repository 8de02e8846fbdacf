"""Joint decoding, on a rendered scene."""

from dataclasses import replace
from functools import cache

import cv2
import numpy as np
import pytest

from sidelight.kernels.picture import BlockMode, BlockPicture, compose
from sidelight_client.encoder.tracks import track_pages
from sidelight_server.decoder.multiview import fusion, geometry, prediction
from sidelight_server.decoder.options import DecoderOptions
from sidelight_server.decoder.side_information import discover, frames
from sidelight_server.decoder.side_information.frames import ReferenceFrame, ReferenceView, WzFrame
from sidelight_server.tools.simulation.websocket_link import TcpConditions
from tests.support.footage import SimulatedClip, carphone
from tests.support.scenes import depths, rendered_view

CODING = {"group": 6, "qp": 22}


@cache
def alone(**coding):
    return SimulatedClip(rendered_view(), **CODING | coding)


def saving(*others, options=None, tracks=(), **coding):
    """Of the syndromes. The pictures must be those of decoding alone, to the last bit."""
    joint, own = (
        SimulatedClip(rendered_view(), options, beside=others, tracks=tracks, **CODING | coding),
        alone(**coding),
    )
    for a, b in zip(joint.frames, own.frames, strict=True):
        assert all(map(np.array_equal, a.planes, b.planes))
    return 1 - joint.stats.syndrome_bits / own.stats.syndrome_bits


@pytest.mark.parametrize("profile", ["efficient", "low-delay", "wavelet"])
def test_a_neighbour_saves_bits_and_changes_no_pixel(profile):
    assert saving(rendered_view(0.3), profile=profile) > 0.08


def test_two_neighbours_save_more_than_one():
    assert saving(rendered_view(0.3), rendered_view(-0.3)) > saving(rendered_view(0.3))


@pytest.mark.parametrize(
    "lens",
    [
        {"gain": 0.6},
        {"size": (384, 200), "zoom": 0.7, "turn": (0.02, -0.05, 0.15)},
        {"pace": 0.7, "count": 20},
    ],
)
def test_the_neighbour_may_differ_in_exposure_size_angle_and_rate(lens):
    assert saving(rendered_view(0.3, **lens)) > 0.05


def test_a_neighbours_depth_track_saves_more():
    assert saving(
        rendered_view(0.6), tracks=[track_pages(own, None) for own in depths(0.6)]
    ) > saving(rendered_view(0.6))


def test_an_unrelated_neighbour_costs_nothing():
    assert saving(carphone(13)) == 0


def test_the_saving_that_is_reported_is_about_the_true_one():
    joint = SimulatedClip(rendered_view(), beside=[rendered_view(0.3)], **CODING).stats
    spared = alone().stats.syndrome_bits - joint.syndrome_bits
    assert joint.spared_bits == pytest.approx(spared, rel=0.3)


def test_geometry_is_learned_again_after_a_knock():
    knocked = rendered_view(0.3, 60)[:20] + rendered_view(0.3, 60, turn=(0.1, 0.1, 0.5))[20:]
    spared = []
    played = SimulatedClip(
        rendered_view(count=60),
        beside=[knocked],
        live=True,
        watch=lambda s: spared.append(s.spared_bits),
        **CODING,
    )
    assert len(played.frames) == 60
    assert (spared[59] - spared[47]) / 12 > 0.4 * spared[18] / 18 > 0


def test_a_neighbour_that_stops_or_lags_holds_no_frame_for_long():
    network = TcpConditions(round_trip_s=0.03)
    for other in (
        rendered_view(0.3, 60)[:15],
        [replace(f, time_us=9 * f.time_us) for f in rendered_view(0.3)],
    ):
        played = SimulatedClip(
            rendered_view(count=60), None, network, True, beside=[other], **CODING
        )
        assert (len(played.frames), played.stats.degraded_frames) == (60, 0)
        assert max(played.delays) < 2.2


def test_the_homography_of_a_turned_camera_is_found():
    turn, (width, height) = (0.03, -0.08, 0.2), (256, 144)
    inner = np.array([[0.8 * width, 0, width / 2], [0, 0.8 * width, height / 2], [0, 0, 1]])
    true = inner @ cv2.Rodrigues(np.array(turn))[0] @ np.linalg.inv(inner)
    found = geometry.estimate_homography(
        rendered_view()[0].y, rendered_view(count=1, turn=turn)[0].y
    )
    places = np.array([[[60.0, 40], [200, 40], [128, 110]]])
    assert (
        np.abs(np.subtract(*(cv2.perspectiveTransform(places, h) for h in (true, found)))).max()
        < 1.5
    )


@cache
def gap_between(*others):
    before, now, after = (
        ReferenceFrame(BlockPicture.of(f), f.time_us) for f in rendered_view()[::6]
    )
    modes = np.full(now.picture.grid, BlockMode.CODED, np.uint8)
    coded, views = modes > 0, []
    for x in others:
        first, between, last = (
            ReferenceFrame(BlockPicture.of(f), f.time_us) for f in rendered_view(x)[::6]
        )
        views.append(ReferenceView((before, after), (first, last), between, coded, 0.5))
    blocks, picture = (
        np.arange(modes.size, dtype=np.int32),
        compose(modes, before.picture, after.picture),
    )
    gap = WzFrame(
        now.time_us, before, after, None, None, modes, coded, blocks, picture, views=tuple(views)
    )
    return gap, frames.read_tiles(now.picture, blocks)


def error_of(method, *others):
    gap, truth = gap_between(*others)
    found = method(gap)
    return np.abs((found.from_before + found.from_after) / 2 - truth).mean()


@pytest.mark.parametrize("method", ["disparity", "motion", "morph"])
def test_neighbours_see_motion_that_interpolation_cannot(method):
    assert error_of(prediction.INTER_VIEW_METHODS[method], -0.15, 0.3) < 0.9 * error_of(
        discover.predict
    )


def test_morphing_finds_a_camera_that_is_off_centre():
    assert error_of(prediction.morph, -0.1, 0.4) < 0.5 * error_of(prediction.homography, -0.1, 0.4)


@pytest.mark.parametrize("rule", fusion.FUSION_RULES)
def test_each_of_the_papers_rules_decodes(rule):
    options = DecoderOptions(fusion=rule, across_views="disparity")
    assert saving(rendered_view(0.3), options=options, fusion_mask=rule == "mask") > -0.05


def test_the_cameras_mask_names_the_reference_to_compare_with():
    gap, _ = gap_between()
    before, after = (frames.read_tiles(end.picture, gap.blocks) for end in (gap.before, gap.after))
    prefers = np.arange(len(before)) % 2 == 0
    taken = fusion.by_mask(replace(gap, prefers_before=prefers), None, after, before)
    assert (taken == (prefers[:, None] & (before != after))).all()
