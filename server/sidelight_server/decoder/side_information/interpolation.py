"""Makes a whole frame from the frames on either side, when there are no bits to correct it with."""

from collections.abc import Sequence

import numpy as np

from sidelight.kernels.native import BANDS
from sidelight.kernels.picture import BlockMode, BlockPicture, compare, compose
from sidelight_server.decoder.side_information.frames import (
    ReferenceFrame,
    SideInformationMethod,
    WzFrame,
    block_numbers,
    dilate,
    to_samples,
    write_tiles,
)

# A block counts as static if its samples' mean squared difference is no more than this.
_STATIC_ERROR = 12.0


def interpolate_frame(
    before: ReferenceFrame,
    after: ReferenceFrame,
    time_us: int,
    methods: Sequence[SideInformationMethod],
) -> BlockPicture:
    """Return the picture at `time_us`. Blocks that move get the mean of the methods' results."""
    changed = compare(before.picture, after.picture, after.picture) > BANDS * _STATIC_ERROR
    moving = dilate(changed, 3)
    modes = np.where(moving, BlockMode.CODED, BlockMode.MEAN).astype(np.uint8)
    picture = compose(modes, before.picture, after.picture)
    blocks = block_numbers(moving)
    if not len(blocks):
        return picture

    frame = WzFrame(
        time_us=time_us,
        before=before,
        after=after,
        modes=modes,
        coded=moving,
        blocks=blocks,
        picture=picture,
    )
    share = np.float32(frame.position)
    candidates = []
    for method in methods:
        prediction = method(frame)
        change = prediction.from_after - prediction.from_before
        candidates.append(prediction.from_before + share * change)
    write_tiles(picture, blocks, to_samples(np.mean(candidates, 0)))
    return picture
