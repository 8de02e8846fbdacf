"""What is wrong with the server at present, and counters of notable events.

Any part of the server reports here. The log, /healthz, the metrics and the viewer all show it.
"""

import enum
import logging
import math
import threading
import time
from collections import Counter
from typing import NamedTuple

log = logging.getLogger(__name__)


class Trouble(enum.StrEnum):
    """A kind of problem that the server or a camera can have."""

    NOT_RECORDING = "not_recording"
    DISK_FULL = "disk_full"
    CATALOGUE = "catalogue"
    DAMAGE = "damage"
    AUDIT = "audit"
    REBUILDING = "rebuilding"
    # The rest are troubles of one camera. `live.camera_health` finds them.
    NO_VIDEO = "no_video"
    OVERLOADED = "overloaded"
    SLOW_LINK = "slow_link"
    LOSSY_LINK = "lossy_link"
    SPOOL_GROWING = "spool_growing"
    FRAMES_LOST = "frames_lost"
    SLOW_CAMERA = "slow_camera"
    SOURCE_DAMAGE = "source_damage"


# These troubles lapse so long after they were last reported. Others last until they are cleared.
# A full disk fills again soon after room is made, and should not seem to come and go.
_HOLD_S = {Trouble.NOT_RECORDING: 120.0, Trouble.DISK_FULL: 900.0, Trouble.DAMAGE: 900.0}
_LOG_INTERVAL_S = 60.0  # between log lines about the same trouble


class TroubleReport(NamedTuple):
    """The latest description of a trouble, and when it lapses on the monotonic clock."""

    message: str
    expires_at: float


class ServerHealth:
    """This node's troubles and event counters. Any thread may use it."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self._lock = threading.Lock()
        self._reports: dict[Trouble, TroubleReport] = {}
        self._logged_at: dict[Trouble, float] = {}

    def report(self, trouble: Trouble, message: str) -> None:
        """Begin or renew a trouble, and log it unless it was logged recently."""
        now = time.monotonic()
        with self._lock:
            self._reports[trouble] = TroubleReport(message, now + _HOLD_S.get(trouble, math.inf))
            if now > self._logged_at.get(trouble, -math.inf) + _LOG_INTERVAL_S:
                self._logged_at[trouble] = now
                log.error("%s", message)

    def clear(self, trouble: Trouble) -> None:
        """End a trouble, if it has been reported."""
        with self._lock:
            if self._reports.pop(trouble, None):
                del self._logged_at[trouble]
                log.info("the trouble has passed: %s", trouble)

    def count(self, name: str, amount: int) -> None:
        """Add to a counter. `monitoring.metrics` decides by its name how it is exported."""
        with self._lock:
            self.counts[name] += amount

    def troubles(self) -> dict[Trouble, str]:
        """Return the message of each trouble that is active."""
        now = time.monotonic()
        with self._lock:
            return {
                trouble: report.message
                for trouble, report in self._reports.items()
                if now < report.expires_at
            }
