import cv2
import numpy as np
import pytest

from sidelight.kernels import motion
from sidelight.kernels.picture import BlockPicture
from sidelight_server.decoder.side_information import discover
from sidelight_server.decoder.side_information.frames import ReferenceFrame
from tests.support.footage import frames_of, texture


def reference(x=0.0, y=0.0, size=(192, 128)):
    shift = np.array([[1, 0, x - 50], [0, 1, y - 50]], float)
    luma = cv2.warpAffine(texture(300, 240), shift, size, flags=cv2.INTER_CUBIC)
    return ReferenceFrame(BlockPicture.of(frames_of([luma])[0]), 0)


@pytest.mark.parametrize("shift", [(0, 0), (1.25, -0.5), (-13.5, 6.75), (30, 0)])
def test_a_shift_is_found_to_a_quarter_sample(shift):
    field, _ = discover.forward_search(reference(), reference(*shift), np.ones((16, 24), bool))
    assert np.median(field, axis=(0, 1)) == pytest.approx(4 * np.array(shift), abs=0.5)


@pytest.mark.parametrize("size", [(8, 8), (24, 8), (40, 56)])
@pytest.mark.parametrize("share", [-3, 0.5, 64])
def test_wild_vectors_read_only_the_picture(random, size, share):
    flat = ReferenceFrame(BlockPicture.of(frames_of([np.full(size[::-1], 77)])[0]), 0)
    grid = flat.picture.grid
    field = random.choice([-32768, -999, 0, 999, 32767], (*grid, 2)).astype(np.int16)
    active, blocks = np.ones(grid, bool), np.arange(grid[0] * grid[1], dtype=np.int32)
    moved = flat.search_planes(share)
    assert (motion.compensate(moved, flat.picture, active, field, blocks)[:, :64] == 77 - 128).all()
    assert not motion.search_fine(moved, moved, active, field, [], discover.FORWARD)[1].any()
    assert np.isin(motion.weighted_median(moved, moved, active, field), field).all()
    assert not motion.search_coarse(
        flat.quarter_luma, flat.quarter_luma, active, motion.MAX_REACH
    ).any()
    flow = random.normal(0, 3000, (len(blocks), 64, 2)).astype(np.float32)
    motion.refine_dense(flat.luma, flat.luma, share, blocks, flow)
    assert np.isfinite(flow).all()
