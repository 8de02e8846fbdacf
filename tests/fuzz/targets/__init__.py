"""The fuzzers' targets, one to a module.

Each has `seeds()`, which returns valid inputs, and `read(data)`, which may raise SidelightError and
nothing else. Where a format has checksums, `read` yields what it has read.
"""

from importlib import import_module
from pathlib import Path

NAMES = sorted(path.stem for path in Path(__file__).parent.glob("[a-z]*.py"))
# A valid header may ask for much work. Inputs over this size would only slow the search.
MAX_PIXELS = 1 << 16
_LENGTH_BYTES = 2


def load_target(name):
    return import_module(f"{__name__}.{name}")


def joined(messages):
    """Return several messages as one input, each after its length."""
    return b"".join(len(message).to_bytes(_LENGTH_BYTES) + message for message in messages)


def parts_of(data):
    """Undo `joined`. The last message may be cut short."""
    end = 0
    while end + _LENGTH_BYTES <= len(data):
        start = end + _LENGTH_BYTES
        end = start + int.from_bytes(data[end:start])
        yield data[start:end]


def tagged_seeds(readers):
    """For a target with several readers, return each one's seeds behind a byte that selects it.

    `readers` maps each reader to its seeds.
    """
    return [
        bytes([number]) + seed for number, seeds in enumerate(readers.values()) for seed in seeds
    ]


def read_tagged(readers, data):
    """Give the rest of the input to the reader that its first byte selects."""
    if data:
        reader = list(readers)[data[0] % len(readers)]
        reader(data[1:])
