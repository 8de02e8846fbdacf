import numpy as np
import pytest

from sidelight.kernels.picture import (
    BlockMode,
    BlockPicture,
    BlockSampler,
    Lighting,
    choose_modes,
    compare,
    compose,
    gather_tiles,
)
from sidelight.wz.quantiser import Transform, transform_basis
from tests.support.footage import frames_of


def noise(random, rows, columns, levels=range(256)):
    """With padded rows, as a decoder's frames have."""
    shapes = [(side * rows, side * columns + 3) for side in (8, 4, 4)]
    return BlockPicture(
        *(random.choice(levels, shape).astype(np.uint8)[:, :-3] for shape in shapes)
    )


def by_block(picture):
    """(rows, columns, 96), in no particular order within a block."""
    rows, columns = picture.grid
    parts = [p.reshape(rows, len(p) // rows, columns, -1).swapaxes(1, 2) for p in picture.planes]
    return np.concatenate([part.reshape(rows, columns, -1) for part in parts], 2).astype(int)


@pytest.mark.parametrize("columns", [1, 3, 4, 5, 13])
@pytest.mark.parametrize("levels", [range(256), (0, 255)])
def test_compare_gives_the_squared_error_from_the_rounded_mean(each_set, random, columns, levels):
    x, a, b = (noise(random, 3, columns, levels) for _ in range(3))
    expected = ((by_block(x) - (by_block(a) + by_block(b) + 1) // 2) ** 2).sum(axis=2)
    assert (compare(x, a, b) == expected).all()


def test_compose_fills_each_block_as_its_mode_says(random):
    a, b = noise(random, 5, 7), noise(random, 5, 7)
    modes = random.integers(4, size=(5, 7)).astype(np.uint8)
    mean = (by_block(a) + by_block(b) + 1) // 2
    expected = np.choose(modes[..., None], [mean, by_block(a), by_block(b), mean])
    assert (by_block(compose(modes, a, b)) == expected).all()


def test_each_block_gets_the_mode_that_matches_it(each_set, random):
    a, b = noise(random, 4, 301), noise(random, 4, 301)
    modes = random.integers(4, size=(4, 301)).astype(np.uint8)
    x = compose(modes, a, b)
    x.planes[0][np.kron(modes == BlockMode.CODED, np.ones((8, 8), bool))] = 0
    assert (choose_modes(x, a, b, transform_basis(Transform.DCT8), 6400, 64000) == modes).all()


def test_a_tile_is_luma_above_both_chroma_blocks(random):
    picture, tiles = noise(random, 2, 3), np.empty((1, 96), np.int16)
    gather_tiles(picture, np.array([5], np.int32), tiles)
    y, u, v = picture.planes
    expected = np.vstack([y[8:, 16:], np.hstack([u[4:, 8:], v[4:, 8:]])])
    assert (tiles.reshape(12, 8) + 128 == expected).all()


@pytest.mark.parametrize("gain", [-128, -37, 0, 5, 256])
@pytest.mark.parametrize("offset", [-1024, -3, 1, 1024])
def test_relighting_follows_the_protocols_formula(random, gain, offset):
    picture = noise(random, 4, 5)
    y = picture.planes[0].astype(int)
    expected = (y + (((y - 128) * gain + 32 * offset + 64) >> 7)).clip(0, 255)
    assert (Lighting(gain, offset).applied_to(picture).planes[0] == expected).all()


@pytest.mark.parametrize("columns", [1, 2, 7, 20])
def test_a_survey_ranks_the_blocks_changes_apart_from_the_exposure(random, columns):
    a, b, survey = noise(random, 2, columns), noise(random, 2, columns), BlockSampler((2, columns))
    survey(a)
    found = survey(b, 11_000)
    difference = (by_block(b) - by_block(a)).reshape(-1, 96)[:, :64]
    changes = np.sort(((difference - np.sort(difference.mean(axis=1))[columns]) ** 2).mean(axis=1))
    expected = changes[columns // 3], changes[columns], (changes > 11_000).mean()
    assert (found.quiet, found.median, found.moving) == pytest.approx(expected, rel=1e-4)


def test_the_light_is_fitted_in_spite_of_blocks_that_moved(random):
    levels = random.uniform(-100, 100, (10, 12))
    relit = 0.9 * levels - 12
    relit[:, ::4] = random.uniform(-100, 100, (10, 3))
    frames = frames_of(128 + np.kron(each, np.ones((8, 8))) for each in (levels, relit))
    before, after = map(BlockSampler((10, 12)), map(BlockPicture.of, frames))
    gain, shift, error_left = after.light_from(before)
    assert (gain, shift) == pytest.approx((-0.1, -12), rel=0.03)
    assert error_left < 0.1


def test_the_wrapper_refuses_what_c_would_misread(random):
    picture, tiles = noise(random, 2, 2), np.empty((1, 96), np.int16)
    for call in (
        lambda: gather_tiles(picture, np.array([4], np.int32), tiles),
        lambda: gather_tiles(picture, np.array([-1], np.int32), tiles),
        lambda: gather_tiles(picture, np.array([0], np.int64), tiles),
        lambda: gather_tiles(picture, np.array([0, 1], np.int32), tiles),
        lambda: compare(picture, picture, noise(random, 2, 3)),
        lambda: BlockPicture(picture.planes[0][:, ::-1], *picture.planes[1:]),
    ):
        with pytest.raises(ValueError, match="a kernel"):
            call()
