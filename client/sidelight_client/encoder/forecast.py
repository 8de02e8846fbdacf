"""Clues to how many syndrome bits a block will need, where there is no server to ask.

The camera cannot make the server's guess, which follows motion. It can see how far the block is
from its references where they stand, how far they are from each other, and how much detail there
is to get wrong. Each is counted in bits, for each of three runs of classes.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.typing import NDArray

from sidelight.kernels.native import Floats
from sidelight.kernels.picture import BlockPicture, ModeMap
from sidelight.protocol.fec import STAGE_CLASSES
from sidelight.wz.quantiser import BoostedArea, Transform, band_classes, finer_by_block, step_of
from sidelight_client.encoder.layers import coded_blocks, transformed

SPANS = STAGE_CLASSES[-1]


def clues_to(
    pictures: Sequence[BlockPicture],
    around: Sequence[tuple[BlockPicture, BlockPicture]],
    maps: Sequence[ModeMap],
    qp: int,
    boosts: Sequence[BoostedArea] = (),
) -> Floats:
    """(spans, blocks, clues), for the coded blocks of frames that have these references."""
    blocks = coded_blocks(maps)
    finer = finer_by_block(boosts, pictures[0].grid).ravel()[np.concatenate(blocks), None]
    scale = np.asarray(2 ** (finer / 6) / 8 / step_of(qp), np.float32)
    own, before, after = (
        transformed(each, blocks, Transform.DCT8) * scale
        for each in (pictures, *zip(*around, strict=True))
    )
    to_before, to_after = own - before, own - after
    nearest = np.minimum(np.abs(to_before), np.abs(to_after))
    is_detail = band_classes(Transform.DCT8) > 1
    return clues_from([(to_before + to_after) / 2, nearest, (after - before) / 2, own * is_detail])


def clues_from(sizes: Sequence[NDArray[np.floating]]) -> Floats:
    """From arrays of (blocks, 96), in steps. A constant comes first."""
    sums = [np.ones((len(sizes[0]), len(SPANS)), np.float32)]
    sums += [np.log2(1 + 4 * np.square(size, dtype=np.float32)) @ _members() for size in sizes]
    return np.stack(sums).T


@cache
def _members() -> Floats:
    """(96, spans): whether the band is in the span."""
    return np.array([np.isin(band_classes(Transform.DCT8), span) for span in SPANS], np.float32).T
