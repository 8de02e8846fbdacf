import io

import numpy as np
import pytest

from sidelight.errors import SidelightError
from sidelight.shape import Page, decode_depth, decode_masks, encode_depth, encode_masks
from tests.support.shapes import room, swaying


def test_depth_arrays_are_decoded_with_their_type():
    maps = [room(), (room() // 20).astype(np.uint8)]
    file = io.BytesIO()
    assert encode_depth(maps, file) == (2, len(file.getvalue()))
    file.seek(0)
    for page, depths in zip(decode_depth(file), maps, strict=True):
        assert page.array.dtype == depths.dtype
        assert np.array_equal(page.array, depths)


def test_damage_anywhere_is_reported_and_what_came_before_is_kept():
    masks = swaying(10, 80, 70)
    file = io.BytesIO()
    encode_masks(masks, file)
    data = file.getvalue()
    for page, mask in zip(decode_masks(io.BytesIO(data)), masks, strict=True):
        assert page.array.dtype == mask.dtype
        assert np.array_equal(page.array, mask)

    for offset in range(len(data)):
        flipped = bytearray(data)
        flipped[offset] ^= 16
        for damaged in (data[:offset], flipped):
            pages = []
            with pytest.raises(SidelightError, match=r"damaged after \d+ whole|not from"):
                pages.extend(decode_masks(io.BytesIO(damaged)))
            for page, mask in zip(pages, masks, strict=False):
                assert (page.array == mask).all()
    assert len(pages) == 10  # the last damage was in the end marker


def test_a_name_cannot_lead_out_of_the_folder():
    with pytest.raises(SidelightError, match="not a name"):
        encode_masks([Page.of(swaying(1)[0], "../a.png")], io.BytesIO())
