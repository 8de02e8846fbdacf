import numpy as np
import pytest

from sidelight.errors import ProtocolError
from sidelight.kernels import haar
from sidelight.kernels.picture import BlockPicture
from sidelight.wz import lifting
from tests.support.footage import frames_of, texture


def pictures_of(*lumas):
    return [BlockPicture.of(frame) for frame in frames_of(lumas)]


def test_half_sample_motion_is_found_and_leaves_an_empty_high_band():
    scene = texture(400, 300)
    between_samples = (scene[20:116, 45:205] + scene[20:116, 46:206]) / 2
    earlier, later = pictures_of(between_samples, scene[26:122, 10:170])
    vectors = haar.match(earlier, later, 4)
    assert (vectors[1:, :-3] == (71, -12)).all()
    high_band, _ = lifting.lift(earlier, later, vectors)
    assert np.abs(high_band.planes[0][16:, :112] - 128.0).mean() < 0.2


@pytest.mark.parametrize("size", [(8, 8), (40, 24), (176, 144)])
def test_lifting_is_undone_whatever_the_vectors(size):
    rng = np.random.default_rng(0)
    earlier, later = pictures_of(texture(*size, 1, 25), texture(*size, 2, 25))
    vectors = rng.integers(-512, 513, (*haar.macroblock_grid(later.grid), 2)).astype(np.int16)
    vectors[::2] //= 50
    (received,) = lifting.read_vectors(lifting.write_vectors([vectors]), 1, later.grid)
    first, second = lifting.unlift(*lifting.lift(earlier, later, vectors), received)
    assert (second.planes[0] == later.planes[0]).all()
    assert np.abs(first.planes[0].astype(int) - earlier.planes[0]).max() <= 1


def test_a_vector_past_the_limit_is_refused():
    data = lifting.write_vectors([np.full((1, 1, 2), 513, np.int16)])
    with pytest.raises(ProtocolError, match="limit of 256 samples"):
        lifting.read_vectors(data, 1, (1, 1))
