"""What the camera's session needs of a spool, whether that is on a disk or in memory."""

from collections.abc import Iterator
from concurrent.futures import Future
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

from sidelight.protocol.recording import SpoolReport
from sidelight_client.spool.segment import SpoolEntry, SpoolSegmentHeader


@dataclass(slots=True, eq=False)
class SpoolSegment:
    """One segment in a spool: what it holds, and how far its delivery has come."""

    path: Path
    header: SpoolSegmentHeader
    size: int = 0  # bytes, including those of its parity file
    # These two count only the frames that the server wants.
    key_frames: int = 0
    wz_frames: int = 0
    until_us: int = -1  # the time of its last frame
    is_repair_logged: bool = False

    # The delivery so far. It is not saved, so it starts again when the camera does.
    acked_until_us: int = -1
    acked_frames: int = 0
    refusals: int = 0  # failed transfers for which no GOP was to blame
    # The times of the GOPs that the server failed to decode, once for each failure.
    undecodable_us: list[int] = field(default_factory=list)

    @property
    def frames(self) -> int:
        return self.key_frames + self.wz_frames

    def count(self, entry: SpoolEntry) -> None:
        """Add the segment's next entry to the totals."""
        self.until_us = entry.gop.time_us
        self.key_frames += entry.wanted_key_frames
        self.wz_frames += entry.wanted_wz_frames


class SpoolSegmentWriter(Protocol):
    """Takes GOPs, one segment at a time."""

    def begin_segment(self, header: SpoolSegmentHeader) -> None: ...

    def append(self, entry: SpoolEntry) -> None: ...

    def end_segment(self) -> None: ...


class SpoolBackend(SpoolSegmentWriter, Protocol):
    """A queue of segments. No call waits: work that may be slow is done later, in order."""

    @property
    def report(self) -> SpoolReport: ...

    @property
    def damaged_frames(self) -> int:
        """The frames lost to damage since the start. The report does not count them as dropped."""

    @property
    def is_empty(self) -> bool:
        """Whether it holds no segment, and has no write left to do."""

    @property
    def is_overloaded(self) -> bool:
        """Whether so much is waiting to be written that the camera has to drop frames."""

    @property
    def needs_new_segment(self) -> bool:
        """Whether the open segment is large enough, or could not be written."""

    @property
    def next_segment(self) -> SpoolSegment | None:
        """The oldest segment that is closed, and so can be sent."""

    def entries(self, segment: SpoolSegment) -> Iterator[SpoolEntry]:
        """Return a lazy iterator over a segment. Advance it only through `read_next`."""

    def read_next[T](self, items: Iterator[T]) -> Future[T | None]:
        """Take one item from an iterator that reads the spool. The result is None at its end."""

    def remove(self, segment: SpoolSegment) -> Future[None]:
        """Delete a segment that the server has stored."""

    def abandon(self, segment: SpoolSegment) -> Future[None]:
        """Delete a segment that cannot be sent, and count what the server lacks as damaged."""
