"""A link through an MQTT broker.

A camera makes up a stream ID and publishes it, with its greeting, on PREFIX/hello. After that the
two ends use PREFIX/ID/up and PREFIX/ID/down, and an empty message means that the sender has left.
The server's first message starts with its own ID, and if it dies, the broker publishes that ID on
PREFIX/gone.
QoS is 0: the seal's counter shows any loss, and the protocol has its own acknowledgements.
"""

import asyncio
import logging
import socket
from collections.abc import AsyncIterator, Awaitable
from contextlib import asynccontextmanager
from typing import Any

import aiomqtt

from sidelight.errors import LinkError, ProtocolError, RefusedError, SidelightError
from sidelight.limits import MAX_MESSAGE
from sidelight.transport.address import ServerAddress
from sidelight.transport.link import SILENCE_S
from sidelight.transport.waiting import T, raise_if_cancelled, within

SCHEMES = ("mqtt", "mqtts")
STREAM_ID_LENGTH = 12  # hexadecimal digits
_MOST_WAITING = 1024  # messages
# The library waits all of this time even if the connection is closed before the broker answers.
_WELCOME_WITHIN_S = 3.0
_NOT_AUTHORISED = (4, 5, 134, 135)  # in MQTT 3.1.1 and 5

_library_log = logging.getLogger(__name__)
_library_log.setLevel(logging.CRITICAL)  # it repeats what the errors raised here say


class MqttTopics:
    def __init__(self, broker: ServerAddress) -> None:
        self._prefix = broker.path.strip("/") or "sidelight"
        if set(self._prefix) & set("+#"):
            raise SidelightError(f"{broker}: a topic prefix cannot hold + or #")
        self.hello = f"{self._prefix}/hello"
        self.gone = f"{self._prefix}/gone"
        self.hosts = f"{self._prefix}/hosts"  # between decoders alone, as is the next

    def forwarded_to(self, decoder: bytes) -> str:
        return f"{self.hello}/{decoder.decode('latin-1')}"

    def up(self, stream: str) -> str:
        return f"{self._prefix}/{stream}/up"

    def down(self, stream: str) -> str:
        return f"{self._prefix}/{stream}/down"


class _PatchedMqttClient(aiomqtt.Client):
    async def _wait_for(self, fut: Awaitable[T], timeout: float | None) -> T:  # noqa: ASYNC109
        """The library's own forgets that it was cancelled, if the answer comes at that moment."""
        try:
            return await within(self.timeout if timeout is None else timeout, fut)
        except TimeoutError:
            raise aiomqtt.MqttError("no answer came in time") from None

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        """The library's own notes the descriptor now, and watches it a turn of the loop later,
        when the socket may be closed and the number be another's.
        """
        self._loop.call_soon_threadsafe(self._watch, client, sock)

    def _watch(self, client: Any, sock: Any) -> None:
        if sock.fileno() >= 0:
            self._loop.add_writer(sock.fileno(), self._write, client)

    def _write(self, client: Any) -> None:
        try:
            client.loop_write()
        except Exception as error:  # raised again in whoever reads the messages
            if not self._disconnected.done():
                self._disconnected.set_exception(error)


@asynccontextmanager
async def connect_to_broker(
    broker: ServerAddress, will: aiomqtt.Will, *, version_5: bool = False, keepalive_s: int = 60
) -> AsyncIterator[aiomqtt.Client]:
    """If this end vanishes, the broker publishes its will."""
    client = _PatchedMqttClient(
        broker.host,
        broker.port,
        username=broker.user,
        password=broker.password,
        tls_context=broker.tls,
        will=will,
        keepalive=keepalive_s,
        protocol=aiomqtt.ProtocolVersion.V5 if version_5 else aiomqtt.ProtocolVersion.V311,
        timeout=_WELCOME_WITHIN_S,
        logger=_library_log,
        max_queued_incoming_messages=16 * _MOST_WAITING,
        # Without this, Nagle's algorithm adds 40 ms or more to every round trip.
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
    )
    try:
        async with client:
            client.timeout = SILENCE_S
            yield client
    except aiomqtt.MqttError as error:
        raise_if_cancelled()
        code = getattr(error, "rc", None)
        if (
            type(error).__name__ == "MqttConnectError"
            and getattr(code, "value", code) in _NOT_AUTHORISED
        ):
            raise RefusedError(f"the broker at {broker} refused the user or password") from None
        raise LinkError(f"the broker cannot be reached: {error}") from None


class MqttLink:
    """Whoever reads the client's messages passes this link its own.

    `preface` goes before the first message.
    """

    def __init__(self, client: aiomqtt.Client, topic: str, preface: bytes = b"") -> None:
        self._client, self._topic, self._preface = client, topic, preface
        self._inbox: asyncio.Queue[bytes | SidelightError] = asyncio.Queue()
        self._waiting_bytes = 0
        self._failed = False

    async def send(self, message: bytes) -> None:
        try:
            message, self._preface = self._preface + message, b""
            await self._client.publish(self._topic, message)
        except aiomqtt.MqttError:
            raise LinkError("the connection to the broker was lost") from None

    async def receive(self) -> bytes:
        message = await self._inbox.get()
        if isinstance(message, SidelightError):
            self._inbox.put_nowait(message)
            raise message
        self._waiting_bytes -= len(message)
        return message

    def deliver(self, message: bytes) -> None:
        if not message:
            self.fail(LinkError("the other end has left"))
        elif len(message) > MAX_MESSAGE:
            self.fail(ProtocolError(f"a message is over the limit of {MAX_MESSAGE >> 20} MiB"))
        elif self._waiting_bytes > MAX_MESSAGE or self._inbox.qsize() > _MOST_WAITING:
            self.fail(ProtocolError("messages come faster than the protocol allows"))
        elif not self._failed:
            self._waiting_bytes += len(message)
            self._inbox.put_nowait(message)

    def fail(self, error: SidelightError) -> None:
        if not self._failed:
            self._failed = True
            self._inbox.put_nowait(error)
