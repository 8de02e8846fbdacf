"""The robust profile's video: about half a second of one description at a time, as *units* of
which any may be missing. A shipment needs no other, except for the key frames that it leans on.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias, get_args

from sidelight.bitstream import BitReader, BitWriter
from sidelight.coding import MAX_GOP_FRAMES, Enhancement
from sidelight.errors import ProtocolError
from sidelight.limits import MAX_VIDEO_SIDE
from sidelight.media.frame import interval_us
from sidelight.protocol import video
from sidelight.protocol.recording import NEVER_US, SESSION_ID_BITS
from sidelight.protocol.video import Gop, StreamFormat

MAX_FEC_BLOCK_FRAMES = 128  # in a shipment
COARSE_CLASSES = range(3)
STAGE_CLASSES = (
    (range(16),),
    (COARSE_CLASSES, range(3, 16)),
    (COARSE_CLASSES, range(3, 8), range(8, 16)),
)
_UP, _DOWN = 0xF8, 0xFC  # type 7 among the video's messages. The lane is added to the first


class FrameStamp(NamedTuple):
    number: int  # of a frame, among all that this connection has been given
    time_us: int


class GopSummary(NamedTuple):
    """A group, in outline."""

    frames: tuple[FrameStamp, ...]
    slice_count: int  # of its key; with none, the last key is repeated
    is_idr: bool  # its key leans on no other


class FecManifest(NamedTuple):
    """How many of each a shipment was sent with, so that the server can tell what is lost."""

    frames: int = 0  # of both descriptions
    gop_payloads: int = 0
    tracks: int = 0


_NOT_SAID = FecManifest()


@dataclass(frozen=True, slots=True)
class FecBlockHeader:
    """Without this, nothing else in the shipment can be placed. So it is in there several times."""

    session_id: int
    format: StreamFormat  # of this description alone
    descriptions: int
    last_frame: FrameStamp  # the last frame so far, of whichever description
    keys_before: int = 0  # that this description has coded
    gops: tuple[GopSummary, ...] = ()  # none: the stream has ended
    parameter_sets: bytes = b""  # the key codec's, if any key is fresh
    has_feedback: bool = False  # the camera hears the server, and can send again what is not kept
    enhancement: Enhancement | None = None
    enhanced_size: tuple[int, int] = (
        0,
        0,
    )  # with an enhancement, the width and height that it comes to
    manifest: FecManifest = _NOT_SAID  # only if it is answered


@dataclass(frozen=True, slots=True)
class KeySliceUnit:
    gop: int
    macroblocks: range  # in raster order. A key that is not H.264 is one slice
    data: bytes


@dataclass(frozen=True, slots=True)
class GopHeadersUnit:
    """Each group's message with no key, lateness or bundle. The mode coder starts afresh."""

    gops: tuple[Gop, ...]


@dataclass(frozen=True, slots=True)
class PrivateRegionsUnit:
    until_us: int
    data: bytes  # a bundle of private regions


@dataclass(frozen=True, slots=True)
class CoarseBandsUnit:
    """Which of a layer's blocks are coded by themselves, and their COARSE classes. Its stages
    cover the other blocks.
    """

    gop: int
    layer: int
    stages: int  # 1 to 3
    block_selection: bytes
    data: bytes


@dataclass(frozen=True, slots=True)
class FineBandsUnit:
    """The other classes of the blocks that are coded by themselves."""

    gop: int
    layer: int
    data: bytes


@dataclass(frozen=True, slots=True)
class ParityUnit:
    """Every part's checksum, then as many bytes of each one's syndrome."""

    gop: int
    layer: int
    stage: int
    data: bytes


@dataclass(frozen=True, slots=True)
class BlendWeightsUnit:
    """For the shipment's frames, but for `until`: a weight for each 16x16 samples."""

    data: bytes


@dataclass(frozen=True, slots=True)
class EnhancementUnit:
    """The enhancement's layer: a Group without a key, whose modes are for all the frames."""

    gop: Gop


@dataclass(frozen=True, slots=True)
class TrackUnit:
    data: bytes  # one depth map or mask


FecUnit: TypeAlias = (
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
_KINDS: tuple[type[FecUnit], ...] = get_args(FecUnit)
_ENHANCEMENTS = (None, Enhancement.QUALITY, Enhancement.SPATIAL)


@dataclass(frozen=True, slots=True)
class ReceiverReport:
    """From the server, where there is a way back. The counts are totals."""

    frames_done: int  # frames that are put out, or given up
    has_ended: bool
    verified_codewords: int  # codewords
    failed_codewords: int
    damaged_until: tuple[
        int, int
    ]  # for each description, 1 + the last frame that had a damaged key


def write(lane: int, units: Sequence[bytes]) -> bytes:
    return bytes([_UP + lane]) + join_units(units)


def read(payload: bytes) -> tuple[int, list[bytes]]:
    return payload[0] - _UP, list(split_units(payload[1:]))


def lane_of(payload: bytes) -> int | None:
    """None if it is not a shipment."""
    return payload[0] - _UP if payload and _UP <= payload[0] < _DOWN - 1 else None


def is_advice(payload: bytes) -> bool:
    return payload[:1] == bytes([_DOWN])


def write_report(advice: ReceiverReport) -> bytes:
    out = BitWriter()
    out.bits(_DOWN, 8)
    for value in (
        advice.frames_done,
        advice.has_ended,
        advice.verified_codewords,
        advice.failed_codewords,
        *advice.damaged_until,
    ):
        out.number(value, 2)
    return out.finish()


def read_report(payload: bytes) -> ReceiverReport:
    reader = BitReader(payload[1:])
    done, has_ended, verified, failed, *broken = (reader.number(2) for _ in range(6))
    return ReceiverReport(done, bool(has_ended), verified, failed, (broken[0], broken[1]))


def write_unit(unit: FecUnit) -> bytes:
    """Fields, then from a byte boundary the data."""
    out = BitWriter()
    out.bits(_KINDS.index(type(unit)), 4)
    match unit:
        case FecBlockHeader():
            _write_outline(out, unit)
            return out.finish() + video.write_uplink_batch([unit.format])
        case GopHeadersUnit(groups):
            return out.finish() + video.write_uplink_batch(groups)
        case EnhancementUnit(group):
            return out.finish() + video.write_uplink_batch([group])
        case KeySliceUnit(group, macroblocks):
            out.number(group)
            out.number(macroblocks.start, 6)
            out.number(len(macroblocks), 6)
        case PrivateRegionsUnit(until_us):
            out.number(until_us, 24)
        case CoarseBandsUnit(group, layer, stages, choice):
            for value in (group, layer, stages - 1):
                out.number(value)
            out.blob(choice, 3)
        case FineBandsUnit(group, layer):
            out.number(group)
            out.number(layer)
        case ParityUnit(group, layer, stage):
            for value in (group, layer, stage):
                out.number(value)
    return out.finish() + unit.data


def read_unit(data: bytes) -> FecUnit:
    reader = BitReader(data)
    if (number := reader.bits(4)) >= len(_KINDS):
        raise ProtocolError("unknown unit in a shipment; is the other end a newer Sidelight?")
    if (kind := _KINDS[number]) is FecBlockHeader:
        return _read_outline(reader)
    if kind is GopHeadersUnit:
        return GopHeadersUnit(_groups(reader.rest()))
    if kind is EnhancementUnit:
        if len(groups := _groups(reader.rest())) != 1 or groups[0].is_hierarchical:
            raise ProtocolError("an enhancement is not one group without a key")
        return EnhancementUnit(groups[0])
    if kind is KeySliceUnit:
        group, first = reader.number(), reader.number(6)
        return KeySliceUnit(group, range(first, first + reader.number(6)), reader.rest())
    if kind is PrivateRegionsUnit:
        return PrivateRegionsUnit(reader.number(24), reader.rest())
    if kind is BlendWeightsUnit:
        return BlendWeightsUnit(reader.rest())
    if kind is TrackUnit:
        return TrackUnit(reader.rest())
    if kind is FineBandsUnit:
        return FineBandsUnit(reader.number(), reader.number(), reader.rest())
    group, layer, stage = reader.number(), reader.number(), reader.number()
    if stage >= len(STAGE_CLASSES):
        raise ProtocolError(f"a layer has more than {len(STAGE_CLASSES)} stages")
    if kind is ParityUnit:
        return ParityUnit(group, layer, stage, reader.rest())
    return CoarseBandsUnit(group, layer, stage + 1, reader.blob(3), reader.rest())


def _groups(data: bytes) -> tuple[Gop, ...]:
    messages = tuple(video.read_uplink_batch(data))
    if len(groups := tuple(own for own in messages if isinstance(own, Gop))) < len(messages):
        raise ProtocolError("a shipment's guide holds more than groups")
    return groups


def _write_outline(out: BitWriter, outline: FecBlockHeader) -> None:
    out.bits(outline.session_id, SESSION_ID_BITS)
    out.bits(outline.descriptions - 1, 1)
    out.bits(outline.has_feedback, 1)
    for count in outline.manifest if outline.has_feedback else ():
        out.number(count)
    out.number(_ENHANCEMENTS.index(outline.enhancement))
    for side in outline.enhanced_size if outline.enhancement else ():
        out.number(side, 8)
    out.number(outline.last_frame.number, 8)
    out.number(outline.last_frame.time_us, 24)
    out.number(outline.keys_before, 4)
    out.blob(outline.parameter_sets, 0)
    out.number(len(outline.gops), 1)
    later, step_us = outline.last_frame, interval_us(outline.format.rate * outline.descriptions)
    out.number(step_us, 16)
    for frames, slices, is_fresh in reversed(outline.gops):
        out.number(len(frames) - 1, 2)
        out.number(slices, 2)
        out.bits(is_fresh, 1)
        for frame in reversed(frames):
            apart = later.number - frame.number
            out.signed(apart - outline.descriptions)
            out.signed(later.time_us - frame.time_us - apart * step_us)
            later = frame


def _read_outline(reader: BitReader) -> FecBlockHeader:
    run, descriptions, is_answered = (
        reader.bits(SESSION_ID_BITS),
        reader.bits(1) + 1,
        reader.bits(1),
    )
    manifest = FecManifest(*(reader.number() for _ in range(3 * is_answered)))
    if (kind := reader.number()) >= len(_ENHANCEMENTS):
        raise ProtocolError("unknown enhancement; is the other end a newer Sidelight?")
    size = (reader.number(8), reader.number(8)) if kind else (0, 0)
    later = until = FrameStamp(reader.number(8), reader.number(24))
    keys_before, parameters, count = reader.number(4), reader.blob(0), reader.number(1)
    groups, step_us, total = list[GopSummary](), reader.number(16), 0
    for _ in range(count):
        length, slices, is_fresh = reader.number(2) + 1, reader.number(2), bool(reader.bits(1))
        if length > MAX_GOP_FRAMES or total + length > MAX_FEC_BLOCK_FRAMES:
            raise ProtocolError(
                f"a shipment is over {MAX_FEC_BLOCK_FRAMES} frames, or a group {MAX_GOP_FRAMES}"
            )
        frames = []
        for _ in range(length):
            apart = reader.signed() + descriptions
            frame = FrameStamp(
                later.number - apart, later.time_us - reader.signed() - apart * step_us
            )
            is_earlier = frame.number < later.number and frame.time_us < later.time_us
            if min(frame) < 0 or not (is_earlier or (not total and frame == until)):
                raise ProtocolError("the frames' times do not move forward")
            frames.append(later := frame)
            total += 1
        groups.append(GopSummary(tuple(reversed(frames)), slices, is_fresh))
    format = next(video.read_uplink_batch(reader.rest()), None)
    is_sized = not kind or 0 < min(size) <= max(size) <= MAX_VIDEO_SIDE
    if not isinstance(format, StreamFormat) or not is_sized or until.time_us >= NEVER_US:
        raise ProtocolError("a shipment's outline is malformed")
    known = run, format, descriptions, until, keys_before, tuple(reversed(groups)), parameters
    return FecBlockHeader(*known, bool(is_answered), _ENHANCEMENTS[kind], size, manifest)


_LONGEST_LENGTH = 4  # bytes


def join_units(units: Sequence[bytes]) -> bytes:
    """None may be empty."""
    return b"".join(_length(len(unit)) + unit for unit in units)


def split_units(data: bytes) -> Iterator[bytes]:
    """Undoes `joined`, up to a zero or to a unit that is cut short."""
    at = 0
    while at < len(data) and data[at]:
        size = 0
        for count, byte in enumerate(data[at : at + _LONGEST_LENGTH], 1):
            size |= (byte & 127) << 7 * (count - 1)
            if byte < 128:
                break
        at += count + size
        if byte >= 128 or not size or at > len(data):
            return
        yield data[at - size : at]


def _length(size: int) -> bytes:
    """In sevens of bits, the lowest first."""
    return bytes([size]) if size < 128 else bytes([size & 127 | 128]) + _length(size >> 7)


STILLS_SUBSTREAM = 2
