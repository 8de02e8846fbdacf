"""What a role allows: which cameras and actions, at which hours, and how much of each picture.

`Rights` is a role once its inheritance is resolved, and `Rights.authorize` is the one decision on a
request. `WeeklyHours` limits when, and `ViewLimits` how much.
"""

import enum
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime
from fnmatch import fnmatchcase
from typing import NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import cv2
import numpy as np

from sidelight.errors import SidelightError
from sidelight.keys import Keyring, LockedError
from sidelight.media.frame import Frame, Plane, resize
from sidelight.privacy.restorer import RegionRestorer
from sidelight.rect import Rect

BEST_QUALITY = 100  # on JPEG's scale; it means no limit
# JPEG's block size, in pixels. A crop that starts on this grid is degraded exactly as it would be
# in the whole picture.
QUALITY_GRID = 8
_JPEG_TILE_SIDE = 4096  # pixels; a JPEG's size is limited, so planes are degraded in tiles
_TIME_ROUNDING_US = 1000  # a frame's time may have been rounded down by this much
_LIVE_US = 60_000_000  # a picture counts as live for this long, however little history a role has

_DAY_NAMES = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_DAY_MINUTES = 24 * 60
_WEEK_MINUTES = 7 * _DAY_MINUTES
_MINUTE_US = 60_000_000
_WHOLE_WEEK = (1 << _WEEK_MINUTES) - 1
_DAY_PATTERN = f"(?:{'|'.join(_DAY_NAMES)})"
_CLOCK_PATTERN = r"(?:[01]?[0-9]|2[0-3]|24(?=:00)):[0-5][0-9]"
_HOURS_PATTERN = re.compile(
    rf"(?P<days>(?:{_DAY_PATTERN}(?:-{_DAY_PATTERN})?,?)*)\s*"
    rf"(?:(?P<start>{_CLOCK_PATTERN})-(?P<end>{_CLOCK_PATTERN}))?"
)


def matches_any(name: str, patterns: Iterable[str]) -> bool:
    """Return whether a name matches one of the shell-style patterns, such as "gate*"."""
    return any(fnmatchcase(name, pattern) for pattern in patterns)


# When


@dataclass(frozen=True, slots=True)
class WeeklyHours:
    """Some hours of the week in a time zone, such as "Mon-Fri 08:00-18:00"."""

    minutes: int = _WHOLE_WEEK  # a bit for each minute of the week; the lowest is Monday 00:00
    zone: ZoneInfo | None = None  # None is the server's own

    @staticmethod
    def parse(texts: Iterable[str], zone: str) -> WeeklyHours:
        """Return the union of the texts' hours. An empty `zone` is the server's own."""
        minutes = 0
        for text in texts:
            minutes |= _parse_minutes(text)
        try:
            return WeeklyHours(minutes, ZoneInfo(zone) if zone else None)
        except ZoneInfoNotFoundError, ValueError, OSError:
            raise SidelightError(f'"{zone}" is not a time zone such as Europe/Paris') from None

    @property
    def is_always(self) -> bool:
        return self.minutes == _WHOLE_WEEK

    def contains(self, time_us: int) -> bool:
        if self.is_always:
            return True
        local = datetime.fromtimestamp(time_us // 10**6, self.zone)
        minute_of_week = local.weekday() * _DAY_MINUTES + 60 * local.hour + local.minute
        return bool((self.minutes >> minute_of_week) & 1)

    def spans_within(self, start_us: int, end_us: int) -> Iterator[tuple[int, int]]:
        """Yield the start and end of each part of a span that lies in these hours.

        Unless they are all hours, this takes a step for each minute of the span.
        """
        if self.is_always:
            if start_us < end_us:
                yield start_us, end_us
            return
        part_start_us = None
        for minute_us in range(start_us - start_us % _MINUTE_US, end_us, _MINUTE_US):
            is_inside = self.contains(minute_us)
            if is_inside and part_start_us is None:
                part_start_us = max(minute_us, start_us)
            elif not is_inside and part_start_us is not None:
                yield part_start_us, minute_us
                part_start_us = None
        if part_start_us is not None and part_start_us < end_us:
            yield part_start_us, end_us


def _parse_minutes(text: str) -> int:
    """Return the bits of `WeeklyHours.minutes` for days, or a range of times, or both.

    A range that ends before it starts runs on into the next day.
    """
    compact = text.lower().replace("\N{EN DASH}", "-").strip()
    compact = re.sub(r"\s*([-,])\s*", r"\1", compact)
    if compact == "always":
        return _WHOLE_WEEK
    match = _HOURS_PATTERN.fullmatch(compact)
    if not compact or not match:
        raise SidelightError(
            f'"{text}" is not hours such as "Mon-Fri 08:00-18:00", "Sat,Sun" or "always"'
        )
    start = _minute_of_day(match["start"] or "00:00")
    end = _minute_of_day(match["end"] or "24:00")
    if start in (end, _DAY_MINUTES):
        raise SidelightError(f'"{text}" starts when it ends; a whole day is 00:00-24:00')

    length = (end - start) % _DAY_MINUTES or _DAY_MINUTES
    range_bits = (1 << length) - 1
    minutes = 0
    for day in _day_numbers(match["days"] or "mon-sun"):
        minutes |= range_bits << (day * _DAY_MINUTES + start)
    past_sunday = minutes >> _WEEK_MINUTES  # that part belongs to Monday
    return (minutes | past_sunday) & _WHOLE_WEEK


def _minute_of_day(clock: str) -> int:
    hour, minute = clock.split(":")
    return 60 * int(hour) + int(minute)


def _day_numbers(days: str) -> Iterator[int]:
    """Yield each day in text such as "mon,fri-sun". Monday is 0, and a range may pass Sunday."""
    for first_name, last_name in re.findall(f"({_DAY_PATTERN})(?:-({_DAY_PATTERN}))?", days):
        first = _DAY_NAMES.index(first_name)
        last = _DAY_NAMES.index(last_name or first_name)
        for offset in range((last - first) % 7 + 1):
            yield (first + offset) % 7


# How much


class ViewedFrame(NamedTuple):
    """A frame as one role may see it."""

    frame: Frame
    level: int = 0  # how many times it was halved
    unmasked: frozenset[str] = frozenset()  # the private regions that were restored
    fault: str | None = None  # why a region that the role may see could not be restored


@dataclass(frozen=True, slots=True)
class ViewLimits:
    """How much of a picture a role may see.

    The limits turn a picture into one lesser picture, the same for every request, and all responses
    are made from that. So crops, enlargements and repeated requests add up to no more.
    """

    resolution: int = 0  # pixels on the longer side; 0 is no limit
    quality: int = BEST_QUALITY
    frame_rate: float = 0  # frames a second; 0 is no limit
    regions: tuple[str, ...] = ()  # patterns of the private regions that are restored

    @property
    def active_limits(self) -> dict[str, float]:
        """The limits that are set, by the names that responses give them."""
        limits: dict[str, float] = {}
        if self.resolution:
            limits["resolution"] = self.resolution
        if self.quality < BEST_QUALITY:
            limits["quality"] = self.quality
        if self.frame_rate:
            limits["frame-rate"] = self.frame_rate
        return limits

    def level(self, width: int, height: int) -> int:
        """Return how many times a picture must be halved to be within the resolution."""
        if not self.resolution:
            return 0
        reduction = -(-max(width, height) // self.resolution)  # rounded up
        return (reduction - 1).bit_length()

    def alters(self, width: int, height: int) -> bool:
        """Return whether a picture of this size has to be shrunk or degraded."""
        return self.quality < BEST_QUALITY or self.level(width, height) > 0

    def withholds(self, allowed_level: int, asked_level: int) -> bool:
        """Return whether a response has less than was asked for."""
        return allowed_level > asked_level or self.quality < BEST_QUALITY or bool(self.frame_rate)

    def admits_frame(self, time_us: int, before_us: int | None) -> bool:
        """Return whether the frame rate allows a frame, given the time of the frame before it.

        The capture session's time is cut into equal slots, and the first frame in each is allowed.
        """
        if not self.frame_rate or before_us is None:
            return True
        slot_us = round(1e6 / self.frame_rate)
        slot = (time_us + _TIME_ROUNDING_US) // slot_us
        slot_before = (before_us + _TIME_ROUNDING_US) // slot_us
        return slot != slot_before

    def may_unmask(self, region: str) -> bool:
        return matches_any(region, self.regions)

    def degrade(self, plane: Plane) -> Plane:
        """Return the plane as it is after a round trip through JPEG of the allowed quality."""
        if self.quality == BEST_QUALITY:
            return plane
        height, width = plane.shape[:2]
        options = [cv2.IMWRITE_JPEG_QUALITY, self.quality]
        degraded = np.empty_like(plane)
        for tile in Rect(0, 0, width, height).tiles(_JPEG_TILE_SIDE):
            _, jpeg = cv2.imencode(".jpg", plane[tile.slices], options)
            degraded[tile.slices] = np.asarray(cv2.imdecode(jpeg, cv2.IMREAD_GRAYSCALE))
        return degraded

    def apply(
        self, frame: Frame, time_us: int, restorer: RegionRestorer | None, keys: Keyring
    ) -> ViewedFrame:
        """Restore the private regions that may be seen, and then shrink and degrade the frame.

        `time_us` is the frame's time in its capture session. `restorer` is None if the frame has no
        sealed layer.
        """
        level = self.level(frame.width, frame.height)
        unmasked: frozenset[str] = frozenset()
        fault = None
        if restorer and self.regions:
            restored = restorer.restore(frame, time_us, keys, self.may_unmask)
            frame = restored.frame
            unmasked = frozenset(opened.region for opened in restored.opened)
            faults = [error for error in restored.errors if not isinstance(error, LockedError)]
            fault = str(faults[0]) if faults else None
        if level:
            halved = Rect(0, 0, frame.width, frame.height).halved(level)
            frame = resize(frame, halved.width, halved.height)
        y, u, v = map(self.degrade, frame.planes)
        return ViewedFrame(Frame(y, u, v, frame.time_us, frame.colours), level, unmasked, fault)


# The decision


class Permission(enum.StrEnum):
    """What a route needs of whoever calls it. Every route names one."""

    PUBLIC = "nothing"
    TOKEN = "token"  # any valid token, as the route reveals nothing about any picture
    VIEW_METADATA = "look"  # facts about pictures
    VIEW_PIXELS = "watch"
    # A role grants each of the rest by the setting of the same name.
    EXPORT = "export"
    BOOST = "boost"
    TAKE_STILLS = "take_stills"
    UPLOAD = "upload"
    ADMIN = "admin"


# The permissions that a role must be granted, and how a refusal ends: 'the role "x" may not ...'.
_REFUSED_ACTIONS = {
    Permission.EXPORT: "export",
    Permission.BOOST: "boost regions",
    Permission.TAKE_STILLS: "take stills",
    Permission.UPLOAD: "upload or delete images; an operator may",
    Permission.ADMIN: "do this; it needs an admin's token",
}


class Resource(NamedTuple):
    """What a request is about: a camera with all its stills and footage, or an uploaded image."""

    name: str
    is_camera: bool


class ForbiddenError(SidelightError):
    """The role may not do this."""


class HiddenResourceError(ForbiddenError):
    """The role may not even know whether the resource exists."""


@dataclass(frozen=True, kw_only=True)
class Rights:
    """Everything that a role allows."""

    role: str
    cameras: tuple[str, ...]  # patterns of names
    images: tuple[str, ...]  # patterns of uploads' names
    hours: WeeklyHours  # when requests may be made
    footage_hours: WeeklyHours  # when the footage that may be seen was captured
    history_us: int | None  # how far back footage may be seen; None is no limit
    view_limits: ViewLimits
    permissions: frozenset[Permission]

    def authorize(self, permission: Permission, resource: Resource | None, now_us: int) -> None:
        """Raise ForbiddenError unless the role may make this request now."""
        if permission is not Permission.TOKEN and not self.hours.contains(now_us):
            raise ForbiddenError(f'the role "{self.role}" has no access at this hour')
        if resource and not self.may_access(resource):
            raise HiddenResourceError(resource.name)
        if permission in _REFUSED_ACTIONS and permission not in self.permissions:
            raise ForbiddenError(f'the role "{self.role}" may not {_REFUSED_ACTIONS[permission]}')

    def may_access(self, resource: Resource) -> bool:
        return matches_any(resource.name, self.cameras if resource.is_camera else self.images)

    @property
    def is_unlimited(self) -> bool:
        """Whether neither detail nor time is limited.

        A sealed layer cannot be reduced, so only such a role is given one.
        """
        return (
            not self.view_limits.active_limits
            and self.history_us is None
            and self.footage_hours.is_always
        )

    def visible_spans(self, start_us: int, end_us: int, now_us: int) -> Iterator[tuple[int, int]]:
        """Return the start and end of each part of a span whose footage may be seen."""
        return self.footage_hours.spans_within(self.earliest_visible(start_us, now_us), end_us)

    def earliest_visible(self, start_us: int, now_us: int) -> int:
        """Return `start_us`, or the start of the role's history if that is later."""
        if self.history_us is None:
            return start_us
        return max(start_us, now_us - self.history_us)

    def allows_footage(self, captured_us: int, now_us: int, is_live: bool = False) -> bool:
        """Return whether a picture that was captured at this time may be seen."""
        is_in_history = self.earliest_visible(captured_us, now_us) == captured_us
        is_still_live = is_live and captured_us > now_us - _LIVE_US
        return (is_in_history or is_still_live) and self.footage_hours.contains(captured_us)
