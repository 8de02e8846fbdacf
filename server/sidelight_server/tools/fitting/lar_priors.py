"""Fits the priors that each substream of the LAR still codec starts from.

    python -m sidelight_server.tools.fitting.lar_priors OUTPUT.npy PICTURE...

The priors are part of the format, so new ones need a new version of it. Those that come with
Sidelight are from ten pictures that no benchmark of stills uses. docs/lar.md names them.
"""

import sys
from collections.abc import Sequence

import numpy as np

from sidelight.kernels.lar import SYMBOL_COUNT, Models
from sidelight.lar import Picture, read_picture
from sidelight.lar.container import priors
from sidelight.lar.encoder import LarOptions, PyramidEncoder

# Pictures are cut into squares of this side and shuffled, so that the last one does not dominate.
_CROP_SIDE = 128
_ADAPTATION_SHIFTS = 6, 7, 8, 8  # for each pass. Each step up halves the learning rate.
_LOSSY_STEP_RANGE = 5.0, 32.0
_MAX_SYMBOLS_WHILE_FITTING = 20_000  # that each context remembers
_MAX_SYMBOLS_IN_PRIOR = 800  # A substream needs about this many symbols to outweigh the prior.
_GREY_CHANNEL = 0
_ALPHA_CHANNEL = 3


def fit(pictures: Sequence[Picture]) -> Models:
    """Return priors for pictures like these. This changes the priors of the running process."""
    models = priors()
    models["value"] = 0
    models["spread"] = 400
    models["spread"][..., 3] = 100
    models["split"] = 1 << 15
    models["counts"] = 1 + (256 >> np.arange(16))

    rng = np.random.default_rng(0)
    crops = [
        Picture(picture.pixels[y : y + _CROP_SIDE, x : x + _CROP_SIDE])
        for picture in pictures
        for y in range(0, picture.height - _CROP_SIDE + 1, _CROP_SIDE)
        for x in range(0, picture.width - _CROP_SIDE + 1, _CROP_SIDE)
    ]
    for shift in _ADAPTATION_SHIFTS:
        options = LarOptions(threads=1, fitting=shift)
        for index in rng.permutation(len(crops)):
            step = float(np.exp(rng.uniform(*np.log(_LOSSY_STEP_RANGE))))
            PyramidEncoder.exact(crops[index], options).encode()
            PyramidEncoder.lossy(crops[index], options).encode(step)
            _limit_counts(models, _MAX_SYMBOLS_WHILE_FITTING)
    _limit_counts(models, _MAX_SYMBOLS_IN_PRIOR)

    for field in ("value", "spread"):  # Alpha is coded like grey, and always losslessly.
        models[field][..., _ALPHA_CHANNEL, :, :] = models[field][0, ..., _GREY_CHANNEL, :, :]
    return models


def _limit_counts(models: Models, max_symbols: int) -> None:
    """Scale down the counts of each context that has seen more than this many symbols."""
    counts = models["counts"]
    share = np.minimum(max_symbols * SYMBOL_COUNT / counts.sum(axis=-1, keepdims=True), 1)
    counts[:] = np.maximum(counts * share, 1)


if __name__ == "__main__":
    np.save(sys.argv[1], fit([read_picture(path) for path in sys.argv[2:]]))
