"""The noise model's net, from evidence to mixtures."""

import numpy as np

from sidelight.kernels.native import Floats, ffi, lib, pointer, table

DIRECTIONS: int = lib.SL_DIRECTIONS
INPUTS: int = lib.SL_INPUTS
FIRST: int = lib.SL_FIRST
SECOND: int = lib.SL_SECOND
OUTPUTS = 3 + 2 * DIRECTIONS  # the weight's logit, two log scales, and each part's moves


class Layers:
    """The weights that work on each coefficient, copied to where C reads them."""

    def __init__(
        self, first: Floats, second: Floats, second_bias: Floats, last: Floats, last_bias: Floats
    ) -> None:
        self._net = net = ffi.new("sl_net *")
        for target, array, shape in (
            (net.first, first, (FIRST, INPUTS)),
            (net.second, second, (SECOND, FIRST)),
            (net.second_bias, second_bias, (SECOND, 1)),
            (net.last, last, (OUTPUTS, SECOND)),
            (net.last_bias, last_bias, (OUTPUTS, 1)),
        ):
            ffi.memmove(target, pointer(array, np.float32, *shape), array.nbytes)

    def __call__(
        self, guess: Floats, evidence: Floats, by_band: Floats, by_block: Floats
    ) -> Floats:
        """`by_band` and `by_block` are added to the first layer's sums."""
        bands, blocks = guess.shape
        mixtures = np.empty((5, bands, blocks), np.float32)
        table().network(
            self._net,
            pointer(guess, np.float32, bands, blocks),
            pointer(evidence, np.float32, INPUTS, bands, blocks),
            pointer(by_band, np.float32, bands, FIRST),
            pointer(by_block, np.float32, FIRST, blocks),
            bands,
            blocks,
            pointer(mixtures, np.float32, 5, bands, blocks),
        )
        return mixtures
