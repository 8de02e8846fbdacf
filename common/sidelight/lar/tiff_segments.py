"""Decodes the strips or tiles of a TIFF page into one array of samples.

tifffile parses the directory. It can decode LZW only with imagecodecs, a wheel of 26 MB, and it
inflates a segment with no bound on the result. So the segments are decompressed here, by zlib and
by the libtiff in Pillow, each to exactly the size that the directory gives it.
"""

import io
import struct
import zlib
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray
from PIL import TiffImagePlugin
from tifffile import COMPRESSION, FILLORDER, PLANARCONFIG, PREDICTOR, SAMPLEFORMAT, TiffPage

from sidelight.errors import SidelightError
from sidelight.lar.picture import DamagedImageError, check_size
from sidelight.rect import Rect

_DEFLATE = (COMPRESSION.ADOBE_DEFLATE, COMPRESSION.DEFLATE)
# These compress plain bytes, and know nothing of the samples in them.
BYTE_COMPRESSIONS = (
    COMPRESSION.NONE,
    COMPRESSION.LZW,
    COMPRESSION.PACKBITS,
    COMPRESSION.LZMA,
    COMPRESSION.ZSTD,
    *_DEFLATE,
)
_REVERSED_BITS = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))
_PILLOW_OUT_OF_MEMORY = "decoder error -9"
_UNPACKED_AT_ONCE = 1 << 18  # samples


def read_samples(file: IO[bytes], page: TiffPage) -> NDArray[np.integer[Any]]:
    """Return the page's samples as (height, width, samples per pixel), in native byte order."""
    if page.predictor not in (PREDICTOR.NONE, PREDICTOR.HORIZONTAL):
        raise SidelightError(f"its TIFF predictor, {int(page.predictor)}, is not supported")
    whole = Rect(0, 0, page.imagewidth, page.imagelength)
    samples = np.empty((whole.height, whole.width, page.samplesperpixel), _sample_type(page))
    for number, (channels, rect) in enumerate(segments(page)):
        visible = rect.cut_to(whole)
        target = samples[visible.slices][..., channels]
        decoded = _decode_segment(file, page, number, rect, target.shape[2])
        target[:] = decoded[: visible.height, : visible.width]
    return samples


def segments(page: TiffPage) -> Iterator[tuple[slice, Rect]]:
    """Yield each segment's channels and place. Tiles overhang the picture, and strips do not."""
    is_planar = page.planarconfig == PLANARCONFIG.SEPARATE
    planes = [slice(n, n + 1) for n in range(page.samplesperpixel)] if is_planar else [slice(None)]
    width = page.tilewidth if page.is_tiled else page.imagewidth
    height = page.tilelength if page.is_tiled else min(page.rowsperstrip, page.imagelength)
    check_size(width, height)
    for channels in planes:
        for y in range(0, page.imagelength, height):
            rows = height if page.is_tiled else min(height, page.imagelength - y)
            for x in range(0, page.imagewidth, width):
                yield channels, Rect(x, y, width, rows)


def check_present(page: TiffPage) -> None:
    """Raise DamagedImageError unless the file holds every segment that the picture needs."""
    listed = min(len(page.dataoffsets), len(page.databytecounts))
    for number, _ in enumerate(segments(page)):
        if number >= listed or not (page.dataoffsets[number] and page.databytecounts[number]):
            raise DamagedImageError(f"{_segment_name(page, number)} is missing")
        if page.dataoffsets[number] + page.databytecounts[number] > page.parent.filehandle.size:
            raise DamagedImageError(f"it is cut short in {_segment_name(page, number)}")


def stored_bytes(file: IO[bytes], page: TiffPage, number: int) -> bytes:
    """Return a segment as the file has it, but with the highest bit of each byte first."""
    file.seek(page.dataoffsets[number])
    data = file.read(page.databytecounts[number])
    return data.translate(_REVERSED_BITS) if page.fillorder == FILLORDER.LSB2MSB else data


def _sample_type(page: TiffPage) -> np.dtype[Any]:
    bits = page.bitspersample
    if not isinstance(bits, int):
        raise SidelightError(f"its channels have unequal depths: {bits} bits")
    is_signed = page.sampleformat == SAMPLEFORMAT.INT
    if bits in (8, 16, 32, 64):
        return np.dtype(f"{'i' if is_signed else 'u'}{bits // 8}")
    if is_signed or bits > 16 or page.predictor != PREDICTOR.NONE:
        raise SidelightError(f"its kind of {bits}-bit samples is not supported")
    return np.dtype(np.uint8 if bits < 8 else np.uint16)


def _decode_segment(
    file: IO[bytes], page: TiffPage, number: int, rect: Rect, channels: int
) -> NDArray[np.integer[Any]]:
    kind = _sample_type(page)
    row_bytes = -(-rect.width * channels * page.bitspersample // 8)
    try:
        data = _decompress(stored_bytes(file, page, number), page, row_bytes, rect.height)
    except (zlib.error, OSError) as error:
        if str(error) == _PILLOW_OUT_OF_MEMORY:
            raise MemoryError from error
        raise DamagedImageError(f"{_segment_name(page, number)} does not decompress") from error
    if len(data) < row_bytes * rect.height:
        raise DamagedImageError(f"{_segment_name(page, number)} has too few pixels")
    rows = np.frombuffer(data, np.uint8, row_bytes * rect.height).reshape(rect.height, row_bytes)
    if page.bitspersample == 8 * kind.itemsize:
        samples = rows.view(kind.newbyteorder(page.parent.byteorder))
    else:
        samples = _unpack_bits(rows, rect.width * channels, page.bitspersample, kind)
    shaped = samples.reshape(rect.height, rect.width, channels)
    # As in libtiff, a predictor means nothing without compression.
    if page.predictor == PREDICTOR.HORIZONTAL and page.compression != COMPRESSION.NONE:
        return np.cumsum(shaped, axis=1, dtype=kind)
    return shaped


def _decompress(data: bytes, page: TiffPage, row_bytes: int, rows: int) -> bytes:
    if page.compression == COMPRESSION.NONE:
        return data
    if page.compression in _DEFLATE:
        # One byte of room to spare lets zlib reach the checksum.
        return zlib.decompressobj().decompress(data, row_bytes * rows + 1)
    strip = _as_grey_tiff(data, page.compression, row_bytes, rows)
    with TiffImagePlugin.TiffImageFile(io.BytesIO(strip)) as image:
        return image.tobytes()


def _as_grey_tiff(data: bytes, compression: int, width: int, height: int) -> bytes:
    """Wrap a segment as the one strip of an 8-bit grey TIFF, whose pixels are then its bytes."""
    start = 8
    tags = {
        TiffImagePlugin.IMAGEWIDTH: width,
        TiffImagePlugin.IMAGELENGTH: height,
        TiffImagePlugin.BITSPERSAMPLE: 8,
        TiffImagePlugin.COMPRESSION: compression,
        TiffImagePlugin.PHOTOMETRIC_INTERPRETATION: 1,
        TiffImagePlugin.STRIPOFFSETS: start,
        TiffImagePlugin.ROWSPERSTRIP: height,
        TiffImagePlugin.STRIPBYTECOUNTS: len(data),
    }
    entries = (struct.pack("<HHII", tag, 4, 1, value) for tag, value in tags.items())
    head = struct.pack("<4sI", b"II*\0", start + len(data))
    return b"".join([head, data, struct.pack("<H", len(tags)), *entries, bytes(4)])


def _unpack_bits(
    rows: NDArray[np.uint8], count: int, bits: int, kind: np.dtype[Any]
) -> NDArray[np.integer[Any]]:
    """Split each row of bytes into `count` samples of `bits` each, highest bit first."""
    samples = np.empty((len(rows), count), kind)
    weights = (1 << np.arange(bits)[::-1]).astype(kind)
    step = max(_UNPACKED_AT_ONCE // count, 1)
    for y in range(0, len(rows), step):
        digits = np.unpackbits(rows[y : y + step], axis=1, count=count * bits)
        samples[y : y + step] = digits.reshape(-1, count, bits) @ weights
    return samples


def _segment_name(page: TiffPage, number: int) -> str:
    return f"{'tile' if page.is_tiled else 'strip'} {number}"
