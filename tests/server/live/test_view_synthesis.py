"""Views between two cameras, held against a rendered scene."""

import asyncio

import numpy as np
import pytest

from sidelight_server.decoder.multiview import depth_rendering
from sidelight_server.live.view_synthesis import (
    HomographyCache,
    SourceView,
    estimate_homography,
    synthesise_view,
)
from tests.support.footage import psnr
from tests.support.scenes import depths, rendered_view

BASELINE = 0.5  # between the two cameras


def source_view(x, has_depth):
    return SourceView(rendered_view(x, 1)[0], depths(x, 1)[0] if has_depth else None)


@pytest.mark.parametrize("has_depth", [False, True])
@pytest.mark.parametrize(("position", "min_psnr"), [(0, 40), (0.3, 27), (1, 40)])
def test_a_view_is_close_to_that_of_a_camera_in_its_place(has_depth, position, min_psnr):
    left = source_view(0.0, has_depth)
    right = source_view(BASELINE, has_depth)
    view = synthesise_view(left, right, estimate_homography(left.frame, right.frame), position)
    assert psnr([view], rendered_view(BASELINE * position, 1)) > min_psnr


def test_a_nearer_object_occludes_and_what_it_uncovers_is_filled_from_the_background():
    luma = np.full((40, 60), 50, np.uint8)
    luma[:, 20:30] = 200
    inverse_depth = np.ones((40, 60), np.float32)
    inverse_depth[:, 20:30] = 3
    shifts = np.dstack([6 * (inverse_depth - 1), np.zeros_like(inverse_depth)])
    warped = depth_rendering.forward_warp([luma], shifts, inverse_depth)
    (view,) = depth_rendering.fill_disocclusions(warped)
    assert (view[:, 32:42] == 200).all()
    assert (view[:, :29] == 50).all()


def test_even_a_failed_estimate_is_reused_but_only_for_its_key():
    cache = HomographyCache()
    estimated = []

    async def look_up(key):
        async def estimate():
            estimated.append(key)

        return await cache.get_or_estimate(key, estimate)

    assert [asyncio.run(look_up(key)) for key in ("left", "right", "left")] == [None] * 3
    assert estimated == ["left", "right"]
