"""The noise model's net, from evidence to mixtures."""

import numpy as np

from sidelight.kernels.native import Floats, Ints, active_kernels, ffi, index_pointer, lib, pointer
from sidelight.kernels.picture import MAX_DEPTH

DIRECTIONS: int = lib.SL_DIRECTIONS
INPUTS: int = lib.SL_INPUTS
FIRST_LAYER_WIDTH: int = lib.SL_FIRST
SECOND_LAYER_WIDTH: int = lib.SL_SECOND
OUTPUTS = 3 + 2 * DIRECTIONS  # the weight's logit, two log scales, and each part's moves


class CoefficientNetwork:
    """The weights that work on each coefficient, copied to where C reads them."""

    def __init__(
        self, first: Floats, second: Floats, second_bias: Floats, last: Floats, last_bias: Floats
    ) -> None:
        self._net = net = ffi.new("sl_net *")
        for target, array, shape in (
            (net.first, first, (FIRST_LAYER_WIDTH, INPUTS)),
            (net.second, second, (SECOND_LAYER_WIDTH, FIRST_LAYER_WIDTH)),
            (net.second_bias, second_bias, (SECOND_LAYER_WIDTH, 1)),
            (net.last, last, (OUTPUTS, SECOND_LAYER_WIDTH)),
            (net.last_bias, last_bias, (OUTPUTS, 1)),
        ):
            ffi.memmove(target, pointer(array, np.float32, *shape), array.nbytes)

    def __call__(
        self, guess: Floats, evidence: Floats, by_band: Floats, by_block: Floats
    ) -> Floats:
        """`by_band` and `by_block` are added to the first layer's sums."""
        bands, blocks = guess.shape
        mixtures = np.empty((5, bands, blocks), np.float32)
        active_kernels().network(
            self._net,
            pointer(guess, np.float32, bands, blocks),
            pointer(evidence, np.float32, INPUTS, bands, blocks),
            pointer(by_band, np.float32, bands, FIRST_LAYER_WIDTH),
            pointer(by_block, np.float32, FIRST_LAYER_WIDTH, blocks),
            bands,
            blocks,
            pointer(mixtures, np.float32, 5, bands, blocks),
        )
        return mixtures


# MERGED: Mixtures of two logistic distributions, one for each coefficient.
# MERGED:
# MERGED: They are held as (5, bands, blocks): the first part's weight, both means, then both scales, all
# MERGED: in quantiser steps.


def likelihoods(
    mixtures: Floats, depths: Ints, steps: Floats, rounding: float
) -> tuple[Floats, Floats, Floats]:
    """What the mixtures expect of codes that have `depths` bit planes in each band.

    Returns ln(P(0) / P(1)) as (all bands' planes, blocks), and for each block the entropy of its
    bits and the squared error that they would remove, in the unit of `steps`.
    """
    _, bands, blocks = mixtures.shape
    c_depths = index_pointer(depths.reshape(bands), MAX_DEPTH + 1)
    ratios = np.empty((int(depths.sum()), blocks), np.float32)
    entropy, gain = np.zeros((2, blocks), np.float32)
    active_kernels().likelihoods(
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
    active_kernels().mean_within(
        pointer(mixtures, np.float32, 5, *low.shape),
        low.size,
        *(pointer(array, np.float32, *low.shape) for array in (low, high, means)),
    )
    return means
