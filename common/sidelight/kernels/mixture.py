"""The kernels of the noise model: the network that predicts each coefficient's distribution, and
what the decoder derives from that distribution.

A distribution is a mixture of two logistic ones. Mixtures are arrays of (5, bands, blocks): the
first component's weight, both means, and both scales. All but the weight are in quantiser steps.
"""

import numpy as np

from sidelight.kernels.native import Floats, Ints, active_kernels, ffi, index_pointer, lib, pointer
from sidelight.kernels.picture import MAX_DEPTH

INPUTS: int = lib.SL_INPUTS  # the features of each coefficient
FIRST_LAYER_WIDTH: int = lib.SL_FIRST
SECOND_LAYER_WIDTH: int = lib.SL_SECOND
DIRECTIONS: int = lib.SL_DIRECTIONS  # along which a mean may move from the side information
# The weight's logit, two log scales, and how far each component moves in each direction.
OUTPUTS = 3 + 2 * DIRECTIONS

_MIXTURE_PARAMETERS = 5


class CoefficientNetwork:
    """The layers that run once for each coefficient, with their weights copied for C to read."""

    def __init__(
        self, first: Floats, second: Floats, second_bias: Floats, last: Floats, last_bias: Floats
    ) -> None:
        self._c = ffi.new("sl_net *")
        for target, array, shape in (
            (self._c.first, first, (FIRST_LAYER_WIDTH, INPUTS)),
            (self._c.second, second, (SECOND_LAYER_WIDTH, FIRST_LAYER_WIDTH)),
            (self._c.second_bias, second_bias, (SECOND_LAYER_WIDTH, 1)),
            (self._c.last, last, (OUTPUTS, SECOND_LAYER_WIDTH)),
            (self._c.last_bias, last_bias, (OUTPUTS, 1)),
        ):
            ffi.memmove(target, pointer(array, np.float32, *shape), array.nbytes)

    def __call__(
        self, side_information: Floats, features: Floats, by_band: Floats, by_block: Floats
    ) -> Floats:
        """Return the mixtures for (bands, blocks) of side information.

        `by_band` and `by_block` are added to the first layer's sums.
        """
        bands, blocks = side_information.shape
        mixtures = np.empty((_MIXTURE_PARAMETERS, bands, blocks), np.float32)
        active_kernels().network(
            self._c,
            pointer(side_information, np.float32, bands, blocks),
            pointer(features, np.float32, INPUTS, bands, blocks),
            pointer(by_band, np.float32, bands, FIRST_LAYER_WIDTH),
            pointer(by_block, np.float32, FIRST_LAYER_WIDTH, blocks),
            bands,
            blocks,
            pointer(mixtures, np.float32, *mixtures.shape),
        )
        return mixtures


def likelihoods(
    mixtures: Floats, depths: Ints, steps: Floats, rounding: float
) -> tuple[Floats, Floats, Floats]:
    """Return what the mixtures predict for codes that have `depths` bit planes in each band.

    The three results are:
    - ln(P(0) / P(1)) of each bit, as (the planes of all bands, blocks);
    - the entropy of each block's bits;
    - the squared error that each block's bits would remove, in the unit of `steps`.
    """
    _, bands, blocks = mixtures.shape
    c_depths = index_pointer(depths.reshape(bands), MAX_DEPTH + 1)
    ratios = np.empty((int(depths.sum()), blocks), np.float32)
    entropy = np.zeros(blocks, np.float32)
    gain = np.zeros(blocks, np.float32)
    active_kernels().likelihoods(
        pointer(mixtures, np.float32, _MIXTURE_PARAMETERS, bands, blocks),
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
    """Return each mixture's mean, given that the value lies between finite `low` and `high`."""
    shape = low.shape
    means = np.empty(shape, np.float32)
    active_kernels().mean_within(
        pointer(mixtures, np.float32, _MIXTURE_PARAMETERS, *shape),
        low.size,
        pointer(low, np.float32, *shape),
        pointer(high, np.float32, *shape),
        pointer(means, np.float32, *shape),
    )
    return means
