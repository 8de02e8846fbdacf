"""The checksums notice all damage, and a forged header does no harm."""

import contextlib
import zlib

import numpy as np

from sidelight import lar
from sidelight.errors import SidelightError
from sidelight.lar.container import CHECKSUM_BYTES, MAGIC, LarHeader, merge_adjacent
from tests.support.pictures import photo


def with_bit_flipped(data, offset, bit):
    changed = bytearray(data)
    changed[offset] ^= 1 << bit
    return bytes(changed)


def test_no_flipped_bit_and_no_cut_goes_unnoticed():
    data = lar.encode(lar.Picture(photo()[:10, :70], b"a profile"), bpp=4, tile=64)
    for offset in range(len(data)):
        for damaged in (with_bit_flipped(data, offset, offset % 8), data[:offset]):
            with contextlib.suppress(lar.FormatError):
                decoded = lar.Decoder(damaged, threads=1).decode()
                # Deflate ignores a few padding bits in the profile, which change nothing.
                is_padding = offset < 90 and decoded.picture.icc_profile == b"a profile"
                assert decoded.damage or is_padding


def test_another_pictures_layers_do_not_pass_for_this_ones():
    first, second = (lar.encode(np.full((64, 64), grey, np.uint8)) for grey in (10, 11))
    assert len(first) == len(second)
    assert lar.Decoder(first[:-40] + second[-40:]).decode().damage


def test_a_forged_header_is_refused_or_decodes_as_damaged():
    data = lar.encode(photo()[:20, :20], bpp=8)
    header_size = LarHeader.size_from(data)
    fields = data[: header_size - CHECKSUM_BYTES]
    outcomes = set()
    for bit in range(8 * len(MAGIC), 8 * len(fields)):
        forged = with_bit_flipped(fields, bit // 8, bit % 8)
        checksum = zlib.crc32(forged).to_bytes(CHECKSUM_BYTES)
        try:
            decoder = lar.Decoder(forged + checksum + data[header_size:])
            outcomes.add("damaged" if decoder.decode(region=(0, 0, 8, 8)).damage else "intact")
        except SidelightError as error:
            outcomes.add("upgrade" if "upgrade Sidelight" in str(error) else "refused")
    assert outcomes == {"damaged", "refused", "upgrade"}


def test_spans_that_touch_are_merged():
    spans = [range(0), range(2, 5), range(5, 9), range(10, 12)]
    assert list(merge_adjacent(spans)) == [range(2, 9), range(10, 12)]
