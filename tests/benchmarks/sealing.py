"""What encrypting a still costs, and how much can be hidden in one."""

from functools import partial

import numpy as np

from sidelight import lar
from sidelight.keys import Keyring
from sidelight.lar.encoder import encode_like
from sidelight.lar.encryption import extract_regions, seal_file
from sidelight.lar.hiding import capacity
from sidelight.regions import Region
from tests.benchmarks.curves import table
from tests.benchmarks.stills import sets_in
from tests.support.pictures import psnr

KEYS = Keyring.new()
TENTH = Region.parse("34.2%,34.2%,31.6%,31.6%")
PAPERS_BPP, PAPERS_DB = 0.24, 40


def with_a_region(pixels, plain):
    """All at the step of the plain file."""
    code = partial(encode_like, other=lar.Decoder(plain).header)
    public, privates = extract_regions(lar.Picture(pixels), [TENTH], code)
    return seal_file(code(public), KEYS, list(privates), None, camera="images", taken=None)


def growth(pictures):
    rows = []
    for bpp in (None, 2, 1, 0.5):
        shares = []
        for pixels in pictures:
            plain = lar.encode(pixels, bpp=bpp)
            sealed = (
                lar.encrypt(plain, KEYS),
                lar.encrypt(plain, KEYS, quadtree_only=True),
                with_a_region(pixels, plain),
            )
            shares.append([len(own) / len(plain) - 1 for own in sealed])
        cells = (f"{own.mean():+.2%} ({own.max():+.2%})" for own in np.transpose(shares))
        rows.append([bpp or "lossless", *cells])
    return table(["bit/pixel", "all but a thumbnail", "the quadtree only", "a private tenth"], rows)


def hidden(pixels):
    """The peak is that of the fewest bits that hold the picture."""
    picture, area = lar.Picture(pixels), pixels.shape[0] * pixels.shape[1]
    most, room = (1 << max(int(pixels.max()).bit_length(), 8)) - 1, capacity(picture)

    def decibels(size):
        payload = np.random.default_rng(0).bytes(size)
        found = lar.extract(marked := lar.embed(picture, payload, KEYS), KEYS)
        assert found.payload == payload
        assert np.array_equal(found.original.pixels, pixels)
        return psnr(marked.pixels, pixels, most)

    low, high = (room, room) if decibels(room) >= PAPERS_DB else (0, room)
    while high - low > room // 100:
        middle = (low + high) // 2
        low, high = (middle, high) if decibels(middle) >= PAPERS_DB else (low, middle)
    return decibels(min(round(PAPERS_BPP * area / 8), room)), 8 * low / area, 8 * room / area, most


def run(folder, output):
    sets, rows = sets_in(folder), []
    for name, pictures in sets.items():
        db, at_40, room, most = np.mean(list(map(hidden, pictures)), axis=0)
        rows.append([name, round(most), f"{db:.1f}", f"{at_40:.2f}", f"{room:.2f}"])
    heads = (
        "pictures",
        "peak",
        f"dB at {PAPERS_BPP} bit/pixel",
        f"bit/pixel at {PAPERS_DB} dB",
        "capacity",
    )
    return f"{growth(max(sets.values(), key=len))}\n\n{table(heads, rows)}"
