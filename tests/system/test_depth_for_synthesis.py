"""Depth that the library codes for synthesis gives the server's renderer the same view."""

import numpy as np

from sidelight.shape import DepthQuality, Synthesis, depth
from sidelight_server.decoder.multiview.depth_rendering import fill_disocclusions, forward_warp
from tests.support.footage import texture
from tests.support.shapes import noisy_room

PARALLAX = 20_000


def render(luma, depths):
    inverse_depths = np.where(depths > 0, 1 / np.maximum(depths, 1).astype(np.float32), 0)
    shifts = np.dstack([PARALLAX * inverse_depths, np.zeros_like(inverse_depths)])
    (view,) = fill_disocclusions(forward_warp([luma], shifts, inverse_depths))
    return view


def test_depth_for_synthesis_is_smaller_and_renders_alike():
    luma = texture(160, 120, 1, 12).astype(np.uint8)
    depths = noisy_room()
    lossless = depth.encode(depths, DepthQuality())
    assert np.array_equal(depth.decode(lossless, depths.shape), depths)

    synthesis = Synthesis(parallax=PARALLAX, tolerance=2)
    data = depth.encode(depths, DepthQuality(synthesis=synthesis), luma)
    decoded = depth.decode(data, depths.shape)
    assert len(data) < 0.5 * len(lossless)
    assert (np.abs(decoded.astype(int) - depths) <= synthesis.slack(depths, luma) + 0.01).all()
    assert np.median(np.abs(render(luma, decoded).astype(int) - render(luma, depths))) <= 1
