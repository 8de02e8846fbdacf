"""Reads all that can be trusted of a spool segment, whatever has happened to it.

Damage meets three defences, in this order:

1. `parity` rebuilds lost blocks. A segment that release 0.1.0 wrote has no parity.
2. A record whose checksum still fails is corrected, if only one byte or its length is wrong. If its
   bit planes are damaged and its key frame is not, the key frame is kept. Otherwise the record is
   lost, and reading goes on at the next one.
3. Frames that refer to a lost one are left out too. An H.264 key frame is predicted from the key
   frames before it, and a WZ frame copies blocks from its references. If one of those were missing,
   the server would decode a wrong picture and report no error.

A lost segment header comes from its copy in the parity file. Failing that, `rebuild_header` makes
one from an adjacent segment, or from what is left of it.
"""

import io
import logging
import re
import secrets
import zlib
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from sidelight.bitstream import BitReader
from sidelight.coding import MAX_GOP_FRAMES, KeyCodec
from sidelight.errors import ProtocolError
from sidelight.key_frames.nal_units import split_slices
from sidelight.protocol.recording import SESSION_ID_BITS
from sidelight.protocol.video import StreamFormat
from sidelight_client.encoder.profiles import has_independent_gops
from sidelight_client.spool import parity, segment
from sidelight_client.spool.parity import RepairedFile
from sidelight_client.spool.segment import (
    RECORD_PREFIX,
    NewerSpoolSegmentError,
    SpoolEntry,
    SpoolSegmentError,
    SpoolSegmentHeader,
)

log = logging.getLogger(__name__)

# A sector that is lost reads as all zeros or all ones. Coded video has no such runs.
_ERASED = re.compile(rb"\x00{256}|\xff{256}")
_SEARCH_BYTES = 16 * parity.BLOCK_BYTES  # that are searched for a record at a time
_LENGTH_BYTES = 4  # at the start of a record. Its checksum follows
_MAX_HEADER_BYTES = 128
_MIN_KEY_RECORD_BYTES = 30  # with one H.264 slice in which every macroblock is skipped
_HIGH_PROFILE = 100  # H.264's profile_idc, from which on a parameter set names its chroma format
_MAX_GAP_FRAMES = 3  # a segment that begins within this many frames of another's end continues it
_CREDIBLE_WITHIN_S = 3600.0  # of the file's own time, for the time in a damaged header


class AdjacentSegment(NamedTuple):
    """The segment that was written just before or just after another."""

    header: SpoolSegmentHeader
    until_us: int  # the time of its last frame


class WantedSpan(NamedTuple):
    """The times of the first and the last frame of a segment that the server wants."""

    from_us: int
    until_us: int


class RecoveringReader:
    """One reading of a segment. Pass its `header` if that is known from elsewhere."""

    def __init__(self, path: Path, header: SpoolSegmentHeader | None = None) -> None:
        self._file = RepairedFile(path)
        self._was_corrected = False
        # These two count only the frames that the server wants.
        self._frames_yielded = 0
        self._frames_missed = 0
        try:
            self.header = self._read_header(header)
        except BaseException:
            self.close()
            raise

    @property
    def was_repaired(self) -> bool:
        return self._was_corrected or self._file.was_repaired

    @property
    def lost_frames(self) -> int:
        """The wanted frames that `entries` did not yield, once it has run to its end.

        The parity file has the exact count. Without it, lost records are judged by their times.
        """
        stripe = self._file.last_header
        if stripe is None:
            return self._frames_missed
        counted = max(stripe.frames - self._frames_yielded, 0)
        return counted if stripe.end == self._file.size else max(counted, self._frames_missed)

    def entries(self, undecodable_us: Sequence[int] = ()) -> Iterator[SpoolEntry]:
        """Yield the entries that decode to the pictures they always did, some as key frames only.

        `undecodable_us` has the time of a GOP once if the server could not decode it, and twice
        if it could not decode the GOP's key frame alone either.
        """
        if self.header is None:
            self._frames_missed = self._count_frames_without_header()
            return
        references = ReferenceLossTracker(self.header.format)
        for found, max_lost_records in self._readable_entries(self.header):
            if max_lost_records:
                references.record_loss(max_keys=max_lost_records)
            failures = undecodable_us.count(found.gop.time_us)
            if decodable := _decodable_part(found, failures):
                usable = references.usable_part(decodable)
            else:
                usable = None
                references.record_loss(max_keys=1 if found.gop.message.key else 0)
            usable_frames = usable.wanted_frames if usable else 0
            self._frames_yielded += usable_frames
            self._frames_missed += found.wanted_frames - usable_frames
            if usable:
                yield usable

    def damaged_header(self) -> bytes:
        """Return the bytes before the first entry that can be found."""
        return self._read(0, min(self._find_record(1), _MAX_HEADER_BYTES))

    def wanted_span(self, format: StreamFormat) -> WantedSpan | None:
        """Return the times of the wanted frames, supposing that the segment has this format."""
        self._file.seek(self._find_record(1))
        spans = [
            WantedSpan(entry.gop.first_us, entry.gop.time_us)
            for _, entry in self._walk(format)
            if entry and entry.is_wanted
        ]
        return WantedSpan(spans[0].from_us, spans[-1].until_us) if spans else None

    def close(self) -> None:
        self._file.close()

    # The header

    def _read_header(self, known: SpoolSegmentHeader | None) -> SpoolSegmentHeader | None:
        """Return the segment's header, and leave the file at the first entry."""
        stripe = self._file.last_header
        copy = _intact_header_in(stripe.header_record) if stripe else None
        stored = _intact_header_in(self._file.read_stored(_MAX_HEADER_BYTES))
        if stored and stored != copy:
            # Release 0.1.0 knows no parity files, so it leaves them behind when it reuses a name.
            self._file.ignore_parity()
        header = stored or known or copy or self._corrected_header()
        if header:
            self._was_corrected = stored is None
            self._file.seek(len(segment.header_record(header)))
        return header

    def _corrected_header(self) -> SpoolSegmentHeader | None:
        for payload in self._corrections(0, self._find_record(1)):
            if header := _intact_header_in(segment.record(payload)):
                return header
        return None

    # Going through the records

    def _readable_entries(self, header: SpoolSegmentHeader) -> Iterator[tuple[SpoolEntry, int]]:
        """Yield each entry that can be read, and how many records at most were lost before it."""
        interval_us = header.format.interval_us
        last_us = -1
        loss_start: int | None = None  # the offset of the first record that was lost since then
        for start, entry in self._walk(header.format):
            if entry is None or entry.gop.first_us <= last_us:
                if loss_start is None:
                    loss_start = start
                continue
            max_lost_records = 0
            if loss_start is not None:
                gap_us = entry.gop.first_us - max(last_us + interval_us, header.from_us)
                self._frames_missed += max(round(gap_us / interval_us), 0)
                max_lost_records = self._max_records_between(loss_start, start)
            yield entry, max_lost_records
            last_us = entry.gop.time_us
            loss_start = None
        if loss_start is not None:
            since_us = max(last_us, header.from_us - interval_us)
            self._frames_missed += self._frames_in_tail(loss_start, since_us, interval_us)

    def _walk(self, format: StreamFormat) -> Iterator[tuple[int, SpoolEntry | None]]:
        """Yield each record's offset and its entry, or None for one that is past repair."""
        start = self._file.tell()
        while start < self._file.size:
            self._file.seek(start)
            with suppress(SpoolSegmentError):
                for entry in segment.read_entries(self._file, format):
                    yield start, entry
                    start = self._file.tell()
                return
            recovered, end = self._recover(start, format)
            yield start, recovered
            start = end

    # Repairing one record

    def _recover(self, start: int, format: StreamFormat) -> tuple[SpoolEntry | None, int]:
        """Return what is intact of the damaged record at this offset, and where it ends."""
        next_start = self._find_record(start + 1)
        candidates = chain(
            self._corrections(start, next_start), self._two_bit_corrections(start, format)
        )
        for payload in candidates:
            with suppress(SpoolSegmentError):
                entry = segment.parse_entry(payload, format)
                self._was_corrected = True
                return entry, start + RECORD_PREFIX.size + len(payload)
        # The search passes over records whose headers are lost. They must not go unnoticed, so
        # the key frame is kept only if the record's own length leads to where reading goes on.
        stated_end = self._stated_end(start)
        if stated_end <= next_start:
            key_entry = self._intact_key_frame(start, stated_end, format)
            if key_entry:
                return key_entry, stated_end
        return None, next_start

    def _corrections(self, start: int, next_start: int) -> Iterator[bytes]:
        """Yield payloads that fit a record's checksum, with its length or one byte put right."""
        checksum = self._stated_checksum(start)
        for end in dict.fromkeys([self._stated_end(start), next_start]):
            is_length_possible = RECORD_PREFIX.size < end - start <= segment.MAX_RECORD_BYTES
            if is_length_possible and end <= self._file.size:
                payload = self._payload(start, end)
                if not _ERASED.search(payload):
                    yield from parity.single_byte_corrections(payload, checksum)

    def _two_bit_corrections(self, start: int, format: StreamFormat) -> Iterator[bytes]:
        """Yield payloads with two bits flipped, if the bit planes' checksums can judge them."""
        end = self._stated_end(start)
        if end > min(self._file.size, start + segment.MAX_RECORD_BYTES):
            return
        checksum = self._stated_checksum(start)
        payload = self._payload(start, end)
        with suppress(SpoolSegmentError):
            if not _ERASED.search(payload) and segment.has_bad_planes(payload, format):
                yield from parity.two_bit_candidates(payload, checksum)

    def _intact_key_frame(self, start: int, end: int, format: StreamFormat) -> SpoolEntry | None:
        """Return the key frame of a damaged record, if the damage is known to lie behind it."""
        payload = self._payload(start, end)
        try:
            entry, message_end = segment.parse_message(payload, format)
        except SpoolSegmentError:
            return None
        # The message has no checksum of its own. Either its blocks have, or damage that begins
        # after it explains why the record's checksum fails.
        if erased := _ERASED.search(payload):
            is_explained = erased.start() >= message_end
        else:
            is_explained = segment.has_bad_planes(payload, format)
        is_verified = self._file.is_verified(start, start + RECORD_PREFIX.size + message_end)
        if not (is_explained or is_verified):
            return None
        # A wavelet GOP has no key frame: its low band is among the bit planes.
        if entry.gop.message.key is None:
            return None
        key_entry = entry.key_frame_only()
        if key_entry:
            self._frames_missed += entry.wanted_frames - key_entry.wanted_frames
        return key_entry

    # Finding records

    def _find_record(self, start: int) -> int:
        """Return the first offset from `start` on where an entry seems to begin, or the end."""
        for offset in range(start, self._file.size, _SEARCH_BYTES):
            window = self._read(offset, offset + _SEARCH_BYTES + segment.ENTRY_SIGNATURE_BYTES)
            for found in segment.entry_signatures(window):
                if self._is_record(offset + found):
                    return offset + found
        return self._file.size

    def _is_record(self, start: int) -> bool:
        """Say whether a signature's length leads to the next record, or its checksum holds."""
        end = self._stated_end(start)
        if end >= self._file.size:
            return end == self._file.size
        if self._has_signature(end):
            return True
        return zlib.crc32(self._payload(start, end)) == self._stated_checksum(start)

    def _has_signature(self, start: int) -> bool:
        return 0 in segment.entry_signatures(self._signature(start))

    # Estimating what is lost

    def _max_records_between(self, start: int, end: int) -> int:
        """Return how many records may have lain between these offsets, which is at least 1."""
        position = self._file.tell()
        is_one_record = self._stated_end(start) == end
        self._file.seek(position)
        return 1 if is_one_record else max((end - start) // _MIN_KEY_RECORD_BYTES, 1)

    def _frames_in_tail(self, start: int, since_us: int, interval_us: int) -> int:
        """Estimate the frames in a lost end of the segment, which no later record dates."""
        if self._has_signature(start):
            frames = round((segment.time_in(self._signature(start)) - since_us) / interval_us)
            if self._stated_end(start) >= self._file.size and 0 < frames <= MAX_GOP_FRAMES:
                return frames
        frames_so_far = self._frames_yielded + self._frames_missed
        return max(round(frames_so_far * (self._file.size - start) / start), 1)

    def _count_frames_without_header(self) -> int:
        """Count the wanted frames of a segment whose format, session and times are lost."""
        frames = 0
        start = self._find_record(0)
        while start < self._file.size:
            end = self._find_record(start + 1)
            with suppress(SpoolSegmentError):
                frames += segment.wanted_frames_in(self._payload(start, end))
            start = end
        # Whatever was there is gone, unless a crash came before the first entry was written.
        if self._file.size > _MAX_HEADER_BYTES:
            return max(frames, 1)
        return frames

    # The fields of the record that begins at `start`, none of them verified

    def _stated_end(self, start: int) -> int:
        length = int.from_bytes(self._read(start, start + _LENGTH_BYTES))
        return start + RECORD_PREFIX.size + length

    def _stated_checksum(self, start: int) -> int:
        return int.from_bytes(self._read(start + _LENGTH_BYTES, start + RECORD_PREFIX.size))

    def _signature(self, start: int) -> bytes:
        return self._read(start, start + segment.ENTRY_SIGNATURE_BYTES)

    def _payload(self, start: int, end: int) -> bytes:
        return self._read(start + RECORD_PREFIX.size, end)

    def _read(self, start: int, end: int) -> bytes:
        self._file.seek(start)
        return self._file.read(end - start)


def _decodable_part(entry: SpoolEntry, failures: int) -> SpoolEntry | None:
    """Return what is left to try of an entry that the server has failed on so many times."""
    if not failures:
        return entry
    message = entry.gop.message
    has_key_and_more = message.key is not None and len(message.time_offsets_us) > 1
    return entry.key_frame_only() if failures == 1 and has_key_and_more else None


def _intact_header_in(data: bytes) -> SpoolSegmentHeader | None:
    """Return the header that these bytes begin with, unless it is damaged."""
    try:
        return segment.read_header(io.BytesIO(data))
    except NewerSpoolSegmentError:
        raise
    except SpoolSegmentError:
        return None


class ReferenceLossTracker:
    """Says which GOPs still decode to the right pictures once others are lost."""

    def __init__(self, format: StreamFormat) -> None:
        self._are_gops_independent = has_independent_gops(format)
        self._is_h264 = format.key_codec is KeyCodec.H264
        self._has_previous_frame = True
        self._max_lost_keys = 0  # since the last key frame that was usable
        # Only a segment's first H.264 key frame has the parameter sets, which state this width.
        self._frame_num_bits = 0
        self._frame_num = 0

    def record_loss(self, max_keys: int) -> None:
        """Record that GOPs are lost, which held at most this many coded key frames."""
        self._has_previous_frame = False
        self._max_lost_keys += max_keys

    def usable_part(self, entry: SpoolEntry) -> SpoolEntry | None:
        """Return as much of the next entry as needs no picture that is lost."""
        if self._are_gops_independent:
            return entry
        key = entry.gop.message.key
        usable: SpoolEntry | None
        if self._has_previous_frame:
            usable = entry
        elif key is None:
            usable = None  # it is extrapolated from the frame before it
        elif not self._max_lost_keys or self._is_next_key(key):
            usable = entry
        elif self._is_intra(key):
            usable = entry.key_frame_only()  # its WZ frames also refer to the key frame before
        else:
            usable = None
            if key:
                self._max_lost_keys += 1
        if usable:
            self._has_previous_frame = True
            self._max_lost_keys = 0
            if key and self._is_h264:
                self._frame_num_bits = self._frame_num_bits or _frame_num_bits(key)
                self._frame_num = _frame_num(key, self._frame_num_bits)
        return usable

    def _is_next_key(self, key: bytes) -> bool:
        """Say whether the key's `frame_num` proves that the lost GOPs held no coded key frame."""
        period = 1 << self._frame_num_bits
        if not (key and self._frame_num_bits) or self._max_lost_keys >= period:
            return False
        is_successor = _frame_num(key, self._frame_num_bits) == (self._frame_num + 1) % period
        return is_successor and not self._is_intra(key)

    def _is_intra(self, key: bytes) -> bool:
        """Say whether a key frame refers to no other."""
        if not key:  # it repeats the last one
            return False
        if not self._is_h264:
            return True
        try:
            return bool(self._frame_num_bits) and split_slices(key).is_idr
        except IndexError, ProtocolError:
            return False


def _frame_num_bits(key: bytes) -> int:
    """Return the width of `frame_num` from a key's sequence parameter set, or 0 if it has none."""
    try:
        reader = BitReader(split_slices(key).parameters[1:])
        profile_idc = reader.bits(8)
        reader.bits(16)  # the constraints and the level
        reader.number()  # seq_parameter_set_id
        if profile_idc >= _HIGH_PROFILE:
            for _ in range(3):  # the chroma format and two bit depths
                reader.number()
            reader.bits(2)  # the flags for transform bypass and for scaling matrices, both off
        log2_max_frame_num_minus4 = reader.number()
        return min(log2_max_frame_num_minus4 + 4, 16)
    except IndexError, ProtocolError:
        return 0


def _frame_num(key: bytes, bits: int) -> int:
    """Return the number of a key frame since its IDR frame, modulo 2**bits, or -1."""
    try:
        _, first_slice = split_slices(key).slices[0]
        reader = BitReader(first_slice[1:])
        for _ in range(3):  # first_mb_in_slice, slice_type and pic_parameter_set_id
            reader.number()
        return reader.bits(bits)
    except IndexError, ProtocolError:
        return -1


def rebuild_header(path: Path, adjacent: Sequence[AdjacentSegment]) -> SpoolSegmentHeader | None:
    """Make a header for a segment that has no parity file, and so no copy of its header.

    It comes from an adjacent segment of the same capture session, or else from what is left of it.
    """
    with closing(RecoveringReader(path)) as reader:
        remains = segment.unverified_header_fields(reader.damaged_header())
        for other in adjacent:
            candidate = replace(other.header, format=remains.format or other.header.format)
            span = reader.wanted_span(candidate.format)
            if span and _adjoins(span, other, candidate.format.interval_us):
                return _starting_at(candidate, span.from_us)
        if remains.format is None:
            return None
        span = reader.wanted_span(remains.format)
    if span is None:
        return None
    wall_s = remains.wall_s
    estimated_wall_s = path.stat().st_mtime - (span.until_us - span.from_us) / 1e6
    if not abs(wall_s - estimated_wall_s) < _CREDIBLE_WITHIN_S:  # written so that NaN fails too
        wall_s = estimated_wall_s
        log.warning("%s has lost its time of capture, and is dated by when it was written", path)
    session_id = remains.session_id
    if not 0 < session_id < 1 << SESSION_ID_BITS:
        session_id = secrets.randbits(SESSION_ID_BITS)
    # The monotonic clock is read only for segments of the present session.
    return SpoolSegmentHeader(session_id, remains.format, span.from_us, wall_s, monotonic_s=0.0)


def _adjoins(span: WantedSpan, other: AdjacentSegment, interval_us: int) -> bool:
    """Say whether the frames come right after those of the other segment, or right before."""
    gaps_us = [span.from_us - other.until_us, other.header.from_us - span.until_us]
    return any(0 < gap_us <= _MAX_GAP_FRAMES * interval_us for gap_us in gaps_us)


def _starting_at(header: SpoolSegmentHeader, from_us: int) -> SpoolSegmentHeader:
    shift_s = (from_us - header.from_us) / 1e6
    return replace(
        header,
        from_us=from_us,
        wall_s=header.wall_s + shift_s,
        monotonic_s=header.monotonic_s + shift_s,
    )
