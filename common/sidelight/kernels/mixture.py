"""Mixtures of two logistic distributions, one for each coefficient.

They are held as (5, bands, blocks): the first part's weight, both means, then both scales, all
in quantiser steps.
"""

import numpy as np

from sidelight.kernels.native import Floats, Ints, indices, pointer, table
from sidelight.kernels.tiles import MAX_DEPTH


def likelihoods(
    mixtures: Floats, depths: Ints, steps: Floats, rounding: float
) -> tuple[Floats, Floats, Floats]:
    """What the mixtures expect of codes that have `depths` bit planes in each band.

    Returns ln(P(0) / P(1)) as (all bands' planes, blocks), and for each block the entropy of its
    bits and the squared error that they would remove, in the unit of `steps`.
    """
    _, bands, blocks = mixtures.shape
    c_depths = indices(depths.reshape(bands), MAX_DEPTH + 1)
    ratios = np.empty((int(depths.sum()), blocks), np.float32)
    entropy, gain = np.zeros((2, blocks), np.float32)
    table().likelihoods(
        pointer(mixtures, np.float32, 5, bands, blocks),
        bands,
        blocks,
        c_depths,
        pointer(steps, np.float32, bands),
        rounding,
        pointer(ratios, np.float32, *ratios.shape),
        pointer(entropy, np.float32, blocks),
        pointer(gain, np.float32, blocks),
    )
    return ratios, entropy, gain


def mean_within(mixtures: Floats, low: Floats, high: Floats) -> Floats:
    """Each mixture's mean, given that the value lies between finite `low` and `high`."""
    means = np.empty(low.shape, np.float32)
    table().mean_within(
        pointer(mixtures, np.float32, 5, *low.shape),
        low.size,
        *(pointer(array, np.float32, *low.shape) for array in (low, high, means)),
    )
    return means
