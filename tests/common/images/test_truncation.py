"""A file that lacks some of its pixels is never accepted as complete."""

import io
import zlib

import cv2
import numpy as np
import pytest

from sidelight.errors import SidelightError
from sidelight.images.reading import read_file
from sidelight.shape import Page
from tests.support.pictures import noise, photo, png_of, saved

SMALL = photo()[:64, :96]


def with_16_bits(suffix):
    return cv2.imencode(suffix, noise((64, 96, 3), 16))[1].tobytes()


FILE_MAKERS = {
    **{
        format: lambda format=format: saved(SMALL, format)
        for format in ("PNG", "JPEG", "TIFF", "WEBP", "GIF", "BMP", "PPM", "JPEG2000")
    },
    "progressive": lambda: saved(SMALL, "JPEG", progressive=True),
    "restarts": lambda: saved(SMALL, "JPEG", restart_marker_rows=1),
    **{
        suffix: lambda suffix=suffix: with_16_bits(suffix)
        for suffix in (".png", ".ppm", ".jp2", ".tif")
    },
}
# The bytes that end a JPEG, a GIF and a JPEG 2000, by the bytes that they start with.
ENDINGS = {b"\xff\xd8": b"\xff\xd9", b"GI": b"\0;", b"\0\0": b"\xff\xd9"}


@pytest.mark.parametrize("kind", FILE_MAKERS)
@pytest.mark.parametrize("share", [0.45, 0.9])
def test_a_cut_file_is_refused_even_if_it_is_given_its_proper_ending(kind, share):
    data = FILE_MAKERS[kind]()
    assert read_file(io.BytesIO(data)).width == 96
    cut = data[: int(share * len(data))]
    for damaged in (cut, cut + ENDINGS.get(data[:2], b"")):
        with pytest.raises(SidelightError, match="damaged"):
            read_file(io.BytesIO(damaged))


def test_a_jpeg_that_ends_at_a_restart_marker_is_refused():
    data = FILE_MAKERS["restarts"]()
    with pytest.raises(SidelightError, match="cut short"):
        read_file(io.BytesIO(data[: data.rindex(b"\xff\xd1")] + b"\xff\xd9"))


@pytest.mark.parametrize(("bits", "colour_type", "row_bytes"), [(8, 0, 9), (1, 0, 2), (16, 2, 54)])
def test_a_well_formed_png_with_too_few_rows_is_refused(bits, colour_type, row_bytes):
    def with_rows(count):
        deflated = zlib.compress(bytes(count * (1 + row_bytes)))
        return io.BytesIO(png_of(9, 10, deflated, bits, colour_type))

    assert read_file(with_rows(10)).height == 10
    with pytest.raises(SidelightError, match="90% of its 9x10 pixels"):
        read_file(with_rows(9))


def test_a_mask_with_too_few_rows_is_refused(tmp_path):
    (tmp_path / "mask.png").write_bytes(png_of(9, 10, zlib.compress(bytes(90))))
    with pytest.raises(SidelightError, match="cut short"):
        Page.read(tmp_path / "mask.png")


def test_an_interlaced_png_needs_all_of_its_passes():
    passes = bytes([0, 1, 0, 2, 0, 3, 4])  # of 2x2 pixels
    whole = png_of(2, 2, zlib.compress(passes), is_interlaced=True)
    assert np.array_equal(read_file(io.BytesIO(whole)).pixels, [[1, 2], [3, 4]])
    with pytest.raises(SidelightError, match="cut short"):
        read_file(io.BytesIO(png_of(2, 2, zlib.compress(passes[:-1]), is_interlaced=True)))
