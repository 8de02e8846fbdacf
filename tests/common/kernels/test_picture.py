import numpy as np
import pytest

from sidelight.kernels.picture import (
    MAX_DEPTH,
    BlockMode,
    BlockPicture,
    BlockSampler,
    Lighting,
    choose_modes,
    compare,
    compose,
    gather_tiles,
    pack_bit_planes,
    quantise_tiles,
    transform_tiles,
)
from sidelight.wz.bit_planes import (
    CLASSES,
    MAX_WZ_QP,
    Quantiser,
    Transform,
    bin_edges,
    indices_of,
    transform_basis,
)
from tests.support.footage import frames_of


def random_picture(random, rows, columns, levels=range(256)):
    """Return a picture with padded rows, as a decoder's frames have."""
    shapes = [(side * rows, side * columns + 3) for side in (8, 4, 4)]
    planes = [random.choice(levels, shape).astype(np.uint8)[:, :-3] for shape in shapes]
    return BlockPicture(*planes)


def block_samples(picture):
    """Return (rows, columns, 96), with each block's luma first."""
    rows, columns = picture.grid
    by_plane = []
    for plane in picture.planes:
        blocks = plane.reshape(rows, len(plane) // rows, columns, -1).swapaxes(1, 2)
        by_plane.append(blocks.reshape(rows, columns, -1))
    return np.concatenate(by_plane, 2).astype(int)


def rounded_mean(before, after):
    return (block_samples(before) + block_samples(after) + 1) // 2


@pytest.mark.parametrize("columns", [1, 3, 4, 5, 13])
@pytest.mark.parametrize("levels", [range(256), (0, 255)])
def test_compare_gives_the_squared_error_from_the_rounded_mean(
    each_instruction_set, random, columns, levels
):
    picture, before, after = (random_picture(random, 3, columns, levels) for _ in range(3))
    expected = ((block_samples(picture) - rounded_mean(before, after)) ** 2).sum(axis=2)
    assert (compare(picture, before, after) == expected).all()


def test_compose_fills_each_block_as_its_mode_says(random):
    before = random_picture(random, 5, 7)
    after = random_picture(random, 5, 7)
    modes = random.integers(4, size=(5, 7)).astype(np.uint8)
    mean = rounded_mean(before, after)
    by_mode = [mean, block_samples(before), block_samples(after), mean]
    expected = np.choose(modes[..., None], by_mode)
    assert (block_samples(compose(modes, before, after)) == expected).all()


def test_each_block_gets_the_mode_that_matches_it(each_instruction_set, random):
    before = random_picture(random, 4, 301)
    after = random_picture(random, 4, 301)
    modes = random.integers(4, size=(4, 301)).astype(np.uint8)
    picture = compose(modes, before, after)
    picture.planes[0][np.kron(modes == BlockMode.CODED, np.ones((8, 8), bool))] = 0
    basis = transform_basis(Transform.DCT8)
    assert (choose_modes(picture, before, after, basis, floor=6400, limit=64000) == modes).all()


@pytest.mark.parametrize("gain", [-128, -37, 0, 5, 256])
@pytest.mark.parametrize("offset", [-1024, -3, 1, 1024])
def test_relighting_follows_the_protocols_formula(random, gain, offset):
    picture = random_picture(random, 4, 5)
    y = picture.planes[0].astype(int)
    expected = (y + (((y - 128) * gain + 32 * offset + 64) >> 7)).clip(0, 255)
    assert (Lighting(gain, offset).applied_to(picture).planes[0] == expected).all()


@pytest.mark.parametrize("columns", [1, 2, 7, 20])
def test_statistics_rank_the_blocks_changes_apart_from_the_exposure(random, columns):
    first = random_picture(random, 2, columns)
    second = random_picture(random, 2, columns)
    sampler = BlockSampler((2, columns))
    sampler(first)
    statistics = sampler(second, threshold=11_000)

    luma_difference = (block_samples(second) - block_samples(first)).reshape(-1, 96)[:, :64]
    exposure = np.sort(luma_difference.mean(axis=1))[columns]
    changes = np.sort(((luma_difference - exposure) ** 2).mean(axis=1))
    assert statistics.quiet == pytest.approx(changes[columns // 3], rel=1e-4)
    assert statistics.median == pytest.approx(changes[columns], rel=1e-4)
    assert statistics.moving == pytest.approx((changes > 11_000).mean(), rel=1e-4)


def test_the_lighting_is_fitted_in_spite_of_blocks_that_moved(random):
    levels = random.uniform(-100, 100, (10, 12))
    relit_levels = 0.9 * levels - 12
    relit_levels[:, ::4] = random.uniform(-100, 100, (10, 3))
    frames = frames_of(128 + np.kron(blocks, np.ones((8, 8))) for blocks in (levels, relit_levels))
    sampler = BlockSampler((10, 12))
    before, after = (sampler(BlockPicture.of(frame)) for frame in frames)
    fit = after.light_from(before)
    assert (fit.gain, fit.shift) == pytest.approx((-0.1, -12), rel=0.03)
    assert fit.error_left < 0.1


def test_a_tile_is_luma_above_both_chroma_blocks(random):
    picture = random_picture(random, 2, 3)
    tiles = np.empty((1, 96), np.int16)
    gather_tiles(picture, np.array([5], np.int32), tiles)
    y, u, v = picture.planes
    expected = np.vstack([y[8:, 16:], np.hstack([u[4:, 8:], v[4:, 8:]])])
    assert (tiles.reshape(12, 8) + 128 == expected).all()


def reference_transform(tile, basis):
    luma_and_chroma = []
    for samples, matrix in zip((tile[:8], tile[8:]), basis.astype(int), strict=True):
        rows = (samples @ matrix.T + 512) >> 10
        height = len(samples)
        luma_and_chroma.append((matrix[:height, :height] @ rows + 4096) >> 13)
    return np.vstack(luma_and_chroma).ravel()


@pytest.mark.parametrize("transform", Transform)
def test_the_transform_is_exact_and_keeps_energy(each_instruction_set, random, transform):
    worst_cases = [np.full(96, 255), np.full(96, -255), random.choice([-255, 255], 96)]
    samples = np.vstack([random.integers(-255, 256, (20, 96)), *worst_cases])
    basis = transform_basis(transform)
    coefficients = samples.astype(np.int16)
    transform_tiles(coefficients, basis)
    assert (
        coefficients == [reference_transform(tile.reshape(12, 8), basis) for tile in samples]
    ).all()
    energies = ((coefficients / 8) ** 2).sum(axis=1)
    assert energies == pytest.approx((samples**2).sum(axis=1), rel=0.002)


@pytest.mark.parametrize("qp", [0, 5, 22, 37, MAX_WZ_QP])
def test_each_coefficient_lies_in_the_bin_that_its_code_names(each_instruction_set, qp):
    quantiser = Quantiser.of(Transform.DCT8, (qp,) * CLASSES)
    values = np.arange(-8256, 8256).reshape(-1, 96)
    codes, bits_used = quantise_tiles(values.astype(np.int16), quantiser.scale, quantiser.rounding)
    edges_in_steps = bin_edges(indices_of(codes.astype(np.int32)))
    low, high = (8 * quantiser.steps * edge for edge in edges_in_steps)
    assert ((low - 1 <= values) & (values <= high + 1)).all()
    assert (bits_used == np.bitwise_or.reduce(codes)).all()
    assert codes.max() < 1 << MAX_DEPTH
    # In a Gray code, neighbouring bins differ in one bit.
    assert np.bitwise_count(codes.ravel()[1:] ^ codes.ravel()[:-1]).max() == 1


@pytest.mark.parametrize("depth", [0, 1, 9, MAX_DEPTH])
def test_packing_puts_each_bit_in_its_plane(each_instruction_set, random, depth):
    codes = random.integers(1 << 16, size=(7, 96)).astype(np.uint16)
    planes = pack_bit_planes(codes, depth)
    bits = np.unpackbits(planes.view(np.uint8), axis=2, bitorder="little")
    assert (bits == (codes[:, None] >> np.arange(depth)[:, None]) & 1).all()


def test_the_wrappers_refuse_what_c_would_misread(random):
    picture = random_picture(random, 2, 2)
    tiles = np.empty((1, 96), np.int16)
    for call in (
        lambda: gather_tiles(picture, np.array([4], np.int32), tiles),
        lambda: gather_tiles(picture, np.array([-1], np.int32), tiles),
        lambda: gather_tiles(picture, np.array([0], np.int64), tiles),
        lambda: gather_tiles(picture, np.array([0, 1], np.int32), tiles),
        lambda: compare(picture, picture, random_picture(random, 2, 3)),
        lambda: BlockPicture(picture.planes[0][:, ::-1], *picture.planes[1:]),
    ):
        with pytest.raises(ValueError, match="a kernel"):
            call()
