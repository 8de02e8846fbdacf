"""Runs the fuzzers' targets briefly, with repeatable random damage in place of a search."""

import contextlib
import random
from pathlib import Path

import pytest

from sidelight.errors import SidelightError
from tests.fuzz.integrity import checks_disabled
from tests.fuzz.targets import NAMES, load_target

PAST_FINDINGS = sorted(Path(__file__).with_name("found").glob("*/*"))
TRIES = 300
SLOW_TARGET_TRIES = {"video": 70, "fec_blocks": 70}


def damaged_copies(seeds, count):
    """Yield each seed in turn, with a copy that is truncated, spliced, or has one bit flipped."""
    rng = random.Random(0)
    for number in range(count):
        seed = seeds[number % len(seeds)]
        data = bytearray(seed)
        offset = int(len(data) * rng.random() ** 2)  # This favours the start, where headers are.
        match rng.randrange(5):
            case 0:
                del data[offset:]
            case 1:
                data[offset : offset + rng.randrange(4)] = rng.randbytes(rng.randrange(4))
            case _:
                data[offset] ^= 1 << rng.randrange(8)
        yield seed, bytes(data)


def read_until_refused(name, data):
    """Return what the target yields before it raises SidelightError, if it does."""
    results = []
    with contextlib.suppress(SidelightError):
        for result in load_target(name).read(data) or ():
            results.append(result)
    return results


@pytest.mark.parametrize("name", NAMES)
def test_forged_input_is_read_or_refused(name):
    target = load_target(name)
    with checks_disabled():
        seeds = target.seeds()
        if name != "messages":  # Some of its seeds are refusals, which raise even when intact.
            for seed in seeds:
                list(target.read(seed) or ())
        for _, data in damaged_copies(seeds, SLOW_TARGET_TRIES.get(name, TRIES)):
            read_until_refused(name, data)


@pytest.mark.parametrize("name", ["lar", "masks", "depth", "spool", "keys", "recordings"])
def test_a_damaged_file_gives_nothing_that_was_not_in_it(name):
    contents = {seed: read_until_refused(name, seed) for seed in load_target(name).seeds()}
    assert all(contents.values())
    for seed, data in damaged_copies(list(contents), TRIES):
        assert all(result in contents[seed] for result in read_until_refused(name, data)), data


@pytest.mark.parametrize("path", PAST_FINDINGS, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_an_input_that_once_failed_is_read_or_refused(path):
    with checks_disabled():
        read_until_refused(path.parent.name, path.read_bytes())
