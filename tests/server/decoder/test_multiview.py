"""Joint decoding, on a rendered scene. A view is named by its camera's x, and ours is at 0."""

from dataclasses import replace
from functools import cache

import cv2
import numpy as np
import pytest

from sidelight.kernels.picture import BlockMode, BlockPicture, compose
from sidelight_client.encoder.tracks import track_pages
from sidelight_server.decoder.multiview.fusion import FUSION_RULES, fuse_by_mask
from sidelight_server.decoder.multiview.geometry import estimate_homography
from sidelight_server.decoder.multiview.prediction import INTER_VIEW_METHODS, ReferenceView
from sidelight_server.decoder.options import DecoderOptions
from sidelight_server.decoder.side_information import discover
from sidelight_server.decoder.side_information.frames import ReferenceFrame, WzFrame, read_tiles
from sidelight_server.tools.simulation.websocket_link import TcpConditions
from tests.support.footage import SimulatedClip, carphone
from tests.support.scenes import depths, rendered_view

CODING = {"group": 6, "qp": 22}


@cache
def decoded_alone(**coding):
    return SimulatedClip(rendered_view(), **CODING | coding)


def saving(*references, options=None, tracks=(), **coding):
    """Return the share of syndrome bits that these views save. No pixel may change."""
    joint = SimulatedClip(
        rendered_view(), options, reference_clips=references, tracks=tracks, **CODING | coding
    )
    alone = decoded_alone(**coding)
    for joint_frame, alone_frame in zip(joint.frames, alone.frames, strict=True):
        assert all(map(np.array_equal, joint_frame.planes, alone_frame.planes, strict=True))
    return 1 - joint.stats.syndrome_bits / alone.stats.syndrome_bits


@pytest.mark.parametrize("profile", ["efficient", "low-delay", "wavelet"])
def test_a_reference_view_saves_bits_and_changes_no_pixel(profile):
    assert saving(rendered_view(0.3), profile=profile) > 0.08


def test_two_reference_views_save_more_than_one():
    assert saving(rendered_view(0.3), rendered_view(-0.3)) > saving(rendered_view(0.3))


@pytest.mark.parametrize(
    "camera",
    [
        {"gain": 0.6},
        {"size": (384, 200), "zoom": 0.7, "turn": (0.02, -0.05, 0.15)},
        {"pace": 0.7, "count": 20},
    ],
)
def test_the_reference_camera_may_differ_in_exposure_size_angle_and_rate(camera):
    assert saving(rendered_view(0.3, **camera)) > 0.05


def test_a_reference_view_with_a_depth_track_saves_more():
    tracks = [track_pages(depth, None) for depth in depths(0.6)]
    assert saving(rendered_view(0.6), tracks=tracks) > saving(rendered_view(0.6))


def test_a_view_of_another_scene_costs_nothing():
    assert saving(carphone(13)) == 0


def test_the_reported_saving_is_close_to_the_true_one():
    joint = SimulatedClip(rendered_view(), reference_clips=[rendered_view(0.3)], **CODING).stats
    true_saving = decoded_alone().stats.syndrome_bits - joint.syndrome_bits
    assert joint.spared_bits == pytest.approx(true_saving, rel=0.3)


def test_the_homography_is_estimated_again_after_a_camera_is_knocked():
    knocked = rendered_view(0.3, 60)[:20] + rendered_view(0.3, 60, turn=(0.1, 0.1, 0.5))[20:]
    saved_so_far = []
    clip = SimulatedClip(
        rendered_view(count=60),
        reference_clips=[knocked],
        live=True,
        on_stats=lambda stats: saved_so_far.append(stats.spared_bits),
        **CODING,
    )
    assert len(clip.frames) == 60
    per_frame_before = saved_so_far[18] / 18
    per_frame_at_the_end = (saved_so_far[59] - saved_so_far[47]) / 12
    assert per_frame_at_the_end > 0.4 * per_frame_before > 0


def test_a_reference_camera_that_stops_or_lags_delays_no_frame_for_long():
    stopping = rendered_view(0.3, 60)[:15]
    lagging = [replace(frame, time_us=9 * frame.time_us) for frame in rendered_view(0.3)]
    network = TcpConditions(round_trip_s=0.03)
    for reference in (stopping, lagging):
        clip = SimulatedClip(
            rendered_view(count=60),
            network=network,
            live=True,
            reference_clips=[reference],
            **CODING,
        )
        assert len(clip.frames) == 60
        assert clip.stats.degraded_frames == 0
        assert max(clip.delays) < 2.2


def test_the_homography_of_a_turned_camera_is_found():
    turn = 0.03, -0.08, 0.2
    width = 256
    height = 144
    intrinsics = np.array([[0.8 * width, 0, width / 2], [0, 0.8 * width, height / 2], [0, 0, 1]])
    rotation, _ = cv2.Rodrigues(np.array(turn))
    true = intrinsics @ rotation @ np.linalg.inv(intrinsics)
    found = estimate_homography(rendered_view()[0].y, rendered_view(count=1, turn=turn)[0].y)
    points = np.array([[[60.0, 40], [200, 40], [128, 110]]])
    errors = cv2.perspectiveTransform(points, true) - cv2.perspectiveTransform(points, found)
    assert np.abs(errors).max() < 1.5


def three_frames(x):
    """Return frames 0, 6 and 12 of a view."""
    frames = rendered_view(x)[::6]
    return [ReferenceFrame(BlockPicture.of(frame), frame.time_us) for frame in frames]


@cache
def middle_frame():
    """Return our frame 6 with every block coded, and its true tiles."""
    before, middle, after = three_frames(0.0)
    modes = np.full(middle.picture.grid, BlockMode.CODED, np.uint8)
    frame = WzFrame(
        time_us=middle.time_us,
        before=before,
        after=after,
        modes=modes,
        coded=modes == BlockMode.CODED,
        blocks=np.arange(modes.size, dtype=np.int32),
        picture=compose(modes, before.picture, after.picture),
    )
    return frame, read_tiles(middle.picture, frame.blocks)


def mean_error(prediction):
    _, truth = middle_frame()
    return np.abs((prediction.from_before + prediction.from_after) / 2 - truth).mean()


def inter_view_error(method, *camera_xs):
    frame, _ = middle_frame()
    views = []
    for x in camera_xs:
        before, current, after = three_frames(x)
        views.append(ReferenceView(frame, (before, after), current))
    return mean_error(INTER_VIEW_METHODS[method](frame, views))


@pytest.mark.parametrize("method", ["disparity", "motion", "morph"])
def test_reference_views_show_motion_that_interpolation_misses(method):
    frame, _ = middle_frame()
    assert inter_view_error(method, -0.15, 0.3) < 0.9 * mean_error(discover.predict(frame))


def test_morphing_finds_a_camera_that_is_off_centre():
    assert inter_view_error("morph", -0.1, 0.4) < 0.5 * inter_view_error("homography", -0.1, 0.4)


@pytest.mark.parametrize("rule", FUSION_RULES)
def test_each_fusion_rule_of_the_papers_decodes(rule):
    options = DecoderOptions(fusion=rule, across_views="disparity")
    assert saving(rendered_view(0.3), options=options, fusion_mask=rule == "mask") > -0.05


def test_the_cameras_mask_names_the_reference_to_compare_with():
    frame, _ = middle_frame()
    before = read_tiles(frame.before.picture, frame.blocks)
    after = read_tiles(frame.after.picture, frame.blocks)
    prefers_before = np.arange(len(before)) % 2 == 0
    frame = replace(frame, prefers_before=prefers_before)
    takes_inter_view = fuse_by_mask(frame, None, temporal=after, inter_view=before)
    assert (takes_inter_view == (prefers_before[:, None] & (before != after))).all()
