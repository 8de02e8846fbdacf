"""Boosts: regions of a camera's video that viewers have asked it to code more finely for a time.

The schedule belongs to the camera's feed, so a boost carries on through a reconnection.
"""

import math
import secrets
from dataclasses import dataclass, field

from sidelight.protocol.video import BoostUpdate, RegionBoost
from sidelight.rect import Rect
from sidelight_server.live.statistics import CameraStatistics


@dataclass(slots=True)
class ActiveBoost:
    """One boosted region, and what it has cost. Its times are on the monotonic clock."""

    region: Rect
    qp: int
    start: float
    end: float
    baseline_bytes_per_s: float  # the video's rate just before the boost began
    video_bytes_at_start: int
    video_bytes: int = 0  # all of the video's bytes since the boost began, in both directions
    id: str = field(default_factory=lambda: secrets.token_hex(6))


class BoostSchedule:
    """The boosts of one camera that have not yet lapsed."""

    def __init__(self, statistics: CameraStatistics) -> None:
        self._statistics = statistics
        self._boosts: dict[str, ActiveBoost] = {}

    def start(self, region: Rect, qp: int, seconds: float, now: float) -> ActiveBoost:
        boost = ActiveBoost(
            region=region,
            qp=qp,
            start=now,
            end=now + seconds,
            baseline_bytes_per_s=self._statistics.meter.rates(now).bits_per_second / 8,
            video_bytes_at_start=self._statistics.total_video_bytes,
        )
        self._boosts[boost.id] = boost
        return boost

    def remove(self, boost_id: str) -> bool:
        """End a boost early. Return whether there was such a boost."""
        return self._boosts.pop(boost_id, None) is not None

    def active(self, now: float) -> list[ActiveBoost]:
        """Forget the boosts that have lapsed. Return the rest, with their costs up to date."""
        boosts = [boost for boost in self._boosts.values() if now < boost.end]
        self._boosts = {boost.id: boost for boost in boosts}
        for boost in boosts:
            boost.video_bytes = self._statistics.total_video_bytes - boost.video_bytes_at_start
        return boosts

    def message(self, now: float) -> BoostUpdate:
        """Return the message that gives the camera all of its active boosts."""
        boosts = []
        for boost in self.active(now):
            remaining_ms = math.ceil(1000 * (boost.end - now))
            boosts.append(RegionBoost(boost.region, boost.qp, remaining_ms))
        return BoostUpdate(tuple(boosts))
