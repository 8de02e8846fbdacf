"""Keeps a camera connected, from a thread of its own."""

import asyncio
import contextlib
import logging
import threading
from collections.abc import Callable
from pathlib import Path

from sidelight.errors import LinkError, ProtocolError, RefusedError
from sidelight.protocol.identity import CameraToken
from sidelight.transport.datagram.endpoint import DatagramEndpoint
from sidelight.transport.datagram.establishment import DatagramInitiator
from sidelight.transport.handshake import CameraHandshake, UnauthenticatedRefusalError
from sidelight.transport.link import SILENCE_S, Channel, Link, SealedLink
from sidelight.transport.waiting import Backoff, raise_if_cancelled, within
from sidelight_client.encoder.robust.sender import RobustSender
from sidelight_client.encoder.sender import WynerZivSender
from sidelight_client.links import greet
from sidelight_client.links.multipath import next_stamp, open_datagram_channel
from sidelight_client.links.routes import ServerRoutes
from sidelight_client.session import ServerConnection, SessionParts

log = logging.getLogger(__name__)

_ANSWER_WITHIN_S = 3.0  # through a broker, nothing else shows that no server is listening
_LONGEST_ANSWER_S = 12.0
_NOBODY = "no server answered; none is there, or all are full"
_NOBODY_BY_DATAGRAM = (
    "no server answered; none is there, the token is another's, or the link needs --one-way"
)


class UplinkThread:
    def __init__(
        self,
        routes: ServerRoutes,
        folder: Path,
        name: str,
        token: CameraToken,
        new_sender: Callable[[DatagramEndpoint | None], WynerZivSender | RobustSender],
        holdings: SessionParts,
    ) -> None:
        self._routes, self._name, self._token, self._new_sender = routes, name, token, new_sender
        self._folder = folder
        self._holdings, self._changed = holdings, holdings.changed
        self._connection: ServerConnection | None = None
        self._failure: Exception | None = None
        self._answer_within_s = _ANSWER_WITHIN_S
        holdings.spooler.on_change = self._spool_changed
        self._loop = asyncio.new_event_loop()
        self._task = self._loop.create_task(self._stay_connected())
        self._thread = threading.Thread(target=self._run, name="uplink", daemon=True)
        self._thread.start()

    @property
    def connection(self) -> ServerConnection | None:
        """The open one."""
        connection = self._connection
        return connection if connection and connection.is_open else None

    def wait(self, until: Callable[[], object], timeout: float | None = None) -> bool:
        """Raises what ended the uplink for good."""
        with self._changed:
            is_so = self._changed.wait_for(lambda: self._failure or until(), timeout)
        if self._failure:
            raise self._failure
        return bool(is_so)

    def stop(self) -> None:
        with contextlib.suppress(RuntimeError):  # the loop has ended already
            self._loop.call_soon_threadsafe(self._task.cancel)
        self._thread.join()

    def _spool_changed(self) -> None:
        if connection := self.connection:
            connection.spool_changed()
        with self._changed:
            self._changed.notify_all()

    def _run(self) -> None:
        failure: Exception = LinkError("the camera is closed")
        try:
            self._loop.run_until_complete(self._task)
        except asyncio.CancelledError:
            pass
        except Exception as error:  # raised again in the thread that waits
            failure = error
        self._loop.close()
        with self._changed:
            self._failure = failure
            self._changed.notify_all()

    async def _stay_connected(self) -> None:
        backoff = Backoff()
        while True:
            before = self._connection
            try:
                await self._connect()
            except (LinkError, ProtocolError, RefusedError) as error:
                raise_if_cancelled()
                # Once the token has worked, a refusal that anyone could forge does not stop us.
                doubtful = isinstance(error, UnauthenticatedRefusalError) and self._connection
                if isinstance(error, RefusedError) and not doubtful:
                    raise
                ours = self._connection is not before and self._connection
                if ours and ours.sender.frames_done and not isinstance(error, ProtocolError):
                    backoff = Backoff()
                wait = backoff.next_wait()
                log.warning("%s: %s; trying again in %.1f s", self._routes, error, wait)
                await asyncio.sleep(wait)

    async def _connect(self) -> None:
        await (self._call() if self._routes.is_datagrams else self._greet())

    async def _call(self) -> None:
        routes = self._routes
        stamp = next_stamp(self._folder) if routes.is_one_way else None
        caller = DatagramInitiator(self._token, self._name, len(routes.servers), stamp)
        async with open_datagram_channel(routes.servers, caller) as channel:
            if not routes.is_one_way:
                self._holdings.custody.update_policy(
                    await self._answer(channel, _NOBODY_BY_DATAGRAM)
                )
            await self._converse(channel, channel.endpoint)

    async def _greet(self) -> None:
        handshake = CameraHandshake(self._token, self._name)
        async with greet(self._routes.servers[0], handshake.initiation) as link:
            sealed = SealedLink(
                link, handshake.finish(await self._answer(link, _NOBODY)), SILENCE_S
            )
            try:  # no frame may go before the regions that the server wants hidden are known
                self._holdings.custody.update_policy(await within(SILENCE_S, sealed.receive()))
            except TimeoutError:
                raise LinkError("the server fell silent") from None
            await self._converse(sealed, None)

    async def _answer(self, link: Link, complaint: str) -> bytes:
        try:
            answer = await within(self._answer_within_s, link.receive())
        except TimeoutError:
            self._answer_within_s = min(1.3 * self._answer_within_s, _LONGEST_ANSWER_S)
            raise LinkError(complaint) from None
        self._answer_within_s = _ANSWER_WITHIN_S
        return answer

    async def _converse(self, channel: Channel, endpoint: DatagramEndpoint | None) -> None:
        state = "sending" if self._routes.is_one_way else "connected"
        log.info("%s to %s as %s", state, self._routes, self._name)
        with self._changed:
            self._connection = ServerConnection(channel, self._new_sender(endpoint), self._holdings)
            self._holdings.taker.on_result = self._connection.wake
            self._changed.notify_all()
        await self._connection.run()
