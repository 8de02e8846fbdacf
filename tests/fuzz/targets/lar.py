"""Decodes .lar files, including sealed ones."""

import numpy as np

from sidelight import lar
from sidelight.errors import SidelightError
from sidelight.lar.command import describe
from tests.fuzz.samples import KEYS
from tests.fuzz.targets import MAX_PIXELS
from tests.support.pictures import noise, photo


def seeds():
    pixels = photo()[100:112, 200:270]
    lossless = lar.encode(lar.Picture(pixels, b"a profile"), tile=64)
    return [
        lossless,
        lar.encode(np.dstack([pixels, pixels[..., 0]]), bpp=6),
        lar.encode(noise((9, 7), 12), max_error=3),
        lar.encode(noise((1, 1, 2))),
        lar.encrypt(lossless, KEYS, public_level=2),
        lar.encrypt(lossless, KEYS, public_level=1, quadtree_only=True),
        lar.encrypt(lar.Picture(pixels), KEYS, regions=["4,2 30,2 9,11"]),
    ]


def read(data):
    decoder = lar.Decoder(data, threads=1, keys=KEYS)
    if decoder.header.width * decoder.header.height > MAX_PIXELS:
        decoder.decode(decoder.layout.top_level - 3)
        return
    describe(decoder.file)
    decoded = decoder.decode()
    decoder.decode(min(1, decoder.layout.top_level), (0, 0, 3, 1))
    lar.select(decoder, 0, 0)
    if decoded.damage or decoded.locked:
        raise SidelightError("the decoder has said that the picture is incomplete")
    yield decoded.picture.pixels.tobytes(), decoded.picture.icc_profile
