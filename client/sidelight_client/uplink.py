"""Connects a camera's session to the network, from an event loop on a thread of its own.

The session makes the decisions. This module opens links, moves payloads, and keeps the timers.
One lock guards the session against this thread, the encoding thread and the spool's thread. It is
never held while waiting for the network or the disk.
"""

import asyncio
import contextlib
import logging
import threading
import time
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass
from pathlib import Path

from sidelight.coding import Coding
from sidelight.errors import LinkError, ProtocolError, RefusedError
from sidelight.protocol.identity import CameraToken
from sidelight.protocol.parser import EncodedPrivacyPolicy
from sidelight.protocol.stills import StillMessage
from sidelight.transport.datagram.establishment import DatagramInitiator
from sidelight.transport.datagram_channel import DatagramChannel
from sidelight.transport.handshake import CameraHandshake
from sidelight.transport.link import SILENCE_S, Channel, Link, SealedLink
from sidelight.transport.waiting import first_of, raise_if_cancelled, within
from sidelight_client.encoder.profiles import create_sender
from sidelight_client.links.multipath import next_stamp, open_datagram_channel
from sidelight_client.links.routes import NO_SERVER, ServerRoutes, open_link
from sidelight_client.privacy.key_state import KeyState
from sidelight_client.session import CameraSession, DeliveryProgress
from sidelight_client.stills.capture import StillCapture
from sidelight_client.stills.delivery import StillPusher, StillResponder

log = logging.getLogger(__name__)

_NO_SERVER_BY_DATAGRAM = (
    "no server answered; none is there, the token is another's, or the link needs --one-way"
)


@dataclass(frozen=True, slots=True, kw_only=True)
class UplinkSettings:
    """What it takes to open a connection."""

    routes: ServerRoutes
    name: str
    token: CameraToken
    coding: Coding
    is_live: bool
    state_folder: Path


@dataclass(frozen=True, slots=True, kw_only=True)
class SharedCameraState:
    """What the encoding thread and the uplink's thread both use."""

    session: CameraSession
    # Guards the session. It is notified whenever a wait for the session may be over.
    changed: threading.Condition
    stills: StillCapture
    key_state: KeyState

    def update_policy(self, payload: bytes) -> None:
        """Take the privacy policy that the server has sent."""
        self.key_state.update_policy(payload)
        with self.changed:
            self.session.server_accepts_status = self.key_state.server_accepts_status


class UplinkThread:
    """Keeps a camera connected, until it is stopped or the server refuses the camera for good."""

    def __init__(self, settings: UplinkSettings, shared: SharedCameraState) -> None:
        self._settings = settings
        self._shared = shared
        self._driver: _ConnectionDriver | None = None
        self._failure: Exception | None = None
        self._loop = asyncio.new_event_loop()
        self._task = self._loop.create_task(self._stay_connected())
        self._thread = threading.Thread(target=self._run, name="uplink", daemon=True)

    # These are for the other threads.

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self._call_soon(self._task.cancel)
        self._thread.join()

    def raise_if_failed(self) -> None:
        """Raise what ended the uplink for good, if it has ended."""
        if self._failure:
            raise self._failure

    def wait(self, until: Callable[[], object], timeout: float | None = None) -> bool:
        """Wait until a condition holds, which is tested under the lock. Return whether it does."""
        with self._shared.changed:
            result = self._shared.changed.wait_for(lambda: self._failure or until(), timeout)
        self.raise_if_failed()
        return bool(result)

    def wake_sender(self) -> None:
        """Signal that there may be something to send."""
        if driver := self._driver:
            self._call_soon(driver.may_send.set)

    def spool_changed(self) -> None:
        if driver := self._driver:
            self._call_soon(driver.may_advance.set)
        with self._shared.changed:
            self._shared.changed.notify_all()

    def _call_soon(self, callback: Callable[[], object]) -> None:
        with contextlib.suppress(RuntimeError):  # the loop has ended already
            self._loop.call_soon_threadsafe(callback)

    # The rest runs on the uplink's thread.

    def _run(self) -> None:
        failure: Exception = LinkError("the camera is closed")
        try:
            self._loop.run_until_complete(self._task)
        except asyncio.CancelledError:
            pass
        except Exception as error:  # raised again in the thread that waits
            failure = error
        self._loop.close()
        with self._shared.changed:
            self._failure = failure
            self._shared.changed.notify_all()

    async def _stay_connected(self) -> None:
        routes = self._settings.routes
        open_channel = self._open_datagrams if routes.uses_datagrams else self._open_sealed_link
        while True:
            try:
                async with open_channel() as channel:
                    await self._use(channel)
            except (LinkError, ProtocolError, RefusedError) as error:
                raise_if_cancelled()
                with self._shared.changed:
                    delay_s = self._shared.session.retry_delay(error, time.monotonic())
                if delay_s is None:
                    raise
                log.warning("%s: %s; trying again in %.1f s", routes, error, delay_s)
                await asyncio.sleep(delay_s)

    @contextlib.asynccontextmanager
    async def _open_sealed_link(self) -> AsyncIterator[Channel]:
        """Open a WebSocket or a link through a broker, and complete the handshake on it."""
        settings = self._settings
        handshake = CameraHandshake(settings.token, settings.name)
        async with open_link(settings.routes.servers[0], handshake.initiation) as link:
            response = await self._handshake_response(link, NO_SERVER)
            channel = SealedLink(link, handshake.finish(response), SILENCE_S)
            # No frame may go before the regions that the server wants hidden are known.
            try:
                policy = await within(SILENCE_S, channel.receive())
            except TimeoutError:
                raise LinkError("the server fell silent") from None
            self._shared.update_policy(policy)
            yield channel

    @contextlib.asynccontextmanager
    async def _open_datagrams(self) -> AsyncIterator[Channel]:
        """Open a connection of datagrams over every path. It does its own handshake."""
        settings = self._settings
        routes = settings.routes
        stamp = next_stamp(settings.state_folder) if routes.is_one_way else None
        initiator = DatagramInitiator(settings.token, settings.name, len(routes.servers), stamp)
        async with open_datagram_channel(routes.servers, initiator) as channel:
            if not routes.is_one_way:
                policy = await self._handshake_response(channel, _NO_SERVER_BY_DATAGRAM)
                self._shared.update_policy(policy)
            yield channel

    async def _handshake_response(self, link: Link, timeout_message: str) -> bytes:
        """Return the first thing that the server sends."""
        reconnect = self._shared.session.reconnect  # no other thread uses it
        try:
            response = await within(reconnect.response_timeout_s, link.receive())
        except TimeoutError:
            reconnect.handshake_timed_out()
            raise LinkError(timeout_message) from None
        reconnect.handshake_answered()
        return response

    async def _use(self, channel: Channel) -> None:
        settings = self._settings
        state = "sending" if settings.routes.is_one_way else "connected"
        log.info("%s to %s as %s", state, settings.routes, settings.name)
        self._driver = _ConnectionDriver(channel, settings, self._shared)
        try:
            await self._driver.run()
        finally:
            self._driver = None


class _ConnectionDriver:
    """Moves payloads between the session and one open connection."""

    def __init__(
        self, channel: Channel, settings: UplinkSettings, shared: SharedCameraState
    ) -> None:
        self.may_send = asyncio.Event()
        self.may_advance = asyncio.Event()  # set if the session's deadline may have come forward
        self._channel = channel
        self._shared = shared
        self._session = shared.session
        self._changed = shared.changed
        self._advance_at = 0.0
        self._datagrams = channel if isinstance(channel, DatagramChannel) else None
        endpoint = self._datagrams.endpoint if self._datagrams else None
        self._sender = create_sender(settings.coding, settings.is_live, endpoint)
        self._still_responder = StillResponder(shared.stills)
        self._still_pusher: StillPusher | None = None
        if endpoint and endpoint.is_one_way:
            self._still_pusher = StillPusher(shared.stills.store, endpoint, settings.coding.protect)

    async def run(self) -> None:
        """Run until the connection fails, or this is cancelled."""
        with self._changed:
            self._session.connect(self._sender, time.monotonic())
            self._changed.notify_all()
        try:
            await first_of(
                self._receive_forever(),
                self._send_forever(),
                self._advance_forever(),
                self._channel.keep_alive(self._send_heartbeat),
            )
        finally:
            with self._changed:
                self._session.disconnect(time.monotonic())
                self._changed.notify_all()

    async def _receive_forever(self) -> None:
        while True:
            payload = await self._channel.receive()
            with self._changed:
                event = self._session.receive(payload, time.monotonic())
                if self._session.deadline() < self._advance_at:
                    self.may_advance.set()
            match event:
                case DeliveryProgress():
                    with self._changed:
                        self._changed.notify_all()
                case StillMessage():
                    self._still_responder.receive(event)
                case EncodedPrivacyPolicy():
                    self._shared.update_policy(payload)
            self.may_send.set()

    async def _send_forever(self) -> None:
        while True:
            payload = self._next_payload()
            if self._still_pusher:
                self._still_pusher.push(time.monotonic(), time.time())
            if self._datagrams:  # FEC blocks go straight to the endpoint, and not as payloads
                self._datagrams.poll_soon()
            if payload is not None:
                await self._channel.send(payload)
                continue
            with self._changed:
                if self._sender.is_drained:  # `close` may be waiting only for the end to be sent
                    self._changed.notify_all()
            await self.may_send.wait()
            self.may_send.clear()

    def _next_payload(self) -> bytes | None:
        """Return what is most urgent: control messages, live video, stills, then the backlog."""
        with self._changed:
            payload = self._session.outgoing_control()
            if payload is None:
                payload = self._session.outgoing_video(time.monotonic())
        if payload is not None or self._still_pusher:
            return payload
        if payload := self._still_responder.outgoing(time.time()):
            return payload
        with self._changed:
            return self._session.outgoing_backlog(time.monotonic())

    async def _advance_forever(self) -> None:
        while True:
            self.may_advance.clear()
            with self._changed:
                self._session.advance(time.monotonic(), time.time())
                self._advance_at = self._session.deadline()
                # Over datagrams some things go by the clock: repeats, stills, the last symbols.
                if self._datagrams:
                    self._changed.notify_all()
            self.may_send.set()
            with contextlib.suppress(TimeoutError):
                await within(max(self._advance_at - time.monotonic(), 0), self.may_advance.wait())

    def _send_heartbeat(self) -> None:
        with self._changed:
            self._session.send_heartbeat()
        self.may_send.set()
