"""Says which of a segment's groups still decode to the right pictures once others are lost.

An H.264 key frame is predicted from the key frames before it, and a Wyner-Ziv frame copies blocks
from its neighbours. If one of those is missing, the server decodes a wrong picture with no error.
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
from sidelight.coding import MAX_GOP_FRAMES, KeyCodec, Profile
from sidelight.errors import ProtocolError
from sidelight.key_frames.nal_units import split_slices
from sidelight.protocol.recording import SESSION_ID_BITS
from sidelight.protocol.video import StreamFormat
from sidelight_client.spool import parity, segment
from sidelight_client.spool.parity import BLOCK, RepairedFile
from sidelight_client.spool.segment import (
    RECORD_PREFIX,
    NewerSpoolSegmentError,
    SpoolEntry,
    SpoolSegmentError,
    SpoolSegmentHeader,
)

_HIGH_PROFILE = 100  # H.264's profile_idc, from which on a parameter set names its chroma format


class ReferenceLossTracker:
    """Tracks the reference pictures that the server will have, as groups are given or lost."""

    def __init__(self, format: StreamFormat) -> None:
        self._is_wavelet = format.profile is Profile.WAVELET
        self._is_h264 = format.key_codec is KeyCodec.H264
        self._has_last_frame = True
        self._most_lost_keys = 0  # since the last key frame that was given
        # Only a segment's first H.264 key frame has the parameter sets, which state this width.
        self._frame_num_bits = 0
        self._frame_num = 0

    def note_loss(self, most_keys: int) -> None:
        """Take note that groups are lost, which held at most this many coded key frames."""
        self._has_last_frame = False
        self._most_lost_keys += most_keys

    def usable_part(self, entry: SpoolEntry) -> SpoolEntry | None:
        """Return as much of the next entry as needs no picture that is lost."""
        if self._is_wavelet:
            return entry  # its groups refer to no others
        key = entry.gop.message.key
        if self._has_last_frame:
            usable: SpoolEntry | None = entry
        elif key is None:
            usable = None  # it is extrapolated from the frame before it
        elif not self._most_lost_keys or self._is_next_key(key):
            usable = entry
        elif self._stands_alone(key):
            usable = (
                entry.key_frame_only()
            )  # its Wyner-Ziv frames also refer to the key frame before
        else:
            usable = None
            self._most_lost_keys += bool(key)
        if usable:
            self._has_last_frame = True
            self._most_lost_keys = 0
            if key and self._is_h264:
                self._frame_num_bits = self._frame_num_bits or _frame_num_bits(key)
                self._frame_num = _frame_num(key, self._frame_num_bits)
        return usable

    def _is_next_key(self, key: bytes) -> bool:
        """Say whether the key's `frame_num` proves that the lost groups held no coded key."""
        period = 1 << self._frame_num_bits
        if not (key and self._frame_num_bits) or self._most_lost_keys >= period:
            return False
        is_successor = _frame_num(key, self._frame_num_bits) == (self._frame_num + 1) % period
        return is_successor and not self._stands_alone(key)

    def _stands_alone(self, key: bytes) -> bool:
        if not key:  # it repeats the last
            return False
        if not self._is_h264:
            return True
        try:
            return bool(self._frame_num_bits) and split_slices(key).is_idr
        except (IndexError, ProtocolError):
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
        return min(reader.number() + 4, 16)
    except (IndexError, ProtocolError):
        return 0


def _frame_num(key: bytes, bits: int) -> int:
    """Return the number of a key frame since its IDR frame, modulo 2**bits, or -1."""
    try:
        _, first_slice = split_slices(key).slices[0]
        reader = BitReader(first_slice[1:])
        for _ in range(3):  # first_mb_in_slice, slice_type and pic_parameter_set_id
            reader.number()
        return reader.bits(bits)
    except (IndexError, ProtocolError):
        return -1


# MERGED: Reads all that can be trusted of a spool segment, whatever has happened to it.
# MERGED:
# MERGED: Damage meets three defences, in this order:
# MERGED:
# MERGED: 1. `parity` rebuilds lost blocks. A segment that release 0.1.0 wrote has no parity.
# MERGED: 2. A record whose checksum still fails is corrected, if only one byte or its length is wrong. If its
# MERGED:    bit planes are damaged and its key frame is not, the key frame is kept. Otherwise the record is
# MERGED:    lost, and reading goes on at the next one.
# MERGED: 3. Frames that refer to a lost one are left out too. `references` knows which those are.

# A sector that is lost reads as all zeros or all ones. Coded video has no such runs.
_ERASED = re.compile(rb"\x00{256}|\xff{256}")
_SEARCH_BYTES = 16 * BLOCK  # that are searched for a record at a time
_LONGEST_LABEL = 128  # bytes
_SHORTEST_KEY_RECORD = 30  # bytes, with one H.264 slice in which every macroblock is skipped


class RecoveringReader:
    """One reading of a segment. `label` is its header, if that is known from elsewhere."""

    def __init__(self, path: Path, label: SpoolSegmentHeader | None = None) -> None:
        self._file = RepairedFile(path)
        self._was_corrected = False
        self._frames_given = 0  # these two count frames that the server wants
        self._frames_missed = 0
        try:
            self.label = self._read_label(label)
        except BaseException:
            self.close()
            raise

    @property
    def was_repaired(self) -> bool:
        return self._was_corrected or self._file.was_repaired

    @property
    def lost_frames(self) -> int:
        """The wanted frames that `entries` did not give, once it has run to its end.

        The parity file has the exact count. Without it, lost records are judged by their times.
        """
        if (header := self._file.last_header) is None:
            return self._frames_missed
        counted = max(header.frames - self._frames_given, 0)
        return counted if header.end == self._file.size else max(counted, self._frames_missed)

    def entries(self, undecodable_us: Sequence[int] = ()) -> Iterator[SpoolEntry]:
        """Yield the entries that decode to the pictures they always did, some as keys alone.

        `undecodable_us` has the time of a group once if the server could not decode it, and twice
        if it could not decode the group's key frame alone either.
        """
        if self.label is None:
            self._frames_missed = self._count_without_label()
            return
        references = ReferenceLossTracker(self.label.format)
        for found, most_lost_keys in self._records(self.label):
            if most_lost_keys:
                references.note_loss(most_lost_keys)
            usable = None
            if decodable := _decodable_part(found, undecodable_us.count(found.gop.time_us)):
                usable = references.usable_part(decodable)
            else:
                references.note_loss(int(bool(found.gop.message.key)))
            given = sum(usable.wanted_frames) if usable else 0
            self._frames_given += given
            self._frames_missed += sum(found.wanted_frames) - given
            if usable:
                yield usable

    def damaged_label(self) -> bytes:
        """Return the bytes before the first group that can be found."""
        return self._read(0, min(self._find_record(1), _LONGEST_LABEL))

    def wanted_span(self, format: StreamFormat) -> tuple[int, int] | None:
        """Return the times of the first and the last wanted frame, if the format is this one."""
        self._file.seek(self._find_record(1))
        groups = (entry.gop for _, entry in self._walk(format) if entry and entry.is_wanted)
        spans = [(group.first_us, group.time_us) for group in groups]
        return (spans[0][0], spans[-1][1]) if spans else None

    def close(self) -> None:
        self._file.close()

    def _read_label(self, known: SpoolSegmentHeader | None) -> SpoolSegmentHeader | None:
        """Return the segment's header, and leave the file at the first group."""
        header = self._file.last_header
        copy = _label_in(header.label_record) if header else None
        stored = _label_in(self._file.read_stored(_LONGEST_LABEL))
        if stored and stored != copy:
            # Release 0.1.0 knows no parity files, so it leaves them behind when it reuses a name.
            self._file.ignore_parity()
        label = stored or known or copy or self._corrected_label()
        if label:
            self._was_corrected = stored is None
            self._file.seek(len(segment.header_record(label)))
        return label

    def _corrected_label(self) -> SpoolSegmentHeader | None:
        for payload in self._corrections(0, self._find_record(1)):
            if label := _label_in(segment.record(payload)):
                return label
        return None

    def _records(self, label: SpoolSegmentHeader) -> Iterator[tuple[SpoolEntry, int]]:
        """Yield each entry that can be read, and how many records at most were lost before it."""
        interval_us = label.format.interval_us
        last_us = -1
        lost_from: int | None = None  # the offset of the first record that was lost since then
        for start, entry in self._walk(label.format):
            if entry is None or entry.gop.first_us <= last_us:
                lost_from = start if lost_from is None else lost_from
                continue
            most_lost = 0
            if lost_from is not None:
                gap_us = entry.gop.first_us - max(last_us + interval_us, label.from_us)
                self._frames_missed += max(round(gap_us / interval_us), 0)
                most_lost = self._most_records(lost_from, start)
            yield entry, most_lost
            last_us = entry.gop.time_us
            lost_from = None
        if lost_from is not None:
            since_us = max(last_us, label.from_us - interval_us)
            self._frames_missed += self._frames_in_tail(lost_from, since_us, interval_us)

    def _most_records(self, start: int, end: int) -> int:
        """Return how many records may have lain between these offsets, which is at least 1."""
        position = self._file.tell()
        is_one = self._stated_end(start) == end
        self._file.seek(position)
        return 1 if is_one else max((end - start) // _SHORTEST_KEY_RECORD, 1)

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

    def _recover(self, start: int, format: StreamFormat) -> tuple[SpoolEntry | None, int]:
        """Return what is sound of the damaged record at this offset, and where it ends."""
        next_start = self._find_record(start + 1)
        for payload in chain(self._corrections(start, next_start), self._guesses(start, format)):
            with suppress(SpoolSegmentError):
                entry = segment.parse_entry(payload, format)
                self._was_corrected = True
                return entry, start + RECORD_PREFIX.size + len(payload)
        # The search passes over records whose headers are lost. They must not go unnoticed, so
        # the key frame is kept only if the record's own length leads to where reading goes on.
        stated_end = self._stated_end(start)
        if stated_end <= next_start and (key := self._sound_key(start, stated_end, format)):
            return key, stated_end
        return None, next_start

    def _sound_key(self, start: int, end: int, format: StreamFormat) -> SpoolEntry | None:
        """Return the key frame of a damaged record, if the damage is known to lie behind it."""
        payload = self._read(start + RECORD_PREFIX.size, end)
        try:
            entry, message_end = segment.parse_message(payload, format)
        except SpoolSegmentError:
            return None
        # The message has no checksum of its own. Either its blocks have, or damage that begins
        # after it explains why the record's checksum fails.
        erased = _ERASED.search(payload)
        is_explained = (
            erased.start() >= message_end if erased else segment.has_bad_planes(payload, format)
        )
        is_verified = self._file.is_verified(start, start + RECORD_PREFIX.size + message_end)
        if not (is_explained or is_verified):
            return None
        # A wavelet group has no key frame: its low band is among the bit planes.
        key = None if entry.gop.message.key is None else entry.key_frame_only()
        if key:
            self._frames_missed += sum(entry.wanted_frames) - sum(key.wanted_frames)
        return key

    def _corrections(self, start: int, next_start: int) -> Iterator[bytes]:
        """Yield payloads that fit a record's checksum, with its length or one byte put right."""
        checksum = int.from_bytes(self._read(start + 4, start + RECORD_PREFIX.size))
        for end in dict.fromkeys([self._stated_end(start), next_start]):
            if (
                RECORD_PREFIX.size < end - start <= segment.LARGEST_RECORD
                and end <= self._file.size
            ):
                payload = self._read(start + RECORD_PREFIX.size, end)
                if not _ERASED.search(payload):
                    yield from parity.single_byte_corrections(payload, checksum)

    def _guesses(self, start: int, format: StreamFormat) -> Iterator[bytes]:
        """Yield payloads with two bits flipped, if the bit planes' checksums can judge them."""
        end = self._stated_end(start)
        if end <= min(self._file.size, start + segment.LARGEST_RECORD):
            checksum = int.from_bytes(self._read(start + 4, start + RECORD_PREFIX.size))
            payload = self._read(start + RECORD_PREFIX.size, end)
            with suppress(SpoolSegmentError):
                if not _ERASED.search(payload) and segment.has_bad_planes(payload, format):
                    yield from parity.two_bit_candidates(payload, checksum)

    def _stated_end(self, start: int) -> int:
        return start + RECORD_PREFIX.size + int.from_bytes(self._read(start, start + 4))

    def _find_record(self, start: int) -> int:
        """Return the first offset from `start` on where a group seems to begin, or the end."""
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
        checksum = int.from_bytes(self._read(start + 4, start + RECORD_PREFIX.size))
        return (
            self._has_signature(end)
            or zlib.crc32(self._read(start + RECORD_PREFIX.size, end)) == checksum
        )

    def _has_signature(self, start: int) -> bool:
        return 0 in segment.entry_signatures(
            self._read(start, start + segment.ENTRY_SIGNATURE_BYTES)
        )

    def _frames_in_tail(self, start: int, since_us: int, interval_us: int) -> int:
        """Estimate the frames in a lost end of the segment, which no later record dates."""
        if self._has_signature(start):
            head = self._read(start, start + segment.ENTRY_SIGNATURE_BYTES)
            frames = round((segment.time_in(head) - since_us) / interval_us)
            if self._stated_end(start) >= self._file.size and 0 < frames <= MAX_GOP_FRAMES:
                return frames
        frames_so_far = self._frames_given + self._frames_missed
        return max(round(frames_so_far * (self._file.size - start) / start), 1)

    def _count_without_label(self) -> int:
        """Count the wanted frames of a segment whose size, run and times are lost."""
        frames = 0
        start = self._find_record(0)
        while start < self._file.size:
            end = self._find_record(start + 1)
            with suppress(SpoolSegmentError):
                frames += segment.wanted_frames_in(self._read(start + RECORD_PREFIX.size, end))
            start = end
        # Whatever was there is gone, unless a crash came before the first group was written.
        return max(frames, int(self._file.size > _LONGEST_LABEL))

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


def _label_in(data: bytes) -> SpoolSegmentHeader | None:
    """Return the header that these bytes begin with, if it is sound."""
    try:
        return segment.read_header(io.BytesIO(data))
    except NewerSpoolSegmentError:
        raise
    except SpoolSegmentError:
        return None


# MERGED: Rebuilds the header of a segment that has no parity file, and so no copy of its header.

log = logging.getLogger(__name__)

_SEAM_FRAMES = 3  # a segment that begins within this many frames of another's end continues it
_CREDIBLE_WITHIN_S = 3600.0  # of the file's own time, for the time in a damaged header


class AdjacentSegment(NamedTuple):
    """The segment that was written just before or just after."""

    label: SpoolSegmentHeader
    until_us: int  # the time of its last frame


def rebuild_header(path: Path, neighbours: Sequence[AdjacentSegment]) -> SpoolSegmentHeader | None:
    """Return a header from a neighbour of the same capture session, or else from what is left."""
    with closing(RecoveringReader(path)) as salvage:
        run, wall_s, format = segment.unverified_header_fields(salvage.damaged_label())
        for label, until_us in neighbours:
            known = replace(label, format=format or label.format)
            if span := salvage.wanted_span(known.format):
                gaps_us = span[0] - until_us, label.from_us - span[1]
                if any(0 < gap <= _SEAM_FRAMES * known.format.interval_us for gap in gaps_us):
                    return _moved_to(known, span[0])
        if format is None or (span := salvage.wanted_span(format)) is None:
            return None
    from_us, until_us = span
    estimate_s = path.stat().st_mtime - (until_us - from_us) / 1e6
    if not abs(wall_s - estimate_s) < _CREDIBLE_WITHIN_S:
        wall_s = estimate_s
        log.warning("%s has lost its time of capture, and is dated by when it was written", path)
    if not 0 < run < 1 << SESSION_ID_BITS:
        run = secrets.randbits(SESSION_ID_BITS)
    # The steady clock is read only for segments of the present session.
    return SpoolSegmentHeader(run, format, from_us, wall_s, monotonic_s=0.0)


def _moved_to(label: SpoolSegmentHeader, from_us: int) -> SpoolSegmentHeader:
    later_s = (from_us - label.from_us) / 1e6
    return replace(
        label,
        from_us=from_us,
        wall_s=label.wall_s + later_s,
        monotonic_s=label.monotonic_s + later_s,
    )
