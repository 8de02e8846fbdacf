"""The start of a .lar file: all that is needed to find and to decode any of its substreams."""

import struct
import zlib
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import numpy as np

from sidelight.errors import ProtocolError, SidelightError
from sidelight.kernels import lar as kernels
from sidelight.kernels.lar import Colour, Form, Level, Models, Patch
from sidelight.lar.layout import TILE_SIDES, Layout
from sidelight.lar.picture import MAX_PROFILE, check_size
from sidelight.limits import MAX_STILL_PIXELS
from sidelight.protocol.bits import BitReader, BitWriter

MAGIC = b"\x89LAR"
VERSION = 1
PREAMBLE = struct.Struct(">4sBH")  # the magic, the version, and the whole header's size
CHECKSUM = 4  # bytes
PRIORS = Path(__file__).with_name("priors.npy")
PRIOR_LEVELS = 3  # higher levels share the last one's
_MOST_DETAIL_BYTES = 13  # a symbol, its escape and its raw bits


class FormatError(SidelightError):
    """The bytes are not a LAR picture, or too little of one is left to show anything."""


@cache
def priors() -> Models:
    """What the coders know before they start, by [lossy, level, layer]. Part of the format."""
    models: Models = np.load(PRIORS)
    return models


@dataclass(frozen=True)
class Header:
    width: int
    height: int
    form: Form
    tile_side: int
    threshold: int  # of the quadtree, in pixel values
    shift: int  # for the predictor, in components that are coded exactly
    top: tuple[int, ...]  # the one pixel at the top of the pyramid, as samples
    steps: tuple[tuple[int, ...], ...]  # for each level below it, those of the coded components
    profile_size: int = 0  # these two are bytes in the file
    body_size: int = 0
    digest: int = 0  # a checksum of the content, which makes the header differ with it
    seals: bytes = b""  # what is encrypted; see `seals`
    extras: int = 0  # substreams after the picture's own, which hold its private regions

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.width, self.height, self.tile_side)

    @property
    def substreams(self) -> int:
        return self.layout.substreams + self.extras

    @property
    def longest_layer(self) -> int:
        """No encoder makes a tile's substream of more bytes than this, sealed or not."""
        details = 3 * (self.tile_side // 2) ** 2 * self.form.channels
        return _MOST_DETAIL_BYTES * details + 256

    @property
    def bits(self) -> int:
        return self.form.most.bit_length()

    @property
    def is_lossy(self) -> bool:
        return self.form.fraction > 0

    @property
    def top_patch(self) -> Patch:
        samples = np.array([[[*self.top, 0, 0, 0][:4]]], np.int32)
        return Patch(samples, np.ones((1, 1), np.bool_))

    def level(self, number: int) -> Level:
        steps = self.steps[number]
        shifts = tuple(
            min(step.bit_length() - 2, kernels.MAX_SHIFT) if step > 1 else self.shift
            for step in steps
        )
        threshold = self.threshold << self.form.fraction
        models = priors()[int(self.is_lossy), min(number, PRIOR_LEVELS - 1)]
        return Level(steps, shifts, threshold, models)

    def to_bytes(self) -> bytes:
        out, form = BitWriter(), self.form
        for value in (self.width, self.height, self.body_size, self.profile_size):
            out.number(value, 8)
        small = form.channels, self.bits, form.colour, form.fraction, form.slack, self.shift
        for value in (*small, TILE_SIDES.index(self.tile_side), self.threshold):
            out.number(value, 2)
        for value in self.top:
            out.signed(value)
        for steps in self.steps:
            out.bits(len(steps) - 1, 2)
            for step in steps:
                out.number(step - 1, 3)
        out.bits(self.digest, 32)
        if self.seals:
            out.number(self.extras)
            out.blob(self.seals, 6)
        fields = out.finish()
        start = PREAMBLE.pack(MAGIC, VERSION, PREAMBLE.size + len(fields) + CHECKSUM) + fields
        return start + zlib.crc32(start).to_bytes(CHECKSUM)

    @staticmethod
    def size_from(preamble: bytes) -> int:
        if not preamble or not MAGIC.startswith(preamble[: len(MAGIC)]):
            raise FormatError("it is not a LAR picture")
        if len(preamble) < PREAMBLE.size:
            raise FormatError("it is cut short inside its header")
        return int(PREAMBLE.unpack_from(preamble)[2])

    @staticmethod
    def parse(data: bytes) -> "Header":
        if len(data) < Header.size_from(data):
            raise FormatError("it is cut short inside its header")
        if zlib.crc32(data[:-CHECKSUM]).to_bytes(CHECKSUM) != data[-CHECKSUM:]:
            raise FormatError("its header is damaged")
        if (version := PREAMBLE.unpack_from(data)[1]) != VERSION:
            raise FormatError(f"it is in version {version} of the format: upgrade Sidelight")
        try:
            return _read_fields(BitReader(data[PREAMBLE.size : -CHECKSUM]))
        except ProtocolError:
            raise FormatError("its header is malformed") from None


def _read_fields(reader: BitReader) -> Header:
    def checked(name: str, value: int, low: int, high: int) -> int:
        if not low <= value <= high:
            raise FormatError(f"its header has {name} of {value}, outside {low} to {high}")
        return value

    def field(name: str, low: int, high: int, order: int = 2) -> int:
        return checked(name, reader.number(order), low, high)

    width, height = (field("a side", 1, MAX_STILL_PIXELS, 8) for _ in range(2))
    check_size(width, height)
    body_size = field("a size", 0, 1 << 40, 8)
    profile_size = field("a profile", 0, 2 * MAX_PROFILE, 8)
    channels, bits = field("a number of channels", 1, 4), field("a depth", 8, 16)
    form = Form(
        channels,
        (1 << bits) - 1,
        Colour(field("a colour space", 0, max(Colour) if channels > 2 else 0)),
        field("a fraction", 0, kernels.MAX_FRACTION),
        field("slack", 0, kernels.MAX_SLACK),
    )
    shift = field("a shift", 0, kernels.MAX_SHIFT)
    tile_side = TILE_SIDES[field("a tile size", 0, len(TILE_SIDES) - 1)]
    threshold, limit = field("a threshold", 1, 1 << 16), kernels.SAMPLE_LIMIT
    top = tuple(checked("a sample", reader.signed(), -limit, limit) for _ in range(channels))
    steps = []
    for _ in range(Layout(width, height, tile_side).top):
        count = checked("a number of components", reader.bits(2) + 1, 1, channels)
        steps.append(tuple(field("a step", 0, kernels.MAX_STEP - 1, 3) + 1 for _ in range(count)))
    shape = width, height, form, tile_side, threshold, shift, top, tuple(steps)
    digest = reader.bits(32)
    extras, seals = (
        (field("extra substreams", 0, 1 << 16, 0), reader.blob(6)) if reader.left >= 8 else (0, b"")
    )
    return Header(*shape, profile_size, body_size, digest, seals, extras)
