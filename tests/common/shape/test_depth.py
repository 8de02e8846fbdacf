"""A depth map keeps to its bound or its rate, and "no reading" is always kept."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from sidelight.shape import DepthQuality, depth
from tests.support.shapes import noisy_room, room

ANY_MAP = arrays(np.uint16, array_shapes(min_dims=2, max_dims=2, max_side=20))


def round_trip(depths, **quality):
    """Return the code's size and each sample's error, having checked where the readings are."""
    data = depth.encode(depths, DepthQuality(**quality))
    decoded = depth.decode(data, depths.shape)
    assert ((decoded == 0) == (depths == 0)).all()
    return len(data), np.abs(decoded.astype(int) - depths)


@given(ANY_MAP, st.sampled_from([0, 1, 40, 65535]))
def test_no_sample_is_off_by_more_than_was_allowed(depths, max_error):
    _, errors = round_trip(depths, max_error=max_error)
    assert errors.max() <= max_error


@given(ANY_MAP)
def test_at_any_rate_the_samples_without_a_reading_are_kept(depths):
    _, errors = round_trip(depths, bpp=0.5)
    assert errors.max() <= np.ptp(depths)


def test_values_that_a_sensor_skips_cost_nothing():
    levels = np.minimum(room() // 20, 255).astype(np.uint16)
    dense_size, _ = round_trip(levels)
    sparse_size, _ = round_trip(levels * 199)
    assert sparse_size < dense_size + 300


@pytest.mark.parametrize("bpp", [0.25, 1])
def test_a_rate_is_met_and_edges_stay_sharp(bpp):
    size, errors = round_trip(noisy_room(), bpp=bpp)
    assert 0.85 * bpp < 8 * size / errors.size <= bpp
    assert errors.max() < 90


@given(st.integers(0, 10**6), st.binary(min_size=1, max_size=4), st.sampled_from([None, 2]))
def test_a_damaged_code_gives_a_map_or_an_error(offset, junk, bpp):
    depths = noisy_room()[40:70, :40].copy()
    data = depth.encode(depths, DepthQuality(bpp=bpp))
    offset %= min(len(data), 80)
    damaged = data[:offset] + junk + data[offset + len(junk) :]
    try:
        assert depth.decode(damaged, depths.shape).shape == depths.shape
    except ValueError as error:
        assert str(error)
