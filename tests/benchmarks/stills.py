"""LAR beside imagecodecs' JPEG 2000, JPEG-LS and JPEG XL, each on one thread."""

import time
import tracemalloc
from functools import partial

import imagecodecs as peers
import numpy as np

from sidelight import lar
from tests.benchmarks.curves import table
from tests.support.pictures import photo, psnr

CODECS = {
    "LAR": (partial(lar.encode, threads=1), lambda data: lar.decode(data, threads=1).pixels),
    "JPEG 2000": (
        partial(peers.jpeg2k_encode, reversible=True, numthreads=1),
        partial(peers.jpeg2k_decode, numthreads=1),
    ),
    "JPEG-LS": (peers.jpegls_encode, peers.jpegls_decode),
    **{
        f"JPEG XL, effort {effort}": (
            partial(peers.jpegxl_encode, lossless=True, effort=effort, numthreads=1),
            partial(peers.jpegxl_decode, numthreads=1),
        )
        for effort in (3, 7)
    },
}
RATES = 0.5, 1, 2
REGION = 512


def sets_in(folder):
    """Each picture in the folder is a set, and so is each folder in it."""
    if folder is None:
        return {"street": [photo(640, 272)]}
    paths = {p.stem: sorted(p.iterdir()) if p.is_dir() else [p] for p in sorted(folder.iterdir())}
    return {name: [lar.read_picture(p).pixels for p in own] for name, own in paths.items()}


def bpp(data, pixels):
    return 8 * len(data) / (pixels.shape[0] * pixels.shape[1])


def timed(call, argument):
    start = time.process_time()
    return call(argument), time.process_time() - start


def lossless(sets, main):
    rates, seconds = {name: [] for name in CODECS}, {name: np.zeros(2) for name in CODECS}
    for name, pictures in sets.items():
        found = {codec: [] for codec in CODECS}
        for pixels in pictures:  # the codecs take turns, so that a busy moment hits them alike
            for codec, (encode, decode) in CODECS.items():
                data, encoding = timed(encode, pixels)
                back, decoding = timed(decode, data)
                assert np.array_equal(back, pixels), codec
                found[codec].append(bpp(data, pixels))
                seconds[codec] += (encoding, decoding) if name == main else 0
        for codec in CODECS:
            rates[codec].append(f"{np.mean(found[codec]):.2f}")
    speeds = {codec: seconds["JPEG 2000"] / seconds[codec] for codec in CODECS}
    rows = [[codec, *rates[codec], *(f"{s:.2f}" for s in speeds[codec])] for codec in CODECS]
    return table(
        ["bit/pixel, lossless", *sets, f"encoding speed on {main}", "decoding speed"], rows
    )


def near_lossless(pictures):
    rows = [
        [error, *(f"{np.mean([bpp(code(p), p) for p in pictures]):.2f}" for code in coders)]
        for error in (1, 3)
        for coders in [
            (partial(lar.encode, max_error=error), partial(peers.jpegls_encode, level=error))
        ]
    ]
    return table(["largest error", "LAR, bit/pixel", "JPEG-LS"], rows)


def lossy(pictures):
    found = []
    for pixels in pictures:
        theirs = [
            peers.jpeg2k_encode(pixels, level=level, reversible=False, mct=True)
            for level in range(20, 53, 2)
        ]
        curve = np.array([(psnr(peers.jpeg2k_decode(d), pixels), np.log(len(d))) for d in theirs]).T
        for rate in RATES:
            data = lar.encode(pixels, bpp=rate)
            quality = psnr(lar.decode(data).pixels, pixels)
            assert curve[0, 0] < quality < curve[0, -1]
            found.append(
                (quality, len(data) / np.exp(np.interp(quality, *curve)), bpp(data, pixels) / rate)
            )
    rows = [
        [
            rate,
            f"{quality.mean():.1f}",
            f"{ratio.mean() - 1:+.1%}",
            f"{ratio.max() - 1:+.1%}",
            f"{size.min() - 1:+.1%} to {size.max() - 1:+.1%}",
        ]
        for rate, (quality, ratio, size) in zip(
            RATES, np.reshape(found, (-1, len(RATES), 3)).transpose(1, 2, 0), strict=True
        )
    ]
    return table(
        ["bit/pixel", "PSNR", "bits against JPEG 2000", "worst picture", "size against the target"],
        rows,
    )


def regions(pictures, output):
    rows, random, first = [], np.random.default_rng(0), None
    for side in (3200, 10_000):
        mosaic = np.empty((side, side, *pictures[0].shape[2:]), pictures[0].dtype)
        for number, cell in enumerate(lar.Rect(0, 0, side, side).tiles(min(pictures[0].shape[:2]))):
            mosaic[cell.slices] = pictures[number % len(pictures)][: cell.height, : cell.width]
        (path := output / "mosaic.lar").write_bytes(lar.encode(mosaic))
        found = []
        for x, y in random.integers(0, side - REGION, (30, 2)).tolist():
            start = time.process_time()
            with lar.Decoder(path, threads=1) as decoder:
                pixels = decoder.decode(0, (x, y, REGION, REGION)).picture.pixels
            seconds = time.process_time() - start
            assert np.array_equal(pixels, mosaic[y : y + REGION, x : x + REGION])
            tracemalloc.start()
            lar.decode(path, 0, (x, y, REGION, REGION), threads=1)
            found.append(
                (
                    decoder.file.bytes_read / decoder.file.size,
                    seconds,
                    tracemalloc.get_traced_memory()[1],
                )
            )
            tracemalloc.stop()
        path.unlink()
        shares, seconds, memory = np.transpose(found)
        first = first or seconds.mean()
        rows.append(
            [
                f"{side**2 / 1e6:.0f}",
                f"{shares.mean():.2%}",
                f"{shares.max():.2%}",
                f"{seconds.mean() / first:.2f}",
                f"{memory.max() / 1e6:.0f} MB",
            ]
        )
    return table(
        ["megapixels", f"read for {REGION}x{REGION}", "at worst", "time", "peak of arrays"], rows
    )


def run(folder, output):
    sets = sets_in(folder)
    main = max(sets, key=lambda name: len(sets[name]))
    parts = (
        lossless(sets, main),
        near_lossless(sets[main]),
        lossy(sets[main]),
        regions(sets[main], output),
    )
    return "\n\n".join(parts)
