"""Notices that something has moved, cheaply enough to run beside the encoder."""

import logging
import math
import secrets
import threading
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sidelight.errors import SidelightError
from sidelight.keys.hierarchy import PrivacyKey
from sidelight.media.frame import Frame
from sidelight.protocol.stills import STILL_ID_BITS, Cause, TakeStillRefusal
from sidelight.threads import lower_thread_priority
from sidelight_client.privacy.masker import MaskedFrame
from sidelight_client.stills.options import Stills
from sidelight_client.stills.store import CameraStillStore, CapturedStill

_LOOK_EVERY_US = 250_000
_CELLS_ACROSS = 48  # at the least, on the longer side
_CELL = 4  # samples a side, whose mean is steady under a sensor's noise
_CHANGE = 12  # luma levels
_SHARE = 0.003  # of the cells


class MotionTrigger:
    def __init__(self) -> None:
        self._last: NDArray[np.float32] | None = None
        self._next_us = 0

    def sees_motion(self, frame: Frame) -> bool:
        if self._next_us - _LOOK_EVERY_US <= frame.time_us < self._next_us:
            return False
        few = frame.y[:: (skip := max(max(frame.y.shape) // _CELLS_ACROSS // _CELL, 1)), ::skip]
        rows, columns = few.shape[0] // _CELL, few.shape[1] // _CELL
        squares = few[: rows * _CELL, : columns * _CELL].reshape(rows, _CELL, columns, _CELL)
        cells = squares.sum(axis=(1, 3), dtype=np.float32) / _CELL**2 + 16
        last, self._last, self._next_us = self._last, cells, frame.time_us + _LOOK_EVERY_US
        if last is None or last.shape != cells.shape or not cells.size:
            return False
        relit = last * np.median(cells / last)  # a change of exposure is no motion
        return bool((np.abs(cells - relit) > _CHANGE).mean() > _SHARE)


# MERGED: Decides when a still is due, and codes it on a thread that gives way to the video.

log = logging.getLogger(__name__)


class StillCapture:
    """One still is coded at a time. Another that falls due meanwhile waits for a later frame."""

    def __init__(self, options: Stills) -> None:
        self._options, self._watch = options, MotionTrigger()
        self.store = CameraStillStore(
            options.store_size, Path(options.folder) if options.folder else None
        )
        self.refusals: deque[TakeStillRefusal] = deque(maxlen=16)
        self.on_result: Callable[[], None] = lambda: None  # a still, or a refusal, is ready to send
        self._tickets: deque[int] = deque(maxlen=1)  # a later request stands for the earlier too
        self._last_us = dict.fromkeys(Cause, -math.inf)
        self._worker: threading.Thread | None = None

    def request(self, ticket: int = 0) -> None:
        """Called from any thread. Only the server's requests have tickets."""
        if not self._options.enabled:
            self._decline(ticket, "stills are turned off on the camera")
        elif ticket or not self._tickets:
            self._tickets.append(ticket)

    @property
    def needs_key(self) -> bool:
        return self._options.public_level > 0

    def on_frame(self, hidden: MaskedFrame, key: PrivacyKey | None = None) -> None:
        """Called with every frame, which must stay unchanged."""
        options, frame, take = self._options, hidden.public, partial(self._take, hidden, key)
        moved = options.on_motion is not None and self._watch.sees_motion(frame)
        if self._worker and self._worker.is_alive():
            return
        if self._tickets:
            take(Cause.REQUEST, self._tickets.pop())
        elif moved and self._is_time(Cause.MOTION, options.on_motion, frame):
            take(Cause.MOTION)
        elif self._is_time(Cause.TIMER, options.every, frame):
            take(Cause.TIMER)

    def finish(self, is_connected: Callable[[], bool], timeout: float) -> None:
        """Wait for the still in hand, and a while for the server to take the coarse layers."""
        if self._worker:
            self._worker.join()
        deadline = time.monotonic() + timeout
        with self.store.changed:
            while self.store.unsent() and is_connected() and time.monotonic() < deadline:
                self.store.changed.wait(0.1)

    def _is_time(self, cause: Cause, seconds: float | None, frame: Frame) -> bool:
        # A millisecond is allowed for the rounding of frames' times.
        gone_us = abs(frame.time_us - self._last_us[cause]) + 1000
        return seconds is not None and gone_us >= 1e6 * seconds

    def _take(
        self, hidden: MaskedFrame, key: PrivacyKey | None, cause: Cause, ticket: int = 0
    ) -> None:
        self._last_us[cause] = hidden.public.time_us
        held = CapturedStill(
            secrets.randbits(STILL_ID_BITS), cause, time.time_ns() // 10**6, 0, 0, ticket
        )
        self._worker = threading.Thread(target=self._code, args=(hidden, key, held), name="still")
        self._worker.start()

    def _code(self, hidden: MaskedFrame, key: PrivacyKey | None, held: CapturedStill) -> None:
        # Imported here so that a camera that takes no stills never loads the codec.
        from sidelight_client.stills.coding import code_still

        lower_thread_priority()
        try:
            data, held.coarse_size = code_still(hidden, self._options, key, held.time_ms / 1000)
            held.size = len(data)
            self.store.add(held, data)
        except (SidelightError, OSError, MemoryError) as error:
            cause = getattr(error, "strerror", None) or str(error) or "there is not enough memory"
            self._decline(held.request_id, cause)
        self.on_result()

    def _decline(self, ticket: int, reason: str) -> None:
        log.warning("no still was taken: %s", reason)
        if ticket:
            self.refusals.append(TakeStillRefusal(ticket, reason))
