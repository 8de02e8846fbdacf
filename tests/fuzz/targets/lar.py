""".lar files, sealed ones too."""

import numpy as np

from sidelight import lar
from sidelight.errors import SidelightError
from sidelight.lar.command import describe
from tests.fuzz.samples import KEYS
from tests.fuzz.targets import MOST_PIXELS
from tests.support.pictures import noise, photo


def seeds():
    small = photo()[100:112, 200:270]
    return [
        exact := lar.encode(lar.Picture(small, b"a profile"), tile=64),
        lar.encode(np.dstack([small, small[..., 0]]), bpp=6),
        lar.encode(noise((9, 7), 12), max_error=3),
        lar.encode(noise((1, 1, 2))),
        lar.encrypt(exact, KEYS, public_level=2),
        lar.encrypt(exact, KEYS, public_level=1, quadtree_only=True),
        lar.encrypt(lar.Picture(small), KEYS, regions=["4,2 30,2 9,11"]),
    ]


def read(data):
    decoder = lar.Decoder(data, threads=1, keys=KEYS)
    if decoder.header.width * decoder.header.height > MOST_PIXELS:
        decoder.decode(decoder.layout.top_level - 3)
        return
    describe(decoder.file)
    whole = decoder.decode()
    decoder.decode(min(1, decoder.layout.top_level), (0, 0, 3, 1))
    lar.select(decoder, 0, 0)
    if whole.damage or whole.locked:
        raise SidelightError("it says what it lacks")
    yield whole.picture.pixels.tobytes(), whole.picture.icc_profile
