import numpy as np

from sidelight.kernels import shapes
from sidelight.shape.objects import fill_missing_depths
from tests.support.shapes import noisy_room, swaying


def test_the_wavelet_is_reversible_and_finds_no_detail_in_flat_objects():
    objects = swaying(1)[0].astype(np.uint16) + 1
    values = noisy_room().astype(np.int32)
    coefficients = shapes.transform(values, objects, 6)
    assert (shapes.transform(coefficients, objects, 6, is_inverse=True) == values).all()
    flat = shapes.transform(1000 * objects.astype(np.int32), objects, 1)
    assert np.count_nonzero(flat[1::2]) + np.count_nonzero(flat[:, 1::2]) < 20


def test_a_missing_depth_is_taken_from_its_row_or_else_from_its_column():
    depths = np.uint16([[5, 0, 0, 9], [0, 0, 0, 0]])
    assert fill_missing_depths(depths).tolist() == [[5, 5, 9, 9], [5, 5, 9, 9]]
