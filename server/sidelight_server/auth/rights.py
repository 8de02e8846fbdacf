"""Hours of the week, such as "Mon-Fri 08:00-18:00", in a time zone."""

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

_DAYS = "mon", "tue", "wed", "thu", "fri", "sat", "sun"
_DAY, _WEEK = 24 * 60, 7 * 24 * 60  # minutes
_MINUTE_US = 60_000_000
_ALWAYS = (1 << _WEEK) - 1
_CLOCK = r"([01]?[0-9]|2[0-3]|24(?=:00)):([0-5][0-9])"


@dataclass(frozen=True, slots=True)
class WeeklyHours:
    minutes: int = _ALWAYS  # a bit for each of the week's, from Monday on
    zone: ZoneInfo | None = None  # None: the server's own

    @staticmethod
    def parse(texts: Iterable[str], zone: str) -> "WeeklyHours":
        minutes = 0
        for text in texts:
            minutes |= _minutes(text)
        try:
            return WeeklyHours(minutes, ZoneInfo(zone) if zone else None)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise SidelightError(f'"{zone}" is not a time zone such as Europe/Paris') from None

    @property
    def is_always(self) -> bool:
        return self.minutes == _ALWAYS

    def contains(self, time_us: int) -> bool:
        if self.is_always:
            return True
        local = datetime.fromtimestamp(time_us // 10**6, self.zone)
        return bool(self.minutes >> local.weekday() * _DAY + 60 * local.hour + local.minute & 1)

    def spans_within(self, start_us: int, end_us: int) -> Iterator[tuple[int, int]]:
        """The parts of a span that are in these hours. It takes a step for each minute."""
        begun = start_us if self.is_always and start_us < end_us else None
        for minute_us in (
            () if self.is_always else range(start_us - start_us % _MINUTE_US, end_us, _MINUTE_US)
        ):
            if (is_in := self.contains(minute_us)) and begun is None:
                begun = max(minute_us, start_us)
            elif not is_in and begun is not None:
                yield begun, minute_us
                begun = None
        if begun is not None and begun < end_us:
            yield begun, end_us


def _minutes(text: str) -> int:
    """Days, or times, or both. Times that end before they start run on into the next day."""
    words = re.sub(r"\s*([-,])\s*", r"\1", text.lower().replace("\u2013", "-").strip())
    if words == "always":
        return _ALWAYS
    day = f"(?:{'|'.join(_DAYS)})"
    match = re.fullmatch(rf"((?:{day}(?:-{day})?,?)*)\s*(?:{_CLOCK}-{_CLOCK})?", words)
    if not words or not match:
        raise SidelightError(
            f'"{text}" is not hours such as "Mon-Fri 08:00-18:00", "Sat,Sun" or "always"'
        )
    start, end = (60 * int(match[n]) + int(match[n + 1]) for n in (2, 4)) if match[2] else (0, _DAY)
    if start in (end, _DAY):
        raise SidelightError(f'"{text}" starts when it ends; a whole day is 00:00-24:00')
    span, minutes = (1 << ((end - start) % _DAY or _DAY)) - 1, 0
    for first, last in re.findall(f"({day})(?:-({day}))?", match[1] or "mon-sun"):
        begin = _DAYS.index(first)
        for later in range((_DAYS.index(last or first) - begin) % 7 + 1):
            minutes |= span << (begin + later) % 7 * _DAY + start
    return (minutes | minutes >> _WEEK) & _ALWAYS


# MERGED: How much of a picture someone may see.
# MERGED:
# MERGED: Each limit turns the picture into one lesser picture, the same for every request, and all answers
# MERGED: are made from that. So crops, enlargements and repeated requests add up to no more.

BEST_QUALITY = 100
QUALITY_GRID = 8  # pixels. A part that starts on this is degraded just as it is in the whole


def matches_any(name: str, patterns: Iterable[str]) -> bool:
    return any(fnmatchcase(name, pattern) for pattern in patterns)


class ViewedFrame(NamedTuple):
    frame: Frame
    level: int = 0
    unmasked: frozenset[str] = frozenset()
    fault: str | None = None  # why a region that may be seen is not


@dataclass(frozen=True, slots=True)
class ViewLimits:
    resolution: int = 0  # pixels on the longer side. Here and for the rate, 0 is no limit
    quality: int = BEST_QUALITY  # on JPEG's scale
    frame_rate: float = 0
    regions: tuple[str, ...] = ()  # patterns of the private ones that are restored

    @property
    def active_limits(self) -> dict[str, float]:
        given = {
            "resolution": self.resolution,
            "quality": self.quality % BEST_QUALITY,
            "frame-rate": self.frame_rate,
        }
        return {name: value for name, value in given.items() if value}

    def level(self, width: int, height: int) -> int:
        """How often a picture has to be halved."""
        return (
            (-(-max(width, height) // self.resolution) - 1).bit_length() if self.resolution else 0
        )

    def alters(self, width: int, height: int) -> bool:
        return self.quality < BEST_QUALITY or self.level(width, height) > 0

    def withholds(self, allowed_level: int, asked_level: int) -> bool:
        """Whether an answer is less than was asked for."""
        return allowed_level > asked_level or self.quality < BEST_QUALITY or bool(self.frame_rate)

    def admits_frame(self, time_us: int, before_us: int | None) -> bool:
        """The first frame in each slot of a run's time, given the time of the one before it."""
        if not self.frame_rate or before_us is None:
            return True
        slot_us = round(1e6 / self.frame_rate)
        # A millisecond is allowed for the rounding of frames' times.
        return (time_us + 1000) // slot_us != (before_us + 1000) // slot_us

    def may_unmask(self, region: str) -> bool:
        return matches_any(region, self.regions)

    def degrade(self, plane: Plane) -> Plane:
        if self.quality == BEST_QUALITY:
            return plane
        side, out = 4096, np.empty_like(plane)  # JPEG has a largest size
        for part in Rect(0, 0, plane.shape[1], plane.shape[0]).tiles(side):
            _, data = cv2.imencode(
                ".jpg", plane[part.slices], [cv2.IMWRITE_JPEG_QUALITY, self.quality]
            )
            out[part.slices] = np.asarray(cv2.imdecode(data, cv2.IMREAD_GRAYSCALE))
        return out

    def apply(
        self, frame: Frame, time_us: int, veil: RegionRestorer | None, keys: Keyring
    ) -> ViewedFrame:
        """`time_us` is the frame's in its run, and `veil` is None if it has no sealed layer."""
        unmasked, fault, level = frozenset[str](), None, self.level(frame.width, frame.height)
        if veil and self.regions:
            restored = veil.restore(frame, time_us, keys, self.may_unmask)
            frame, unmasked = restored.frame, frozenset(own.region for own in restored.opened)
            fault = next((str(e) for e in restored.errors if not isinstance(e, LockedError)), None)
        if level:
            frame = resize(frame, *Rect(0, 0, frame.width, frame.height).halved(level)[2:])
        y, u, v = map(self.degrade, frame.planes)
        return ViewedFrame(Frame(y, u, v, frame.time_us, frame.colours), level, unmasked, fault)


# MERGED: What a role allows, once its inheritance is worked out, and the one decision on a request.

_LIVE_US = 60_000_000  # a picture is live for so long, however little history a role has


class Permission(enum.StrEnum):
    """What a route does. Every route names one."""

    PUBLIC = "nothing"  # it is public
    TOKEN = "token"  # it tells nothing of any picture
    VIEW_METADATA = "look"  # facts about pictures
    VIEW_PIXELS = "watch"  # pixels
    EXPORT = "export"
    BOOST = "boost"
    TAKE_STILLS = "take_stills"
    UPLOAD = "upload"
    ADMIN = "admin"


_ACTS = {
    Permission.EXPORT: "export",
    Permission.BOOST: "boost regions",
    Permission.TAKE_STILLS: "take stills",
    Permission.UPLOAD: "upload or delete images; an operator may",
    Permission.ADMIN: "do this; it needs an admin's token",
}


class Resource(NamedTuple):
    """A camera, with all its stills and footage, or an upload."""

    name: str
    is_camera: bool


class ForbiddenError(SidelightError):
    """The role may not do this."""


class HiddenResourceError(ForbiddenError):
    """The role may not even know whether the subject exists."""


@dataclass(frozen=True, kw_only=True)
class Rights:
    role: str
    cameras: tuple[str, ...]
    images: tuple[str, ...]
    hours: WeeklyHours  # in which the holder may ask
    footage_hours: WeeklyHours  # in which what is shown was captured
    history_us: int | None
    view_limits: ViewLimits
    permissions: frozenset[Permission]

    def authorize(self, need: Permission, subject: Resource | None, now_us: int) -> None:
        """Raises ForbiddenError."""
        if need is not Permission.TOKEN and not self.hours.contains(now_us):
            raise ForbiddenError(f'the role "{self.role}" has no access at this hour')
        if subject and not self.may_access(subject):
            raise HiddenResourceError(subject.name)
        if need in _ACTS and need not in self.permissions:
            raise ForbiddenError(f'the role "{self.role}" may not {_ACTS[need]}')

    def may_access(self, subject: Resource) -> bool:
        return matches_any(subject.name, self.cameras if subject.is_camera else self.images)

    @property
    def is_unlimited(self) -> bool:
        """In detail and in time. A sealed layer cannot be reduced, so others are not handed it."""
        return (
            not self.view_limits.active_limits
            and self.history_us is None
            and self.footage_hours.is_always
        )

    def visible_spans(self, start_us: int, end_us: int, now_us: int) -> Iterator[tuple[int, int]]:
        """The parts of some footage that may be seen."""
        return self.footage_hours.spans_within(self.earliest_visible(start_us, now_us), end_us)

    def earliest_visible(self, start_us: int, now_us: int) -> int:
        return start_us if self.history_us is None else max(start_us, now_us - self.history_us)

    def allows_footage(self, captured_us: int, now_us: int, is_live: bool = False) -> bool:
        is_recent = self.earliest_visible(captured_us, now_us) == captured_us
        return (
            is_recent or (is_live and captured_us > now_us - _LIVE_US)
        ) and self.footage_hours.contains(captured_us)
