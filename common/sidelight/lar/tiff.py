"""Reads and writes TIFF. A page is read exactly, or refused with the reason.

Pillow and FFmpeg each misread some layouts without a word, so `tiff_segments` decodes the samples
and this module gives them their meaning. Pillow is left the pages that only an image codec can
decode, such as JPEG and fax, and those in YCbCr or CIELAB.
"""

import logging
import warnings
from collections.abc import Callable
from itertools import islice
from typing import IO, Any

import numpy as np
import tifffile
from numpy.typing import NDArray
from PIL import Image, TiffImagePlugin
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, PLANARCONFIG, SAMPLEFORMAT, TiffPage

from sidelight.errors import SidelightError
from sidelight.kernels.lar import Pixels
from sidelight.lar import tiff_segments
from sidelight.lar.picture import DamagedImageError, Picture, choose_page
from sidelight.lar.pillow import from_image, oriented
from sidelight.truncation import check_jpeg

_COLOUR_CHANNELS: dict[int, int] = {
    PHOTOMETRIC.MINISWHITE: 1,
    PHOTOMETRIC.MINISBLACK: 1,
    PHOTOMETRIC.PALETTE: 1,
    PHOTOMETRIC.RGB: 3,
    PHOTOMETRIC.SEPARATED: 4,
}
_IMAGE_CODECS = (
    COMPRESSION.CCITTRLE,
    COMPRESSION.CCITTFAX3,
    COMPRESSION.CCITTFAX4,
    COMPRESSION.OJPEG,
    COMPRESSION.JPEG,
)
_MOST_DIRECTORIES = 10_000
_NOT_WHOLE = "its values are not whole numbers from 0 to 65535"

# tifffile logs what it finds odd in metadata. What bears on the pixels is raised from here.
logging.getLogger("tifffile").setLevel(logging.CRITICAL)


def read(file: IO[bytes], number: int | None, check_size: Callable[[int, int], None]) -> Picture:
    """Return a page, counted from 1. Thumbnails, pyramid levels and masks are not counted."""
    file.seek(0)
    # The flags keep tifffile from taking the pages for frames of a microscope's series.
    with tifffile.TiffFile(file, is_lsm=False, is_ndpi=False, is_scanimage=False) as tiff:
        directories = [own.aspage() for own in islice(tiff.pages, _MOST_DIRECTORIES)]
        pages = [own for own in directories if not (own.is_reduced or own.is_mask)] or directories
        if not pages:
            raise DamagedImageError("it is cut short before its first TIFF directory")
        page = pages[choose_page(number, len(pages))]
        check_size(page.imagewidth, page.imagelength)
        _check_supported(page)
        tiff_segments.check_present(page)
        if page.compression in _IMAGE_CODECS or page.photometric not in _COLOUR_CHANNELS:
            return _read_with_pillow(file, page)
        return _interpret(tiff_segments.read_samples(file, page), page)


def write(picture: Picture, file: IO[bytes]) -> None:
    """Write an uncompressed TIFF of any depth and any channels."""
    tifffile.imwrite(
        file,
        picture.pixels,
        photometric="rgb" if picture.channels > 2 else "minisblack",
        planarconfig="contig" if picture.channels > 1 else None,
        extrasamples=["unassalpha"] if picture.channels % 2 == 0 else None,
        iccprofile=picture.icc_profile,
        metadata=None,
    )


def _check_supported(page: TiffPage) -> None:
    if page.sampleformat not in (SAMPLEFORMAT.UINT, SAMPLEFORMAT.INT, SAMPLEFORMAT.VOID):
        raise SidelightError(_NOT_WHOLE)
    if page.imagedepth > 1:
        raise SidelightError(f"it is a volume of {page.imagedepth} slices; save each as a page")
    if page.compression not in (*tiff_segments.BYTE_COMPRESSIONS, *_IMAGE_CODECS):
        raise SidelightError(
            f"its TIFF compression, {_name(page.compression)}, is not supported; "
            "save it with Deflate or LZW"
        )
    if page.photometric not in (*_COLOUR_CHANNELS, PHOTOMETRIC.YCBCR, PHOTOMETRIC.CIELAB):
        raise SidelightError(
            f"its colour space, {_name(page.photometric)}, is not supported; save it as RGB"
        )
    colours = _COLOUR_CHANNELS.get(page.photometric, 3)
    if page.samplesperpixel not in (colours, colours + 1):
        raise SidelightError(
            f"it has {page.samplesperpixel} channels, and {_name(page.photometric)} "
            f"can have only {colours} and alpha"
        )


def _read_with_pillow(file: IO[bytes], page: TiffPage) -> Picture:
    unsupported = SidelightError(
        f"its layout of {page.bitspersample}-bit {_name(page.photometric)} with compression "
        f"{_name(page.compression)} is not supported; save it as RGB, with Deflate or LZW"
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
    return from_image(image)


def _check_jpeg_segments(file: IO[bytes], page: TiffPage) -> None:
    """Check each segment as a JPEG file of its own, with the tables that they all share."""
    tables = (page.jpegtables or b"\xff\xd8\xff\xd9")[:-2]
    for number, _ in enumerate(tiff_segments.segments(page)):
        file.seek(page.dataoffsets[number])
        check_jpeg(tables + file.read(page.databytecounts[number])[2:])


def _interpret(samples: NDArray[np.integer[Any]], page: TiffPage) -> Picture:
    """Turn a page's samples into upright grey or RGB, with straight alpha."""
    bits = min(page.bitspersample, 16)
    pixels = _without_padding(_unsigned(samples), page)
    colours = _COLOUR_CHANNELS[page.photometric]
    if pixels.shape[2] > colours and tuple(page.extrasamples) == (EXTRASAMPLE.ASSOCALPHA,):
        _divide_by_alpha(pixels, bits)
    if page.photometric == PHOTOMETRIC.MINISWHITE:
        pixels[..., 0] ^= (1 << bits) - 1
    if page.photometric == PHOTOMETRIC.PALETTE:
        pixels = _through_palette(pixels, bits, page)
        bits = 8 * pixels.itemsize
    elif bits < 8:
        pixels = _rescaled(pixels, bits, np.uint8)
        bits = 8
    pixels = oriented(pixels, page.tags.valueof("Orientation"))
    if page.photometric == PHOTOMETRIC.SEPARATED:
        return _from_cmyk(pixels, bits, page.iccprofile)
    return Picture(pixels, page.iccprofile or None, bits)


def _unsigned(samples: NDArray[np.integer[Any]]) -> Pixels:
    may_not_fit = samples.dtype.kind == "i" or samples.itemsize > 2
    if may_not_fit and (samples.min() < 0 or int(samples.max()) > 65535):
        raise SidelightError(_NOT_WHOLE)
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


def _through_palette(pixels: Pixels, bits: int, page: TiffPage) -> Pixels:
    """Return 16 bits of each colour only if the palette or the alpha really has more than 8."""
    if page.colormap is None or np.shape(page.colormap) != (3, 1 << bits):
        raise DamagedImageError("its palette is missing, or of the wrong size")
    palette: Pixels = page.colormap.T.astype(np.uint16)
    has_alpha = pixels.shape[2] > 1
    # Writers widen 8 bits by a factor of 257 or 256, and some old ones not at all.
    for factor in (257, 256, 1):
        if not (palette % factor).any() and palette.max() // factor < 256:
            narrow = (palette // factor).astype(np.uint8)
            is_deep = has_alpha and bits > 8
            palette = _rescaled(narrow, 8, np.uint16) if is_deep else narrow
            break
    colours: Pixels = palette[pixels[..., 0]]
    if has_alpha:
        return np.dstack([colours, _rescaled(pixels[..., 1], bits, palette.dtype.type)])
    return colours


def _from_cmyk(inks: Pixels, bits: int, profile: bytes | None) -> Picture:
    if bits > 8:
        warnings.warn(f"its CMYK of {bits} bits becomes sRGB of 8", stacklevel=2)
        inks = _rescaled(inks, bits, np.uint8)
    image = Image.frombytes("CMYK", inks.shape[1::-1], inks[..., :4].tobytes())
    image.info["icc_profile"] = profile
    return Picture(np.dstack([from_image(image).pixels, inks[..., 4:]]))


def _rescaled(values: Pixels, bits: int, kind: type[np.unsignedinteger[Any]]) -> Pixels:
    """Scale values of so many bits to the whole range of a type."""
    table = np.linspace(0, np.iinfo(kind).max, 1 << bits).round().astype(kind)
    return table[values]


def _name(code: int) -> str:
    return str(getattr(code, "name", code))
