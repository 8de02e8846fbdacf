"""Depth maps and masks that wait for their frames to leave the decoder."""

from collections import deque

from sidelight.errors import ProtocolError
from sidelight.limits import MAX_MESSAGE
from sidelight.media import tracks
from sidelight.media.tracks import CodedMap

MOST_WAITING_BYTES = 8 * MAX_MESSAGE
OVERHEAD = 256  # bytes that each takes, however short


class TrackBuffer:
    def __init__(self) -> None:
        self._waiting, self._size, self._last = deque[CodedMap](), 0, (-1, "")

    def add(self, data: bytes) -> None:
        """One that is out of order, or repeated, is passed over."""
        new = [own for own in tracks.read_maps(data) if own[:2] > self._last]
        self._waiting += new
        self._size += sum(len(own.data) + OVERHEAD for own in new)
        self._last = new[-1][:2] if new else self._last
        if self._size > MOST_WAITING_BYTES:
            raise ProtocolError("depth maps and masks come faster than their frames")

    def of(self, time_us: int) -> tuple[CodedMap, ...]:
        """Earlier ones are dropped, as their frames were."""
        found = {}
        while self._waiting and self._waiting[0].time_us <= time_us:
            self._size -= len((own := self._waiting.popleft()).data) + OVERHEAD
            found[own.track] = own
        return tuple(own for own in found.values() if own.time_us == time_us)
