"""Fits what a LAR coder knows before it starts: `python -m` this module, a file and some pictures.

The priors are part of the format, so new ones need a new version of it. The shipped ones come from
ten pictures that no benchmark of stills uses; docs/lar.md names them.
"""

import sys
from collections.abc import Sequence

import numpy as np

from sidelight.kernels.lar import SYMBOL_COUNT, Models
from sidelight.lar import Picture, read_picture
from sidelight.lar.container import priors
from sidelight.lar.encoder import LarOptions, PyramidEncoder

PIECE = 128  # pictures are cut up and shuffled, so that the last one does not have the last word
PATIENCES = 6, 7, 8, 8  # of each pass
STEPS = 5.0, 32.0  # in lossy coding
REMEMBERED = 20_000  # symbols in each context, while fitting
TRUSTED = 800  # and in the result: how many a substream needs to outweigh them


def fit(pictures: Sequence[Picture]) -> Models:
    """This changes the priors of the running process."""
    models, random = priors(), np.random.default_rng(0)
    models["value"], models["spread"], models["split"] = 0, 400, 1 << 15
    models["spread"][..., 3] = 100
    models["counts"] = 1 + (256 >> np.arange(16))
    pieces = [
        Picture(picture.pixels[y : y + PIECE, x : x + PIECE])
        for picture in pictures
        for y in range(0, picture.height - PIECE + 1, PIECE)
        for x in range(0, picture.width - PIECE + 1, PIECE)
    ]
    for patience in PATIENCES:
        settings = LarOptions(threads=1, fitting=patience)
        for number in random.permutation(len(pieces)):
            PyramidEncoder.exact(pieces[number], settings).encode()
            PyramidEncoder.lossy(pieces[number], settings).encode(
                float(np.exp(random.uniform(*np.log(STEPS))))
            )
            _forget_beyond(models, REMEMBERED)
    _forget_beyond(models, TRUSTED)
    for field in ("value", "spread"):  # alpha is coded as grey is, and always exactly
        models[field][..., 3, :, :] = models[field][0, ..., 0, :, :]
    return models


def _forget_beyond(models: Models, symbols: int) -> None:
    counts = models["counts"]
    share = np.minimum(symbols * SYMBOL_COUNT / counts.sum(axis=-1, keepdims=True), 1)
    counts[:] = np.maximum(counts * share, 1)


if __name__ == "__main__":
    np.save(sys.argv[1], fit([read_picture(path) for path in sys.argv[2:]]))
