"""The regions of one camera's video that people have asked to see more finely."""

import math
import secrets
from dataclasses import dataclass, field

from sidelight.protocol.video import BoostUpdate, RegionBoost
from sidelight.rect import Rect
from sidelight_server.live.statistics import RateMeter


@dataclass(slots=True)
class ActiveBoost:
    region: Rect
    qp: int
    start: float
    end: float
    baseline_bytes_per_s: float  # bytes a second, just before it
    video_bytes: int = 0
    id: str = field(default_factory=lambda: secrets.token_hex(6))


class BoostSchedule:
    def __init__(self) -> None:
        self._requests: dict[str, ActiveBoost] = {}

    def active(self, now: float) -> list[ActiveBoost]:
        for request in [request for request in self._requests.values() if request.end <= now]:
            self.remove(request.id)
        return list(self._requests.values())

    def add(
        self, region: Rect, qp: int, seconds: float, meter: RateMeter, now: float
    ) -> ActiveBoost:
        request = ActiveBoost(region, qp, now, now + seconds, meter.rates(now).bits_per_second / 8)
        self._requests[request.id] = request
        return request

    def remove(self, name: str) -> bool:
        return self._requests.pop(name, None) is not None

    def count_bytes(self, size: int) -> None:
        """Of the video, in either direction."""
        for request in self._requests.values():
            request.video_bytes += size

    def message(self, now: float) -> BoostUpdate:
        active = self.active(now)
        return BoostUpdate(
            tuple(RegionBoost(r.region, r.qp, math.ceil(1000 * (r.end - now))) for r in active)
        )
