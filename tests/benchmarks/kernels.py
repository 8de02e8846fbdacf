"""Each SIMD kernel's speed, as a ratio to the plain C one built by the same compiler."""

import timeit

import numpy as np

from sidelight.kernels import entropy_coding, mixture, native, picture
from sidelight.kernels.mixture import INPUTS
from sidelight.kernels.picture import BlockPicture, compare
from sidelight.wz.quantiser import CLASSES, ROUNDING, Quantiser, Transform, transform_basis
from sidelight.wz.syndrome import sending_order
from sidelight_server.decoder import noise_model
from tests.benchmarks.curves import table
from tests.support.footage import crossing


def calls():
    random, blocks = np.random.default_rng(0), 1000
    pictures = [BlockPicture.of(frame) for frame in crossing(3, 768, 432)]
    samples = random.integers(-128, 128, (blocks, 96)).astype(np.int16)
    quantiser, word = Quantiser.of(Transform.DCT8, (30,) * CLASSES), np.ones(1024, np.uint64)
    ratios, frozen = random.normal(9, 4, 1 << 16).astype(np.float32), np.zeros(1 << 16, bool)
    frozen[sending_order(16)[:9000]] = True
    shapes = (
        (24, blocks),
        (INPUTS, 24, blocks),
        (noise_model.BAND_FEATURES, 24),
        (noise_model.BLOCK_FEATURES, blocks),
    )
    seen = noise_model.NoiseFeatures(
        *(random.standard_normal(shape, np.float32) for shape in shapes)
    )
    belief = random.uniform(0.1, 0.5, (5, 24, blocks)).astype(np.float32)
    depths, steps = np.full(24, 4, np.int32), np.ones(24, np.float32)
    return {
        "compare": lambda: compare(*pictures),
        "transform": lambda: picture.transform_tiles(
            samples.copy(), transform_basis(Transform.DCT8)
        ),
        "quantise": lambda: picture.quantise_tiles(
            samples.copy(), quantiser.scale, quantiser.rounding
        ),
        "pack": lambda: picture.pack_bit_planes(samples.view(np.uint16), 6),
        "polar": lambda: entropy_coding.polar_transform(word),
        "net": lambda: noise_model.shipped_model().coding(seen),
        "likelihoods": lambda: mixture.likelihoods(belief, depths, steps, ROUNDING),
        "list decoding": lambda: entropy_coding.list_decode(ratios, frozen),
    }


def run(clips, server, output):
    kernels, seconds = calls(), {}
    for name in native.INSTRUCTION_SETS:
        with native.using(name):
            seconds[name] = [
                min(timeit.repeat(call, number=3, repeat=9)) for call in kernels.values()
            ]
    rows = [
        [name, *(f"{a / b:.1f}" for a, b in zip(seconds["plain"], seconds[name], strict=True))]
        for name in native.INSTRUCTION_SETS[1:]
    ]
    return table(["times as fast", *kernels], rows)
