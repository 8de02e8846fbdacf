"""Sorts datagrams into cameras' connections, whether they come by UDP or through a tunnel.

Anyone can send a datagram from any address, so these rules hold:

- A datagram that is not a camera's gets no answer.
- No address is sent more bytes than have come from it.
- Handshake initiations are read at a limited rate, and a replayed one displaces no camera.
- A one-way camera cannot be challenged, so the server stores how far its stream has come, and
  refuses anything older.
"""

import asyncio
import contextlib
import logging
import math
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import msgspec

from sidelight.errors import ProtocolError, SidelightError
from sidelight.transport import udp
from sidelight.transport.datagram import packets
from sidelight.transport.datagram.endpoint import DatagramEndpoint
from sidelight.transport.datagram.establishment import DatagramResponder, response_datagram
from sidelight.transport.datagram.packets import SUBSTREAMS, Datagram, DatagramKind
from sidelight.transport.datagram.path import AmplificationLimit
from sidelight.transport.datagram_channel import TUNNEL_OPENING, DatagramChannel, DatagramTunnel
from sidelight.transport.handshake import OneWayHandshake
from sidelight.transport.link import UDP_FRAMING, Link
from sidelight.transport.waiting import first_of, until_silent
from sidelight_server.auth.tokens import TokenRecord, TokenStore
from sidelight_server.ingest.session import SERVER_STOPPING, CameraRoute
from sidelight_server.live.feed import InboundPaths
from sidelight_server.storage import JsonDocument, VersionedContent

log = logging.getLogger(__name__)

_INITIATIONS = (DatagramKind.INITIATION, DatagramKind.ONE_WAY_INITIATION)
_MAX_INITIATIONS_PER_S = 100  # reading one costs two key agreements
_INITIATION_BURST_S = 1.0  # so many seconds' worth of initiations may come at once
# A camera's initiations can be replayed, so it may have only so many connections not yet admitted.
_MAX_PENDING_CONNECTIONS = 4
_REFUSAL_LOG_INTERVAL_S = 5.0
_REPLAY_WINDOW_SAVE_INTERVAL_S = 5.0
_CLOSE_TIMEOUT_S = 1.0
_PATH_NUMBER_MASK = 0b111  # in a datagram's first byte
_IPV6_EXTRA_HEADER_BYTES = 20  # beyond the IPv4 header that UDP_FRAMING includes

# Serves a new connection until it ends. It calls its last argument once the camera is admitted.
type ChannelHandler = Callable[
    [TokenRecord, DatagramChannel, CameraRoute, Callable[[], None]], Awaitable[None]
]


class _StoredReplayWindow(msgspec.Struct):
    """How far a one-way camera's latest capture session has come."""

    stamp: int  # rises with each of the camera's capture sessions
    # For each substream, the number of the first FEC block that has not yet arrived.
    next_blocks: list[int] = msgspec.field(name="firsts")


class _ReplayWindowFile(VersionedContent):
    """The content of one-way.json: a replay window for each token's ID."""

    windows: dict[str, _StoredReplayWindow] = msgspec.field(default_factory=dict, name="marks")


class ReplayWindowStore:
    """Keeps each one-way camera's progress on disk, so that nothing it sent can be replayed."""

    def __init__(self, folder: Path) -> None:
        self._file = JsonDocument(folder / "one-way.json", _ReplayWindowFile)

    def next_blocks(self, token: TokenRecord, stamp: int) -> list[int]:
        """Return the first FEC block to accept in each substream of this capture session.

        Raise an error if the camera has had a later capture session.
        """
        window = self._file.read().windows.get(token.id)
        if window is None or stamp > window.stamp:
            return [0] * SUBSTREAMS
        if stamp < window.stamp:
            raise SidelightError(
                f"this run of {token.name} is older than its last: it is a replay, or the camera "
                "has lost its spool folder and its clock, and needs a new token"
            )
        return list(window.next_blocks)

    def save(self, token: TokenRecord, stamp: int, next_blocks: Sequence[int]) -> None:
        """Store a capture session's progress, unless a later session's is stored already."""
        try:
            with self._file.edit() as content:
                stored = content.windows.get(token.id)
                if stored is None or stamp >= stored.stamp:
                    content.windows[token.id] = _StoredReplayWindow(stamp, list(next_blocks))
        except (OSError, SidelightError) as error:
            log.warning("%s cannot be written: %s", self._file.path, error)


@dataclass(frozen=True, slots=True)
class ReturnPath:
    """Where a datagram came from, and how to send one back there."""

    address: Hashable  # a UDP address, or a tunnel
    route: CameraRoute
    send: Callable[[bytes], None]


@dataclass(slots=True)
class _InboundConnection:
    """A camera's datagram connection, from its handshake initiation until it has closed."""

    token: TokenRecord
    paths: InboundPaths
    handshake_response: bytes | None  # None for a one-way camera
    one_way_stamp: int | None  # None for a camera that is not one-way
    is_admitted: bool = False
    channel: DatagramChannel = field(init=False)
    return_paths: dict[int, ReturnPath] = field(default_factory=dict)  # by the path's number

    @property
    def endpoint(self) -> DatagramEndpoint:
        return self.paths.endpoint

    def mark_admitted(self) -> None:
        self.is_admitted = True

    def count_datagram(self, path: int, route: CameraRoute, size: int, *, is_uplink: bool) -> None:
        self.paths.kinds[path] = route.kind
        link_bytes = size + route.framing_bytes(size, is_uplink)
        if is_uplink:
            self.paths.bytes_up += link_bytes
        else:
            self.paths.bytes_down += link_bytes


class Demultiplexer:
    """Holds all datagram connections, and opens one for each valid handshake initiation."""

    def __init__(
        self,
        tokens: TokenStore,
        replay_windows: ReplayWindowStore,
        silence_s: float,
        serve: ChannelHandler,
    ) -> None:
        self._tokens = tokens
        self._replay_windows = replay_windows
        self._silence_s = silence_s
        self._serve = serve
        self._connections: dict[bytes, _InboundConnection] = {}  # by connection ID
        self._tasks: set[asyncio.Task[None]] = set()
        self._amplification_limit = AmplificationLimit[Hashable]()
        # When the initiations read so far would all have come, had they kept to the allowed rate.
        self._initiations_paid_until = -math.inf
        self._refusal_logged_at = -math.inf

    def receive(self, data: bytes, source: ReturnPath) -> bool:
        """Handle one datagram. Return whether it proved to be a camera's."""
        datagram = packets.parse_datagram(data)
        if datagram is None or datagram.is_downlink:
            return False
        is_initiation = datagram.kind in _INITIATIONS
        connection = self._connections.get(datagram.connection_id)
        if connection is None and is_initiation:
            connection = self._accept_initiation(datagram, data, source)
        if connection is None or not packets.is_tagged_by(data, connection.endpoint.keys.hop):
            return False

        self._amplification_limit.count_received(source.address, len(data))
        connection.count_datagram(datagram.path, source.route, len(data), is_uplink=True)
        if is_initiation:
            self._send_handshake_response(connection, datagram.path, source)
        else:
            _deliver(connection, datagram, len(data), source)
        return True

    async def serve_tunnel(
        self, link: Link, route: CameraRoute, on_authenticated: Callable[[], None]
    ) -> None:
        """Serve a WebSocket or an MQTT stream that carries datagrams, until it falls silent.

        `on_authenticated` is called for each datagram that proves to be a camera's.
        """
        tunnel = DatagramTunnel(link)
        source = ReturnPath(tunnel, route, tunnel.send)
        received_at = time.monotonic()

        def on_datagram(data: bytes) -> None:
            nonlocal received_at
            if self.receive(data, source):
                received_at = time.monotonic()
                on_authenticated()

        await link.send(TUNNEL_OPENING)
        await first_of(tunnel.run(on_datagram), until_silent(lambda: received_at, self._silence_s))

    async def close(self) -> None:
        """End the connections that have no session. Call this after the sessions have ended."""
        for connection in self._connections.values():
            if not connection.is_admitted:
                connection.channel.fail(SidelightError(SERVER_STOPPING))
        await asyncio.gather(*self._tasks)

    def _accept_initiation(
        self, datagram: Datagram, data: bytes, source: ReturnPath
    ) -> _InboundConnection | None:
        """Open a connection for a handshake initiation, unless it is refused or over the rate."""
        now = time.monotonic()
        if now < self._initiations_paid_until - _INITIATION_BURST_S:
            return None
        self._initiations_paid_until = (
            max(self._initiations_paid_until, now) + 1 / _MAX_INITIATIONS_PER_S
        )
        try:
            connection = self._authenticate(datagram, data, source)
        except SidelightError as error:
            if now > self._refusal_logged_at + _REFUSAL_LOG_INTERVAL_S:
                self._refusal_logged_at = now
                log.warning("turned away %s: %s", source.route.peer, error)
            return None
        self._limit_pending_connections(connection.token)
        self._start(connection, source.route)
        return connection

    def _authenticate(
        self, datagram: Datagram, data: bytes, source: ReturnPath
    ) -> _InboundConnection:
        """Return the connection that an initiation asks for, or raise the reason to refuse it."""
        responder = DatagramResponder(self._tokens.key, datagram, data)
        handshake = responder.handshake
        token, refusal = self._tokens.authenticate_camera(handshake.camera_key, handshake.name)
        keys, response = responder.respond(refusal)
        if token is None:
            self._amplification_limit.count_received(source.address, len(data))
            if response:
                self._try_send(source, response_datagram(datagram.path, keys, response))
            raise SidelightError(refusal)
        stamp = None
        next_blocks = [0] * SUBSTREAMS
        if isinstance(handshake, OneWayHandshake):
            stamp = handshake.stamp
            next_blocks = self._replay_windows.next_blocks(token, stamp)
        paths = InboundPaths(DatagramEndpoint(keys, 0, next_blocks))
        return _InboundConnection(token, paths, handshake_response=response, one_way_stamp=stamp)

    def _limit_pending_connections(self, token: TokenRecord) -> None:
        """Make room for one more of a camera's pending connections, by ending the oldest."""
        pending = [
            connection
            for connection in self._connections.values()
            if connection.token == token and not connection.is_admitted
        ]
        kept_count = _MAX_PENDING_CONNECTIONS - 1
        for connection in pending[:-kept_count]:
            connection.channel.fail(SidelightError("it greeted again"))

    def _start(self, connection: _InboundConnection, route: CameraRoute) -> None:
        def transmit(path: int, data: bytes) -> None:
            if return_path := connection.return_paths.get(path):
                self._send_on_connection(connection, return_path, data)

        connection.channel = DatagramChannel(connection.endpoint, transmit, self._silence_s)
        self._connections[connection.endpoint.keys.connection_id] = connection
        task = asyncio.create_task(self._run_connection(connection, route))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _run_connection(self, connection: _InboundConnection, route: CameraRoute) -> None:
        # The session adds no framing to its messages, because the paths count that by datagram.
        session_route = replace(route, framing_bytes=lambda *_: 0, paths=connection.paths)
        serving = asyncio.ensure_future(
            self._serve(
                connection.token, connection.channel, session_route, connection.mark_admitted
            )
        )
        try:
            while not serving.done():
                await asyncio.wait([serving], timeout=_REPLAY_WINDOW_SAVE_INTERVAL_S)
                await self._save_replay_window(connection)
            serving.result()
        finally:
            await connection.channel.close(timeout_s=_CLOSE_TIMEOUT_S)
            del self._connections[connection.endpoint.keys.connection_id]

    async def _save_replay_window(self, connection: _InboundConnection) -> None:
        if connection.one_way_stamp is None or not connection.is_admitted:
            return
        next_blocks = [receiver.next_block for receiver in connection.endpoint.fec_receivers]
        await asyncio.to_thread(
            self._replay_windows.save, connection.token, connection.one_way_stamp, next_blocks
        )

    def _send_handshake_response(
        self, connection: _InboundConnection, path: int, return_path: ReturnPath
    ) -> None:
        if connection.handshake_response:
            data = response_datagram(path, connection.endpoint.keys, connection.handshake_response)
            self._send_on_connection(connection, return_path, data)

    def _send_on_connection(
        self, connection: _InboundConnection, return_path: ReturnPath, data: bytes
    ) -> None:
        if self._try_send(return_path, data):
            path = data[0] & _PATH_NUMBER_MASK
            connection.count_datagram(path, return_path.route, len(data), is_uplink=False)

    def _try_send(self, return_path: ReturnPath, data: bytes) -> bool:
        """Send a datagram if the amplification limit allows it. Return whether it was sent."""
        if not self._amplification_limit.try_spend(return_path.address, len(data)):
            return False
        return_path.send(data)
        return True


def _deliver(
    connection: _InboundConnection, datagram: Datagram, size: int, source: ReturnPath
) -> None:
    """Give a datagram to its connection, which decides whether replies may go to its source."""
    try:
        if connection.endpoint.receive(datagram, size, time.monotonic()):
            connection.return_paths[datagram.path] = source
    except ProtocolError as error:
        connection.channel.fail(error)
    connection.channel.poll_soon()


@contextlib.asynccontextmanager
async def listen_udp(host: str, port: int, demultiplexer: Demultiplexer) -> AsyncIterator[None]:
    """Pass the datagrams that arrive on a UDP port to the demultiplexer."""

    def on_datagram(data: bytes, address: Any) -> None:
        peer = address[0]
        header_bytes = UDP_FRAMING
        if ":" in peer:
            header_bytes += _IPV6_EXTRA_HEADER_BYTES
        route = CameraRoute("udp", peer, framing_bytes=lambda *_: header_bytes)
        send = partial(socket.send, address=address)
        demultiplexer.receive(data, ReturnPath(address, route, send))

    socket = await udp.listen(host, port, on_datagram)
    with contextlib.closing(socket):
        yield
