"""Any mask is coded losslessly, and smooth or repeated ones cheaply."""

import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from sidelight.errors import ProtocolError
from sidelight.kernels import shapes
from sidelight.shape import decode_masks, encode_masks
from sidelight.shape.contours import ContourCoder
from tests.support.shapes import swaying

ANY_MASK = arrays(
    np.uint16,
    array_shapes(min_dims=2, max_dims=2, max_side=12),
    elements=st.sampled_from([0, 1, 2, 65535]),
)


def round_trip(masks, **options):
    """Check that masks are decoded exactly as they were given, and return their file's size."""
    file = io.BytesIO()
    encode_masks(masks, file, **options)
    file.seek(0)
    for page, mask in zip(decode_masks(file), masks, strict=True):
        assert page.array.dtype == mask.dtype
        assert np.array_equal(page.array, mask)
    return len(file.getvalue())


@pytest.mark.parametrize("effort", [0, 1, 2])
def test_objects_that_appear_split_touch_the_border_and_vanish_are_kept(effort):
    masks = swaying(19)
    masks[2][:] = 0
    masks[3][:] = 255
    masks[5][:, 50:53] = 0
    masks[6][::9, ::7] = 3
    masks[9][:40, :] = 2
    masks[10] = np.roll(masks[10], 70, axis=1)
    round_trip(masks, effort=effort)


@given(ANY_MASK)
def test_the_contours_of_any_mask_paint_that_mask(labels):
    contours = shapes.trace(labels, 0)
    if contours:
        data = shapes.encode_contours(contours, labels.shape, ContourCoder().context)
        painted, _ = shapes.decode_contours(data, labels.shape, ContourCoder().context)
        assert (painted == labels).all()
    round_trip([labels, labels[::-1].copy(), labels])


def test_noise_falls_back_to_a_raster_of_about_its_entropy():
    noise = np.random.default_rng(0).random((200, 200)) < 0.5
    assert 8 * round_trip([noise]) < 1.1 * noise.size


def test_rings_within_rings_take_bounded_work():
    y, x = np.indices((600, 600))
    rings = (np.maximum(abs(x - 300), abs(y - 300)) // 2 % 2).astype(np.uint16)
    assert shapes.trace(rings, 0) is None
    round_trip([rings])


def test_a_mask_that_only_moves_costs_little():
    first = swaying(1, 200)[0]
    first_size = round_trip([first])
    sequence_size = round_trip([np.roll(first, shift, axis=1) for shift in range(17)])
    assert (sequence_size - first_size) / 16 < first_size / 5


@given(st.binary(max_size=60), st.booleans())
def test_any_bytes_give_a_mask_or_an_error(data, is_raster):
    before, after = (shapes.trace(mask.astype(np.uint16), 0) for mask in swaying(2))
    try:
        labels, _ = ContourCoder().decode(is_raster, data, (120, 160), before, after)
    except ValueError, ProtocolError:
        return
    assert labels.shape == (120, 160)
