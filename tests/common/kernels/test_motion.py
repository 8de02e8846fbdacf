import cv2
import numpy as np
import pytest

from sidelight.kernels import motion
from sidelight.kernels.picture import BlockPicture
from sidelight_server.decoder.side_information import discover
from sidelight_server.decoder.side_information.frames import ReferenceFrame
from tests.support.footage import frames_of, texture


def reference_of(luma):
    return ReferenceFrame(BlockPicture.of(frames_of([luma])[0]), 0)


def shifted_texture(x, y):
    shift = np.array([[1, 0, x - 50], [0, 1, y - 50]], float)
    return reference_of(cv2.warpAffine(texture(300, 240), shift, (192, 128), flags=cv2.INTER_CUBIC))


@pytest.mark.parametrize("shift", [(0, 0), (1.25, -0.5), (-13.5, 6.75), (30, 0)])
def test_a_shift_is_found_to_a_quarter_sample(shift):
    active = np.ones((16, 24), bool)
    field, _ = discover.forward_search(shifted_texture(0, 0), shifted_texture(*shift), active)
    assert np.median(field, axis=(0, 1)) == pytest.approx(4 * np.array(shift), abs=0.5)


@pytest.mark.parametrize(("width", "height"), [(8, 8), (24, 8), (40, 56)])
@pytest.mark.parametrize("share", [-3, 0.5, 64])
def test_extreme_vectors_read_nothing_outside_the_picture(random, width, height, share):
    flat = reference_of(np.full((height, width), 77))
    grid = flat.picture.grid
    field = random.choice([-32768, -999, 0, 999, 32767], (*grid, 2)).astype(np.int16)
    active = np.ones(grid, bool)
    blocks = np.arange(active.size, dtype=np.int32)
    planes = flat.search_planes(share)

    tiles = motion.compensate(planes, flat.picture, active, field, blocks)
    assert (tiles[:, :64] == 77 - 128).all()
    _, errors = motion.search_fine(planes, planes, active, field, [], discover.FORWARD)
    assert not errors.any()
    assert np.isin(motion.weighted_median(planes, planes, active, field), field).all()
    coarse = motion.search_coarse(flat.quarter_luma, flat.quarter_luma, active, motion.MAX_REACH)
    assert not coarse.any()
    flow = random.normal(0, 3000, (len(blocks), 64, 2)).astype(np.float32)
    motion.refine_dense(flat.luma, flat.luma, share, blocks, flow)
    assert np.isfinite(flow).all()
