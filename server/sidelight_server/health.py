"""What is wrong just now. The log, /healthz, the metrics and the viewer all have it from here."""

import enum
import logging
import math
import threading
import time
from collections import Counter

log = logging.getLogger(__name__)

_REPEAT_S = 60.0  # in the log


class Trouble(enum.StrEnum):
    NOT_RECORDING = "not_recording"
    DISK_FULL = "disk_full"
    CATALOGUE = "catalogue"
    DAMAGE = "damage"
    AUDIT = "audit"
    REBUILDING = "rebuilding"
    # These are a camera's; see `watch.camera`.
    NO_VIDEO = "no_video"
    OVERLOADED = "overloaded"
    SLOW_LINK = "slow_link"
    LOSSY_LINK = "lossy_link"
    SPOOL_GROWING = "spool_growing"
    FRAMES_LOST = "frames_lost"
    SLOW_CAMERA = "slow_camera"
    SOURCE_DAMAGE = "source_damage"


# How long each stands after it was last reported, unless it is cleared. A full disk fills again
# soon after room is made, and should not seem to come and go.
_STANDS_S = {Trouble.NOT_RECORDING: 120.0, Trouble.DISK_FULL: 900.0, Trouble.DAMAGE: 900.0}


class ServerHealth:
    """Any thread may use it."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self._lock = threading.Lock()
        self._troubles: dict[Trouble, tuple[str, float]] = {}
        self._logged_at: dict[Trouble, float] = {}

    def report(self, trouble: Trouble, message: str) -> None:
        now = time.monotonic()
        with self._lock:
            self._troubles[trouble] = message, now + _STANDS_S.get(trouble, math.inf)
            if now > self._logged_at.get(trouble, -math.inf) + _REPEAT_S:
                self._logged_at[trouble] = now
                log.error("%s", message)

    def clear(self, trouble: Trouble) -> None:
        with self._lock:
            if self._troubles.pop(trouble, None):
                del self._logged_at[trouble]
                log.info("the trouble has passed: %s", trouble)

    def count(self, name: str, amount: int) -> None:
        with self._lock:
            self.counts[name] += amount

    def troubles(self) -> dict[Trouble, str]:
        now = time.monotonic()
        with self._lock:
            return {own: message for own, (message, until) in self._troubles.items() if now < until}
