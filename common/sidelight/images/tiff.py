"""Reads and writes TIFF. A page is read exactly, or refused with the reason.

Pillow and FFmpeg each misread some layouts silently, so a page is read in three steps:

1. tifffile parses the directory.
2. The *segments*, which are the strips or tiles, are decoded into one array of samples. tifffile
   can decode LZW only with imagecodecs, a wheel of 26 MB, and it inflates a segment with no bound
   on the result. So they are decompressed here, by zlib and by the libtiff in Pillow, each to
   exactly the size that the directory gives it.
3. The samples are interpreted as grey or RGB.

Pillow reads only the pages that need an image codec, such as JPEG and fax, and those in YCbCr or
CIELAB.
"""

import io
import logging
import struct
import warnings
import zlib
from collections.abc import Callable, Iterator
from itertools import islice
from typing import IO, Any

import numpy as np
import tifffile
from numpy.typing import NDArray
from PIL import Image, TiffImagePlugin
from tifffile import (
    COMPRESSION,
    EXTRASAMPLE,
    FILLORDER,
    PHOTOMETRIC,
    PLANARCONFIG,
    PREDICTOR,
    SAMPLEFORMAT,
    TiffPage,
)

from sidelight.errors import SidelightError
from sidelight.images.picture import (
    DamagedImageError,
    Picture,
    Pixels,
    apply_orientation,
    check_size,
    choose_page,
    from_pillow,
)
from sidelight.images.truncation import check_jpeg
from sidelight.rect import Rect

_COLOUR_CHANNELS: dict[int, int] = {
    PHOTOMETRIC.MINISWHITE: 1,
    PHOTOMETRIC.MINISBLACK: 1,
    PHOTOMETRIC.PALETTE: 1,
    PHOTOMETRIC.RGB: 3,
    PHOTOMETRIC.SEPARATED: 4,
}
_DEFLATE = (COMPRESSION.ADOBE_DEFLATE, COMPRESSION.DEFLATE)
# These compress plain bytes, and know nothing of the samples in them.
_BYTE_COMPRESSIONS = (
    COMPRESSION.NONE,
    COMPRESSION.LZW,
    COMPRESSION.PACKBITS,
    COMPRESSION.LZMA,
    COMPRESSION.ZSTD,
    *_DEFLATE,
)
_IMAGE_CODECS = (
    COMPRESSION.CCITTRLE,
    COMPRESSION.CCITTFAX3,
    COMPRESSION.CCITTFAX4,
    COMPRESSION.OJPEG,
    COMPRESSION.JPEG,
)
_MAX_DIRECTORIES = 10_000  # any further ones are ignored
_UNPACKED_AT_ONCE = 1 << 18  # samples; unpacking takes a byte for each of their bits
_REVERSED_BITS = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))
_PILLOW_OUT_OF_MEMORY = "decoder error -9"
_NOT_16_BIT_INTEGERS = "its values are not whole numbers from 0 to 65535"

# tifffile logs what it finds odd in metadata. What bears on the pixels is raised from here.
logging.getLogger("tifffile").setLevel(logging.CRITICAL)


def read(file: IO[bytes], number: int | None, check_limits: Callable[[int, int], None]) -> Picture:
    """Return a page, counted from 1. Thumbnails, pyramid levels and masks are not counted."""
    file.seek(0)
    # The flags keep tifffile from taking the pages for frames of a microscope's series.
    with tifffile.TiffFile(file, is_lsm=False, is_ndpi=False, is_scanimage=False) as tiff:
        directories = [entry.aspage() for entry in islice(tiff.pages, _MAX_DIRECTORIES)]
        full_pages = [page for page in directories if not (page.is_reduced or page.is_mask)]
        pages = full_pages or directories
        if not pages:
            raise DamagedImageError("it is cut short before its first TIFF directory")
        page = pages[choose_page(number, len(pages))]
        check_limits(page.imagewidth, page.imagelength)
        _check_supported(page)
        _check_segments_present(page)
        if page.compression in _IMAGE_CODECS or page.photometric not in _COLOUR_CHANNELS:
            return _read_with_pillow(file, page)
        return _interpret(_read_samples(file, page), page)


def write(picture: Picture, file: IO[bytes]) -> None:
    """Write an uncompressed TIFF of any depth and any channels."""
    tifffile.imwrite(
        file,
        picture.pixels,
        photometric="rgb" if picture.channels > 2 else "minisblack",
        planarconfig="contig" if picture.channels > 1 else None,
        extrasamples=["unassalpha"] if picture.has_alpha else None,
        iccprofile=picture.icc_profile,
        metadata=None,
    )


def _check_supported(page: TiffPage) -> None:
    if page.sampleformat not in (SAMPLEFORMAT.UINT, SAMPLEFORMAT.INT, SAMPLEFORMAT.VOID):
        raise SidelightError(_NOT_16_BIT_INTEGERS)
    if page.imagedepth > 1:
        raise SidelightError(f"it is a volume of {page.imagedepth} slices; save each as a page")
    if page.compression not in (*_BYTE_COMPRESSIONS, *_IMAGE_CODECS):
        raise SidelightError(
            f"its TIFF compression, {_value_name(page.compression)}, is not supported; "
            "save it with Deflate or LZW"
        )
    if page.photometric not in (*_COLOUR_CHANNELS, PHOTOMETRIC.YCBCR, PHOTOMETRIC.CIELAB):
        raise SidelightError(
            f"its colour space, {_value_name(page.photometric)}, is not supported; save it as RGB"
        )
    colours = _COLOUR_CHANNELS.get(page.photometric, 3)
    if page.samplesperpixel not in (colours, colours + 1):
        raise SidelightError(
            f"it has {page.samplesperpixel} channels, and {_value_name(page.photometric)} "
            f"can have only {colours} and alpha"
        )


def _value_name(code: int) -> str:
    return str(getattr(code, "name", code))


def _read_with_pillow(file: IO[bytes], page: TiffPage) -> Picture:
    unsupported = SidelightError(
        f"its layout of {page.bitspersample}-bit {_value_name(page.photometric)} with compression "
        f"{_value_name(page.compression)} is not supported; save it as RGB, with Deflate or LZW"
    )
    # Pillow converts these colour spaces wrongly if their planes are apart.
    is_planar = page.planarconfig == PLANARCONFIG.SEPARATE
    if page.bitspersample not in (1, 8) or (is_planar and page.photometric not in _COLOUR_CHANNELS):
        raise unsupported
    if page.compression == COMPRESSION.JPEG:
        _check_jpeg_segments(file, page)
    file.seek(0)
    try:
        image = TiffImagePlugin.TiffImageFile(file)
        image.seek(page.index)
    except SyntaxError:
        raise unsupported from None
    return from_pillow(image)


def _check_jpeg_segments(file: IO[bytes], page: TiffPage) -> None:
    """Check each segment as a JPEG file of its own, with the tables that they all share."""
    tables = (page.jpegtables or b"\xff\xd8\xff\xd9")[:-2]
    for number, _ in enumerate(_segments(page)):
        file.seek(page.dataoffsets[number])
        check_jpeg(tables + file.read(page.databytecounts[number])[2:])


# Decoding the segments


def _segments(page: TiffPage) -> Iterator[tuple[slice, Rect]]:
    """Yield each segment's channels and rectangle. Tiles overhang the picture; strips do not."""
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


def _check_segments_present(page: TiffPage) -> None:
    """Raise DamagedImageError unless the file holds every segment that the picture needs."""
    listed = min(len(page.dataoffsets), len(page.databytecounts))
    for number, _ in enumerate(_segments(page)):
        if number >= listed or not (page.dataoffsets[number] and page.databytecounts[number]):
            raise DamagedImageError(f"{_segment_name(page, number)} is missing")
        if page.dataoffsets[number] + page.databytecounts[number] > page.parent.filehandle.size:
            raise DamagedImageError(f"it is cut short in {_segment_name(page, number)}")


def _segment_name(page: TiffPage, number: int) -> str:
    return f"tile {number}" if page.is_tiled else f"strip {number}"


def _read_samples(file: IO[bytes], page: TiffPage) -> NDArray[np.integer[Any]]:
    """Return the page's samples as (height, width, samples per pixel), in native byte order."""
    if page.predictor not in (PREDICTOR.NONE, PREDICTOR.HORIZONTAL):
        raise SidelightError(f"its TIFF predictor, {int(page.predictor)}, is not supported")
    bounds = Rect(0, 0, page.imagewidth, page.imagelength)
    samples = np.empty((bounds.height, bounds.width, page.samplesperpixel), _sample_type(page))
    for number, (channels, rect) in enumerate(_segments(page)):
        visible = rect.intersection(bounds)
        target = samples[visible.slices][..., channels]
        decoded = _decode_segment(file, page, number, rect, target.shape[2])
        target[:] = decoded[: visible.height, : visible.width]
    return samples


def _sample_type(page: TiffPage) -> np.dtype[Any]:
    bits = page.bitspersample
    if not isinstance(bits, int):
        raise SidelightError(f"its channels have unequal depths: {bits} bits")
    is_signed = page.sampleformat == SAMPLEFORMAT.INT
    if bits in (8, 16, 32, 64):
        return np.dtype(f"int{bits}" if is_signed else f"uint{bits}")
    if is_signed or bits > 16 or page.predictor != PREDICTOR.NONE:
        raise SidelightError(f"its kind of {bits}-bit samples is not supported")
    return np.dtype(np.uint8 if bits < 8 else np.uint16)


def _decode_segment(
    file: IO[bytes], page: TiffPage, number: int, rect: Rect, channels: int
) -> NDArray[np.integer[Any]]:
    dtype = _sample_type(page)
    row_bytes = -(-rect.width * channels * page.bitspersample // 8)
    try:
        data = _decompress(_stored_bytes(file, page, number), page, row_bytes, rect.height)
    except (zlib.error, OSError) as error:
        if str(error) == _PILLOW_OUT_OF_MEMORY:
            raise MemoryError from error
        raise DamagedImageError(f"{_segment_name(page, number)} does not decompress") from error
    if len(data) < row_bytes * rect.height:
        raise DamagedImageError(f"{_segment_name(page, number)} has too few pixels")
    rows = np.frombuffer(data, np.uint8, row_bytes * rect.height).reshape(rect.height, row_bytes)
    if page.bitspersample == 8 * dtype.itemsize:
        samples = rows.view(dtype.newbyteorder(page.parent.byteorder))
    else:
        samples = _unpack_bits(rows, rect.width * channels, page.bitspersample, dtype)
    shaped = samples.reshape(rect.height, rect.width, channels)
    # As in libtiff, a predictor means nothing without compression.
    if page.predictor == PREDICTOR.HORIZONTAL and page.compression != COMPRESSION.NONE:
        return np.cumsum(shaped, axis=1, dtype=dtype)
    return shaped


def _stored_bytes(file: IO[bytes], page: TiffPage, number: int) -> bytes:
    """Return a segment as the file has it, but with the highest bit of each byte first."""
    file.seek(page.dataoffsets[number])
    data = file.read(page.databytecounts[number])
    return data.translate(_REVERSED_BITS) if page.fillorder == FILLORDER.LSB2MSB else data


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
    header = struct.pack("<4sI", b"II*\0", start + len(data))
    return b"".join([header, data, struct.pack("<H", len(tags)), *entries, bytes(4)])


def _unpack_bits(
    rows: NDArray[np.uint8], count: int, bits: int, dtype: np.dtype[Any]
) -> NDArray[np.integer[Any]]:
    """Split each row of bytes into `count` samples of `bits` each, highest bit first."""
    samples = np.empty((len(rows), count), dtype)
    weights = (1 << np.arange(bits)[::-1]).astype(dtype)
    band_rows = max(_UNPACKED_AT_ONCE // count, 1)
    for y in range(0, len(rows), band_rows):
        digits = np.unpackbits(rows[y : y + band_rows], axis=1, count=count * bits)
        samples[y : y + band_rows] = digits.reshape(-1, count, bits) @ weights
    return samples


# Interpreting the samples


def _interpret(samples: NDArray[np.integer[Any]], page: TiffPage) -> Picture:
    """Turn a page's samples into upright grey or RGB, with straight alpha."""
    bits = min(page.bitspersample, 16)
    pixels = _without_padding(_to_unsigned(samples), page)
    colours = _COLOUR_CHANNELS[page.photometric]
    if pixels.shape[2] > colours and tuple(page.extrasamples) == (EXTRASAMPLE.ASSOCALPHA,):
        _divide_by_alpha(pixels, bits)
    if page.photometric == PHOTOMETRIC.MINISWHITE:
        pixels[..., 0] ^= (1 << bits) - 1
    if page.photometric == PHOTOMETRIC.PALETTE:
        pixels = _apply_palette(pixels, bits, page)
        bits = 8 * pixels.itemsize
    elif bits < 8:
        pixels = _rescale(pixels, bits, np.uint8)
        bits = 8
    pixels = apply_orientation(pixels, page.tags.valueof("Orientation"))
    if page.photometric == PHOTOMETRIC.SEPARATED:
        return _from_cmyk(pixels, bits, page.iccprofile)
    return Picture(pixels, page.iccprofile or None, bits)


def _to_unsigned(samples: NDArray[np.integer[Any]]) -> Pixels:
    may_not_fit = samples.dtype.kind == "i" or samples.itemsize > 2
    if may_not_fit and (samples.min() < 0 or int(samples.max()) > 65535):
        raise SidelightError(_NOT_16_BIT_INTEGERS)
    return samples.astype(np.uint8 if samples.itemsize == 1 else np.uint16, copy=False)


def _without_padding(pixels: Pixels, page: TiffPage) -> Pixels:
    """Drop an extra channel of no stated meaning if it is constant. Any other is kept as alpha."""
    is_unspecified = tuple(page.extrasamples) == (EXTRASAMPLE.UNSPECIFIED,)
    if is_unspecified and pixels.shape[2] > _COLOUR_CHANNELS[page.photometric]:
        if pixels[..., -1].min() == pixels[..., -1].max():
            return pixels[..., :-1]
        warnings.warn("its extra channel has no stated meaning, and is kept as alpha", stacklevel=2)
    return pixels


def _divide_by_alpha(pixels: Pixels, bits: int) -> None:
    """Undo premultiplication in place. Multiplying again gives exactly the file's values."""
    for row in pixels:
        colours = row[:, :-1].astype(np.uint32)
        alpha = row[:, -1:].astype(np.uint32)
        if (colours > alpha).any():
            raise SidelightError(
                "its premultiplied colours exceed their alpha, which straight alpha cannot hold"
            )
        row[:, :-1] = (colours * ((1 << bits) - 1) + alpha // 2) // np.maximum(alpha, 1)


def _apply_palette(pixels: Pixels, bits: int, page: TiffPage) -> Pixels:
    """Return 16 bits of each colour only if the palette or the alpha really has more than 8."""
    if page.colormap is None or np.shape(page.colormap) != (3, 1 << bits):
        raise DamagedImageError("its palette is missing, or of the wrong size")
    palette: Pixels = page.colormap.T.astype(np.uint16)
    has_alpha = pixels.shape[2] > 1
    # Writers widen 8 bits by a factor of 257 or 256, and some old ones not at all.
    for factor in (257, 256, 1):
        if not (palette % factor).any() and palette.max() // factor < 256:
            narrow = (palette // factor).astype(np.uint8)
            needs_16_bits = has_alpha and bits > 8
            palette = _rescale(narrow, 8, np.uint16) if needs_16_bits else narrow
            break
    colours: Pixels = palette[pixels[..., 0]]
    if has_alpha:
        return np.dstack([colours, _rescale(pixels[..., 1], bits, palette.dtype.type)])
    return colours


def _from_cmyk(inks: Pixels, bits: int, profile: bytes | None) -> Picture:
    if bits > 8:
        warnings.warn(f"its CMYK of {bits} bits becomes sRGB of 8", stacklevel=2)
        inks = _rescale(inks, bits, np.uint8)
    image = Image.frombytes("CMYK", inks.shape[1::-1], inks[..., :4].tobytes())
    image.info["icc_profile"] = profile
    return Picture(np.dstack([from_pillow(image).pixels, inks[..., 4:]]))


def _rescale(values: Pixels, bits: int, dtype: type[np.unsignedinteger[Any]]) -> Pixels:
    """Scale values of so many bits to the whole range of a type."""
    table = np.linspace(0, np.iinfo(dtype).max, 1 << bits).round().astype(dtype)
    return table[values]
