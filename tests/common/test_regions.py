"""Regions become masks, and masks copy and code exactly the squares that they cover."""

import subprocess
import sys

import numpy as np
import pytest

from sidelight import lar
from sidelight.bitstream import BitReader, BitWriter
from sidelight.rect import Rect
from sidelight.regions import Region, RegionMask, bounding_box
from tests.support.pictures import saved

BOUNDS = Rect(0, 0, 60, 40)
TRIANGLE = Region.parse("7,3 50,10 20,37").rasterise(60, 40)


def left_half_white():
    pixels = np.zeros((16, 32), np.uint8)
    pixels[:, :16] = 255
    return pixels


@pytest.mark.parametrize(
    "format", ["PNG", "JPEG", "TIFF", "WEBP", "GIF", "BMP", "PPM", "JPEG2000", "LAR"]
)
def test_a_mask_image_may_be_in_any_format(tmp_path, format):
    (tmp_path / "mask").write_bytes(saved(left_half_white(), format))
    assert np.array_equal(Region.mask(tmp_path / "mask").image, left_half_white() > 0)


def test_a_lar_mask_is_read_by_a_program_that_has_not_imported_the_codec(tmp_path):
    (tmp_path / "mask.lar").write_bytes(lar.encode(left_half_white()))
    program = """
import sys
from sidelight.regions import Region
assert "sidelight.lar" not in sys.modules
print(Region.mask(sys.argv[1]).image.sum())
"""
    output = subprocess.check_output([sys.executable, "-c", program, tmp_path / "mask.lar"])
    assert int(output) == 16 * 16


def test_the_bounding_box_is_tight_and_empty_without_flags():
    flags = np.zeros((9, 9), np.bool_)
    assert bounding_box(flags).area == 0
    flags[2, 5] = flags[6, 3] = True
    assert bounding_box(flags) == Rect(3, 2, 3, 5)


@pytest.mark.parametrize("squares", [TRIANGLE, np.ones_like(TRIANGLE), np.zeros_like(TRIANGLE)])
def test_a_mask_is_read_back_as_it_was_written(squares):
    out = BitWriter()
    RegionMask.from_squares(squares).write(out)
    mask = RegionMask.read(BitReader(out.finish()), BOUNDS)
    assert np.array_equal(mask.to_squares(60, 40), squares)


@pytest.mark.parametrize("level", range(5))
def test_at_any_level_a_mask_fills_each_pixel_that_has_a_private_one_below_it(level):
    window = BOUNDS.halved(level)
    filled = np.zeros((window.height, window.width), np.uint8)
    RegionMask.from_squares(TRIANGLE).paste(1, filled, window, level)
    expected = np.zeros_like(filled)
    y, x = np.nonzero(TRIANGLE.repeat(2, 0).repeat(2, 1))
    expected[y >> level, x >> level] = 1
    assert np.array_equal(filled, expected)
