"""Plays a live HLS stream in real time, although its packets come a segment at a time."""

import math
import time
import zlib
from threading import Event
from typing import Any

# A packet that is further than this from when it is due restarts the pacing: it follows a
# discontinuity if it is early, and a segment that came late if it is late.
_MAX_EARLY_S = 10.0
_MAX_LATE_S = 0.5
# A packet that was waited for so long is from a new segment, even if it equals an old one, as a
# test pattern's does when its encoder restarts.
_WAITED_S = 0.75
_REMEMBERED_PACKETS = 4096  # more than two segments hold


class Playhead:
    """Paces packets, and remembers which were played, through all of a source's connections.

    A web server goes on offering the last playlist when the encoder behind it has died, and each
    new connection brings the same segments. They must not pass for live video.
    """

    def __init__(self) -> None:
        self._played: dict[tuple[int | None, int], None] = {}  # an ordered set
        self._zero: float | None = None  # the monotonic time at which stamp 0 is due
        self.connect()

    def connect(self) -> None:
        self._may_be_replay = True
        self._follows_replay = False
        self._waiting_since = math.inf

    def play(self, packet: Any, stop: Event) -> bool:
        """Wait until the packet is due. Return False, at once, if it has been played before."""
        identity = (packet.pts, zlib.crc32(packet))
        is_repeated = self._may_be_replay and identity in self._played
        # The demuxer held one picture back when the last connection stalled, and that is old too.
        is_old = is_repeated or (self._may_be_replay and self._follows_replay)
        self._follows_replay = is_repeated
        # This counts from the next packet on, since a timeout flushes an old one from the parser.
        self._may_be_replay &= time.monotonic() < self._waiting_since + _WAITED_S
        self._waiting_since = time.monotonic()
        self._played[identity] = None
        if len(self._played) > _REMEMBERED_PACKETS:
            del self._played[next(iter(self._played))]

        if packet.dts is not None and not is_old:
            stamp = float(packet.dts * packet.time_base)
            now = time.monotonic()
            if self._zero is None or not -_MAX_LATE_S < self._zero + stamp - now < _MAX_EARLY_S:
                self._zero = now - stamp
            stop.wait(self._zero + stamp - now)
        return not is_old
