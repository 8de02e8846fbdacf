"""A WebSocket over TCP, in virtual time."""

import math
import random
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from sidelight.keys.hierarchy import TAG_BYTES
from sidelight.transport.link import websocket_framing

SEGMENT = 1400  # bytes in a packet that may be lost
# The HTTP upgrade, the handshake and the closing frames, with a short name and host.
OPENING_UP, OPENING_DOWN = 270, 300
_LEAST_TIMEOUT_S = 0.2  # before TCP sends a lost packet again


@dataclass(frozen=True, kw_only=True)
class TcpConditions:
    round_trip_s: float = 0.0
    loss: float = 0.0  # the share of packets lost. As on TCP, each is sent again, late
    seed: int = 0
    uplink: Callable[[float], float] = lambda _: math.inf  # bits a second, at each time


class _TcpDirection:
    """One direction of the link. It counts the seal, the WebSocket header and repeats."""

    def __init__(self, network: TcpConditions, up: bool) -> None:
        self._network, self._up = network, up
        self._random = random.Random(2 * network.seed + up)
        self._queue: deque[tuple[float, bytes]] = deque()
        self._free_at = 0.0
        self.log = [
            (0.0, OPENING_UP if up else OPENING_DOWN)
        ]  # when each batch was sent, and its bytes

    @property
    def next_arrival(self) -> float:
        return self._queue[0][0] if self._queue else math.inf

    def send(self, payload: bytes, now: float) -> None:
        sealed = len(payload) + TAG_BYTES
        size = sealed + websocket_framing(sealed, self._up)
        sent, rounds = size, 0
        for start in range(0, size, SEGMENT):
            repeats = 0
            while self._random.random() < self._network.loss:
                repeats += 1
            sent, rounds = sent + repeats * min(SEGMENT, size - start), max(rounds, repeats)
        self.log.append((now, sent))
        start_at = max(now, self._free_at)
        self._free_at = start_at + (8 * sent / self._network.uplink(start_at) if self._up else 0)
        trip = self._network.round_trip_s
        self._queue.append((self._free_at + trip / 2 + rounds * (trip + _LEAST_TIMEOUT_S), payload))

    def arrived(self, now: float) -> Iterator[bytes]:
        while self.next_arrival <= now:
            yield self._queue.popleft()[1]


class SimulatedWebSocket:
    camera = server = None  # it has no endpoints of datagrams
    is_open = True

    def __init__(self, network: TcpConditions) -> None:
        self._pipes = _TcpDirection(network, up=False), _TcpDirection(network, up=True)
        self.logs = tuple(pipe.log for pipe in self._pipes)

    def send(self, payload: bytes, is_up: bool, now: float) -> None:
        self._pipes[is_up].send(payload, now)

    def deadline(self, now: float) -> float:
        return min(pipe.next_arrival for pipe in self._pipes)

    def arrived(self, now: float) -> Iterator[tuple[bytes, bool]]:
        for is_up in (False, True):
            yield from ((payload, is_up) for payload in self._pipes[is_up].arrived(now))
