from itertools import pairwise

import numpy as np

from sidelight.kernels.picture import BlockPicture
from sidelight_server.decoder.concealment import Concealment, conceal
from sidelight_server.decoder.side_information.frames import ReferenceFrame
from tests.support.footage import carphone, frames_of, psnr, texture


def concealed(frame, earlier, method, lost_rows=slice(6, 10)):
    """Return the frame after these rows of blocks have been erased and concealed."""
    picture = BlockPicture(*(plane.copy() for plane in BlockPicture.of(frame).planes))
    lost = np.zeros(picture.grid, np.bool_)
    lost[lost_rows] = True
    for plane, side in zip(picture.planes, (8, 4, 4), strict=True):
        plane[np.kron(lost, np.ones((side, side), np.bool_))] = 0
    reference = ReferenceFrame(BlockPicture.of(earlier), 0) if earlier else None
    conceal(picture, lost, reference, method)
    return picture.cropped(frame.width, frame.height, 0, frame.colours)


def test_a_slanted_edge_is_continued_through_a_hole():
    y, x = np.mgrid[:128, :128]
    (frame,) = frames_of([np.where(x > y, 200, 50)])
    result = concealed(frame, None, Concealment.SPATIAL, lost_rows=slice(7, 9))
    assert result.y[64, 70] - 100 > result.y[64, 58]


def test_motion_is_taken_from_around_the_hole():
    scene = texture(160, 140)
    earlier, frame = frames_of([scene[:128, :128], scene[3:131, 3:131]])
    assert psnr([concealed(frame, earlier, Concealment.TEMPORAL)], [frame]) > 40


def test_hybrid_concealment_beats_both_of_its_parts():
    frames = carphone()[::4]
    quality = {}
    for method in Concealment:
        results = [concealed(frame, earlier, method) for earlier, frame in pairwise(frames)]
        quality[method] = psnr(results, frames[1:])
    assert max(quality, key=quality.get) is Concealment.HYBRID
