"""Joins a camera's recording segments into the continuous spans that a timeline shows.

A span ends wherever a frame is missing. If that makes too many spans, the shortest gaps are
bridged, and each span says how much time its bridged gaps hide.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

from sidelight_server.auth.rights import Rights
from sidelight_server.recording.catalogue import RecordingSegment

# Within a capture session, a gap of this share of a frame's duration means that a frame is missing.
_MISSING_FRAME_SHARE = 0.75
_MAX_SEAM_US = 250_000  # between two capture sessions, a gap up to this does not end a span
_MAX_BRIDGED_GAP_US = 10_000_000


@dataclass(slots=True)
class FootageSpan:
    """A stretch of footage, in microseconds since 1970."""

    start_us: int
    end_us: int
    frames: int
    bytes: int
    missing_us: int = 0  # in the gaps that were bridged

    def extend(self, later: FootageSpan) -> None:
        self.end_us = max(self.end_us, later.end_us)
        self.frames += later.frames
        self.bytes += later.bytes


def continuous_spans(
    segments: Iterable[RecordingSegment], rights: Rights, now_us: int
) -> list[FootageSpan]:
    """Join the parts of the segments that the role may see, wherever no frame is missing."""
    spans: list[FootageSpan] = []
    previous: RecordingSegment | None = None
    for segment in segments:
        for start_us, end_us in rights.visible_spans(segment.start_us, segment.end_us, now_us):
            share = (end_us - start_us) / (segment.end_us - segment.start_us)
            span = FootageSpan(
                start_us,
                end_us,
                frames=round(share * segment.frames),
                bytes=round(share * segment.bytes),
            )
            if previous and _is_continuous(previous, segment, gap_us=start_us - spans[-1].end_us):
                spans[-1].extend(span)
            else:
                spans.append(span)
            previous = segment
    return spans


def bridge_shortest_gaps(spans: list[FootageSpan], max_spans: int) -> list[FootageSpan]:
    """Merge spans across the shortest gaps, to leave `max_spans` unless long gaps prevent that."""
    if len(spans) <= max_spans:
        return spans
    gaps_us = sorted(later.start_us - earlier.end_us for earlier, later in pairwise(spans))
    max_gap_us = min(gaps_us[-max_spans], _MAX_BRIDGED_GAP_US)
    merged = [spans[0]]
    for span in spans[1:]:
        gap_us = span.start_us - merged[-1].end_us
        if gap_us > max_gap_us:
            merged.append(span)
        else:
            merged[-1].missing_us += max(gap_us, 0)
            merged[-1].extend(span)
    return merged


def _is_continuous(earlier: RecordingSegment, later: RecordingSegment, gap_us: int) -> bool:
    """Return whether no frame is missing between two segments that are `gap_us` apart."""
    if earlier.session_id != later.session_id or earlier is later:
        return gap_us <= _MAX_SEAM_US
    # Within a capture session the frames' session times decide, because live video and the backlog
    # may be dated a little differently.
    duration_us = earlier.end_us - earlier.start_us
    last_frame_duration_us = duration_us - (earlier.last_us - earlier.first_us)
    frame_duration_us = max(last_frame_duration_us, duration_us // earlier.frames)
    missing_us = later.first_us - earlier.first_us - duration_us
    has_every_frame = missing_us < _MISSING_FRAME_SHARE * frame_duration_us
    return has_every_frame and gap_us <= max(_MAX_SEAM_US, frame_duration_us)
