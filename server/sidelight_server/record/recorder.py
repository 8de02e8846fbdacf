"""Gives a lane's cutter a thread, so that neither x264 nor the disk holds up the decoder."""

import logging
import threading
import time
from collections import deque
from collections.abc import Sequence

from sidelight.privacy.bundle import Bundle
from sidelight_server.decode.output import DecodedFrame
from sidelight_server.record.cutter import Cutter

log = logging.getLogger(__name__)

_MOST_WAITING_PIXELS = 40_000_000
_LEAST_WAITING = 40  # frames: more than a group
_PAUSE_S = 3.0  # with no frame for this long, those in hand are made durable


class Recorder:
    """If it falls behind a live camera, it refuses frames, and the camera sends them again."""

    def __init__(self, cutter: Cutter) -> None:
        self._cutter, self._changed = cutter, threading.Condition()
        # A frame with the calendar's offset, or the time up to which frames are lost.
        self._waiting: deque[tuple[DecodedFrame, int | None] | int] = deque()
        self._is_closed = False
        self.refused_frames = 0
        self._thread = threading.Thread(target=self._run, name="recorder", daemon=True)
        self._thread.start()

    def put(self, frames: Sequence[DecodedFrame]) -> None:
        now_us = time.time_ns() // 1000
        with self._changed:
            for decoded in frames:
                time_us = decoded.frame.time_us
                room = max(_MOST_WAITING_PIXELS // decoded.frame.y.size, _LEAST_WAITING)
                while not decoded.is_live and len(self._waiting) >= min(room, 256):
                    self._changed.notify_all()
                    self._changed.wait()
                if decoded.shed_until_us is not None:
                    self._lose(decoded.shed_until_us)
                # A guess is good enough to watch, but the camera has the frame itself.
                if decoded.is_guess or len(self._waiting) >= min(room, 1024):
                    self.refused_frames += not decoded.is_guess
                    self._cutter.lean_on(decoded.bundles)
                    self._lose(time_us)
                else:
                    offset_us = now_us - round(1e6 * decoded.delay_s) - time_us
                    self._waiting.append((decoded, offset_us if decoded.is_live else None))
            self._changed.notify_all()

    def lean_on(self, bundle: Bundle) -> None:
        """One that comes without its frames."""
        self._cutter.lean_on([bundle])

    def close(self) -> None:
        """Returns once every frame has its verdict."""
        with self._changed:
            self._is_closed = True
            self._changed.notify_all()
        self._thread.join()

    def _lose(self, until_us: int) -> None:
        if self._waiting and isinstance(self._waiting[-1], int):
            self._waiting.pop()
        self._waiting.append(until_us)

    def _run(self) -> None:
        is_open, time_us = True, 0
        while is_open:
            with self._changed:
                pause = _PAUSE_S if self._cutter.is_holding else None
                self._changed.wait_for(lambda: self._waiting or self._is_closed, pause)
                is_open = bool(self._waiting) or not self._is_closed
                work = self._waiting.popleft() if self._waiting else None
                self._changed.notify_all()
            try:
                if work is None:
                    self._cutter.pause()
                elif isinstance(work, int):
                    self._cutter.lose(time_us := work)
                else:
                    time_us = work[0].frame.time_us
                    self._cutter.add(*work)
            except Exception:
                log.exception("the recorder failed")
                self._cutter.abandon(time_us)
