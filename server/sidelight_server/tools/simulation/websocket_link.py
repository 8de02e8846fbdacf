"""A WebSocket over TCP, in virtual time. Nothing is lost, but a lost packet makes data late."""

import math
import random
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from sidelight.keys.sealing import TAG_BYTES
from sidelight.transport.link import websocket_framing
from sidelight_server.tools.simulation.link import ArrivedPayload, TrafficLog, Transmission

# The bytes of the HTTP upgrade, the handshake and the closing frames, with a short name and host.
OPENING_UP = 270
OPENING_DOWN = 300
_PACKET_BYTES = 1400
_MIN_RETRANSMISSION_TIMEOUT_S = 0.2


@dataclass(frozen=True, kw_only=True)
class TcpConditions:
    """The network under a simulated WebSocket."""

    round_trip_s: float = 0.0
    loss: float = 0.0  # the share of packets that are lost, and so sent again
    seed: int = 0
    uplink: Callable[[float], float] = lambda _: math.inf  # bits a second, at each time


class _QueuedPayload(NamedTuple):
    """A payload on its way."""

    arrives_at: float
    payload: bytes


class _TcpDirection:
    """One direction of the link. It counts the seal, the WebSocket header and retransmissions."""

    def __init__(self, conditions: TcpConditions, is_up: bool) -> None:
        self.traffic = TrafficLog([Transmission(0.0, OPENING_UP if is_up else OPENING_DOWN)])
        self._conditions = conditions
        self._is_up = is_up
        self._random = random.Random(2 * conditions.seed + (1 if is_up else 0))
        self._queue: deque[_QueuedPayload] = deque()
        self._free_at = 0.0  # when the last payload will have left

    @property
    def next_arrival(self) -> float:
        return self._queue[0].arrives_at if self._queue else math.inf

    def send(self, payload: bytes, now: float) -> None:
        sealed_size = len(payload) + TAG_BYTES
        size = sealed_size + websocket_framing(sealed_size, self._is_up)
        sent_size = size
        max_losses = 0  # of any one packet
        for start in range(0, size, _PACKET_BYTES):
            losses = 0
            while self._random.random() < self._conditions.loss:
                losses += 1
            sent_size += losses * min(_PACKET_BYTES, size - start)
            max_losses = max(max_losses, losses)
        self.traffic.log.append(Transmission(now, sent_size))

        self._free_at = max(now, self._free_at)
        if self._is_up:  # only the uplink has a limited capacity
            self._free_at += 8 * sent_size / self._conditions.uplink(self._free_at)
        round_trip_s = self._conditions.round_trip_s
        recovery_s = max_losses * (round_trip_s + _MIN_RETRANSMISSION_TIMEOUT_S)
        self._queue.append(_QueuedPayload(self._free_at + round_trip_s / 2 + recovery_s, payload))

    def arrived(self, now: float) -> Iterator[ArrivedPayload]:
        while self.next_arrival <= now:
            yield ArrivedPayload(self._queue.popleft().payload, self._is_up)


class SimulatedWebSocket:
    """A `SimulatedLink` that is open from the start, and never fails."""

    is_open = True
    camera = None
    server = None

    def __init__(self, conditions: TcpConditions) -> None:
        self._uplink = _TcpDirection(conditions, is_up=True)
        self._downlink = _TcpDirection(conditions, is_up=False)
        self.up = self._uplink.traffic
        self.down = self._downlink.traffic

    def send(self, payload: bytes, is_up: bool, now: float) -> None:
        direction = self._uplink if is_up else self._downlink
        direction.send(payload, now)

    def deadline(self, now: float) -> float:
        return min(self._downlink.next_arrival, self._uplink.next_arrival)

    def arrived(self, now: float) -> Iterator[ArrivedPayload]:
        yield from self._downlink.arrived(now)
        yield from self._uplink.arrived(now)

    def silent_s(self, now: float) -> float:
        return 0.0
