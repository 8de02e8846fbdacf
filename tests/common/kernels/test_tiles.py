import numpy as np
import pytest

from sidelight.kernels import picture
from sidelight.wz.quantiser import (
    CLASSES,
    MAX_WZ_QP,
    Quantiser,
    Transform,
    bin_edges,
    indices_of,
    transform_basis,
)


def reference_transform(tile, matrices):
    parts = []
    for part, matrix in zip((tile[:8], tile[8:]), matrices.astype(int), strict=True):
        rows = (part @ matrix.T + 512) >> 10
        parts.append((matrix[: len(part), : len(part)] @ rows + 4096) >> 13)
    return np.vstack(parts).ravel()


@pytest.mark.parametrize("transform", Transform)
def test_the_transform_is_exact_and_keeps_energy(each_set, random, transform):
    worst = [np.full(96, 255), np.full(96, -255), random.choice([-255, 255], 96)]
    samples = np.vstack([random.integers(-255, 256, (20, 96)), *worst])
    found = samples.astype(np.int16)
    picture.transform_tiles(found, transform_basis(transform))
    expected = [
        reference_transform(tile.reshape(12, 8), transform_basis(transform)) for tile in samples
    ]
    assert (found == expected).all()
    assert ((found / 8) ** 2).sum(axis=1) == pytest.approx((samples**2).sum(axis=1), rel=0.002)


@pytest.mark.parametrize("qp", [0, 5, 22, 37, MAX_WZ_QP])
def test_each_coefficient_lies_in_the_bin_that_its_code_names(each_set, qp):
    quantiser = Quantiser.of(Transform.DCT8, (qp,) * CLASSES)
    values = np.arange(-8256, 8256).reshape(-1, 96)
    codes, seen = picture.quantise_tiles(
        values.astype(np.int16), quantiser.scale, quantiser.rounding
    )
    low, high = (
        8 * quantiser.steps * edge for edge in bin_edges(indices_of(codes.astype(np.int32)))
    )
    assert ((low - 1 <= values) & (values <= high + 1)).all()
    assert (seen == np.bitwise_or.reduce(codes)).all()
    assert codes.max() < 1 << picture.MAX_DEPTH
    assert np.bitwise_count(codes.ravel()[1:] ^ codes.ravel()[:-1]).max() == 1


@pytest.mark.parametrize("depth", [0, 1, 9, picture.MAX_DEPTH])
def test_packing_puts_each_bit_in_its_plane(each_set, random, depth):
    codes = random.integers(1 << 16, size=(7, 96)).astype(np.uint16)
    bits = np.unpackbits(
        picture.pack_bit_planes(codes, depth).view(np.uint8), axis=2, bitorder="little"
    )
    assert (bits == codes[:, None] >> np.arange(depth)[:, None] & 1).all()
