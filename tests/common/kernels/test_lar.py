import math

import numpy as np
import pytest

from sidelight.kernels import lar, native
from sidelight.kernels.lar import (
    SAMPLE_LIMIT,
    ColourTransform,
    LevelParameters,
    LevelPatch,
    SampleFormat,
)
from sidelight.lar.container import priors


def random_tile(random, reach, step, shift, components=4):
    """Return a level's parameters, the patch above, and a patch with samples within `reach`."""
    rows, columns = random.integers(1, 40, 2)
    samples = random.integers(-reach, reach + 1, (rows, columns, 4), np.int32)
    if random.random() < 0.5:
        samples = np.sign(samples) * np.int32(reach)
    split = random.random((math.ceil(rows / 4), math.ceil(columns / 4))) < 0.5
    split_above = np.ones((math.ceil(rows / 8), math.ceil(columns / 8)), np.bool_)
    models = priors()[1 if step > 1 else 0, 0]
    level = LevelParameters((step,) * components, (shift,) * components, 48, models)
    return level, LevelPatch(lar.halve(samples), split_above), LevelPatch(samples, split)


@pytest.mark.parametrize(
    ("reach", "step", "shift"),
    [
        (0, 1, 0),
        (3, 1, 0),
        (255, 1, 0),
        (65535, 1, 0),
        (65535, 1, 14),
        (4080, 90, 5),
        (SAMPLE_LIMIT // 2, 2, 0),
        (SAMPLE_LIMIT // 2, lar.MAX_STEP, 14),
    ],
)
def test_every_instruction_set_writes_and_reads_the_same_bytes(random, reach, step, shift):
    for components in (1, 2, 3, 4):
        level, above, original = random_tile(random, reach, step, shift, components)
        layers_by_set = []
        for instruction_set in native.INSTRUCTION_SETS:
            with native.using(instruction_set):
                copy = LevelPatch(original.samples.copy(), original.split)
                coded, layers = lar.encode(level, above, copy, bit_worth=0.1)
                decoded = lar.decode(level, above, layers)
            assert (decoded.samples == coded.samples).all()
            assert (decoded.split == original.split).all()
            layers_by_set.append(layers)
        assert layers_by_set[0] == layers_by_set[-1]
        if step == 1:
            rows, columns = original.samples.shape[:2]
            lossless = np.s_[:rows, :columns, :components]
            assert (decoded.samples[lossless] == original.samples[lossless]).all()


def test_any_bytes_decode_alike_everywhere_and_within_bounds(random):
    for attempt in range(60):
        step = int(random.choice([1, 2, 77, lar.MAX_STEP]))
        shift = int(random.integers(15))
        level, above, _ = random_tile(random, SAMPLE_LIMIT, step, shift)
        size = int(random.integers(300))
        layers = []
        for _ in range(1 + attempt % 2):
            kinds_of_data = random.bytes(size), bytes(size), b"\xff" * size
            layers.append(kinds_of_data[attempt % 3])
        samples_by_set = []
        for instruction_set in native.INSTRUCTION_SETS:
            with native.using(instruction_set):
                samples_by_set.append(lar.decode(level, above, layers).samples)
        samples = samples_by_set[0]
        assert (samples == samples_by_set[-1]).all()
        assert np.abs(samples).max() <= 16 * SAMPLE_LIMIT
        for colour in ColourTransform:
            sample_format = SampleFormat(4, 4095, colour, fraction=4, slack=9)
            assert sample_format.to_pixels(samples).max() <= 4095


@pytest.mark.parametrize(
    "colour", [ColourTransform.PLAIN, ColourTransform.GREEN, ColourTransform.OPPONENT]
)
@pytest.mark.parametrize("max_value", [255, 65535])
def test_the_colour_transforms_lose_nothing(random, colour, max_value):
    values = [0, 1, max_value // 3, max_value - 1, max_value]
    for channels, fraction in ((3, 0), (4, 4)):
        sample_format = SampleFormat(channels, max_value, colour, fraction)
        pixels = random.choice(values, (9, 30, channels)).astype(sample_format.dtype)
        assert (sample_format.to_pixels(sample_format.to_samples(pixels)) == pixels).all()


@pytest.mark.parametrize(
    ("colour", "red"),
    [(ColourTransform.BT601, (81, 90, 240)), (ColourTransform.BT709, (63, 102, 240))],
)
def test_video_samples_come_out_as_the_standards_say(colour, red):
    sample_format = SampleFormat(3, 255, colour)
    black_white_and_red = np.array([[(16, 128, 128), (235, 128, 128), red]], np.uint8)
    rgb = sample_format.to_pixels(sample_format.to_samples(black_white_and_red)).astype(int)
    assert np.abs(rgb - [(0, 0, 0), (255, 255, 255), (255, 0, 0)]).max() <= 1


def test_a_parent_is_its_blocks_mean_without_a_drift(random):
    samples = random.integers(0, 256, (200, 200, 4), np.int32)
    errors = lar.halve(samples) - samples.reshape(100, 2, 100, 2, 4).mean(axis=(1, 3))
    assert np.abs(errors).max() <= 0.5
    assert abs(errors.mean()) < 0.02
