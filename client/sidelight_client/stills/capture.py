"""Decides when a still is due, and codes it on a thread of lower priority than the video."""

import logging
import math
import secrets
import threading
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sidelight.errors import SidelightError
from sidelight.keys.hierarchy import PrivacyKey
from sidelight.media.frame import Frame, Plane
from sidelight.protocol.stills import STILL_ID_BITS, Cause, TakeStillRefusal
from sidelight.threads import lower_thread_priority
from sidelight_client.privacy.masker import MaskedFrame
from sidelight_client.stills.options import Stills
from sidelight_client.stills.store import CameraStillStore, CapturedStill

log = logging.getLogger(__name__)

_MOTION_INTERVAL_US = 250_000  # between the frames that are compared
_MIN_CELLS_ACROSS = 48  # on the picture's longer side
_CELL_SIDE = 4  # samples. The mean of a cell is steady under a sensor's noise.
_CELL_OFFSET = 16  # luma levels, added so that the ratio of two dark cells is stable
_MIN_CELL_CHANGE = 12  # luma levels
_MIN_CHANGED_SHARE = 0.003  # of the cells

_MAX_UNSENT_REFUSALS = 16
_TIME_ROUNDING_US = 1000  # that is allowed for in frames' times
_CONNECTION_POLL_S = 0.1


class MotionTrigger:
    """Detects motion from a coarse grid of mean luma, cheaply enough to run beside the encoder."""

    def __init__(self) -> None:
        self._previous_cells: NDArray[np.float32] | None = None
        self._next_check_us = 0

    def detects_motion(self, frame: Frame) -> bool:
        if self._next_check_us - _MOTION_INTERVAL_US <= frame.time_us < self._next_check_us:
            return False
        self._next_check_us = frame.time_us + _MOTION_INTERVAL_US
        previous = self._previous_cells
        cells = _cell_means(frame.y) + _CELL_OFFSET
        self._previous_cells = cells
        if previous is None or previous.shape != cells.shape or not cells.size:
            return False
        relit = previous * np.median(cells / previous)  # A change of exposure is not motion.
        is_changed = np.abs(cells - relit) > _MIN_CELL_CHANGE
        return bool(is_changed.mean() > _MIN_CHANGED_SHARE)


def _cell_means(luma: Plane) -> NDArray[np.float32]:
    """Subsample the plane, and return the mean of each cell of what is left."""
    step = max(max(luma.shape) // _MIN_CELLS_ACROSS // _CELL_SIDE, 1)
    samples = luma[::step, ::step]
    rows = samples.shape[0] // _CELL_SIDE
    columns = samples.shape[1] // _CELL_SIDE
    samples = samples[: rows * _CELL_SIDE, : columns * _CELL_SIDE]
    cells = samples.reshape(rows, _CELL_SIDE, columns, _CELL_SIDE)
    means: NDArray[np.float32] = cells.sum(axis=(1, 3), dtype=np.float32) / _CELL_SIDE**2
    return means


class StillCapture:
    """Takes stills on request, on motion and on a timer, and puts them in `store`.

    One still is coded at a time. Another that falls due meanwhile waits for a later frame.
    """

    def __init__(self, options: Stills) -> None:
        folder = Path(options.folder) if options.folder else None
        self.store = CameraStillStore(options.store_size, folder)
        self.refusals: deque[TakeStillRefusal] = deque(maxlen=_MAX_UNSENT_REFUSALS)
        # The coding thread calls this when a still or a refusal is ready to send.
        self.on_result: Callable[[], None] = lambda: None
        self._options = options
        self._motion = MotionTrigger()
        # Only the latest request is kept, since its still answers the earlier ones too. A deque
        # lets any thread replace it without a lock.
        self._pending_request: deque[int] = deque(maxlen=1)
        self._last_taken_us = dict.fromkeys(Cause, -math.inf)
        self._thread: threading.Thread | None = None

    @property
    def needs_key(self) -> bool:
        """Whether stills are partly sealed even when they have no private regions."""
        return self._options.public_level > 0

    def request(self, request_id: int = 0) -> None:
        """Ask for a still of the next frame, from any thread. Only the server gives an ID."""
        if not self._options.enabled:
            self._refuse(request_id, "stills are turned off on the camera")
        elif request_id or not self._pending_request:
            self._pending_request.append(request_id)

    def on_frame(self, masked: MaskedFrame, key: PrivacyKey | None = None) -> None:
        """Take a still of this frame, if one is due. The frame must not change afterwards."""
        options = self._options
        frame = masked.public
        has_moved = options.on_motion is not None and self._motion.detects_motion(frame)
        if self._thread and self._thread.is_alive():
            return
        if self._pending_request:
            self._start_coding(masked, key, Cause.REQUEST, self._pending_request.pop())
        elif has_moved and self._is_due(Cause.MOTION, options.on_motion, frame):
            self._start_coding(masked, key, Cause.MOTION)
        elif self._is_due(Cause.TIMER, options.every, frame):
            self._start_coding(masked, key, Cause.TIMER)

    def finish(self, is_connected: Callable[[], bool], timeout: float) -> None:
        """Wait for the still being coded, then up to `timeout` seconds for the server's acks."""
        if self._thread:
            self._thread.join()
        deadline = time.monotonic() + timeout
        with self.store.changed:
            while self.store.unsent() and is_connected() and time.monotonic() < deadline:
                self.store.changed.wait(_CONNECTION_POLL_S)

    def _is_due(self, cause: Cause, interval_s: float | None, frame: Frame) -> bool:
        if interval_s is None:
            return False
        elapsed_us = abs(frame.time_us - self._last_taken_us[cause])
        return elapsed_us + _TIME_ROUNDING_US >= 1e6 * interval_s

    def _start_coding(
        self, masked: MaskedFrame, key: PrivacyKey | None, cause: Cause, request_id: int = 0
    ) -> None:
        self._last_taken_us[cause] = masked.public.time_us
        still = CapturedStill(
            id=secrets.randbits(STILL_ID_BITS),
            cause=cause,
            time_ms=time.time_ns() // 10**6,
            size=0,  # `_code_and_store` fills in both sizes.
            coarse_size=0,
            request_id=request_id,
        )
        self._thread = threading.Thread(
            target=self._code_and_store, args=(masked, key, still), name="still"
        )
        self._thread.start()

    def _code_and_store(
        self, masked: MaskedFrame, key: PrivacyKey | None, still: CapturedStill
    ) -> None:
        # Imported here so that a camera that takes no stills never loads the codec.
        from sidelight_client.stills.coding import code_still

        lower_thread_priority()
        try:
            coded = code_still(masked, self._options, key, still.time_ms / 1000)
            still.size = len(coded.data)
            still.coarse_size = coded.coarse_size
            self.store.add(still, coded.data)
        except (SidelightError, OSError, MemoryError) as error:
            reason = getattr(error, "strerror", None) or str(error) or "there is not enough memory"
            self._refuse(still.request_id, reason)
        self.on_result()

    def _refuse(self, request_id: int, reason: str) -> None:
        log.warning("no still was taken: %s", reason)
        if request_id:
            self.refusals.append(TakeStillRefusal(request_id, reason))
