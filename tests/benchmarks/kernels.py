"""Measures each SIMD kernel's speed, as a ratio to the plain C one from the same compiler."""

import timeit

import numpy as np

from sidelight.kernels import entropy_coding, estimation, native, picture
from sidelight.kernels.picture import BlockPicture
from sidelight.wz.bit_planes import (
    CLASSES,
    ROUNDING,
    Quantiser,
    Transform,
    sending_order,
    transform_basis,
)
from sidelight_server.decoder import noise_model
from tests.benchmarks.harness import table
from tests.support.footage import crossing

BLOCKS = 1000
STAGE_BANDS = 24
LOG_CODE_LENGTH = 16
SYNDROME_BITS = 9000


def kernel_calls():
    """Return, by its column's title, a call of each kernel on typical input."""
    rng = np.random.default_rng(0)

    # The camera's inputs.
    pictures = [BlockPicture.of(frame) for frame in crossing(3, 768, 432)]
    tiles = rng.integers(-128, 128, (BLOCKS, native.BANDS)).astype(np.int16)
    quantiser = Quantiser.of(Transform.DCT8, (30,) * CLASSES)
    code_length = 1 << LOG_CODE_LENGTH
    packed_bits = np.ones(code_length // 64, np.uint64)

    # The server's inputs.
    log_likelihood_ratios = rng.normal(9, 4, code_length).astype(np.float32)
    is_frozen = np.zeros(code_length, bool)
    is_frozen[sending_order(LOG_CODE_LENGTH)[:SYNDROME_BITS]] = True
    features = noise_model.NoiseFeatures(
        side_information=rng.standard_normal((STAGE_BANDS, BLOCKS), np.float32),
        of_coefficient=rng.standard_normal((estimation.INPUTS, STAGE_BANDS, BLOCKS), np.float32),
        of_band=rng.standard_normal((noise_model.BAND_FEATURES, STAGE_BANDS), np.float32),
        of_block=rng.standard_normal((noise_model.BLOCK_FEATURES, BLOCKS), np.float32),
    )
    distribution = rng.uniform(0.1, 0.5, (5, STAGE_BANDS, BLOCKS)).astype(np.float32)
    depths = np.full(STAGE_BANDS, 4, np.int32)
    steps = np.ones(STAGE_BANDS, np.float32)

    return {
        "compare": lambda: picture.compare(*pictures),
        "transform": lambda: picture.transform_tiles(tiles.copy(), transform_basis(Transform.DCT8)),
        "quantise": lambda: picture.quantise_tiles(
            tiles.copy(), quantiser.scale, quantiser.rounding
        ),
        "pack": lambda: picture.pack_bit_planes(tiles.view(np.uint16), 6),
        "polar": lambda: entropy_coding.polar_transform(packed_bits),
        "net": lambda: noise_model.shipped_model().coding(features),
        "likelihoods": lambda: estimation.likelihoods(distribution, depths, steps, ROUNDING),
        "list decoding": lambda: entropy_coding.list_decode(log_likelihood_ratios, is_frozen),
    }


def best_seconds(calls, instruction_set):
    with native.using(instruction_set):
        return np.array([min(timeit.repeat(call, number=3, repeat=9)) for call in calls])


def run(setup):
    calls = kernel_calls()
    plain, *simd_sets = native.INSTRUCTION_SETS
    plain_s = best_seconds(calls.values(), plain)
    rows = []
    for instruction_set in simd_sets:
        speedups = plain_s / best_seconds(calls.values(), instruction_set)
        rows.append([instruction_set, *(f"{speedup:.1f}" for speedup in speedups)])
    return table(["times as fast", *calls], rows)
