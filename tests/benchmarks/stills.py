"""Measures LAR beside imagecodecs' JPEG 2000, JPEG-LS and JPEG XL, each on one thread."""

import time
import tracemalloc
from collections import Counter, defaultdict
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import imagecodecs
import numpy as np

from sidelight import lar
from tests.benchmarks.harness import paragraphs, table
from tests.support.pictures import photo, psnr

MAX_ERRORS = 1, 3
RATES_BPP = 0.5, 1, 2
JPEG_2000_TARGETS_DB = range(20, 53, 2)
MOSAIC_SIDES = 3200, 10_000  # 10 and 100 megapixels
REGION_SIDE = 512
REGIONS = 30  # in each mosaic


class LosslessCodec(NamedTuple):
    """The functions that turn an array of pixels into bytes, and back."""

    encode: Callable
    decode: Callable


def jpeg_xl(effort):
    return LosslessCodec(
        partial(imagecodecs.jpegxl_encode, lossless=True, effort=effort, numthreads=1),
        partial(imagecodecs.jpegxl_decode, numthreads=1),
    )


CODECS = {
    "LAR": LosslessCodec(
        partial(lar.encode, threads=1),
        lambda data: lar.decode(data, threads=1).pixels,
    ),
    "JPEG 2000": LosslessCodec(
        partial(imagecodecs.jpeg2k_encode, reversible=True, numthreads=1),
        partial(imagecodecs.jpeg2k_decode, numthreads=1),
    ),
    "JPEG-LS": LosslessCodec(imagecodecs.jpegls_encode, imagecodecs.jpegls_decode),
    "JPEG XL, effort 3": jpeg_xl(effort=3),
    "JPEG XL, effort 7": jpeg_xl(effort=7),
}


class LossyResult(NamedTuple):
    """One picture in LAR, at one target rate."""

    psnr: float
    extra_bits: float  # as a share of JPEG 2000's at the same PSNR
    size_error: float  # as a share of the target


class RegionCost(NamedTuple):
    """What it takes to decode one region of a large file."""

    share_read: float  # of the file
    cpu_s: float
    peak_bytes: int  # of Python's and NumPy's allocations


def load_picture_sets(folder):
    """Return lists of pixel arrays by name. Each picture in the folder is a set, as is each folder.

    Without a folder, there is one set of one sample picture.
    """
    if folder is None:
        return {"street": [photo(640, 272)]}
    picture_sets = {}
    for entry in sorted(folder.iterdir()):
        paths = sorted(entry.iterdir()) if entry.is_dir() else [entry]
        picture_sets[entry.stem] = [lar.read_picture(path).pixels for path in paths]
    return picture_sets


def bits_per_pixel(size, pixels):
    height, width = pixels.shape[:2]
    return 8 * size / (height * width)


def timed(call, argument):
    """Return a call's result, and its CPU seconds."""
    started_at = time.process_time()
    result = call(argument)
    return result, time.process_time() - started_at


def lossless_table(picture_sets, timed_set):
    """Give each codec's rate on every set, and its speed over JPEG 2000's on `timed_set`."""
    rates = defaultdict(list)  # by codec and set
    encoding_s = Counter()  # by codec
    decoding_s = Counter()
    for set_name, pictures in picture_sets.items():
        for pixels in pictures:
            # The codecs take turns, so that a busy moment affects them alike.
            for name, codec in CODECS.items():
                data, encode_s = timed(codec.encode, pixels)
                decoded, decode_s = timed(codec.decode, data)
                assert np.array_equal(decoded, pixels), name
                rates[name, set_name].append(bits_per_pixel(len(data), pixels))
                if set_name == timed_set:
                    encoding_s[name] += encode_s
                    decoding_s[name] += decode_s
    rows = [
        [
            name,
            *(f"{np.mean(rates[name, set_name]):.2f}" for set_name in picture_sets),
            f"{encoding_s['JPEG 2000'] / encoding_s[name]:.2f}",
            f"{decoding_s['JPEG 2000'] / decoding_s[name]:.2f}",
        ]
        for name in CODECS
    ]
    speed_titles = [f"encoding speed on {timed_set}", "decoding speed"]
    return table(["bit/pixel, lossless", *picture_sets, *speed_titles], rows)


def near_lossless_table(pictures):
    def mean_rate(encode, **options):
        rates = [bits_per_pixel(len(encode(pixels, **options)), pixels) for pixels in pictures]
        return f"{np.mean(rates):.2f}"

    rows = []
    for max_error in MAX_ERRORS:
        ours = mean_rate(lar.encode, max_error=max_error)
        jpeg_ls = mean_rate(imagecodecs.jpegls_encode, level=max_error)
        rows.append([max_error, ours, jpeg_ls])
    return table(["largest error", "LAR, bit/pixel", "JPEG-LS"], rows)


def lossy_results(pixels):
    """Return a result for each of `RATES_BPP`. JPEG 2000's size is interpolated on a log scale."""
    peer_psnrs = []
    peer_log_sizes = []
    for target_db in JPEG_2000_TARGETS_DB:
        data = imagecodecs.jpeg2k_encode(pixels, level=target_db, reversible=False, mct=True)
        peer_psnrs.append(psnr(imagecodecs.jpeg2k_decode(data), pixels))
        peer_log_sizes.append(np.log(len(data)))

    results = {}
    for target_bpp in RATES_BPP:
        data = lar.encode(pixels, bpp=target_bpp)
        our_psnr = psnr(lar.decode(data).pixels, pixels)
        assert peer_psnrs[0] < our_psnr < peer_psnrs[-1]
        peer_size = np.exp(np.interp(our_psnr, peer_psnrs, peer_log_sizes))
        results[target_bpp] = LossyResult(
            psnr=our_psnr,
            extra_bits=len(data) / peer_size - 1,
            size_error=bits_per_pixel(len(data), pixels) / target_bpp - 1,
        )
    return results


def lossy_table(pictures):
    results_by_picture = [lossy_results(pixels) for pixels in pictures]
    rows = []
    for target_bpp in RATES_BPP:
        results = [by_rate[target_bpp] for by_rate in results_by_picture]
        psnrs, extra_bits, size_errors = np.transpose(results)
        rows.append(
            [
                target_bpp,
                f"{psnrs.mean():.1f}",
                f"{extra_bits.mean():+.1%}",
                f"{extra_bits.max():+.1%}",
                f"{size_errors.min():+.1%} to {size_errors.max():+.1%}",
            ]
        )
    titles = [
        "bit/pixel",
        "PSNR",
        "bits against JPEG 2000",
        "worst picture",
        "size against the target",
    ]
    return table(titles, rows)


def make_mosaic(pictures, side):
    """Return a square picture that is tiled with squares from these pictures, in turn."""
    height, width, *channels = pictures[0].shape
    mosaic = np.empty((side, side, *channels), pictures[0].dtype)
    for number, cell in enumerate(lar.Rect(0, 0, side, side).tiles(min(height, width))):
        mosaic[cell.slices] = pictures[number % len(pictures)][: cell.height, : cell.width]
    return mosaic


def region_cost(path, mosaic, left, top):
    """Decode a region twice: for its time, and then for its memory, since tracing is slow."""
    region = left, top, REGION_SIDE, REGION_SIDE
    started_at = time.process_time()
    with lar.Decoder(path, threads=1) as decoder:
        pixels = decoder.decode(0, region).picture.pixels
    cpu_s = time.process_time() - started_at
    assert np.array_equal(pixels, mosaic[lar.Rect(*region).slices])

    tracemalloc.start()
    lar.decode(path, 0, region, threads=1)
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return RegionCost(decoder.file.bytes_read / decoder.file.size, cpu_s, peak_bytes)


def region_table(pictures, folder):
    """Give the cost of a region in each size of mosaic. The times are relative to the first."""
    rng = np.random.default_rng(0)
    path = folder / "mosaic.lar"
    baseline_s = None
    rows = []
    for side in MOSAIC_SIDES:
        mosaic = make_mosaic(pictures, side)
        path.write_bytes(lar.encode(mosaic))
        corners = rng.integers(0, side - REGION_SIDE, (REGIONS, 2)).tolist()
        costs = [region_cost(path, mosaic, left, top) for left, top in corners]
        path.unlink()
        shares_read, cpu_s, peak_bytes = np.transpose(costs)
        if baseline_s is None:
            baseline_s = cpu_s.mean()
        rows.append(
            [
                f"{side**2 / 1e6:.0f}",
                f"{shares_read.mean():.2%}",
                f"{shares_read.max():.2%}",
                f"{cpu_s.mean() / baseline_s:.2f}",
                f"{peak_bytes.max() / 1e6:.0f} MB",
            ]
        )
    read_title = f"read for {REGION_SIDE}x{REGION_SIDE}"
    return table(["megapixels", read_title, "at worst", "time", "peak of arrays"], rows)


def run(setup):
    picture_sets = load_picture_sets(setup.stills_folder)
    largest_name = max(picture_sets, key=lambda name: len(picture_sets[name]))
    largest_set = picture_sets[largest_name]
    return paragraphs(
        lossless_table(picture_sets, timed_set=largest_name),
        near_lossless_table(largest_set),
        lossy_table(largest_set),
        region_table(largest_set, setup.output_folder),
    )
