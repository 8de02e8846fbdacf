"""Finds how the light has changed between two pictures, from the levels of a few blocks."""

from functools import lru_cache

import numpy as np

from sidelight.kernels.native import BANDS, Floats, Ints
from sidelight.kernels.picture import Picture, gather
from sidelight.wz.lighting import MAX_GAIN, MAX_OFFSET, UNCHANGED, Lighting

_SAMPLE = 192  # blocks
_VISIBLE = 0.4  # levels; a smaller change is lost in rounding
_WORTHWHILE = 0.7  # relighting has to leave less than this share of the typical error


@lru_cache(maxsize=4)
def spread_evenly(blocks: int, count: int) -> Ints:
    """Up to `count` of the blocks. Steps of the golden ratio fall evenly, at any width."""
    return np.unique((np.arange(count) * 0.6180339887 % 1 * blocks).astype(np.int32))


def levels_of(picture: Picture) -> Floats:
    """Mean luma of the sampled blocks, centred on mid-grey."""
    blocks = spread_evenly(picture.rows * picture.columns, _SAMPLE)
    tiles = np.empty((len(blocks), BANDS), np.int16)
    gather(picture, blocks, tiles)
    return np.asarray(tiles[:, :64].sum(axis=1, dtype=np.int16) / np.float32(64))


def fit(levels: Floats, reference: Floats) -> Lighting:
    """A line through the blocks that agree; those where something moved count for little."""
    change = levels - reference
    shift = _middle(change)
    if abs(shift) < _VISIBLE:
        return UNCHANGED
    miss, gain = change - shift, 0.0
    for _ in range(3):
        weight = 1 / (_middle(np.abs(miss)) ** 2 + 0.05 + miss * miss) ** 2
        weight /= weight.sum()
        centre, mean = float(weight @ reference), float(weight @ change)
        spread = reference - centre
        gain = float(weight @ (spread * change)) / (float(weight @ (spread * spread)) + 4)
        gain = min(max(round(128 * gain), -128), MAX_GAIN) / 128
        shift = mean - gain * centre
        miss = change - gain * reference - shift
    if _middle(np.abs(miss)) > _WORTHWHILE * _middle(np.abs(change)):
        return UNCHANGED
    return Lighting(round(128 * gain), min(max(round(4 * shift), -MAX_OFFSET), MAX_OFFSET))


def _middle(values: Floats) -> float:
    return float(np.sort(values)[len(values) // 2])
