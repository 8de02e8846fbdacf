"""Authenticates cameras, on whatever link they come, and runs a session for each.

A connection opens in three steps, and a fault in any of them ends only that connection:

1. The handshake proves which camera it is. For datagrams, the demultiplexer has done this.
2. The server sends the camera's privacy policy, and waits for a first payload. A handshake can be
   replayed but that payload cannot, so only now may the connection displace an earlier one.
3. The camera's `IngestSession` runs.
"""

import asyncio
import contextlib
import logging
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

from sidelight.errors import LinkError, ProtocolError, RefusedError, SidelightError
from sidelight.protocol.parser import parse_privacy_policy
from sidelight.transport.datagram_channel import TUNNEL_OPENING, DatagramChannel
from sidelight.transport.handshake import ServerHandshake, cleartext_refusal
from sidelight.transport.link import Channel, Link, SealedLink
from sidelight.transport.waiting import within
from sidelight_server.auth.tokens import TokenRecord
from sidelight_server.cluster import Cluster
from sidelight_server.ingest.demultiplexer import Demultiplexer, ReplayWindowStore
from sidelight_server.ingest.session import SERVER_STOPPING, CameraRoute, IngestSession, send_close
from sidelight_server.ingest.stream import IngestServices

log = logging.getLogger(__name__)

HANDSHAKE_TIMEOUT_S = 5.0
MAX_UNAUTHENTICATED_PEERS = 256  # links that have not yet proved to be a camera's
_CLAIM_RETRY_S = 1.0


@dataclass(frozen=True, slots=True)
class _AdmittedCamera:
    """A camera that has been authenticated, has been sent its policy, and has answered."""

    token: TokenRecord
    channel: Channel
    sent_policy: bytes
    first_payload: bytes


class Acceptor:
    """Admits cameras up to the server's limit, and holds the session of each."""

    def __init__(self, services: IngestServices, cluster: Cluster | None) -> None:
        config = services.config
        self.sessions: dict[str, IngestSession] = {}  # by camera name
        self.capacity_changed = asyncio.Event()  # set whenever `has_room` may have changed
        self.demultiplexer = Demultiplexer(
            services.tokens,
            ReplayWindowStore(Path(config.data)),
            config.limits.silence_s,
            serve=self._serve_datagram_channel,
        )
        self._services = services
        self._limits = config.limits
        self._cluster = cluster
        self._unauthenticated_links: set[Link] = set()
        self._is_closed = False
        if config.dump:
            Path(config.dump).mkdir(parents=True, exist_ok=True)

    @property
    def has_room(self) -> bool:
        return len(self.sessions) < self._limits.cameras and not self._is_closed

    def camera_group_of(self, initiation: bytes) -> str | None:
        """Return the camera group of the camera that sent this handshake initiation.

        Return None if it is in no group, has no valid token, or is opening a datagram tunnel.
        """
        groups = self._services.groups
        if not groups.by_name:
            return None
        tokens = self._services.tokens
        try:
            handshake = ServerHandshake(tokens.key, initiation)
        except ProtocolError:
            return None
        token, _ = tokens.authenticate_camera(handshake.camera_key, handshake.name)
        return groups.name_for(token.name) if token else None

    async def serve_link(self, link: Link, route: CameraRoute) -> None:
        """Serve a WebSocket or an MQTT stream, from its first message to its end."""
        if len(self._unauthenticated_links) >= MAX_UNAUTHENTICATED_PEERS:
            log.warning(
                "turned away %s: %d others are still in their handshake",
                route.peer,
                MAX_UNAUTHENTICATED_PEERS,
            )
            return
        self._unauthenticated_links.add(link)
        try:
            initiation = await _receive_initiation(link)
            if initiation == TUNNEL_OPENING:
                await self._serve_tunnel(link, route)
                return
            token, channel = await self._authenticate(link, initiation)
            camera = await self._admit(token, channel)
        except (SidelightError, TimeoutError) as error:
            _log_refusal(route, error)
            return
        finally:
            self._unauthenticated_links.discard(link)
        await self._run_session(camera, route)

    async def close(self) -> None:
        """Admit no more cameras, and end every session."""
        self._is_closed = True
        self.capacity_changed.set()
        await asyncio.gather(*(session.end(SERVER_STOPPING) for session in self.sessions.values()))
        await self.demultiplexer.close()

    async def _serve_tunnel(self, link: Link, route: CameraRoute) -> None:
        with contextlib.suppress(LinkError):
            await self.demultiplexer.serve_tunnel(
                link, route, on_authenticated=lambda: self._unauthenticated_links.discard(link)
            )

    async def _serve_datagram_channel(
        self,
        token: TokenRecord,
        channel: DatagramChannel,
        route: CameraRoute,
        on_admitted: Callable[[], None],
    ) -> None:
        try:
            camera = await self._admit(token, channel)
        except (SidelightError, TimeoutError) as error:
            _log_refusal(route, error)
            return
        on_admitted()
        if route.is_one_way and parse_privacy_policy(camera.sent_policy, token.name).regions:
            log.error("%s is one-way, so it does NOT hide the regions drawn for it", token.name)
        await self._run_session(camera, route)

    async def _authenticate(self, link: Link, initiation: bytes) -> tuple[TokenRecord, SealedLink]:
        """Answer a handshake initiation. Return the camera's token and its encrypted channel."""
        tokens = self._services.tokens
        try:
            handshake = ServerHandshake(tokens.key, initiation)
        except ProtocolError as error:
            await _refuse_in_cleartext(link, error)
        token, refusal = tokens.authenticate_camera(handshake.camera_key, handshake.name)
        response, ciphers = handshake.respond(refusal)
        await link.send(response)
        if token is None:
            raise RefusedError(refusal)
        return token, SealedLink(link, ciphers, self._limits.silence_s)

    async def _admit(self, token: TokenRecord, channel: Channel) -> _AdmittedCamera:
        """Send a camera its privacy policy, and wait for its first payload if there is room."""
        policy = self._services.key_store.policy_message(token.name)
        await channel.send(policy)
        if not (self.has_room or token.name in self.sessions):
            await send_close(channel, self._reason_for_no_room())
            raise LinkError(self._reason_for_no_room())
        first_payload = await within(self._limits.silence_s, channel.receive())
        return _AdmittedCamera(token, channel, policy, first_payload)

    async def _run_session(self, camera: _AdmittedCamera, route: CameraRoute) -> None:
        name = camera.token.name
        # A camera that has lost its link may come back before its old connection has timed out.
        while earlier := self.sessions.get(name):
            await earlier.end("another connection has taken this camera's name")
        if not self.has_room:
            await send_close(camera.channel, self._reason_for_no_room())
            return
        session = IngestSession(self._services, camera.token, camera.channel, route)
        self.sessions[name] = session
        claiming = asyncio.create_task(self._claim_in_cluster(name))
        self.capacity_changed.set()
        log.info("%s connected from %s", name, route.peer)
        try:
            await session.run(camera.sent_policy, camera.first_payload)
        finally:
            claiming.cancel()
            del self.sessions[name]
            self.capacity_changed.set()

    def _reason_for_no_room(self) -> str:
        if self._is_closed:
            return SERVER_STOPPING
        return f"the server is at its limit of {self._limits.cameras} cameras"

    async def _claim_in_cluster(self, camera: str) -> None:
        """Record for the other nodes that the camera is here, retrying until that succeeds."""
        if self._cluster is None:
            return
        while True:
            try:
                await self._cluster.claim(camera)
            except SidelightError:
                await asyncio.sleep(_CLAIM_RETRY_S)
            else:
                return


async def _receive_initiation(link: Link) -> bytes:
    try:
        return await within(HANDSHAKE_TIMEOUT_S, link.receive())
    except ProtocolError as error:
        await _refuse_in_cleartext(link, error)


async def _refuse_in_cleartext(link: Link, error: ProtocolError) -> NoReturn:
    """Send a peer the reason why its first message cannot be read, and raise that error."""
    with contextlib.suppress(LinkError):
        await link.send(cleartext_refusal(str(error)))
    raise error


def _log_refusal(route: CameraRoute, error: Exception) -> None:
    log.warning("turned away %s: %s", route.peer, str(error) or "it went silent")
