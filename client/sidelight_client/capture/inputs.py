"""What every kind of live input offers: FFmpeg's demuxers, JPEG over HTTP, and Picamera2."""

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from threading import Event
from typing import Protocol

import av

from sidelight.errors import SidelightError
from sidelight_client.capture.pictures import VideoTrack


class SourceDownError(SidelightError):
    """A stream or a device is not there just now."""


@dataclass(frozen=True, slots=True)
class Arrival:
    """One coded picture of a live input."""

    packet: av.Packet  # type: ignore[type-arg]  # empty if the input knows that it is damaged
    stamp: float | None  # in seconds on the source's own clock, if it has one
    arrived_at: float  # on the monotonic clock
    is_replay: bool = False  # an earlier connection brought it; later pictures may refer to it


class LiveInput(Protocol):
    """One connection to a live source. Only one thread at a time may call its methods."""

    @property
    def track(self) -> VideoTrack: ...

    @property
    def stated_rate(self) -> Fraction | None:
        """The frames a second that the source claims, if the claim means anything."""

    @property
    def is_buffered(self) -> bool:
        """Whether pictures can queue up on their way here, and then arrive in a burst."""

    def arrivals(self, stop: Event) -> Iterator[Arrival]:
        """Yield pictures until the stream ends or `stop` is set, or raise SidelightError."""

    def close(self) -> None: ...


def silence(shown: str, patience_s: float) -> SourceDownError:
    return SourceDownError(f"{shown}: no video came for {patience_s:.0f} s")
