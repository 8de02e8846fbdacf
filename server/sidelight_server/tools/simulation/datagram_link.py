"""A connection of datagrams in virtual time, over paths that lose, delay and reorder them.

The endpoints and the relays are the real ones. Each path is a row of *nodes*: the camera is node 0,
then come the relays, and the server is last. Hop n joins nodes n and n + 1.
"""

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
from sidelight_server.tools.simulation.link import ArrivedPayload, TrafficLog, Transmission

_MAX_QUEUE_S = 0.5  # what a hop of limited capacity holds before it drops datagrams

# Nothing leaves the simulation, so these need be no secret.
_SERVER_KEY = X25519PrivateKey.from_private_bytes(b"server".ljust(32))
_TOKEN = CameraToken(b"camera".ljust(32), public_bytes(_SERVER_KEY))
_ONE_WAY_STAMP = 1  # any will do, because the simulated server remembers no earlier one


class PathOutage(NamedTuple):
    """A time during which one path loses everything."""

    path: int
    from_s: float = 0.0
    until_s: float = math.inf


@dataclass(frozen=True, kw_only=True)
class DatagramConditions:
    """The network under a connection of datagrams. Paths are alike, and lose independently."""

    round_trip_s: float = 0.0
    loss: float = 0.0  # on each hop
    burst_s: float = 0.0  # the mean length of a fade; with 0, each datagram takes its own chance
    jitter_s: float = 0.0  # the maximum extra delay, on each hop
    uplink: float = math.inf  # bits a second, on each path
    paths: int = 1
    outages: tuple[PathOutage, ...] = ()
    relays: int = 0  # in a row, on each path
    recodes: bool = True  # if not, relays only forward what they get
    has_return: bool = False  # whether anything can come back from the server
    seed: int = 0


class GilbertChannel:
    """Gilbert's two-state loss model, in continuous time.

    Its fades depend only on the seed, and not on what is sent, so two senders can be put through
    the very same ones.
    """

    def __init__(self, loss: float, burst_s: float, seed: str) -> None:
        self._loss = loss
        self._burst_s = burst_s
        self._random = random.Random(seed)
        # This state ends at once, so the first real one is a fade with a chance of `loss`.
        self._is_faded = self._random.random() >= loss
        self._state_ends_at = 0.0

    def loses(self, now: float) -> bool:
        """Say whether a datagram that is sent now is lost."""
        if not (self._burst_s and self._loss):
            return self._random.random() < self._loss
        while now >= self._state_ends_at:
            self._is_faded = not self._is_faded
            mean_s = self._burst_s
            if not self._is_faded:
                mean_s *= (1 - self._loss) / self._loss
            self._state_ends_at += self._random.expovariate(1 / mean_s)
        return self._is_faded


class SimulatedHop:
    """One direction of one hop of a path. Only the first hop up has a limited capacity."""

    def __init__(self, conditions: DatagramConditions, path: int, hop: int, is_up: bool) -> None:
        seed = f"{conditions.seed} {path} {hop} {is_up}"
        self._conditions = conditions
        self._jitter_random = random.Random(f"jitter {seed}")
        self._fading = GilbertChannel(conditions.loss, conditions.burst_s, seed)
        self._outages = [outage for outage in conditions.outages if outage.path == path]
        self._bits_per_second = conditions.uplink if is_up and hop == 0 else math.inf
        self._free_at = 0.0  # when the last datagram will have left

    def arrival(self, size: int, now: float) -> float | None:
        """Return when a datagram that is sent now arrives, or None if it is lost."""
        if self._free_at > now + _MAX_QUEUE_S:
            return None
        leaves_at = max(self._free_at, now) + 8 * (size + UDP_FRAMING) / self._bits_per_second
        self._free_at = leaves_at
        if self._fading.loses(leaves_at):
            return None
        if any(outage.from_s <= leaves_at < outage.until_s for outage in self._outages):
            return None
        conditions = self._conditions
        delay_s = conditions.round_trip_s / 2 / (conditions.relays + 1)
        return leaves_at + delay_s + self._jitter_random.uniform(0, conditions.jitter_s)


class DatagramInFlight(NamedTuple):
    """A datagram on its way to the next node. These sort by arrival, and then by departure."""

    arrives_at: float
    sequence: int
    path: int
    node: int
    is_up: bool
    data: bytes


class ChannelModel:
    """All that lies between a camera and its server: the hops and the relays of every path."""

    def __init__(self, conditions: DatagramConditions, relay_key: bytes) -> None:
        self.up = TrafficLog()
        self.down = TrafficLog()
        self._server_node = conditions.relays + 1
        self._hops = {
            (path, hop, is_up): SimulatedHop(conditions, path, hop, is_up)
            for path in range(conditions.paths)
            for hop in range(self._server_node)
            for is_up in (False, True)
        }
        recoding_nodes = range(1, self._server_node) if conditions.recodes else range(0)
        self._relays = {
            (path, node): Relay[int]([relay_key], bytes([path, node]))
            for path in range(conditions.paths)
            for node in recoding_nodes
        }
        self._in_flight: list[DatagramInFlight] = []  # a heap
        self._sequence = count()

    def send(self, path: int, data: bytes, is_up: bool, now: float) -> None:
        traffic = self.up if is_up else self.down
        traffic.log.append(Transmission(now, len(data) + UDP_FRAMING))
        self._send_from(path, 0 if is_up else self._server_node, is_up, data, now)

    def deadline(self) -> float:
        next_arrival = self._in_flight[0].arrives_at if self._in_flight else math.inf
        return min([next_arrival, *(relay.deadline() for relay in self._relays.values())])

    def arrived(self, now: float) -> Iterator[DatagramInFlight]:
        """Run the relays up to this time, and yield the datagrams that reach either end."""
        while self._in_flight and self._in_flight[0].arrives_at <= now:
            datagram = heapq.heappop(self._in_flight)
            if datagram.node in (0, self._server_node):
                yield datagram
                continue
            for data in self._relayed(datagram, now):
                self._send_from(datagram.path, datagram.node, datagram.is_up, data, now)
        for (path, node), relay in self._relays.items():
            for data in relay.outgoing(now):
                self._send_from(path, node, is_up=True, data=data, now=now)

    def _relayed(self, datagram: DatagramInFlight, now: float) -> list[bytes]:
        """Return what a relay sends on at once when this datagram reaches it."""
        relay = self._relays.get((datagram.path, datagram.node))
        if relay is None:
            return [datagram.data]
        if datagram.is_up:
            return list(relay.from_camera(datagram.data, 0, now))
        is_accepted = relay.from_server(datagram.data) is not None
        return [datagram.data] if is_accepted else []

    def _send_from(self, path: int, node: int, is_up: bool, data: bytes, now: float) -> None:
        next_node = node + 1 if is_up else node - 1
        arrives_at = self._hops[path, min(node, next_node), is_up].arrival(len(data), now)
        if arrives_at is not None:
            sequence = next(self._sequence)
            datagram = DatagramInFlight(arrives_at, sequence, path, next_node, is_up, data)
            heapq.heappush(self._in_flight, datagram)


class SimulatedDatagramLink:
    """A `SimulatedLink` between two datagram endpoints, which opens with the real handshake."""

    def __init__(self, conditions: DatagramConditions) -> None:
        self.server: DatagramEndpoint | None = None
        self._channel = ChannelModel(conditions, hop_key(_TOKEN.key, _TOKEN.server))
        self.up = self._channel.up
        self.down = self._channel.down
        stamp = None if conditions.has_return else _ONE_WAY_STAMP
        self._initiator = DatagramInitiator(_TOKEN, "simulated", conditions.paths, stamp)
        self._amplification_limit = AmplificationLimit[int]()
        self._handshake_response: bytes | None = None

    @property
    def camera(self) -> DatagramEndpoint | None:
        return self._initiator.endpoint

    @property
    def is_open(self) -> bool:
        return self.camera is not None

    def send(self, payload: bytes, is_up: bool, now: float) -> None:
        endpoint = self.camera if is_up else self.server
        assert endpoint
        endpoint.send(payload)

    def deadline(self, now: float) -> float:
        server_deadline = self.server.deadline(now) if self.server else math.inf
        return min(self._initiator.deadline(now), server_deadline, self._channel.deadline())

    def arrived(self, now: float) -> Iterator[ArrivedPayload]:
        self._transmit(now)
        for datagram in self._channel.arrived(now):
            if datagram.is_up:
                self._receive_at_server(datagram.path, datagram.data, now)
            else:
                self._initiator.receive(datagram.data, now)
        if self.camera:
            for payload in self.camera.payloads(now):
                yield ArrivedPayload(payload, is_up=False)
        if self.server:
            for payload in self.server.payloads(now):
                yield ArrivedPayload(payload, is_up=True)

    def silent_s(self, now: float) -> float:
        if self.camera is None:
            return now
        return 0.0 if self.camera.is_one_way else now - max(self.camera.received_at, 0)

    def _transmit(self, now: float) -> None:
        """Send the datagrams that are due at either end."""
        for path, data in self._initiator.outgoing(now):
            self._channel.send(path, data, is_up=True, now=now)
        if self.server:
            for path, data in self.server.outgoing(now):
                self._send_down(path, data, now)

    def _receive_at_server(self, path: int, data: bytes, now: float) -> None:
        datagram = packets.parse_datagram(data)
        assert datagram
        self._amplification_limit.count_received(path, len(data))
        if datagram.kind in (DatagramKind.INITIATION, DatagramKind.ONE_WAY_INITIATION):
            if self.server is None:
                responder = DatagramResponder(_SERVER_KEY, datagram, data)
                keys, self._handshake_response = responder.respond()
                self.server = DatagramEndpoint(keys)
            if self._handshake_response:
                response = response_datagram(path, self.server.keys, self._handshake_response)
                self._send_down(path, response, now)
        elif self.server:
            self.server.receive(datagram, len(data), now)

    def _send_down(self, path: int, data: bytes, now: float) -> None:
        if self._amplification_limit.try_spend(path, len(data)):
            self._channel.send(path, data, is_up=False, now=now)
