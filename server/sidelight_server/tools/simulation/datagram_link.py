"""Paths that lose, delay and reorder datagrams, in virtual time."""

import heapq
import math
import random
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from sidelight.protocol.identity import CameraToken, hop_key
from sidelight.transport.datagram import packets
from sidelight.transport.datagram.endpoint import DatagramEndpoint
from sidelight.transport.datagram.establishment import (
    DatagramInitiator,
    DatagramResponder,
    response_datagram,
)
from sidelight.transport.datagram.packets import DatagramKind
from sidelight.transport.datagram.path import AmplificationLimit
from sidelight.transport.datagram.relay import Relay
from sidelight.transport.handshake import public_bytes
from sidelight.transport.link import UDP_FRAMING

_QUEUE_S = 0.5  # that a capped link holds before it drops what comes


class PathOutage(NamedTuple):
    path: int
    from_s: float = 0.0
    until_s: float = math.inf


@dataclass(frozen=True, kw_only=True)
class DatagramConditions:
    """Loss and jitter are those of each hop. Paths are alike, and lose independently."""

    round_trip_s: float = 0.0
    loss: float = 0.0
    burst_s: float = 0.0  # the mean length of a fade; with 0, each datagram takes its own chance
    jitter_s: float = 0.0  # the most by which one is late
    uplink: float = math.inf  # bits a second, on each path
    paths: int = 1
    outages: tuple[PathOutage, ...] = ()
    relays: int = 0  # in a row, on each path
    recodes: bool = True  # if not, relays pass on what they get and no more
    has_return: bool = False
    seed: int = 0


class GilbertChannel:
    """Gilbert's channel in continuous time. Its fades depend on the seed alone, and not on what
    is sent, so two senders can be put through the very same ones.
    """

    def __init__(self, loss: float, burst_s: float, seed: str) -> None:
        self._loss, self._burst_s, self._random = loss, burst_s, random.Random(seed)
        self._is_faded, self._until = self._random.random() >= loss, 0.0

    def loses(self, now: float) -> bool:
        if not (self._burst_s and self._loss):
            return self._random.random() < self._loss
        while now >= self._until:
            self._is_faded = not self._is_faded
            mean_s = self._burst_s * (1 if self._is_faded else (1 - self._loss) / self._loss)
            self._until += self._random.expovariate(1 / mean_s)
        return self._is_faded


class SimulatedHop:
    """One direction of one stretch of a path. The cap is on the first, going up."""

    def __init__(self, radio: DatagramConditions, path: int, place: int, is_up: bool) -> None:
        name = f"{radio.seed} {path} {place} {is_up}"
        self._radio, self._random = radio, random.Random(f"jitter {name}")
        self._fading = GilbertChannel(radio.loss, radio.burst_s, name)
        self._outages = [own for own in radio.outages if own.path == path]
        self._rate, self._free_at = radio.uplink if is_up and not place else math.inf, 0.0

    def arrival(self, size: int, now: float) -> float | None:
        """Of a datagram that is sent now; None if it is lost."""
        if self._free_at > now + _QUEUE_S:
            return None
        at = self._free_at = max(self._free_at, now) + 8 * (size + UDP_FRAMING) / self._rate
        if self._fading.loses(at) or any(own.from_s <= at < own.until_s for own in self._outages):
            return None
        delay = self._radio.round_trip_s / 2 / (self._radio.relays + 1)
        return at + delay + self._random.uniform(0, self._radio.jitter_s)


class ChannelModel:
    """All that lies between a camera and its server. Node 0 of a path is the camera."""

    def __init__(self, radio: DatagramConditions, hop_key: bytes) -> None:
        self.log: tuple[list[tuple[float, int]], ...] = [], []  # down and up: times and bytes sent
        self._last, self._order = radio.relays + 1, count()
        self._hops = {
            (path, place, is_up): SimulatedHop(radio, path, place, is_up)
            for path in range(radio.paths)
            for place in range(self._last)
            for is_up in (False, True)
        }
        self._relays = {
            (path, node): Relay[int]([hop_key], bytes([path, node]))
            for path in range(radio.paths)
            for node in range(1, self._last if radio.recodes else 0)
        }
        self._flying: list[tuple[float, int, int, int, bool, bytes]] = []

    def send(self, path: int, data: bytes, is_up: bool, now: float) -> None:
        self.log[is_up].append((now, len(data) + UDP_FRAMING))
        self._launch(path, 0 if is_up else self._last, is_up, data, now)

    def deadline(self) -> float:
        landing = self._flying[0][0] if self._flying else math.inf
        return min([landing, *(relay.deadline() for relay in self._relays.values())])

    def arrived(self, now: float) -> Iterator[tuple[int, bytes, bool]]:
        """What reaches either end: its path, and whether it has come up."""
        while self._flying and self._flying[0][0] <= now:
            _, _, path, node, is_up, data = heapq.heappop(self._flying)
            if node in (0, self._last):
                yield path, data, is_up
                continue
            onward = [data]
            if relay := self._relays.get((path, node)):
                is_passed = not is_up and relay.from_server(data) is not None
                onward = list(relay.from_camera(data, 0, now)) if is_up else onward * is_passed
            for own in onward:
                self._launch(path, node, is_up, own, now)
        for (path, node), relay in self._relays.items():
            for own in relay.outgoing(now):
                self._launch(path, node, True, own, now)

    def _launch(self, path: int, node: int, is_up: bool, data: bytes, now: float) -> None:
        if (at := self._hops[path, node - (not is_up), is_up].arrival(len(data), now)) is not None:
            landing = node + (1 if is_up else -1)
            heapq.heappush(self._flying, (at, next(self._order), path, landing, is_up, data))


# MERGED: The two ends of a connection of datagrams, with simulated air between them.

# Nothing leaves the simulation, so these need be no secret.
_SERVER_KEY = X25519PrivateKey.from_private_bytes(b"server".ljust(32))
_TOKEN = CameraToken(b"camera".ljust(32), public_bytes(_SERVER_KEY))


class SimulatedDatagramLink:
    def __init__(self, radio: DatagramConditions) -> None:
        self.air, self._credit = (
            ChannelModel(radio, hop_key(_TOKEN.key, _TOKEN.server)),
            AmplificationLimit[int](),
        )
        self._caller = DatagramInitiator(
            _TOKEN, "simulated", radio.paths, None if radio.has_return else 1
        )
        self.server: DatagramEndpoint | None = None
        self._reply: bytes | None = None

    @property
    def camera(self) -> DatagramEndpoint | None:
        """Once it is connected."""
        return self._caller.endpoint

    @property
    def is_open(self) -> bool:
        return self.camera is not None

    @property
    def answered_at(self) -> float:
        """When the camera last heard the server, if it listens at all."""
        if self.camera is None:
            return 0
        return math.inf if self.camera.is_one_way else max(self.camera.received_at, 0)

    @property
    def logs(self) -> tuple[list[tuple[float, int]], ...]:
        return self.air.log

    def send(self, payload: bytes, is_up: bool, now: float) -> None:
        endpoint = self.camera if is_up else self.server
        assert endpoint
        endpoint.send(payload)

    def deadline(self, now: float) -> float:
        server = self.server.deadline(now) if self.server else math.inf
        return min(self._caller.deadline(now), server, self.air.deadline())

    def arrived(self, now: float) -> Iterator[tuple[bytes, bool]]:
        for path, data in self._caller.outgoing(now):
            self.air.send(path, data, True, now)
        for path, data in self.server.outgoing(now) if self.server else ():
            self._answer(path, data, now)
        for path, data, is_up in self.air.arrived(now):
            if is_up:
                self._serve(path, data, now)
            else:
                self._caller.receive(data, now)
        for endpoint, is_up in ((self.camera, False), (self.server, True)):
            yield from (
                (payload, is_up) for payload in (endpoint.payloads(now) if endpoint else ())
            )

    def _serve(self, path: int, data: bytes, now: float) -> None:
        datagram = packets.parse_datagram(data)
        assert datagram
        self._credit.count_received(path, len(data))
        if datagram.kind in (DatagramKind.INITIATION, DatagramKind.ONE_WAY_INITIATION):
            if self.server is None:
                keys, self._reply = DatagramResponder(_SERVER_KEY, datagram, data).respond()
                self.server = DatagramEndpoint(keys)
            if self._reply:
                self._answer(path, response_datagram(path, self.server.keys, self._reply), now)
        elif self.server:
            self.server.receive(datagram, len(data), now)

    def _answer(self, path: int, data: bytes, now: float) -> None:
        if self._credit.try_spend(path, len(data)):
            self.air.send(path, data, False, now)
