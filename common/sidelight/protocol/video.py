"""The video messages, and how a batch of them is encoded. docs/protocol.md is the specification.

The camera sends a `StreamFormat`, and then a `Gop` for each group of pictures. A GOP carries its
key frame, but of its Wyner-Ziv (WZ) frames only headers. The server asks for their syndromes with
`SyndromeRequest` and `MoreBitsRequest`, and the camera answers each in order with a
`SyndromeReply`. `GopsDone` then lets the camera forget the GOP. On each connection, GOPs are
numbered from 0 in the order in which they are sent.

A batch is a run of messages that each start with a type of 3 bits. Type 0 is padding, and type 7 is
left to the other families of messages: see `parser`.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import pairwise
from typing import get_args

from sidelight.bitstream import BitReader, BitWriter
from sidelight.coding import MAX_GOP_FRAMES, KeyCodec, Profile
from sidelight.errors import ProtocolError
from sidelight.kernels.picture import MAX_DEPTH, MAX_GAIN, MAX_OFFSET, UNCHANGED, Lighting
from sidelight.limits import MAX_VIDEO_SIDE
from sidelight.media.frame import Colours, Frame, interval_us
from sidelight.protocol.text import printable_text
from sidelight.rect import Rect
from sidelight.wz import hierarchy
from sidelight.wz.bit_planes import CLASSES, MAX_BOOSTS, MAX_WZ_QP, BoostedArea, Transform

MAX_GOPS_IN_FLIGHT = 64  # sent and not yet done. Requests give a GOP's number modulo this.
MAX_GOP_BLOCKS = 1 << 20  # in all the WZ frames of one GOP
MAX_BATCH_MESSAGES = 1024
MAX_CODEWORDS = 1 << 15  # in a stage: enough for the largest GOP at the greatest depth
CLOCK_TICK_S = 0.004  # the unit of `SendTime`
CLOCK_TICKS = 1 << 16  # after which `SendTime` wraps around

# Each of these is in the order of its numbers on the wire.
_PROFILES = Profile.EFFICIENT, Profile.LOW_DELAY, Profile.CLASSIC, Profile.ROBUST, Profile.WAVELET
_KEY_CODECS = KeyCodec.H264, KeyCodec.JPEG, KeyCodec.LAR
_COLOURS = Colours.BT601, Colours.BT709

_NOT_RELIT = UNCHANGED, UNCHANGED


# From the camera to the server.


@dataclass(frozen=True)
class StreamFormat:
    """Describes the GOPs that follow. It comes before the first, and again at any change."""

    width: int
    height: int
    rate: Fraction
    profile: Profile
    key_codec: KeyCodec
    live: bool  # If not, no frame has a deadline.
    colours: Colours = Colours.BT601

    @property
    def transform(self) -> Transform:
        return Transform.DCT4 if self.profile is Profile.CLASSIC else Transform.DCT8

    @cached_property
    def interval_us(self) -> int:
        return interval_us(self.rate)

    def describes(self, frame: Frame) -> bool:
        return (frame.width, frame.height, frame.colours) == (self.width, self.height, self.colours)


@dataclass(frozen=True, slots=True)
class LayerHeader:
    """For each band class in a temporal layer, its QP and the bit planes that its codes need."""

    qps: tuple[int, ...]
    depths: tuple[int, ...]


@dataclass(frozen=True, slots=True)
class Gop:
    """A group of pictures. It has one of three forms:

    - With a `key`: WZ frames in temporal layers, and then the key frame.
    - With `vectors`: the bands of a temporal wavelet. The low band's layer comes last.
    - With neither: a single WZ frame.
    """

    # For each frame, its time since the frame before, less the nominal interval.
    time_offsets_us: tuple[int, ...]
    key: bytes | None  # If it is empty, the last key frame is repeated.
    modes: bytes  # For each block, whether it is coded, or else which reference it copies.
    layers: tuple[LayerHeader | None, ...]  # None where every block is skipped
    # For each WZ frame in decoding order, how its two references are relit.
    lighting: tuple[tuple[Lighting, Lighting], ...]
    boosts: tuple[BoostedArea, ...] = ()
    private_regions: bytes = b""  # those of its frames, sealed: a `GopPayload`
    vectors: bytes | None = None  # see `wz.lifting`
    # If present, a flag for each coded block, set where `before` is the better reference.
    preferences: bytes = b""
    tracks: bytes = b""  # its frames' depth maps and masks: see `media.tracks`

    @property
    def is_hierarchical(self) -> bool:
        """Whether its frames form temporal layers under the last one."""
        return self.key is not None or self.vectors is not None

    @property
    def size(self) -> int:
        """The bytes of coded data that it holds, not counting headers."""
        return (
            len(self.key or b"")
            + len(self.modes)
            + len(self.private_regions)
            + len(self.vectors or b"")
            + len(self.preferences)
            + len(self.tracks)
        )


@dataclass(frozen=True, slots=True)
class SyndromeReply:
    """The answer to the oldest request that has none yet."""

    data: bytes


@dataclass(frozen=True, slots=True)
class SendTime:
    """When a live camera sent this batch. The server needs it to detect congestion."""

    ticks: int


@dataclass(frozen=True, slots=True)
class EndOfStream:
    """Says that no more GOPs will follow."""


# From the server to the camera.


@dataclass(frozen=True, slots=True)
class SyndromeRequest:
    """Begins a stage of a GOP. Asks for each codeword's checksum and the start of its syndrome."""

    gop: int
    layer: int
    classes: range  # the band classes that the stage covers
    block_selection: bytes | None  # Coded flags for the layer's blocks. None selects them all.
    size: int  # bytes of each syndrome


@dataclass(frozen=True, slots=True)
class MoreBitsRequest:
    """Asks for further syndrome bytes of the GOP's current stage."""

    gop: int
    sizes: tuple[int, ...]  # bytes, for each codeword


@dataclass(frozen=True, slots=True)
class GopsDone:
    """Says that this many more GOPs have been output, so the camera may forget them."""

    count: int


@dataclass(frozen=True, slots=True)
class CongestionReport:
    """Says that GOPs arrive later and later, and at what rate the link delivers them."""

    bytes_per_second: int


@dataclass(frozen=True, slots=True)
class ConnectionClose:
    """Says why the server is ending the connection."""

    reason: str


@dataclass(frozen=True, slots=True)
class RegionBoost:
    """A region to code at a given QP, from the next frame on, for a limited time."""

    region: Rect
    qp: int
    lifetime_ms: int


@dataclass(frozen=True, slots=True)
class BoostUpdate:
    """The boosts that now apply. They replace all earlier ones."""

    boosts: tuple[RegionBoost, ...]


type BitsRequest = SyndromeRequest | MoreBitsRequest
# These two list the messages in the order of their types on the wire, which start at 1.
type UplinkVideoMessage = StreamFormat | Gop | SyndromeReply | SendTime | EndOfStream
type DownlinkVideoMessage = (
    SyndromeRequest | MoreBitsRequest | GopsDone | CongestionReport | ConnectionClose | BoostUpdate
)
_UPLINK_CLASSES: tuple[type[UplinkVideoMessage], ...] = get_args(UplinkVideoMessage.__value__)
_DOWNLINK_CLASSES: tuple[type[DownlinkVideoMessage], ...] = get_args(DownlinkVideoMessage.__value__)


def write_uplink_batch(batch: Iterable[UplinkVideoMessage]) -> bytes:
    writer = BitWriter()
    for message in batch:
        writer.bits(_UPLINK_CLASSES.index(type(message)) + 1, 3)
        match message:
            case StreamFormat():
                _write_format(writer, message)
            case Gop():
                _write_gop(writer, message)
            case SyndromeReply(data):
                writer.blob(data, 6)
            case SendTime(ticks):
                writer.bits(ticks, 16)
    return writer.finish()


def read_uplink_batch(payload: bytes) -> Iterator[UplinkVideoMessage]:
    """Yield a camera's messages one by one. Raise ProtocolError on reaching a malformed one."""
    reader = BitReader(payload)
    for kind in _read_message_classes(reader, _UPLINK_CLASSES):
        if kind is StreamFormat:
            yield _read_format(reader)
        elif kind is Gop:
            yield _read_gop(reader)
        elif kind is SyndromeReply:
            yield SyndromeReply(reader.blob(6))
        elif kind is SendTime:
            yield SendTime(reader.bits(16))
        else:
            yield EndOfStream()


def write_downlink_batch(batch: Iterable[DownlinkVideoMessage]) -> bytes:
    writer = BitWriter()
    for message in batch:
        writer.bits(_DOWNLINK_CLASSES.index(type(message)) + 1, 3)
        match message:
            case SyndromeRequest():
                _write_syndrome_request(writer, message)
            case MoreBitsRequest():
                _write_more_bits_request(writer, message)
            case GopsDone(count):
                writer.number(count - 1)
            case CongestionReport(bytes_per_second):
                writer.number(bytes_per_second, 12)
            case ConnectionClose(reason):
                writer.blob(reason.encode(), 4)
            case BoostUpdate():
                _write_boost_update(writer, message)
    return writer.finish()


def read_downlink_batch(payload: bytes) -> Iterator[DownlinkVideoMessage]:
    """Yield a server's messages one by one. Raise ProtocolError on reaching a malformed one."""
    reader = BitReader(payload)
    for kind in _read_message_classes(reader, _DOWNLINK_CLASSES):
        if kind is SyndromeRequest:
            yield _read_syndrome_request(reader)
        elif kind is MoreBitsRequest:
            yield _read_more_bits_request(reader)
        elif kind is GopsDone:
            yield GopsDone(reader.number() + 1)
        elif kind is CongestionReport:
            yield CongestionReport(reader.number(12))
        elif kind is ConnectionClose:
            yield ConnectionClose(printable_text(reader.blob(4)))
        else:
            yield _read_boost_update(reader)


def _read_message_classes[T](reader: BitReader, classes: Sequence[T]) -> Iterator[T]:
    """Yield the class of each message in a batch. The caller reads the message's fields."""
    for _ in range(MAX_BATCH_MESSAGES + 1):
        message_type = reader.bits(3) if reader.left >= 3 else 0
        if message_type == 0:
            if reader.left >= 8:
                raise ProtocolError("a batch goes on past its end")
            return
        yield _look_up("message type", message_type - 1, classes)
    raise ProtocolError(f"a batch holds more than {MAX_BATCH_MESSAGES} messages")


def _in_range(name: str, value: int, low: int, high: int) -> int:
    """Return the value, or refuse it by name."""
    if not low <= value <= high:
        raise ProtocolError(f"{name} of {value} is outside the limit of {low} to {high}")
    return value


def _look_up[T](name: str, index: int, choices: Sequence[T]) -> T:
    if index >= len(choices):
        raise ProtocolError(f"unknown {name}; is the other end a newer Sidelight?")
    return choices[index]


def _write_format(writer: BitWriter, stream_format: StreamFormat) -> None:
    writer.number(stream_format.width, 4)
    writer.number(stream_format.height, 4)
    writer.number(stream_format.rate.numerator, 4)
    writer.number(stream_format.rate.denominator, 4)
    writer.number(_PROFILES.index(stream_format.profile))
    writer.number(_KEY_CODECS.index(stream_format.key_codec))
    writer.bits(stream_format.live, 1)
    writer.number(_COLOURS.index(stream_format.colours))


def _read_format(reader: BitReader) -> StreamFormat:
    return StreamFormat(
        width=_in_range("a side", reader.number(4), 1, MAX_VIDEO_SIDE),
        height=_in_range("a side", reader.number(4), 1, MAX_VIDEO_SIDE),
        rate=Fraction(
            _in_range("a frame rate's term", reader.number(4), 1, 2**31 - 1),
            _in_range("a frame rate's term", reader.number(4), 1, 2**31 - 1),
        ),
        profile=_look_up("profile", reader.number(), _PROFILES),
        key_codec=_look_up("key codec", reader.number(), _KEY_CODECS),
        live=bool(reader.bits(1)),
        colours=_look_up("colour matrix", reader.number(), _COLOURS),
    )


def _write_gop(writer: BitWriter, gop: Gop) -> None:
    writer.bits(gop.key is not None, 1)
    if gop.key is None:
        writer.bits(gop.vectors is not None, 1)
    if gop.is_hierarchical:
        writer.number(len(gop.time_offsets_us) - 1, 2)
    for offset_us in gop.time_offsets_us:
        writer.signed(offset_us)
    for layer in gop.layers:
        _write_layer_header(writer, layer)
    _write_lighting(writer, gop.lighting)
    writer.number(len(gop.boosts))
    for blocks, qp_reduction in gop.boosts:
        _write_boosted_rect(writer, blocks, qp_reduction)
    writer.blob(gop.private_regions, 0)
    writer.blob(gop.tracks, 0)
    writer.blob(gop.modes, 4)
    if gop.key is not None:
        writer.blob(gop.preferences, 0)
        writer.blob(gop.key, 8)
    elif gop.vectors is not None:
        writer.blob(gop.vectors, 8)


def _read_gop(reader: BitReader) -> Gop:
    has_key = bool(reader.bits(1))
    is_wavelet = not has_key and bool(reader.bits(1))
    is_hierarchical = has_key or is_wavelet
    length = 1
    if is_hierarchical:
        length = _in_range("a GOP length", reader.number(2) + 1, 1, MAX_GOP_FRAMES)
    layer_count = len(hierarchy.layers(length, is_hierarchical))
    wz_frame_count = length - 1 if has_key else length
    if is_wavelet:
        layer_count += 1  # the low band's
        wz_frame_count = 0

    # The arguments are in the order of the fields on the wire.
    return Gop(
        time_offsets_us=tuple(reader.signed() for _ in range(length)),
        layers=tuple(_read_layer_header(reader) for _ in range(layer_count)),
        lighting=_read_lighting(reader, wz_frame_count),
        boosts=tuple(
            BoostedArea(*_read_boosted_rect(reader)) for _ in range(_read_boost_count(reader))
        ),
        private_regions=reader.blob(0),
        tracks=reader.blob(0),
        modes=reader.blob(4),
        preferences=reader.blob(0) if has_key else b"",
        key=reader.blob(8) if has_key else None,
        vectors=reader.blob(8) if is_wavelet else None,
    )


def _write_layer_header(writer: BitWriter, layer: LayerHeader | None) -> None:
    writer.bits(layer is not None, 1)
    if layer is None:
        return
    qps_differ = len(set(layer.qps)) > 1
    writer.bits(layer.qps[0], 6)
    writer.bits(qps_differ, 1)
    if qps_differ:
        _write_differences(writer, layer.qps)
    writer.bits(layer.depths[0], 4)
    _write_differences(writer, layer.depths)


def _read_layer_header(reader: BitReader) -> LayerHeader | None:
    if not reader.bits(1):
        return None
    first_qp = reader.bits(6)
    qps_differ = reader.bits(1)
    if qps_differ:
        qps = _read_differences(reader, "a QP", first_qp, MAX_WZ_QP)
    else:
        qps = (first_qp,) * CLASSES
    first_depth = reader.bits(4)
    return LayerHeader(qps, _read_differences(reader, "a depth", first_depth, MAX_DEPTH))


def _write_differences(writer: BitWriter, values: Sequence[int]) -> None:
    for previous, value in pairwise(values):
        writer.signed(previous - value)


def _read_differences(reader: BitReader, name: str, first: int, maximum: int) -> tuple[int, ...]:
    """Return a value for each band class, given the first."""
    values = [first]
    while len(values) < CLASSES:
        values.append(values[-1] - reader.signed())
    return tuple(_in_range(name, value, 0, maximum) for value in values)


def _write_lighting(writer: BitWriter, pairs: Sequence[tuple[Lighting, Lighting]]) -> None:
    is_relit = any(pair != _NOT_RELIT for pair in pairs)
    writer.bits(is_relit, 1)
    if not is_relit:
        return
    for pair in pairs:
        for lighting in pair:
            writer.signed(lighting.gain)
            writer.signed(lighting.offset)


def _read_lighting(reader: BitReader, frame_count: int) -> tuple[tuple[Lighting, Lighting], ...]:
    def read_one() -> Lighting:
        gain = _in_range("a gain", reader.signed(), -128, MAX_GAIN)
        offset = _in_range("an offset", reader.signed(), -MAX_OFFSET, MAX_OFFSET)
        return Lighting(gain, offset)

    is_relit = reader.bits(1)
    if not is_relit:
        return (_NOT_RELIT,) * frame_count
    return tuple((read_one(), read_one()) for _ in range(frame_count))


def _write_syndrome_request(writer: BitWriter, request: SyndromeRequest) -> None:
    writer.bits(request.gop, 6)
    writer.number(request.layer, 1)
    writer.bits(request.classes.start, 4)
    writer.bits(request.classes.stop - 1, 4)
    writer.number(request.size, 6)
    writer.bits(request.block_selection is not None, 1)
    if request.block_selection is not None:
        writer.blob(request.block_selection, 4)


def _read_syndrome_request(reader: BitReader) -> SyndromeRequest:
    gop = reader.bits(6)
    layer = reader.number(1)
    first_class = reader.bits(4)
    last_class = reader.bits(4)
    size = reader.number(6)
    block_selection = reader.blob(4) if reader.bits(1) else None
    return SyndromeRequest(gop, layer, range(first_class, last_class + 1), block_selection, size)


def _write_more_bits_request(writer: BitWriter, request: MoreBitsRequest) -> None:
    writer.bits(request.gop, 6)
    writer.number(len(request.sizes) - 1)
    for size in request.sizes:
        writer.number(size, 3)


def _read_more_bits_request(reader: BitReader) -> MoreBitsRequest:
    gop = reader.bits(6)
    codeword_count = _in_range("parts", reader.number() + 1, 1, MAX_CODEWORDS)
    return MoreBitsRequest(gop, tuple(reader.number(3) for _ in range(codeword_count)))


def _write_boost_update(writer: BitWriter, update: BoostUpdate) -> None:
    writer.number(len(update.boosts))
    for boost in update.boosts:
        _write_boosted_rect(writer, boost.region, boost.qp)
        writer.number(boost.lifetime_ms, 12)


def _read_boost_update(reader: BitReader) -> BoostUpdate:
    boosts = []
    for _ in range(_read_boost_count(reader)):
        region, qp = _read_boosted_rect(reader)
        boosts.append(RegionBoost(region, qp, lifetime_ms=reader.number(12)))
    return BoostUpdate(tuple(boosts))


def _read_boost_count(reader: BitReader) -> int:
    return _in_range("a number of boosts", reader.number(), 0, MAX_BOOSTS)


def _write_boosted_rect(writer: BitWriter, rect: Rect, qp: int) -> None:
    for value in rect:
        writer.number(value, 4)
    writer.bits(qp, 6)


def _read_boosted_rect(reader: BitReader) -> tuple[Rect, int]:
    """Return a rectangle with its QP or, within a GOP, with the amount by which its QP is lower."""
    values = [_in_range("a region's side", reader.number(4), 0, MAX_VIDEO_SIDE) for _ in range(4)]
    return Rect(*values), _in_range("a boost's QP", reader.bits(6), 1, MAX_WZ_QP)
