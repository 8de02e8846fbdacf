"""The robust profile's messages: FEC blocks, the units inside them, and receiver reports.

A FEC block holds about half a second of one description of the video, as a list of *units*. Any
unit may be lost, so each can be parsed by itself. A block needs no other block, except for the key
frames that it references. `transport.erasure` protects a block against loss on its way, and
docs/datagrams.md is the specification.

In a unit, `gop` is an index into the GOPs that the block's header lists.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self, get_args

from sidelight.bitstream import BitReader, BitWriter
from sidelight.coding import MAX_GOP_FRAMES, Enhancement
from sidelight.errors import ProtocolError
from sidelight.limits import MAX_VIDEO_SIDE
from sidelight.media.frame import interval_us
from sidelight.protocol.recording import NEVER_US, SESSION_ID_BITS
from sidelight.protocol.video import Gop, StreamFormat, read_uplink_batch, write_uplink_batch

STILLS_SUBSTREAM = 2  # Substreams 0 and 1 carry the video's descriptions.
MAX_FEC_BLOCK_FRAMES = 128
COARSE_CLASSES = range(3)
# The band classes of each stage, for a layer that has one, two or three stages.
STAGE_CLASSES = (
    (range(16),),
    (COARSE_CLASSES, range(3, 16)),
    (COARSE_CLASSES, range(3, 8), range(8, 16)),
)
_MAX_LENGTH_BYTES = 4  # in the varint before a unit
_ENHANCEMENTS = None, Enhancement.QUALITY, Enhancement.SPATIAL  # as numbered on the wire


@dataclass(frozen=True, slots=True)
class FecBlock:
    """A FEC block as one message: all its units, or those that survived a lossy link."""

    substream: int
    data: bytes  # as `join_units` makes it

    @classmethod
    def from_units(cls, substream: int, units: Sequence[bytes]) -> Self:
        return cls(substream, join_units(units))

    @property
    def units(self) -> list[bytes]:
        """The units, still encoded. `read_unit` parses those of the video."""
        return list(split_units(self.data))


@dataclass(frozen=True, slots=True)
class ReceiverReport:
    """The server's feedback, on a link that has a return path. Its counts are totals.

    Its encoding here leaves out the first byte: see `parser`.
    """

    frames_done: int  # frames that have been output, or given up
    has_ended: bool
    verified_codewords: int
    failed_codewords: int
    # For each description, one more than the number of the last frame that had a damaged key.
    damaged_until: tuple[int, int]

    def to_bytes(self) -> bytes:
        writer = BitWriter()
        writer.number(self.frames_done, 2)
        writer.number(self.has_ended, 2)
        writer.number(self.verified_codewords, 2)
        writer.number(self.failed_codewords, 2)
        for frame_number in self.damaged_until:
            writer.number(frame_number, 2)
        return writer.finish()

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        reader = BitReader(data)
        return cls(
            frames_done=reader.number(2),
            has_ended=bool(reader.number(2)),
            verified_codewords=reader.number(2),
            failed_codewords=reader.number(2),
            damaged_until=(reader.number(2), reader.number(2)),
        )


class FrameStamp(NamedTuple):
    """A frame's number and its capture time."""

    number: int  # among all the frames that this connection has been given
    time_us: int


class GopSummary(NamedTuple):
    """What a FEC block's header says about one GOP."""

    frames: tuple[FrameStamp, ...]
    slice_count: int  # of its key frame. With none, the last key frame is repeated.
    is_idr: bool  # Its key frame references no other.


class FecManifest(NamedTuple):
    """How much a FEC block held when it was sent, so that the server can tell what was lost."""

    frames: int = 0  # of both descriptions
    gop_payloads: int = 0  # PrivateRegionsUnits
    tracks: int = 0  # TrackUnits


_NO_MANIFEST = FecManifest()


@dataclass(frozen=True, slots=True)
class FecBlockHeader:
    """The unit without which no other can be placed. So a block holds several copies of it."""

    session_id: int
    format: StreamFormat  # of this description alone
    descriptions: int
    last_frame: FrameStamp  # the last so far, of either description
    keys_before: int = 0  # how many key frames this description has coded before this block
    gops: tuple[GopSummary, ...] = ()  # A header without GOPs ends the stream.
    parameter_sets: bytes = b""  # the key codec's, if any key frame here is an IDR frame
    has_feedback: bool = False  # The camera gets storage acks, and can resend what is not stored.
    enhancement: Enhancement | None = None
    enhanced_size: tuple[int, int] = (0, 0)  # the width and height with the enhancement, if any
    manifest: FecManifest = _NO_MANIFEST  # It is sent only with `has_feedback`.


@dataclass(frozen=True, slots=True)
class KeySliceUnit:
    """One slice of a key frame. A key frame that is not H.264 is a single slice."""

    gop: int
    macroblocks: range  # in raster order
    data: bytes


@dataclass(frozen=True, slots=True)
class GopHeadersUnit:
    """Each GOP's message, without its key frame, time offsets or private regions.

    The mode coder is reset before the first.
    """

    gops: tuple[Gop, ...]


@dataclass(frozen=True, slots=True)
class PrivateRegionsUnit:
    """The sealed private regions of the GOP that ends at this time."""

    until_us: int
    data: bytes


@dataclass(frozen=True, slots=True)
class CoarseBandsUnit:
    """Says which of a layer's blocks are entropy-coded, and holds their COARSE_CLASSES.

    The layer's stages cover its other blocks, with syndromes.
    """

    gop: int
    layer: int
    stages: int  # 1 to 3
    block_selection: bytes
    data: bytes


@dataclass(frozen=True, slots=True)
class FineBandsUnit:
    """The remaining band classes of a layer's entropy-coded blocks."""

    gop: int
    layer: int
    data: bytes


@dataclass(frozen=True, slots=True)
class ParityUnit:
    """One stage: every codeword's checksum, then equally many bytes of each one's syndrome."""

    gop: int
    layer: int
    stage: int
    data: bytes


@dataclass(frozen=True, slots=True)
class BlendWeightsUnit:
    """A weight for each 16x16 samples, in each of the block's frames except `last_frame`."""

    data: bytes


@dataclass(frozen=True, slots=True)
class EnhancementUnit:
    """The enhancement layer, as a GOP without a key frame whose modes cover all the frames."""

    gop: Gop


@dataclass(frozen=True, slots=True)
class TrackUnit:
    """One depth map or mask."""

    data: bytes


# In the order of their numbers on the wire.
type FecUnit = (
    FecBlockHeader
    | KeySliceUnit
    | GopHeadersUnit
    | PrivateRegionsUnit
    | CoarseBandsUnit
    | FineBandsUnit
    | ParityUnit
    | BlendWeightsUnit
    | EnhancementUnit
    | TrackUnit
)
_UNIT_CLASSES: tuple[type[FecUnit], ...] = get_args(FecUnit.__value__)


def join_units(units: Sequence[bytes]) -> bytes:
    """Concatenate the units, each after its length. No unit may be empty."""
    return b"".join(_varint(len(unit)) + unit for unit in units)


def split_units(data: bytes) -> Iterator[bytes]:
    """Undo `join_units`. Stop at a zero, which is padding, or at a unit that is cut short."""
    offset = 0
    while offset < len(data):
        size = 0
        for index, byte in enumerate(data[offset : offset + _MAX_LENGTH_BYTES]):
            size |= (byte & 0x7F) << 7 * index
            if byte < 0x80:
                break
        else:
            return  # The length itself is cut short, or too long.
        start = offset + index + 1
        offset = start + size
        if size == 0 or offset > len(data):
            return
        yield data[start:offset]


def _varint(value: int) -> bytes:
    """Encode seven bits to a byte, lowest first. The top bit says that more bytes follow."""
    if value < 0x80:
        return bytes([value])
    return bytes([value & 0x7F | 0x80]) + _varint(value >> 7)


def write_unit(unit: FecUnit) -> bytes:
    """Encode a unit: its kind and its fields, and then from a byte boundary its data."""
    writer = BitWriter()
    writer.bits(_UNIT_CLASSES.index(type(unit)), 4)
    match unit:
        case FecBlockHeader():
            _write_header(writer, unit)
            return writer.finish() + write_uplink_batch([unit.format])
        case GopHeadersUnit():
            return writer.finish() + write_uplink_batch(unit.gops)
        case EnhancementUnit():
            return writer.finish() + write_uplink_batch([unit.gop])
        case KeySliceUnit():
            writer.number(unit.gop)
            writer.number(unit.macroblocks.start, 6)
            writer.number(len(unit.macroblocks), 6)
        case PrivateRegionsUnit():
            writer.number(unit.until_us, 24)
        case CoarseBandsUnit():
            writer.number(unit.gop)
            writer.number(unit.layer)
            writer.number(unit.stages - 1)
            writer.blob(unit.block_selection, 3)
        case FineBandsUnit():
            writer.number(unit.gop)
            writer.number(unit.layer)
        case ParityUnit():
            writer.number(unit.gop)
            writer.number(unit.layer)
            writer.number(unit.stage)
    return writer.finish() + unit.data


def read_unit(data: bytes) -> FecUnit:
    """Parse one unit of a video substream. Raise ProtocolError if it is malformed."""
    reader = BitReader(data)
    number = reader.bits(4)
    if number >= len(_UNIT_CLASSES):
        raise ProtocolError("unknown unit in a FEC block; is the other end a newer Sidelight?")
    kind = _UNIT_CLASSES[number]
    if kind is FecBlockHeader:
        return _read_header(reader)
    if kind is GopHeadersUnit:
        return GopHeadersUnit(_read_gops(reader.rest()))
    if kind is EnhancementUnit:
        gops = _read_gops(reader.rest())
        if len(gops) != 1 or gops[0].is_hierarchical:
            raise ProtocolError("an enhancement is not one GOP without a key frame")
        return EnhancementUnit(gops[0])
    if kind is KeySliceUnit:
        gop = reader.number()
        first = reader.number(6)
        count = reader.number(6)
        return KeySliceUnit(gop, range(first, first + count), reader.rest())
    if kind is PrivateRegionsUnit:
        return PrivateRegionsUnit(until_us=reader.number(24), data=reader.rest())
    if kind is BlendWeightsUnit:
        return BlendWeightsUnit(reader.rest())
    if kind is TrackUnit:
        return TrackUnit(reader.rest())

    # The remaining kinds each belong to one layer.
    gop = reader.number()
    layer = reader.number()
    if kind is FineBandsUnit:
        return FineBandsUnit(gop, layer, reader.rest())
    stage = reader.number()
    if stage >= len(STAGE_CLASSES):
        raise ProtocolError(f"a layer has more than {len(STAGE_CLASSES)} stages")
    if kind is ParityUnit:
        return ParityUnit(gop, layer, stage, reader.rest())
    return CoarseBandsUnit(
        gop, layer, stages=stage + 1, block_selection=reader.blob(3), data=reader.rest()
    )


def _read_gops(data: bytes) -> tuple[Gop, ...]:
    messages = tuple(read_uplink_batch(data))
    gops = tuple(message for message in messages if isinstance(message, Gop))
    if len(gops) < len(messages):
        raise ProtocolError("a FEC block's GOP headers hold other messages")
    return gops


def _write_header(writer: BitWriter, header: FecBlockHeader) -> None:
    writer.bits(header.session_id, SESSION_ID_BITS)
    writer.bits(header.descriptions - 1, 1)
    writer.bits(header.has_feedback, 1)
    if header.has_feedback:
        for count in header.manifest:
            writer.number(count)
    writer.number(_ENHANCEMENTS.index(header.enhancement))
    if header.enhancement:
        for side in header.enhanced_size:
            writer.number(side, 8)
    writer.number(header.last_frame.number, 8)
    writer.number(header.last_frame.time_us, 24)
    writer.number(header.keys_before, 4)
    writer.blob(header.parameter_sets, 0)
    _write_gop_summaries(writer, header)


def _read_header(reader: BitReader) -> FecBlockHeader:
    session_id = reader.bits(SESSION_ID_BITS)
    descriptions = reader.bits(1) + 1
    has_feedback = bool(reader.bits(1))
    manifest = _NO_MANIFEST
    if has_feedback:
        manifest = FecManifest(reader.number(), reader.number(), reader.number())
    enhancement_number = reader.number()
    if enhancement_number >= len(_ENHANCEMENTS):
        raise ProtocolError("unknown enhancement; is the other end a newer Sidelight?")
    enhancement = _ENHANCEMENTS[enhancement_number]
    enhanced_size = (reader.number(8), reader.number(8)) if enhancement else (0, 0)
    last_frame = FrameStamp(number=reader.number(8), time_us=reader.number(24))
    keys_before = reader.number(4)
    parameter_sets = reader.blob(0)
    gops = _read_gop_summaries(reader, last_frame, descriptions)
    stream_format = next(read_uplink_batch(reader.rest()), None)

    is_size_valid = not enhancement or all(0 < side <= MAX_VIDEO_SIDE for side in enhanced_size)
    is_time_valid = last_frame.time_us < NEVER_US
    if not (isinstance(stream_format, StreamFormat) and is_size_valid and is_time_valid):
        raise ProtocolError("a FEC block's header is malformed")
    return FecBlockHeader(
        session_id=session_id,
        format=stream_format,
        descriptions=descriptions,
        last_frame=last_frame,
        keys_before=keys_before,
        gops=gops,
        parameter_sets=parameter_sets,
        has_feedback=has_feedback,
        enhancement=enhancement,
        enhanced_size=enhanced_size,
        manifest=manifest,
    )


def _write_gop_summaries(writer: BitWriter, header: FecBlockHeader) -> None:
    """Write the frames last first, each as its deviation from a steady rate."""
    step_us = interval_us(header.format.rate * header.descriptions)
    writer.number(len(header.gops), 1)
    writer.number(step_us, 16)
    later = header.last_frame
    for gop in reversed(header.gops):
        writer.number(len(gop.frames) - 1, 2)
        writer.number(gop.slice_count, 2)
        writer.bits(gop.is_idr, 1)
        for frame in reversed(gop.frames):
            distance = later.number - frame.number
            writer.signed(distance - header.descriptions)
            writer.signed(later.time_us - frame.time_us - distance * step_us)
            later = frame


def _read_gop_summaries(
    reader: BitReader, last_frame: FrameStamp, descriptions: int
) -> tuple[GopSummary, ...]:
    gop_count = reader.number(1)
    step_us = reader.number(16)
    gops = []
    frames_read = 0
    later = last_frame
    for _ in range(gop_count):
        length = reader.number(2) + 1
        slice_count = reader.number(2)
        is_idr = bool(reader.bits(1))
        if length > MAX_GOP_FRAMES or frames_read + length > MAX_FEC_BLOCK_FRAMES:
            raise ProtocolError(
                f"a FEC block is over {MAX_FEC_BLOCK_FRAMES} frames, or a GOP {MAX_GOP_FRAMES}"
            )
        frames = []
        for _ in range(length):
            distance = reader.signed() + descriptions
            time_us = later.time_us - reader.signed() - distance * step_us
            frame = FrameStamp(later.number - distance, time_us)
            is_earlier = frame.number < later.number and frame.time_us < later.time_us
            is_last_frame = frames_read == 0 and frame == last_frame
            if frame.number < 0 or frame.time_us < 0 or not (is_earlier or is_last_frame):
                raise ProtocolError("the frames' times do not move forward")
            frames.append(frame)
            frames_read += 1
            later = frame
        gops.append(GopSummary(tuple(reversed(frames)), slice_count, is_idr))
    return tuple(reversed(gops))
