"""Every ordinary TIFF layout comes back exactly, and the others are refused by name."""

import io
import itertools
import struct

import cv2
import numpy as np
import pytest
import tifffile
from PIL import Image

from sidelight.errors import SidelightError
from sidelight.images.reading import read_file, read_picture
from tests.support.pictures import PROFILE, noise, photo, psnr, saved

pytestmark = pytest.mark.filterwarnings("error")


def tiff(pixels, planar=False, **options):
    """Return a TIFF file that tifffile has written."""
    channels = pixels.shape[2] if pixels.ndim > 2 else 1
    defaults = {"photometric": "rgb" if channels > 2 else "minisblack", "metadata": None}
    if channels > 1:
        defaults["planarconfig"] = "separate" if planar else "contig"
        defaults["extrasamples"] = ["unassalpha"] if channels in (2, 4) else None
        pixels = np.moveaxis(pixels, 2, 0) if planar else pixels
    out = io.BytesIO()
    tifffile.imwrite(out, pixels, **defaults | options)
    return out.getvalue()


def retagged(data, **values):
    """Return a TIFF file with other values in some of its tags."""
    file = io.BytesIO(data)
    with tifffile.TiffFile(file, mode="r+") as opened:
        for name, value in values.items():
            opened.pages[0].tags[name].overwrite(value)
    return file.getvalue()


def read(data, page=None):
    return read_file(io.BytesIO(data), page)


@pytest.mark.parametrize("bits", [8, 16])
@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_every_arrangement_of_samples_is_read_exactly(bits, channels):
    pixels = noise((21, 37, channels), bits).squeeze()
    choices = {
        "planar": (False, True),
        "tile": (None, (16, 32)),
        "byteorder": "<>",
        "bigtiff": (False, True),
    }
    compressions = {}, {"compression": "zlib"}, {"compression": "zlib", "predictor": True}
    for *values, compression in itertools.product(*choices.values(), compressions):
        options = dict(zip(choices, values, strict=True)) | compression
        picture = read(tiff(pixels, rowsperstrip=8, **options))
        assert np.array_equal(picture.pixels, pixels), options


@pytest.mark.parametrize(("compression", "predictor"), [(5, 1), (5, 2), (32773, 1), (32946, 2)])
def test_lzw_packbits_and_deflate_from_libtiff_are_read_exactly(compression, predictor):
    pixels = noise((21, 37, 3), 16)
    options = [cv2.IMWRITE_TIFF_COMPRESSION, compression, cv2.IMWRITE_TIFF_PREDICTOR, predictor]
    _, data = cv2.imencode(".tif", pixels[..., ::-1], [*options, cv2.IMWRITE_TIFF_ROWSPERSTRIP, 8])
    assert tifffile.TiffFile(io.BytesIO(data)).pages[0].compression == compression
    assert np.array_equal(read(data.tobytes()).pixels, pixels)


@pytest.mark.parametrize("compression", ["raw", "tiff_lzw", "group4", "lzma", "zstd"])
def test_a_bilevel_scan_is_black_and_white(compression):
    scan = photo()[:21, :37, 1] > 100
    assert np.array_equal(
        read(saved(scan, "TIFF", compression=compression)).pixels, np.where(scan, 255, 0)
    )


def test_jpeg_in_a_tiff_has_the_right_colours():
    data = saved(Image.fromarray(photo()).convert("YCbCr"), "TIFF", compression="jpeg", quality=95)
    assert psnr(read(data).pixels, photo()) > 38


@pytest.mark.parametrize("bits", [8, 16])
def test_min_is_white_is_inverted_and_its_alpha_is_not(bits):
    pixels = noise((5, 7, 2), bits)
    decoded = read(tiff(pixels, photometric="miniswhite")).pixels
    assert np.array_equal(decoded, np.dstack([~pixels[..., 0], pixels[..., 1]]))


@pytest.mark.parametrize(
    ("bits", "packed", "expected", "expected_bits"),
    [
        (4, [0x0F, 0x50], [0, 255, 85], 8),
        (12, [0xAB, 0xC1, 0x23, 0xFF, 0xF0], [0xABC, 0x123, 4095], 12),
    ],
)
def test_packed_samples_keep_their_values(bits, packed, expected, expected_bits):
    picture = read(retagged(tiff(np.uint8([packed] * 2)), ImageWidth=3, BitsPerSample=bits))
    assert picture.pixels.tolist() == [expected] * 2
    assert picture.bits == expected_bits


def test_a_palette_keeps_as_many_bits_as_it_has():
    indices = noise((5, 7))
    narrow = noise((3, 256), seed=1)
    wide = noise((3, 256), 16)
    for stored, colours in ((narrow * np.uint16(257), narrow), (wide, wide)):
        decoded = read(tiff(indices, photometric="palette", colormap=stored)).pixels
        assert np.array_equal(decoded, colours.T[indices])


def test_premultiplied_alpha_is_undone_without_loss():
    stored = noise((9, 7, 4), 16)
    stored[..., :3] = np.minimum(stored[..., :3], stored[..., 3:])
    decoded = read(tiff(stored, extrasamples=["assocalpha"])).pixels
    assert np.array_equal((decoded[..., :3] * (decoded[..., 3:] / 65535)).round(), stored[..., :3])


def test_an_unnamed_channel_is_dropped_only_if_it_is_padding():
    pixels = noise((5, 7, 4))
    with pytest.warns(UserWarning, match="kept as alpha"):
        assert np.array_equal(read(tiff(pixels, extrasamples=["unspecified"])).pixels, pixels)
    pixels[..., 3] = 0
    assert np.array_equal(read(tiff(pixels, extrasamples=["unspecified"])).pixels, pixels[..., :3])


def test_any_page_can_be_coded_and_written_as_a_tiff_again(tmp_path, command):
    pages = [noise((9, 7, 3), 16, seed) for seed in range(2)]
    source = tmp_path / "in.tif"
    with tifffile.TiffWriter(source) as writer:
        writer.write(pages[0][::2, ::2], subfiletype=1)  # a thumbnail is not a page
        for pixels in pages:
            writer.write(pixels, tile=(16, 16), iccprofile=PROFILE)
    with pytest.warns(UserWarning, match="2 pictures; only the first"):
        assert np.array_equal(read_picture(source).pixels, pages[0])
    assert command("image", "encode", source, tmp_path / "a.lar", "--page", 2)[0] == 0
    assert command("image", "decode", tmp_path / "a.lar", tmp_path / "out.tif")[0] == 0
    assert np.array_equal(tifffile.imread(tmp_path / "out.tif"), pages[1])
    assert read_picture(tmp_path / "out.tif").icc_profile == PROFILE
    assert "no page 3" in command("image", "encode", source, tmp_path / "a.lar", "--page", 3)[2]


def flipped_last_byte(data):
    return data[:-1] + bytes([data[-1] ^ 1])


RGB_16 = noise((32, 32, 3), 16)


@pytest.mark.parametrize(
    ("make_file", "cause"),
    [
        (lambda: tiff(RGB_16, tile=(16, 16))[:-1], "cut short in tile 3"),
        (lambda: b"II*\0" + struct.pack("<I", 9999), "cut short before"),
        (lambda: retagged(tiff(RGB_16, tile=(16, 16)), ImageLength=48), "tile 4 is missing"),
        (lambda: retagged(tiff(RGB_16, compression="zlib"), ImageWidth=33), "too few pixels"),
        (lambda: flipped_last_byte(tiff(RGB_16, compression="zlib")), "does not decompress"),
        (lambda: retagged(tiff(RGB_16), Compression=5), "does not decompress"),
        (lambda: retagged(tiff(RGB_16), Compression=34712), "JPEG2000, is not supported"),
        (lambda: retagged(tiff(RGB_16), ImageWidth=10**8), "over the limit"),
        (lambda: tiff(RGB_16.astype(np.int16)), "not whole numbers from 0"),
        (lambda: tiff(RGB_16, photometric="minisblack"), "3 channels"),
        (lambda: tiff(RGB_16, photometric="cielab"), "16-bit CIELAB"),
        (lambda: tiff(noise((4, 4, 3)), planar=True, photometric="cielab"), "8-bit CIELAB"),
        (lambda: tiff(noise((4, 4, 4)), extrasamples=["assocalpha"]), "exceed their alpha"),
    ],
)
def test_what_cannot_be_read_exactly_is_refused_with_its_cause(make_file, cause):
    with pytest.raises(SidelightError, match=cause):
        read(make_file())
