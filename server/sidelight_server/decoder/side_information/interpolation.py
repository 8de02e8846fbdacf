"""Frames of which nothing came, from the frames on either side."""

from collections.abc import Sequence

import cv2
import numpy as np
from numpy.typing import NDArray

from sidelight.kernels.native import Flags
from sidelight.kernels.picture import BlockMode, BlockPicture, compare, compose
from sidelight_server.decoder.side_information import frames
from sidelight_server.decoder.side_information.frames import (
    ReferenceFrame,
    SideInformationMethod,
    WzFrame,
)

_UNUSUAL = 20.0  # times the median squared difference, at which a blend is halved
_STILL = 12.0  # the squared difference of a sample under which a block is taken not to have moved


def interpolated(
    before: ReferenceFrame,
    after: ReferenceFrame,
    time_us: int,
    methods: Sequence[SideInformationMethod],
) -> BlockPicture:
    changed = compare(before.picture, after.picture, after.picture) > 96 * _STILL
    moving: Flags = cv2.dilate(changed.view(np.uint8), np.ones((3, 3), np.uint8)) > 0
    modes = moving * np.uint8(BlockMode.CODED)
    picture = compose(modes, before.picture, after.picture)
    if len(blocks := np.flatnonzero(moving).astype(np.int32)):
        gap = WzFrame(time_us, before, after, None, None, modes, moving, blocks, picture)
        guesses, share = [method(gap) for method in methods], np.float32(gap.position)
        blend = np.mean(
            [g.from_before + share * (g.from_after - g.from_before) for g in guesses], 0
        )
        frames.write_tiles(picture, blocks, np.clip(blend + 128.5, 0, 255).astype(np.uint8))
    return picture


def blended(own: BlockPicture, other: BlockPicture, weights: NDArray[np.uint8]) -> BlockPicture:
    """With a weight for each 16x16 samples: 0 for half of each, up to 7 for `own` alone.

    Both descriptions err about alike, so where they differ far more than is usual in the picture,
    it is the interpolation that is wrong, whatever the camera thought.
    """
    apart = compare(own, other, other).astype(np.float32) / 96
    trust = 1 / (1 + apart / (_UNUSUAL * (np.median(apart) + 0.1)))
    wanted = (0.5 - weights.astype(np.float32) / 14).repeat(2, axis=0).repeat(2, axis=1)
    share, planes = np.asarray(trust * wanted[: own.rows, : own.columns], np.float32), []
    for a, b in zip(own.planes, other.planes, strict=True):
        wide = cv2.resize(share, a.shape[::-1])
        planes.append(np.asarray(cv2.blendLinear(a, b, 1 - wide, wide), np.uint8))
    return BlockPicture(*planes)
