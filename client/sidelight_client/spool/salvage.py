"""Reads all that can be trusted of a spool segment, whatever has happened to it.

Damage meets three defences, in this order:

1. `parity` rebuilds lost blocks. A segment that release 0.1.0 wrote has no parity.
2. A record whose checksum still fails is corrected, if only one byte or its length is wrong. If its
   bit planes are damaged and its key frame is not, the key frame is kept. Otherwise the record is
   lost, and reading goes on at the next one.
3. Frames that refer to a lost one are left out too. `references` knows which those are.
"""

import io
import re
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain
from pathlib import Path

from sidelight.coding import MAX_GROUP
from sidelight.protocol.messages import Format
from sidelight_client.spool import crc, reel
from sidelight_client.spool.parity import BLOCK, RepairedFile
from sidelight_client.spool.reel import FRAME, Entry, Label, NewerReelError, ReelError
from sidelight_client.spool.references import References

# A sector that is lost reads as all zeros or all ones. Coded video has no such runs.
_ERASED = re.compile(rb"\x00{256}|\xff{256}")
_SEARCH_BYTES = 16 * BLOCK  # that are searched for a record at a time
_LONGEST_LABEL = 128  # bytes
_SHORTEST_KEY_RECORD = 30  # bytes, with one H.264 slice in which every macroblock is skipped


class Salvage:
    """One reading of a segment. `label` is its header, if that is known from elsewhere."""

    def __init__(self, path: Path, label: Label | None = None) -> None:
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

    def entries(self, undecodable_us: Sequence[int] = ()) -> Iterator[Entry]:
        """Yield the entries that decode to the pictures they always did, some as keys alone.

        `undecodable_us` has the time of a group once if the server could not decode it, and twice
        if it could not decode the group's key frame alone either.
        """
        if self.label is None:
            self._frames_missed = self._count_without_label()
            return
        references = References(self.label.format)
        for found, most_lost_keys in self._records(self.label):
            if most_lost_keys:
                references.note_loss(most_lost_keys)
            usable = None
            if decodable := _decodable_part(found, undecodable_us.count(found.group.time_us)):
                usable = references.usable_part(decodable)
            else:
                references.note_loss(int(bool(found.group.message.key)))
            given = sum(usable.wanted_frames) if usable else 0
            self._frames_given += given
            self._frames_missed += sum(found.wanted_frames) - given
            if usable:
                yield usable

    def damaged_label(self) -> bytes:
        """Return the bytes before the first group that can be found."""
        return self._read(0, min(self._find_record(1), _LONGEST_LABEL))

    def wanted_span(self, format: Format) -> tuple[int, int] | None:
        """Return the times of the first and the last wanted frame, if the format is this one."""
        self._file.seek(self._find_record(1))
        groups = (entry.group for _, entry in self._walk(format) if entry and entry.is_wanted)
        spans = [(group.first_us, group.time_us) for group in groups]
        return (spans[0][0], spans[-1][1]) if spans else None

    def close(self) -> None:
        self._file.close()

    def _read_label(self, known: Label | None) -> Label | None:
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
            self._file.seek(len(reel.label_record(label)))
        return label

    def _corrected_label(self) -> Label | None:
        for payload in self._corrections(0, self._find_record(1)):
            if label := _label_in(reel.record(payload)):
                return label
        return None

    def _records(self, label: Label) -> Iterator[tuple[Entry, int]]:
        """Yield each entry that can be read, and how many records at most were lost before it."""
        interval_us = label.format.interval_us
        last_us = -1
        lost_from: int | None = None  # the offset of the first record that was lost since then
        for start, entry in self._walk(label.format):
            if entry is None or entry.group.first_us <= last_us:
                lost_from = start if lost_from is None else lost_from
                continue
            most_lost = 0
            if lost_from is not None:
                gap_us = entry.group.first_us - max(last_us + interval_us, label.from_us)
                self._frames_missed += max(round(gap_us / interval_us), 0)
                most_lost = self._most_records(lost_from, start)
            yield entry, most_lost
            last_us = entry.group.time_us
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

    def _walk(self, format: Format) -> Iterator[tuple[int, Entry | None]]:
        """Yield each record's offset and its entry, or None for one that is past repair."""
        start = self._file.tell()
        while start < self._file.size:
            self._file.seek(start)
            with suppress(ReelError):
                for entry in reel.read_entries(self._file, format):
                    yield start, entry
                    start = self._file.tell()
                return
            recovered, end = self._recover(start, format)
            yield start, recovered
            start = end

    def _recover(self, start: int, format: Format) -> tuple[Entry | None, int]:
        """Return what is sound of the damaged record at this offset, and where it ends."""
        next_start = self._find_record(start + 1)
        for payload in chain(self._corrections(start, next_start), self._guesses(start, format)):
            with suppress(ReelError):
                entry = reel.parse_entry(payload, format)
                self._was_corrected = True
                return entry, start + FRAME.size + len(payload)
        # The search passes over records whose headers are lost. They must not go unnoticed, so
        # the key frame is kept only if the record's own length leads to where reading goes on.
        stated_end = self._stated_end(start)
        if stated_end <= next_start and (key := self._sound_key(start, stated_end, format)):
            return key, stated_end
        return None, next_start

    def _sound_key(self, start: int, end: int, format: Format) -> Entry | None:
        """Return the key frame of a damaged record, if the damage is known to lie behind it."""
        payload = self._read(start + FRAME.size, end)
        try:
            entry, message_end = reel.parse_message(payload, format)
        except ReelError:
            return None
        # The message has no checksum of its own. Either its blocks have, or damage that begins
        # after it explains why the record's checksum fails.
        erased = _ERASED.search(payload)
        is_explained = (
            erased.start() >= message_end if erased else reel.has_bad_planes(payload, format)
        )
        is_verified = self._file.is_verified(start, start + FRAME.size + message_end)
        if not (is_explained or is_verified):
            return None
        # A wavelet group has no key frame: its low band is among the bit planes.
        key = None if entry.group.message.key is None else entry.key_alone()
        if key:
            self._frames_missed += sum(entry.wanted_frames) - sum(key.wanted_frames)
        return key

    def _corrections(self, start: int, next_start: int) -> Iterator[bytes]:
        """Yield payloads that fit a record's checksum, with its length or one byte put right."""
        checksum = int.from_bytes(self._read(start + 4, start + FRAME.size))
        for end in dict.fromkeys([self._stated_end(start), next_start]):
            if FRAME.size < end - start <= reel.LARGEST_RECORD and end <= self._file.size:
                payload = self._read(start + FRAME.size, end)
                if not _ERASED.search(payload):
                    yield from crc.corrections(payload, checksum)

    def _guesses(self, start: int, format: Format) -> Iterator[bytes]:
        """Yield payloads with two bits flipped, if the bit planes' checksums can judge them."""
        end = self._stated_end(start)
        if end <= min(self._file.size, start + reel.LARGEST_RECORD):
            checksum = int.from_bytes(self._read(start + 4, start + FRAME.size))
            payload = self._read(start + FRAME.size, end)
            with suppress(ReelError):
                if not _ERASED.search(payload) and reel.has_bad_planes(payload, format):
                    yield from crc.two_bit_candidates(payload, checksum)

    def _stated_end(self, start: int) -> int:
        return start + FRAME.size + int.from_bytes(self._read(start, start + 4))

    def _find_record(self, start: int) -> int:
        """Return the first offset from `start` on where a group seems to begin, or the end."""
        for offset in range(start, self._file.size, _SEARCH_BYTES):
            window = self._read(offset, offset + _SEARCH_BYTES + reel.ENTRY_SIGNATURE_BYTES)
            for found in reel.entry_signatures(window):
                if self._is_record(offset + found):
                    return offset + found
        return self._file.size

    def _is_record(self, start: int) -> bool:
        """Say whether a signature's length leads to the next record, or its checksum holds."""
        end = self._stated_end(start)
        if end >= self._file.size:
            return end == self._file.size
        checksum = int.from_bytes(self._read(start + 4, start + FRAME.size))
        return (
            self._has_signature(end) or zlib.crc32(self._read(start + FRAME.size, end)) == checksum
        )

    def _has_signature(self, start: int) -> bool:
        return 0 in reel.entry_signatures(self._read(start, start + reel.ENTRY_SIGNATURE_BYTES))

    def _frames_in_tail(self, start: int, since_us: int, interval_us: int) -> int:
        """Estimate the frames in a lost end of the segment, which no later record dates."""
        if self._has_signature(start):
            head = self._read(start, start + reel.ENTRY_SIGNATURE_BYTES)
            frames = round((reel.time_in(head) - since_us) / interval_us)
            if self._stated_end(start) >= self._file.size and 0 < frames <= MAX_GROUP:
                return frames
        frames_so_far = self._frames_given + self._frames_missed
        return max(round(frames_so_far * (self._file.size - start) / start), 1)

    def _count_without_label(self) -> int:
        """Count the wanted frames of a segment whose size, run and times are lost."""
        frames = 0
        start = self._find_record(0)
        while start < self._file.size:
            end = self._find_record(start + 1)
            with suppress(ReelError):
                frames += reel.wanted_frames_in(self._read(start + FRAME.size, end))
            start = end
        # Whatever was there is gone, unless a crash came before the first group was written.
        return max(frames, int(self._file.size > _LONGEST_LABEL))

    def _read(self, start: int, end: int) -> bytes:
        self._file.seek(start)
        return self._file.read(end - start)


def _decodable_part(entry: Entry, failures: int) -> Entry | None:
    """Return what is left to try of an entry that the server has failed on so many times."""
    if not failures:
        return entry
    message = entry.group.message
    has_key_and_more = message.key is not None and len(message.lateness_us) > 1
    return entry.key_alone() if failures == 1 and has_key_and_more else None


def _label_in(data: bytes) -> Label | None:
    """Return the header that these bytes begin with, if it is sound."""
    try:
        return reel.read_label(io.BytesIO(data))
    except NewerReelError:
        raise
    except ReelError:
        return None
