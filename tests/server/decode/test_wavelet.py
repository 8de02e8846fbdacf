from dataclasses import replace

import numpy as np
import pytest

from sidelight.errors import ProtocolError
from sidelight.kernels import haar
from sidelight.kernels.picture import BlockPicture
from sidelight.wz import lifting
from tests.support.footage import SimulatedClip, carphone, crossing, frames_of, psnr, texture


def test_half_sample_motion_is_found_and_leaves_an_empty_high_band():
    wide = texture(400, 300)
    earlier, later = map(
        BlockPicture.of,
        frames_of([(wide[20:116, 45:205] + wide[20:116, 46:206]) / 2, wide[26:122, 10:170]]),
    )
    vectors = haar.match(earlier, later, 4)
    assert (vectors[1:, :-3] == (71, -12)).all()
    assert (
        np.abs(lifting.lift(earlier, later, vectors)[0].planes[0][16:, :112] - 128.0).mean() < 0.2
    )


@pytest.mark.parametrize("size", [(8, 8), (40, 24), (176, 144)])
def test_lifting_is_undone_whatever_the_vectors(size):
    random = np.random.default_rng(0)
    earlier, later = map(BlockPicture.of, frames_of([texture(*size, seed, 25) for seed in (1, 2)]))
    vectors = random.integers(-512, 513, (*haar.macroblock_grid(later.grid), 2)).astype(np.int16)
    vectors[::2] //= 50
    (back,) = lifting.read_vectors(lifting.write_vectors([vectors]), 1, later.grid)
    first, second = lifting.unlift(*lifting.lift(earlier, later, vectors), back)
    assert (second.planes[0] == later.planes[0]).all()
    assert np.abs(first.planes[0].astype(int) - earlier.planes[0]).max() <= 1


def test_a_vector_past_the_limit_is_refused():
    with pytest.raises(ProtocolError, match="limit of 256 samples"):
        lifting.read_vectors(lifting.write_vectors([np.full((1, 1, 2), 513, np.int16)]), 1, (1, 1))


@pytest.mark.parametrize("group", [2, 5, 32])
def test_groups_of_any_length_come_back(group):
    played = SimulatedClip(carphone(), profile="wavelet", group=group)
    assert played.psnr > 33
    assert played.keys == [*range(group - 1, 32, group), 32]
    assert played.stats.key_bits == 0


def test_longer_groups_take_fewer_bits_on_a_fixed_camera():
    short, long = (SimulatedClip(crossing(32), profile="wavelet", group=n) for n in (2, 16))
    assert (long.size < 0.8 * short.size, long.psnr > short.psnr - 0.5) == (True, True)


def test_the_size_may_change_and_be_odd():
    small = [replace(f, time_us=f.time_us + 666_660) for f in crossing(11, 75, 53)]
    assert SimulatedClip(crossing(10) + small, profile="wavelet").psnr > 33


def test_a_bit_rate_is_held():
    frames = [
        replace(f, time_us=66_666 * n) for n, f in enumerate(2 * (carphone() + carphone()[::-1]))
    ]
    played = SimulatedClip(frames, live=True, profile="wavelet", bitrate=80_000)
    assert 8 * played.size / 8.8 == pytest.approx(80_000, rel=0.12)
    assert psnr(played.frames, frames) > 29
