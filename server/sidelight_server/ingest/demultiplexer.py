"""How far each one-way camera has got, so that nothing that it sent can be played again."""

import asyncio
import contextlib
import logging
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Hashable, Sequence
from dataclasses import dataclass, field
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
from sidelight_server.ingest.route import CameraRoute, DatagramPaths
from sidelight_server.storage import JsonDocument, VersionedContent

log = logging.getLogger(__name__)


class _StoredReplayWindow(msgspec.Struct):
    stamp: int
    firsts: list[int]  # in each lane, the first shipment that has not come


class _ReplayWindowFile(VersionedContent):
    marks: dict[str, _StoredReplayWindow] = msgspec.field(default_factory=dict)  # by token


class ReplayWindowStore:
    def __init__(self, folder: Path) -> None:
        self._file = JsonDocument(folder / "one-way.json", _ReplayWindowFile)

    def firsts(self, grant: TokenRecord, stamp: int) -> list[int]:
        mark = self._file.read().marks.get(grant.id)
        if mark and stamp < mark.stamp:
            raise SidelightError(
                f"this run of {grant.name} is older than its last: it is a replay, or the camera "
                "has lost its spool folder and its clock, and needs a new token"
            )
        return list(mark.firsts) if mark and stamp == mark.stamp else [0] * SUBSTREAMS

    def note(self, grant: TokenRecord, stamp: int, firsts: Sequence[int]) -> None:
        try:
            with self._file.edit() as stored:
                if stamp >= stored.marks.setdefault(grant.id, _StoredReplayWindow(0, [])).stamp:
                    stored.marks[grant.id] = _StoredReplayWindow(stamp, list(firsts))
        except (OSError, SidelightError) as error:
            log.warning("%s cannot be written: %s", self._file.path, error)


# MERGED: Sorts datagrams, by whatever way they come, into cameras' connections.
# MERGED:
# MERGED: A datagram that is not a camera's gets no answer, and no address is sent more than came from it.

_GREETINGS_A_SECOND = 100  # that are read; each costs two key agreements
_MOST_LINES_EACH = 4  # of one camera: its greetings can be replayed
_COMPLAIN_EVERY_S = 5.0
_MARK_EVERY_S = 5.0


@dataclass(frozen=True, slots=True)
class ReturnPath:
    """Where a datagram came from."""

    where: Hashable
    route: CameraRoute
    send: Callable[[bytes], None]


@dataclass(slots=True)
class _InboundConnection:
    grant: TokenRecord
    reply: bytes | None
    paths: DatagramPaths
    channel: DatagramChannel = field(init=False)
    ways: dict[int, ReturnPath] = field(default_factory=dict)


class Demultiplexer:
    """`serve` is given each new connection, and returns when that is over."""

    def __init__(
        self,
        tokens: TokenStore,
        marks: ReplayWindowStore,
        silence_s: float,
        serve: Callable[[TokenRecord, DatagramChannel, CameraRoute], Awaitable[None]],
    ) -> None:
        self._tokens, self._marks, self._silence_s, self._serve = tokens, marks, silence_s, serve
        self._lines: dict[bytes, _InboundConnection] = {}
        self._credit, self._tasks = AmplificationLimit[Hashable](), set[asyncio.Task[None]]()
        self._read_until = self._complained_at = -_COMPLAIN_EVERY_S

    def receive(self, data: bytes, way: ReturnPath) -> bool:
        """Whether it is a camera's."""
        if (datagram := packets.parse_datagram(data)) is None or datagram.is_downlink:
            return False
        is_greeting = datagram.kind in (DatagramKind.INITIATION, DatagramKind.ONE_WAY_INITIATION)
        line = self._lines.get(datagram.connection_id)
        line = line or (self._greeted(datagram, data, way) if is_greeting else None)
        if line is None or not packets.is_tagged_by(
            data, (endpoint := line.paths.endpoint).keys.hop
        ):
            return False
        self._credit.count_received(way.where, len(data))
        line.paths.count(datagram.path, way.route, len(data), up=True)
        if is_greeting:
            self._send(
                way,
                line.reply and response_datagram(datagram.path, endpoint.keys, line.reply),
                line,
            )
            return True
        try:
            if endpoint.receive(datagram, len(data), time.monotonic()):
                line.ways[datagram.path] = way
        except ProtocolError as error:
            line.channel.fail(error)
        line.channel.poll_soon()
        return True

    async def serve_tunnel(
        self, link: Link, route: CameraRoute, on_proof: Callable[[], None]
    ) -> None:
        """Serve a WebSocket or a broker's stream that carries datagrams, until it falls silent."""
        carrier, heard_at = DatagramTunnel(link), [time.monotonic()]
        way = ReturnPath(carrier, route, carrier.send)

        def hear(data: bytes) -> None:
            if self.receive(data, way):
                heard_at[0] = time.monotonic()
                on_proof()

        await link.send(TUNNEL_OPENING)
        await first_of(carrier.run(hear), until_silent(lambda: heard_at[0], self._silence_s))

    async def close(self) -> None:
        """After the sessions have ended."""
        for line in self._lines.values():
            if not line.paths.is_admitted:
                line.channel.fail(SidelightError("the server is stopping"))
        await asyncio.gather(*self._tasks)

    def _greeted(
        self, datagram: Datagram, data: bytes, way: ReturnPath
    ) -> _InboundConnection | None:
        if (now := time.monotonic()) < self._read_until - 1:
            return None
        self._read_until = max(self._read_until, now) + 1 / _GREETINGS_A_SECOND
        try:
            call, firsts = DatagramResponder(self._tokens.key, datagram, data), [0] * SUBSTREAMS
            grant, refusal = self._tokens.authenticate_camera(
                call.handshake.camera_key, call.handshake.name
            )
            keys, reply = call.respond(refusal)
            if grant is None:
                self._credit.count_received(way.where, len(data))
                self._send(way, reply and response_datagram(datagram.path, keys, reply), None)
                raise SidelightError(refusal)
            if isinstance(call.handshake, OneWayHandshake):
                firsts = self._marks.firsts(grant, call.handshake.stamp)
        except SidelightError as error:
            if now > self._complained_at + _COMPLAIN_EVERY_S:
                self._complained_at = now
                log.warning("turned away %s: %s", way.route.origin, error)
            return None
        stamp = call.handshake.stamp if isinstance(call.handshake, OneWayHandshake) else None
        return self._open(
            _InboundConnection(grant, reply, DatagramPaths(DatagramEndpoint(keys, 0, firsts))),
            way.route,
            stamp,
        )

    def _open(
        self, line: _InboundConnection, route: CameraRoute, stamp: int | None
    ) -> _InboundConnection:
        def transmit(path: int, data: bytes) -> None:
            if way := line.ways.get(path):
                self._send(way, data, line)

        waiting = [
            o for o in self._lines.values() if o.grant == line.grant and not o.paths.is_admitted
        ]
        for other in waiting[: 1 - _MOST_LINES_EACH]:
            other.channel.fail(SidelightError("it greeted again"))
        line.channel = DatagramChannel(line.paths.endpoint, transmit, self._silence_s)
        self._lines[line.paths.endpoint.keys.connection_id] = line
        self._tasks.add(task := asyncio.create_task(self._attend(line, route, stamp)))
        task.add_done_callback(self._tasks.discard)
        return line

    async def _attend(
        self, line: _InboundConnection, route: CameraRoute, stamp: int | None
    ) -> None:
        endpoint, own = (
            line.paths.endpoint,
            CameraRoute(route.kind, route.origin, lambda *_: 0, line.paths),
        )
        serving = asyncio.ensure_future(self._serve(line.grant, line.channel, own))
        try:
            while not serving.done():
                await asyncio.wait([serving], timeout=_MARK_EVERY_S)
                if stamp is not None and line.paths.is_admitted:
                    firsts = [inbox.next_block for inbox in endpoint.fec_receivers]
                    await asyncio.to_thread(self._marks.note, line.grant, stamp, firsts)
            serving.result()
        finally:
            await line.channel.close(timeout_s=1)
            del self._lines[endpoint.keys.connection_id]

    def _send(self, way: ReturnPath, data: bytes | None, line: _InboundConnection | None) -> None:
        if data and self._credit.try_spend(way.where, len(data)):
            way.send(data)
            if line:
                line.paths.count(data[0] & 7, way.route, len(data), up=False)


# MERGED: Cameras that send datagrams to the server's own port.


@contextlib.asynccontextmanager
async def listen_udp(host: str, port: int, switchboard: Demultiplexer) -> AsyncIterator[None]:
    def hear(data: bytes, address: Any) -> None:
        route = CameraRoute("udp", address[0], lambda *_: UDP_FRAMING + 20 * (":" in address[0]))
        switchboard.receive(data, ReturnPath(address, route, partial(socket.send, address=address)))

    with contextlib.closing(socket := await udp.listen(host, port, hear)):
        yield
