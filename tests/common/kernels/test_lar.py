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


def tile(random, reach, step, shift, components=4):
    rows, columns = random.integers(1, 40, 2)
    samples = random.integers(-reach, reach + 1, (rows, columns, 4), np.int32)
    if random.random() < 0.5:
        samples = np.sign(samples) * np.int32(reach)
    split = random.random((-(-rows // 4), -(-columns // 4))) < 0.5
    above = LevelPatch(lar.halve(samples), np.ones((-(-rows // 8), -(-columns // 8)), np.bool_))
    level = LevelParameters(
        (step,) * components, (shift,) * components, 48, priors()[int(step > 1), 0]
    )
    return level, above, LevelPatch(samples, split)


@pytest.mark.parametrize(
    ("reach", "step", "shift"),
    [(0, 1, 0), (3, 1, 0), (255, 1, 0), (65535, 1, 0), (65535, 1, 14), (4080, 90, 5),
     (SAMPLE_LIMIT // 2, 2, 0), (SAMPLE_LIMIT // 2, lar.MAX_STEP, 14)],
)  # fmt: skip
def test_every_instruction_set_writes_and_reads_the_same_bytes(random, reach, step, shift):
    for components in (1, 2, 3, 4):
        level, above, original = tile(random, reach, step, shift, components)
        results = []
        for name in native.INSTRUCTION_SETS:
            with native.using(name):
                coded, layers = lar.encode(
                    level, above, LevelPatch(original.samples.copy(), original.split), 0.1
                )
                decoded = lar.decode(level, above, layers)
            assert (decoded.samples == coded.samples).all()
            assert (decoded.split == original.split).all()
            results.append(layers)
        assert results[0] == results[-1]
        if step == 1:
            rows, columns = original.samples.shape[:2]
            kept = np.s_[:rows, :columns, :components]
            assert (decoded.samples[kept] == original.samples[kept]).all()


def test_nonsense_decodes_alike_everywhere_and_within_bounds(random):
    for round in range(60):
        step, shift = (
            int(random.choice([1, 2, 77, lar.MAX_STEP])),
            int(random.integers(15)),
        )
        level, above, _ = tile(random, SAMPLE_LIMIT, step, shift)
        size = int(random.integers(300))
        layers = [
            [random.bytes(size), bytes(size), b"\xff" * size][round % 3]
            for _ in range(1 + round % 2)
        ]
        results = []
        for name in native.INSTRUCTION_SETS:
            with native.using(name):
                results.append(lar.decode(level, above, layers).samples)
        assert (results[0] == results[-1]).all()
        assert np.abs(results[0]).max() <= 16 * SAMPLE_LIMIT
        for colour in ColourTransform:
            assert SampleFormat(4, 4095, colour, 4, 9).to_pixels(results[0]).max() <= 4095


@pytest.mark.parametrize(
    "colour", [ColourTransform.PLAIN, ColourTransform.GREEN, ColourTransform.OPPONENT]
)
@pytest.mark.parametrize("most", [255, 65535])
def test_the_colour_transforms_lose_nothing(random, colour, most):
    for channels, fraction in ((3, 0), (4, 4)):
        form = SampleFormat(channels, most, colour, fraction)
        pixels = random.choice([0, 1, most // 3, most - 1, most], (9, 30, channels)).astype(
            form.dtype
        )
        assert (form.to_pixels(form.to_samples(pixels)) == pixels).all()


@pytest.mark.parametrize(
    ("colour", "red"),
    [(ColourTransform.BT601, (81, 90, 240)), (ColourTransform.BT709, (63, 102, 240))],
)
def test_video_samples_come_out_as_the_standards_say(colour, red):
    form, video = (
        SampleFormat(3, 255, colour),
        np.array([[(16, 128, 128), (235, 128, 128), red]], np.uint8),
    )
    shown = form.to_pixels(form.to_samples(video)).astype(int)
    assert np.abs(shown - [(0, 0, 0), (255, 255, 255), (255, 0, 0)]).max() <= 1


def test_a_parent_is_its_blocks_mean_without_a_drift(random):
    samples = random.integers(0, 256, (200, 200, 4), np.int32)
    off = lar.halve(samples) - samples.reshape(100, 2, 100, 2, 4).mean(axis=(1, 3))
    assert np.abs(off).max() <= 0.5
    assert abs(off.mean()) < 0.02
