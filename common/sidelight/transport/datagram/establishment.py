"""How a connection of datagrams begins.

With a return path it is the usual handshake, and the greeting is repeated until the reply comes.
Without one, the camera announces keys of its own making, and repeats that for as long as it runs,
so that a server can join at any time.
"""

import math
from collections.abc import Iterator

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from sidelight.errors import ProtocolError
from sidelight.protocol.identity import CameraToken, hop_key
from sidelight.transport.datagram import packets
from sidelight.transport.datagram.endpoint import ConnectionKeys, DatagramEndpoint
from sidelight.transport.datagram.packets import CONNECTION_ID_BYTES, Datagram, DatagramKind
from sidelight.transport.handshake import CameraHandshake, OneWayHandshake, ServerHandshake

_GREET_EVERY_S = 0.25
# An announcement is repeated quickly at first, so that the first shipment does not come before it.
_FIRST_ANNOUNCEMENTS, _FIRST_EVERY_S, _ANNOUNCE_EVERY_S = 8, 0.1, 3.0
_PADDING = 160  # bytes after a greeting, to pay for a refusal with its reason


def _connection_of(greeting: bytes) -> bytes:
    return greeting[1 : 1 + CONNECTION_ID_BYTES]  # of the ephemeral key


class DatagramInitiator:
    """The camera's end. With a `stamp`, which must rise from run to run, it is one-way."""

    def __init__(self, token: CameraToken, name: str, paths: int, stamp: int | None) -> None:
        self.endpoint: DatagramEndpoint | None = None
        self._hop, self._paths = hop_key(token.key, token.server), paths
        self._count, self._greet_at, self._largest = 0, -math.inf, dict[int, int]()
        if stamp is None:
            self._handshake: CameraHandshake | None = CameraHandshake(token, name)
            self._greeting = self._handshake.initiation + bytes(_PADDING)
        else:
            self._handshake, (self._greeting, key) = None, OneWayHandshake.make(token, name, stamp)
            keys = ConnectionKeys(_connection_of(self._greeting), self._hop, key, None)
            self.endpoint = DatagramEndpoint(keys, paths)

    def initiate_now(self) -> None:
        """A path has opened."""
        self._count, self._greet_at = 0, -math.inf if self._greet_at < math.inf else math.inf

    def set_max_datagram_bytes(self, path: int, largest: int) -> None:
        """Keep the path's datagrams within this many bytes."""
        self._largest[path] = largest
        for number, own in self.endpoint.paths.items() if self.endpoint else ():
            own.max_datagram_bytes = self._largest.get(number, own.max_datagram_bytes)

    def receive(self, data: bytes, now: float) -> None:
        """Raises RefusedError if the server turns the camera away."""
        connection = _connection_of(self._greeting)
        datagram = packets.parse_datagram(data)
        if not (
            datagram
            and datagram.connection_id == connection
            and packets.is_tagged_by(data, self._hop)
        ):
            return
        if self.endpoint:
            self.endpoint.receive(datagram, len(data), now)
        elif self._handshake and datagram.kind is DatagramKind.RESPONSE:
            up, down = self._handshake.finish(datagram.body)
            self.endpoint = DatagramEndpoint(
                ConnectionKeys(connection, self._hop, up.key, down.key), self._paths
            )
            self._greet_at = math.inf
            for path, largest in self._largest.items():
                self.set_max_datagram_bytes(path, largest)

    def outgoing(self, now: float) -> Iterator[tuple[int, bytes]]:
        if now >= self._greet_at:
            self._count += 1
            kind, wait_s = DatagramKind.INITIATION, _GREET_EVERY_S
            if not self._handshake:
                is_new = self._count < _FIRST_ANNOUNCEMENTS
                kind, wait_s = (
                    DatagramKind.ONE_WAY_INITIATION,
                    _FIRST_EVERY_S if is_new else _ANNOUNCE_EVERY_S,
                )
            self._greet_at, connection = now + wait_s, _connection_of(self._greeting)
            for path in range(self._paths):
                yield (
                    path,
                    Datagram(kind, False, path, connection, self._greeting).tagged(self._hop),
                )
        if self.endpoint:
            yield from self.endpoint.outgoing(now)

    def deadline(self, now: float) -> float:
        return min(self._greet_at, self.endpoint.deadline(now) if self.endpoint else math.inf)


class DatagramResponder:
    """A greeting, as the server reads it. Raises ProtocolError if it cannot."""

    def __init__(self, key: X25519PrivateKey, datagram: Datagram, data: bytes) -> None:
        self._connection, is_one_way = (
            datagram.connection_id,
            datagram.kind is DatagramKind.ONE_WAY_INITIATION,
        )
        self.handshake = (OneWayHandshake if is_one_way else ServerHandshake)(
            key, datagram.body if is_one_way else datagram.body[:-_PADDING]
        )
        self._hop = hop_key(key, self.handshake.camera_key)
        if self._connection != _connection_of(datagram.body) or not packets.is_tagged_by(
            data, self._hop
        ):
            raise ProtocolError("a greeting was altered on the way")

    def respond(self, refusal: str = "") -> tuple[ConnectionKeys, bytes | None]:
        """The connection's keys, and the body of the reply if the camera can hear one."""
        if isinstance(self.handshake, OneWayHandshake):
            return ConnectionKeys(self._connection, self._hop, self.handshake.key, None), None
        reply, (down, up) = self.handshake.reply(refusal)
        return ConnectionKeys(self._connection, self._hop, up.key, down.key), reply


def response_datagram(path: int, keys: ConnectionKeys, body: bytes) -> bytes:
    return Datagram(DatagramKind.RESPONSE, True, path, keys.connection_id, body).tagged(keys.hop)
