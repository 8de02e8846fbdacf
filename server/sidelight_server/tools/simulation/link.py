"""What the simulator needs of a link. "Up" is from the camera to the server."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from sidelight.transport.datagram.endpoint import DatagramEndpoint


class Transmission(NamedTuple):
    """One message or datagram that an end has sent."""

    sent_at: float
    size: int  # bytes, with headers and repeats


@dataclass(slots=True)
class TrafficLog:
    """Everything that was sent in one direction."""

    log: list[Transmission] = field(default_factory=list)

    @property
    def size(self) -> int:
        return sum(transmission.size for transmission in self.log)


class ArrivedPayload(NamedTuple):
    """A payload that has reached the server if it came up, and else the camera."""

    payload: bytes
    is_up: bool


class SimulatedLink(Protocol):
    """Both directions of a connection, in virtual time."""

    up: TrafficLog
    down: TrafficLog

    @property
    def is_open(self) -> bool:
        """Whether the camera has completed its handshake."""

    @property
    def camera(self) -> DatagramEndpoint | None:
        """The camera's endpoint, if the link is one of datagrams and is open."""

    @property
    def server(self) -> DatagramEndpoint | None:
        """The server's endpoint, likewise."""

    def send(self, payload: bytes, is_up: bool, now: float) -> None: ...

    def deadline(self, now: float) -> float:
        """Return when `arrived` next has something to do."""

    def arrived(self, now: float) -> Iterator[ArrivedPayload]:
        """Run the link up to this time, and yield what reaches either end."""

    def silent_s(self, now: float) -> float:
        """Return for how long the camera has been listening in vain for the server."""
