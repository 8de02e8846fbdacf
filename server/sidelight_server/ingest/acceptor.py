"""Admits cameras, on whatever link they come. A fault ends that one connection."""

import asyncio
import contextlib
import logging
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NoReturn

from sidelight.errors import LinkError, ProtocolError, RefusedError, SidelightError
from sidelight.protocol import privacy
from sidelight.transport.datagram_channel import TUNNEL_OPENING, DatagramChannel
from sidelight.transport.handshake import ServerHandshake, cleartext_refusal
from sidelight.transport.link import Channel, Link, SealedLink
from sidelight.transport.waiting import within
from sidelight_server.auth.key_store import KeyStore
from sidelight_server.auth.tokens import TokenRecord, TokenStore
from sidelight_server.cluster import Cluster
from sidelight_server.ingest.demultiplexer import Demultiplexer, ReplayWindowStore
from sidelight_server.ingest.route import CameraRoute
from sidelight_server.ingest.session import IngestSession, send_close
from sidelight_server.ingest.stream import IngestServices
from sidelight_server.live.feed import FeedRegistry
from sidelight_server.stills.cache import StillCaches

log = logging.getLogger(__name__)

HANDSHAKE_TIMEOUT_S = 5.0
MAX_UNAUTHENTICATED_PEERS = 256  # links that have not yet proved to be a camera's


class Acceptor:
    def __init__(
        self,
        plant: IngestServices,
        tokens: TokenStore,
        feeds: FeedRegistry,
        albums: StillCaches,
        vault: KeyStore,
        cluster: Cluster | None,
    ) -> None:
        self._plant, self._config, self._cluster = plant, plant.config, cluster
        self._tokens, self._feeds, self._albums, self._vault = tokens, feeds, albums, vault
        self.changed = asyncio.Event()  # set when there may be more room, or less
        self.sessions: dict[str, IngestSession] = {}
        self._strangers, self._closed = 0, False
        marks, silence_s = ReplayWindowStore(Path(plant.config.data)), plant.config.limits.silence_s
        self.demultiplexer = Demultiplexer(tokens, marks, silence_s, self._attend_call)
        if plant.config.dump:
            Path(plant.config.dump).mkdir(parents=True, exist_ok=True)

    @property
    def has_room(self) -> bool:
        return len(self.sessions) < self._config.limits.cameras and not self._closed

    def group_greeting(self, greeting: bytes) -> str | None:
        """The group of the camera that a plain greeting is from."""
        if not self._plant.groups.by_name:
            return None
        try:
            hello = ServerHandshake(self._tokens.key, greeting)
        except ProtocolError:
            return None
        grant, _ = self._tokens.authenticate_camera(hello.camera_key, hello.name)
        return self._plant.groups.name_for(grant.name) if grant else None

    async def serve_link(self, link: Link, route: CameraRoute) -> None:
        """Serve one link, from its greeting to its end."""
        if self._strangers >= MAX_UNAUTHENTICATED_PEERS:
            log.warning(
                "turned away %s: %d others are still greeting",
                route.origin,
                MAX_UNAUTHENTICATED_PEERS,
            )
            return
        with contextlib.ExitStack() as stranger:
            stranger.enter_context(self._counted())
            try:
                if (greeting := await self._greeting(link)) == TUNNEL_OPENING:
                    with contextlib.suppress(LinkError):
                        await self.demultiplexer.serve_tunnel(link, route, stranger.close)
                    return
                grant, sealed = await self._admit(link, greeting)
                opening = await self._open(grant, sealed)
            except (SidelightError, TimeoutError) as error:
                log.warning("turned away %s: %s", route.origin, str(error) or "it went silent")
                return
        await self._host(grant, sealed, route, *opening)

    async def _attend_call(
        self, grant: TokenRecord, channel: DatagramChannel, route: CameraRoute
    ) -> None:
        assert route.paths
        try:
            opening = await self._open(grant, channel)
        except (SidelightError, TimeoutError) as error:
            log.warning("turned away %s: %s", route.origin, str(error) or "it went silent")
            return
        route.paths.is_admitted = True
        if route.paths.endpoint.is_one_way and privacy.read(opening[0], grant.name).regions:
            log.error("%s is one-way, so it does NOT hide the regions drawn for it", grant.name)
        await self._host(grant, channel, route, *opening)

    @contextlib.contextmanager
    def _counted(self) -> Iterator[None]:
        self._strangers += 1
        try:
            yield
        finally:
            self._strangers -= 1

    async def _host(
        self, grant: TokenRecord, sealed: Channel, route: CameraRoute, terms: bytes, first: bytes
    ) -> None:
        name = grant.name
        # A camera that lost its link comes back before the old one has timed out.
        while earlier := self.sessions.get(name):
            await earlier.end("another connection has taken this camera's name")
        if not self.has_room:
            await send_close(sealed, self._why_not())
            return
        session = IngestSession(
            sealed,
            route,
            self._plant,
            self._feeds.get_or_create(name),
            self._albums.for_camera(name),
        )
        self.sessions[name], claim = session, asyncio.create_task(self._claim(name))
        self.changed.set()
        log.info("%s connected from %s", name, route.origin)
        try:
            await session.run(first, partial(self._terms, grant), terms)
        finally:
            claim.cancel()
            del self.sessions[name]
            self.changed.set()

    async def close(self) -> None:
        self._closed = True
        self.changed.set()
        await asyncio.gather(*(s.end("the server is stopping") for s in self.sessions.values()))
        await self.demultiplexer.close()

    def _terms(self, grant: TokenRecord) -> bytes:
        if not self._tokens.is_valid(grant):
            raise SidelightError(
                f"the token {'has expired' if grant.has_expired else 'was revoked'}"
            )
        return self._vault.policy_message(grant.name)

    def _why_not(self) -> str:
        limit = self._config.limits.cameras
        return (
            "the server is stopping"
            if self._closed
            else f"the server is at its limit of {limit} cameras"
        )

    async def _claim(self, name: str) -> None:
        """Tell the other nodes where the camera is, as soon as the catalogue will have it."""
        while self._cluster:
            with contextlib.suppress(SidelightError):
                return await self._cluster.claim(name)
            await asyncio.sleep(1)
        return None

    async def _greeting(self, link: Link) -> bytes:
        try:
            return await within(HANDSHAKE_TIMEOUT_S, link.receive())
        except ProtocolError as error:
            await _cannot_read(link, error)

    async def _admit(self, link: Link, greeting: bytes) -> tuple[TokenRecord, SealedLink]:
        try:
            handshake = ServerHandshake(self._tokens.key, greeting)
        except ProtocolError as error:
            await _cannot_read(link, error)
        grant, refusal = self._tokens.authenticate_camera(handshake.camera_key, handshake.name)
        reply, ciphers = handshake.reply(refusal)
        await link.send(reply)
        if grant is None:
            raise RefusedError(refusal)
        return grant, SealedLink(link, ciphers, self._config.limits.silence_s)

    async def _open(self, grant: TokenRecord, channel: Channel) -> tuple[bytes, bytes]:
        """The terms for private regions that the camera was sent, and its first batch."""
        await channel.send(terms := self._vault.policy_message(grant.name))
        if not (self.has_room or grant.name in self.sessions):
            await send_close(channel, self._why_not())
            raise LinkError(self._why_not())
        return terms, await within(self._config.limits.silence_s, channel.receive())


async def _cannot_read(link: Link, error: ProtocolError) -> NoReturn:
    with contextlib.suppress(LinkError):
        await link.send(cleartext_refusal(str(error)))
    raise error
