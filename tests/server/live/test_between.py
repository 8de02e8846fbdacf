import numpy as np
import pytest

from sidelight_server.decoder.multiview import depth_rendering
from sidelight_server.live import view_synthesis
from tests.support.footage import psnr
from tests.support.scenes import depths, rendered_view


@pytest.mark.parametrize("has_depth", [False, True])
@pytest.mark.parametrize("position", [0, 0.3, 1])
def test_a_view_is_near_that_of_a_camera_at_its_place(has_depth, position):
    left, right = (
        view_synthesis.SourceView(rendered_view(x, 1)[0], depths(x, 1)[0] if has_depth else None)
        for x in (0.0, 0.5)
    )
    view = view_synthesis.synthesise_view(
        left, right, view_synthesis.estimate_homography(left.frame, right.frame), position
    )
    assert psnr([view], rendered_view(0.5 * position, 1)) > (27 if position % 1 else 40)


def test_what_is_nearer_hides_and_what_it_uncovers_takes_after_the_background():
    luma, nearness = np.full((40, 60), 50, np.uint8), np.ones((40, 60), np.float32)
    luma[:, 20:30], nearness[:, 20:30] = 200, 3
    shifts = np.dstack([6 * (nearness - 1), 0 * nearness])
    (view,) = depth_rendering.fill_disocclusions(
        depth_rendering.forward_warp([luma], shifts, nearness)
    )
    assert (view[:, 32:42] == 200).all()
    assert (view[:, :29] == 50).all()
