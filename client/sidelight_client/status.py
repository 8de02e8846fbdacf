"""Decides when a connection tells the server about the camera's health. It reads no clock."""

import math
from dataclasses import replace

from sidelight.protocol.recording import CameraStatus

# Counters that keep moving are sent no more often than this, since each byte may be billed.
_COUNTERS_EVERY_S = 10.0


class StatusReporter:
    """A camera with nothing to report sends nothing."""

    def __init__(self) -> None:
        self._told = CameraStatus()
        self._told_at = -math.inf

    def due(self, status: CameraStatus, now: float, is_last: bool = False) -> CameraStatus | None:
        """Return the message to send now, if there is one."""
        told = self._told
        is_urgent = (
            is_last
            or status.has_video != told.has_video
            or status.error != told.error
            or status.interval_s > told.interval_s
            or status.damaged_spool_frames != told.damaged_spool_frames
        )
        if status == told or not (is_urgent or now >= self._told_at + _COUNTERS_EVERY_S):
            return None
        self._told = status
        self._told_at = now
        return replace(status, error="") if status.error == told.error else status
