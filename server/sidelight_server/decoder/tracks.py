"""Holds depth maps and masks until their frames leave the decoder."""

from collections import deque

from sidelight.errors import ProtocolError
from sidelight.limits import MAX_MESSAGE
from sidelight.media.tracks import CodedMap, read_maps

MAX_SIDE_DATA_BYTES = 8 * MAX_MESSAGE  # that one decoder holds
ITEM_OVERHEAD_BYTES = 256  # of memory that each item takes, however short it is


class TrackBuffer:
    """A queue of coded maps, in the order of their times and then their tracks."""

    def __init__(self) -> None:
        self._maps: deque[CodedMap] = deque()
        self._size = 0
        self._last_position = (-1, "")

    def add(self, data: bytes) -> None:
        """Add a GOP's maps. Ignore any that repeat or precede those of an earlier GOP."""
        new_maps = [coded for coded in read_maps(data) if _position(coded) > self._last_position]
        self._maps += new_maps
        self._size += sum(len(coded.data) + ITEM_OVERHEAD_BYTES for coded in new_maps)
        if new_maps:
            self._last_position = _position(new_maps[-1])
        if self._size > MAX_SIDE_DATA_BYTES:
            raise ProtocolError("depth maps and masks come faster than their frames")

    def take(self, time_us: int) -> tuple[CodedMap, ...]:
        """Return the maps of the frame at this time. Drop earlier ones, as their frames were."""
        latest = {}
        while self._maps and self._maps[0].time_us <= time_us:
            coded = self._maps.popleft()
            self._size -= len(coded.data) + ITEM_OVERHEAD_BYTES
            latest[coded.track] = coded
        return tuple(coded for coded in latest.values() if coded.time_us == time_us)


def _position(coded: CodedMap) -> tuple[int, str]:
    return coded.time_us, coded.track
