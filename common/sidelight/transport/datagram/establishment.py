"""How a datagram connection begins.

With a return path, the camera repeats the usual handshake initiation until the response arrives.
Without one, it makes the keys alone and sends a one-way initiation. It repeats that for as long as
it runs, so that a server can join at any time.
"""

import math
from collections.abc import Iterator

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from sidelight.errors import ProtocolError
from sidelight.protocol.identity import CameraToken, hop_key
from sidelight.transport.datagram.endpoint import ConnectionKeys, DatagramEndpoint
from sidelight.transport.datagram.packets import (
    CONNECTION_ID_BYTES,
    Datagram,
    DatagramKind,
    is_tagged_by,
    parse_datagram,
)
from sidelight.transport.handshake import CameraHandshake, OneWayHandshake, ServerHandshake

_RETRY_INTERVAL_S = 0.25
# A one-way initiation is repeated quickly at first, so that no FEC block arrives before it.
_QUICK_ONE_WAY_COPIES = 8
_QUICK_ONE_WAY_INTERVAL_S = 0.1
_ONE_WAY_INTERVAL_S = 3.0
# These zeros follow an initiation, so that the amplification limit allows a refusal with a reason.
_PADDING_BYTES = 160


class DatagramInitiator:
    """The camera's end. It does the handshake, and from then on drives `endpoint`.

    With a `stamp`, which must rise from each capture session to the next, it is one-way.
    """

    def __init__(self, token: CameraToken, name: str, paths: int, stamp: int | None) -> None:
        self.endpoint: DatagramEndpoint | None = None
        self._hop_key = hop_key(token.key, token.server)
        self._path_count = paths
        self._max_datagram_bytes: dict[int, int] = {}  # by path
        self._copies_sent = 0
        self._initiation_due_at = -math.inf  # It becomes infinite once a response has arrived.
        self._handshake: CameraHandshake | None = None  # None if it is one-way
        if stamp is None:
            self._handshake = CameraHandshake(token, name)
            self._initiation = self._handshake.initiation + bytes(_PADDING_BYTES)
        else:
            self._initiation, uplink_key = OneWayHandshake.make(token, name, stamp)
            self._open_endpoint(uplink_key, downlink_key=None)

    def initiate_now(self) -> None:
        """Send the initiation without delay, if it is still needed, because a path has opened."""
        self._copies_sent = 0
        if self._initiation_due_at < math.inf:
            self._initiation_due_at = -math.inf

    def set_max_datagram_bytes(self, path: int, max_bytes: int) -> None:
        self._max_datagram_bytes[path] = max_bytes
        self._apply_datagram_sizes()

    def receive(self, data: bytes, now: float) -> None:
        """Take a datagram from any path. Raise RefusedError if the server refuses the camera."""
        datagram = parse_datagram(data)
        if datagram is None or datagram.connection_id != _connection_id(self._initiation):
            return
        if not is_tagged_by(data, self._hop_key):
            return
        if self.endpoint:
            self.endpoint.receive(datagram, len(data), now)
        elif self._handshake and datagram.kind is DatagramKind.RESPONSE:
            ciphers = self._handshake.finish(datagram.body)
            self._open_endpoint(ciphers.outgoing.key, ciphers.incoming.key)
            self._initiation_due_at = math.inf

    def outgoing(self, now: float) -> Iterator[tuple[int, bytes]]:
        """Yield each datagram that is due, with the number of its path."""
        if now >= self._initiation_due_at:
            self._copies_sent += 1
            self._initiation_due_at = now + self._initiation_interval_s()
            for path in range(self._path_count):
                yield path, self._initiation_datagram(path)
        if self.endpoint:
            yield from self.endpoint.outgoing(now)

    def deadline(self, now: float) -> float:
        endpoint_due_at = self.endpoint.deadline(now) if self.endpoint else math.inf
        return min(self._initiation_due_at, endpoint_due_at)

    def _open_endpoint(self, uplink_key: bytes, downlink_key: bytes | None) -> None:
        connection_id = _connection_id(self._initiation)
        keys = ConnectionKeys(connection_id, self._hop_key, uplink_key, downlink_key)
        self.endpoint = DatagramEndpoint(keys, self._path_count)
        self._apply_datagram_sizes()

    def _apply_datagram_sizes(self) -> None:
        if self.endpoint is None:
            return
        for number, path in self.endpoint.paths.items():
            path.max_datagram_bytes = self._max_datagram_bytes.get(number, path.max_datagram_bytes)

    def _initiation_interval_s(self) -> float:
        if self._handshake:
            return _RETRY_INTERVAL_S
        if self._copies_sent < _QUICK_ONE_WAY_COPIES:
            return _QUICK_ONE_WAY_INTERVAL_S
        return _ONE_WAY_INTERVAL_S

    def _initiation_datagram(self, path: int) -> bytes:
        datagram = Datagram(
            kind=DatagramKind.INITIATION if self._handshake else DatagramKind.ONE_WAY_INITIATION,
            is_downlink=False,
            path=path,
            connection_id=_connection_id(self._initiation),
            body=self._initiation,
        )
        return datagram.tagged(self._hop_key)


class DatagramResponder:
    """The server's side of one handshake. `handshake` says which camera is calling.

    `data` is the initiation as it arrived, and `datagram` is the same, parsed. One that cannot be
    read raises ProtocolError.
    """

    def __init__(self, key: X25519PrivateKey, datagram: Datagram, data: bytes) -> None:
        self.handshake: OneWayHandshake | ServerHandshake
        if datagram.kind is DatagramKind.ONE_WAY_INITIATION:
            self.handshake = OneWayHandshake(key, datagram.body)
        else:
            self.handshake = ServerHandshake(key, datagram.body[:-_PADDING_BYTES])
        self._connection_id = datagram.connection_id
        self._hop_key = hop_key(key, self.handshake.camera_key)
        has_right_id = self._connection_id == _connection_id(datagram.body)
        if not (has_right_id and is_tagged_by(data, self._hop_key)):
            raise ProtocolError("a handshake initiation was altered on the way")

    def respond(self, refusal: str = "") -> tuple[ConnectionKeys, bytes | None]:
        """Return the connection's keys, and the response's body unless the camera is one-way."""
        if isinstance(self.handshake, OneWayHandshake):
            keys = ConnectionKeys(
                self._connection_id, self._hop_key, uplink=self.handshake.key, downlink=None
            )
            return keys, None
        response, ciphers = self.handshake.respond(refusal)
        keys = ConnectionKeys(
            self._connection_id,
            self._hop_key,
            uplink=ciphers.incoming.key,
            downlink=ciphers.outgoing.key,
        )
        return keys, response


def response_datagram(path: int, keys: ConnectionKeys, body: bytes) -> bytes:
    """Return the datagram that carries a response on this path."""
    datagram = Datagram(
        kind=DatagramKind.RESPONSE,
        is_downlink=True,
        path=path,
        connection_id=keys.connection_id,
        body=body,
    )
    return datagram.tagged(keys.hop)


def _connection_id(initiation: bytes) -> bytes:
    """Return the first bytes of the camera's ephemeral key, which follows the version."""
    return initiation[1 : 1 + CONNECTION_ID_BYTES]
