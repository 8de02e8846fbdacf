"""Measures what encrypting a still costs, and how much data can be hidden in one."""

from functools import partial
from typing import NamedTuple

import numpy as np

from sidelight import lar
from sidelight.keys import Keyring
from sidelight.lar.encoder import encode_like
from sidelight.lar.encryption import extract_regions, seal_file
from sidelight.lar.hiding import capacity
from sidelight.regions import Region
from tests.benchmarks.harness import paragraphs, table
from tests.benchmarks.stills import bits_per_pixel, load_picture_sets
from tests.support.pictures import psnr

KEYS = Keyring.new()
CENTRAL_TENTH = Region.parse("34.2%,34.2%,31.6%,31.6%")
RATES_BPP = None, 2, 1, 0.5  # None is lossless.
# The published result that data hiding is compared with: Babel's, on an angiogram.
PUBLISHED_BPP = 0.24
PUBLISHED_DB = 40


class HidingResult(NamedTuple):
    """How much a picture can hide, and at what quality."""

    peak: float  # of the PSNR: the largest value of the fewest bits, from 8, that hold the picture
    db_at_published_bpp: float
    bpp_at_published_db: float
    capacity_bpp: float


def seal_central_tenth(pixels, plain):
    """Return a file with a private region, all coded at the step of the `plain` file."""
    encode = partial(encode_like, other=lar.Decoder(plain).header)
    public, regions = extract_regions(lar.Picture(pixels), [CENTRAL_TENTH], encode)
    return seal_file(
        encode(public), KEYS, list(regions), public_level=None, camera="images", taken=None
    )


def sealing_overheads(pixels, bpp):
    """Return the share by which each way of sealing makes the picture's file grow."""
    plain = lar.encode(pixels, bpp=bpp)
    sealed_files = (
        lar.encrypt(plain, KEYS),
        lar.encrypt(plain, KEYS, quadtree_only=True),
        seal_central_tenth(pixels, plain),
    )
    return [len(sealed) / len(plain) - 1 for sealed in sealed_files]


def sealing_table(pictures):
    rows = []
    for bpp in RATES_BPP:
        by_method = np.transpose([sealing_overheads(pixels, bpp) for pixels in pictures])
        cells = [f"{overheads.mean():+.2%} ({overheads.max():+.2%})" for overheads in by_method]
        rows.append([bpp or "lossless", *cells])
    return table(["bit/pixel", "all but a thumbnail", "the quadtree only", "a private tenth"], rows)


def measure_hiding(pixels):
    picture = lar.Picture(pixels)
    peak = (1 << max(int(pixels.max()).bit_length(), 8)) - 1
    capacity_bytes = capacity(picture)

    def psnr_with(payload_bytes):
        payload = np.random.default_rng(0).bytes(payload_bytes)
        marked = lar.embed(picture, payload, KEYS)
        extracted = lar.extract(marked, KEYS)
        assert extracted.payload == payload
        assert np.array_equal(extracted.original.pixels, pixels)
        return psnr(marked.pixels, pixels, peak)

    # Bisect, to 1% of the capacity, for the largest payload that keeps the published PSNR.
    low = capacity_bytes if psnr_with(capacity_bytes) >= PUBLISHED_DB else 0
    high = capacity_bytes
    while high - low > capacity_bytes // 100:
        middle = (low + high) // 2
        if psnr_with(middle) >= PUBLISHED_DB:
            low = middle
        else:
            high = middle

    published_bytes = round(PUBLISHED_BPP * (picture.width * picture.height) / 8)
    return HidingResult(
        peak=peak,
        db_at_published_bpp=psnr_with(min(published_bytes, capacity_bytes)),
        bpp_at_published_db=bits_per_pixel(low, pixels),
        capacity_bpp=bits_per_pixel(capacity_bytes, pixels),
    )


def hiding_table(picture_sets):
    rows = []
    for name, pictures in picture_sets.items():
        mean = HidingResult(*np.mean([measure_hiding(pixels) for pixels in pictures], axis=0))
        rows.append(
            [
                name,
                round(mean.peak),
                f"{mean.db_at_published_bpp:.1f}",
                f"{mean.bpp_at_published_db:.2f}",
                f"{mean.capacity_bpp:.2f}",
            ]
        )
    titles = [
        "pictures",
        "peak",
        f"dB at {PUBLISHED_BPP} bit/pixel",
        f"bit/pixel at {PUBLISHED_DB} dB",
        "capacity",
    ]
    return table(titles, rows)


def run(setup):
    picture_sets = load_picture_sets(setup.stills_folder)
    largest_set = max(picture_sets.values(), key=len)
    return paragraphs(sealing_table(largest_set), hiding_table(picture_sets))
