"""What the camera and the server say to each other. docs/protocol.md gives the rules.

Groups are numbered from 0 on each connection, in the order sent.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import pairwise
from typing import TypeAlias, TypeVar

from sidelight.bitstream import BitReader, BitWriter
from sidelight.coding import MAX_GOP_FRAMES, KeyCodec, Profile
from sidelight.errors import ProtocolError
from sidelight.kernels.picture import MAX_DEPTH, MAX_GAIN, MAX_OFFSET, UNCHANGED, Lighting
from sidelight.limits import MAX_VIDEO_SIDE
from sidelight.media.frame import Colours, Frame, interval_us
from sidelight.rect import Rect
from sidelight.wz import hierarchy
from sidelight.wz.quantiser import CLASSES, MAX_BOOSTS, MAX_WZ_QP, BoostedArea, Transform

MAX_GOPS_IN_FLIGHT = 64  # groups that may be sent and not yet done; requests name them modulo this
MAX_GOP_BLOCKS = 1 << 20  # in all the Wyner-Ziv frames of a group
CLOCK_TICK_S = 0.004
CLOCK_TICKS = 1 << 16


@dataclass(frozen=True)
class StreamFormat:
    """Comes before the first group, and again whenever it changes."""

    width: int
    height: int
    rate: Fraction
    profile: Profile
    key_codec: KeyCodec
    live: bool  # if not, no frame has a deadline
    colours: Colours = Colours.BT601

    @property
    def transform(self) -> Transform:
        return Transform.DCT4 if self.profile is Profile.CLASSIC else Transform.DCT8

    def describes(self, frame: Frame) -> bool:
        return (frame.width, frame.height, frame.colours) == (self.width, self.height, self.colours)

    @cached_property
    def interval_us(self) -> int:
        return interval_us(self.rate)


@dataclass(frozen=True, slots=True)
class LayerHeader:
    """For each class of bands, its QP and the bit planes that its codes need."""

    qps: tuple[int, ...]
    depths: tuple[int, ...]


@dataclass(frozen=True, slots=True)
class Gop:
    """A run of Wyner-Ziv frames and the key frame that ends it, or one such frame alone.

    With `vectors` it is a wavelet's bands instead, and the low band's layer comes last.
    """

    time_offsets_us: tuple[int, ...]  # of each frame: its time since the last, less the nominal
    key: bytes | None  # empty: the last key frame again
    modes: bytes
    layers: tuple[LayerHeader | None, ...]  # None where every block is skipped
    # For each Wyner-Ziv frame in decoding order, how its two references are relit.
    lighting: tuple[tuple[Lighting, Lighting], ...]
    boosts: tuple[BoostedArea, ...] = ()
    private_regions: bytes = b""  # the private regions of its frames; see `privacy.bundle`
    vectors: bytes | None = None  # see `wz.lifting`
    preferences: bytes = b""  # if any, a flag for each coded block: `before` is the better
    tracks: bytes = b""  # its frames' depth maps and masks; see `tracks`

    @property
    def is_hierarchical(self) -> bool:
        """Whether its frames go in layers under the last."""
        return self.key is not None or self.vectors is not None

    @property
    def size(self) -> int:
        return sum(
            len(own or b"")
            for own in (
                self.key,
                self.modes,
                self.private_regions,
                self.vectors,
                self.preferences,
                self.tracks,
            )
        )


@dataclass(frozen=True, slots=True)
class SyndromeReply:
    """The answer to the oldest request that has none yet."""

    data: bytes


@dataclass(frozen=True, slots=True)
class SendTime:
    """When a live camera sent this batch, in ticks that wrap around."""

    ticks: int


@dataclass(frozen=True, slots=True)
class EndOfStream:
    """No more groups will follow."""


@dataclass(frozen=True, slots=True)
class SyndromeRequest:
    """Begin a stage of a group: send each part's checksum and first `size` syndrome bytes."""

    gop: int
    layer: int
    classes: range  # of classes
    block_selection: bytes | None  # coded flags for the layer's blocks; None: all of them
    size: int


@dataclass(frozen=True, slots=True)
class MoreBitsRequest:
    """Send this many further bytes of each part of the group's open stage."""

    gop: int
    sizes: tuple[int, ...]


@dataclass(frozen=True, slots=True)
class GopsDone:
    """This many more groups have been put out, and the camera may forget them."""

    count: int


@dataclass(frozen=True, slots=True)
class CongestionReport:
    """Groups arrive later and later, and this is the rate at which the link delivers them."""

    bytes_per_second: int


@dataclass(frozen=True, slots=True)
class RegionBoost:
    """Code a region of the frames at this QP, from the next frame on, for so long."""

    region: Rect
    qp: int
    lifetime_ms: int


@dataclass(frozen=True, slots=True)
class BoostUpdate:
    """These take the place of all earlier ones."""

    boosts: tuple[RegionBoost, ...]


@dataclass(frozen=True, slots=True)
class ConnectionClose:
    """The server is ending the connection."""

    reason: str


def printable_text(text: bytes) -> str:
    """Text from the other end, made fit for one line of a log."""
    return "".join(c if c.isprintable() else "?" for c in text[:300].decode(errors="replace"))


BitsRequest: TypeAlias = SyndromeRequest | MoreBitsRequest
UplinkVideoMessage: TypeAlias = StreamFormat | Gop | SyndromeReply | SendTime | EndOfStream
DownlinkVideoMessage: TypeAlias = (
    SyndromeRequest | MoreBitsRequest | GopsDone | CongestionReport | ConnectionClose | BoostUpdate
)


# MERGED: Batches of messages to bytes and back. Each message starts with a 3-bit type; 0 is padding,
# MERGED: and 7 marks the batches of `stills`, `recording`, `privacy` and `shipments`.

T = TypeVar("T")

MAX_BATCH_MESSAGES = 1024  # messages
MAX_PARTS = 1 << 15  # enough for the largest group at the greatest depth

_UP: tuple[type[UplinkVideoMessage], ...] = (
    StreamFormat,
    Gop,
    SyndromeReply,
    SendTime,
    EndOfStream,
)
_DOWN: tuple[type[DownlinkVideoMessage], ...] = (
    SyndromeRequest,
    MoreBitsRequest,
    GopsDone,
    CongestionReport,
    ConnectionClose,
    BoostUpdate,
)
_PROFILES = (Profile.EFFICIENT, Profile.LOW_DELAY, Profile.CLASSIC, Profile.ROBUST, Profile.WAVELET)
_KEY_CODECS = (KeyCodec.H264, KeyCodec.JPEG, KeyCodec.LAR)
_COLOURS = (Colours.BT601, Colours.BT709)
_SAME_LIGHT = UNCHANGED, UNCHANGED


def write_uplink_batch(batch: Iterable[UplinkVideoMessage]) -> bytes:
    out = BitWriter()
    for message in batch:
        out.bits(_UP.index(type(message)) + 1, 3)
        match message:
            case StreamFormat(width, height, rate, profile, key_codec, live, colours):
                for value in (width, height, rate.numerator, rate.denominator):
                    out.number(value, 4)
                out.number(_PROFILES.index(profile))
                out.number(_KEY_CODECS.index(key_codec))
                out.bits(live, 1)
                out.number(_COLOURS.index(colours))
            case Gop():
                _write_group(out, message)
            case SyndromeReply(data):
                out.blob(data, 6)
            case SendTime(ticks):
                out.bits(ticks, 16)
    return out.finish()


def read_uplink_batch(payload: bytes) -> Iterator[UplinkVideoMessage]:
    reader = BitReader(payload)
    for kind in _kinds(reader, _UP):
        match kind.__name__:  # TEMP
            case "StreamFormat":
                yield _read_format(reader)
            case "Gop":
                yield _read_group(reader)
            case "SyndromeReply":
                yield SyndromeReply(reader.blob(6))
            case "SendTime":
                yield SendTime(reader.bits(16))
            case "EndOfStream":
                yield EndOfStream()


def write_downlink_batch(batch: Iterable[DownlinkVideoMessage]) -> bytes:
    out = BitWriter()
    for message in batch:
        out.bits(_DOWN.index(type(message)) + 1, 3)
        match message:
            case SyndromeRequest(group, layer, span, choice, size):
                out.bits(group, 6)
                out.number(layer, 1)
                out.bits(span.start, 4)
                out.bits(span.stop - 1, 4)
                out.number(size, 6)
                out.bits(choice is not None, 1)
                if choice is not None:
                    out.blob(choice, 4)
            case MoreBitsRequest(group, sizes):
                out.bits(group, 6)
                out.number(len(sizes) - 1)
                for size in sizes:
                    out.number(size, 3)
            case GopsDone(groups):
                out.number(groups - 1)
            case CongestionReport(bytes_per_second):
                out.number(bytes_per_second, 12)
            case ConnectionClose(reason):
                out.blob(reason.encode(), 4)
            case BoostUpdate(boosts):
                out.number(len(boosts))
                for boost in boosts:
                    _write_region(out, boost.region, boost.qp)
                    out.number(boost.lifetime_ms, 12)
    return out.finish()


def read_downlink_batch(payload: bytes) -> Iterator[DownlinkVideoMessage]:
    reader = BitReader(payload)
    for kind in _kinds(reader, _DOWN):
        match kind.__name__:  # TEMP
            case "SyndromeRequest":
                group, layer = reader.bits(6), reader.number(1)
                span, size = range(reader.bits(4), reader.bits(4) + 1), reader.number(6)
                yield SyndromeRequest(
                    group, layer, span, reader.blob(4) if reader.bits(1) else None, size
                )
            case "MoreBitsRequest":
                group, parts = reader.bits(6), _within("parts", reader.number() + 1, 1, MAX_PARTS)
                yield MoreBitsRequest(group, tuple(reader.number(3) for _ in range(parts)))
            case "GopsDone":
                yield GopsDone(reader.number() + 1)
            case "CongestionReport":
                yield CongestionReport(reader.number(12))
            case "ConnectionClose":
                yield ConnectionClose(printable_text(reader.blob(4)))
            case "BoostUpdate":
                each = range(_within("a number of boosts", reader.number(), 0, MAX_BOOSTS))
                yield BoostUpdate(
                    tuple(RegionBoost(*_read_region(reader), reader.number(12)) for _ in each)
                )


def _kinds(reader: BitReader, kinds: Sequence[T]) -> Iterator[T]:
    for _ in range(MAX_BATCH_MESSAGES + 1):
        if reader.left < 3 or not (number := reader.bits(3)):
            if reader.left >= 8:
                raise ProtocolError("a batch goes on past its end")
            return
        yield _one_of("message type", number - 1, kinds)
    raise ProtocolError(f"a batch holds more than {MAX_BATCH_MESSAGES} messages")


def _within(name: str, value: int, low: int, high: int) -> int:
    if not low <= value <= high:
        raise ProtocolError(f"{name} of {value} is outside the limit of {low} to {high}")
    return value


def _one_of(name: str, index: int, choices: Sequence[T]) -> T:
    if index >= len(choices):
        raise ProtocolError(f"unknown {name}; is the other end a newer Sidelight?")
    return choices[index]


def _read_format(reader: BitReader) -> StreamFormat:
    width, height = (_within("a side", reader.number(4), 1, MAX_VIDEO_SIDE) for _ in range(2))
    rate = (_within("a frame rate's term", reader.number(4), 1, 2**31 - 1) for _ in range(2))
    return StreamFormat(
        width,
        height,
        Fraction(*rate),
        _one_of("profile", reader.number(), _PROFILES),
        _one_of("key codec", reader.number(), _KEY_CODECS),
        bool(reader.bits(1)),
        _one_of("colour matrix", reader.number(), _COLOURS),
    )


def _write_group(out: BitWriter, group: Gop) -> None:
    out.bits(group.key is not None, 1)
    if group.key is None:
        out.bits(group.vectors is not None, 1)
    if group.is_hierarchical:
        out.number(len(group.time_offsets_us) - 1, 2)
    for lateness in group.time_offsets_us:
        out.signed(lateness)
    for layer in group.layers:
        out.bits(layer is not None, 1)
        if layer is not None:
            out.bits(layer.qps[0], 6)
            out.bits(varied := len(set(layer.qps)) > 1, 1)
            _write_changes(out, layer.qps if varied else ())
            out.bits(layer.depths[0], 4)
            _write_changes(out, layer.depths)
    out.bits(relit := any(pair != _SAME_LIGHT for pair in group.lighting), 1)
    for pair in group.lighting if relit else ():
        for lighting in pair:
            out.signed(lighting.gain)
            out.signed(lighting.offset)
    out.number(len(group.boosts))
    for blocks, finer in group.boosts:
        _write_region(out, blocks, finer)
    out.blob(group.private_regions, 0)
    out.blob(group.tracks, 0)
    out.blob(group.modes, 4)
    if group.key is not None:
        out.blob(group.preferences, 0)
        out.blob(group.key, 8)
    elif group.vectors is not None:
        out.blob(group.vectors, 8)


def _read_group(reader: BitReader) -> Gop:
    keyed = bool(reader.bits(1))
    is_lifted = not keyed and bool(reader.bits(1))
    is_tree = keyed or is_lifted
    length = _within("a group length", reader.number(2) + 1, 1, MAX_GOP_FRAMES) if is_tree else 1
    lateness = tuple(reader.signed() for _ in range(length))
    count = len(hierarchy.layers(length, is_tree)) + is_lifted
    layers = tuple(_read_layer(reader) for _ in range(count))
    relit = reader.bits(1)
    lighting = tuple(
        (_read_lighting(reader), _read_lighting(reader)) if relit else _SAME_LIGHT
        for _ in range(0 if is_lifted else length - keyed)
    )
    each = range(_within("a number of boosts", reader.number(), 0, MAX_BOOSTS))
    boosts = tuple(BoostedArea(*_read_region(reader)) for _ in each)
    sealed, tracks = reader.blob(0), reader.blob(0)
    modes, preferences = reader.blob(4), reader.blob(0) if keyed else b""
    key, vectors = (reader.blob(8) if has else None for has in (keyed, is_lifted))
    return Gop(lateness, key, modes, layers, lighting, boosts, sealed, vectors, preferences, tracks)


def _write_region(out: BitWriter, region: Rect, qp: int) -> None:
    for value in region:
        out.number(value, 4)
    out.bits(qp, 6)


def _read_region(reader: BitReader) -> tuple[Rect, int]:
    sides = [_within("a region's side", reader.number(4), 0, MAX_VIDEO_SIDE) for _ in range(4)]
    return Rect(*sides), _within("a boost's QP", reader.bits(6), 1, MAX_WZ_QP)


def _read_lighting(reader: BitReader) -> Lighting:
    gain = _within("a gain", reader.signed(), -128, MAX_GAIN)
    return Lighting(gain, _within("an offset", reader.signed(), -MAX_OFFSET, MAX_OFFSET))


def _read_layer(reader: BitReader) -> LayerHeader | None:
    if not reader.bits(1):
        return None
    qp = reader.bits(6)
    qps = _read_changes(reader, "a QP", qp, MAX_WZ_QP) if reader.bits(1) else (qp,) * CLASSES
    return LayerHeader(qps, _read_changes(reader, "a depth", reader.bits(4), MAX_DEPTH))


def _write_changes(out: BitWriter, values: Sequence[int]) -> None:
    for last, value in pairwise(values):
        out.signed(last - value)


def _read_changes(reader: BitReader, name: str, first: int, most: int) -> tuple[int, ...]:
    values = [first]
    while len(values) < CLASSES:
        values.append(values[-1] - reader.signed())
    return tuple(_within(name, value, 0, most) for value in values)
