"""A link through an MQTT broker.

A camera makes up a stream ID and publishes it, with its handshake initiation, on PREFIX/hello.
After that the two ends use PREFIX/ID/up and PREFIX/ID/down, where an empty message means that the
sender has left. The server's first message starts with its own ID. If the server dies, the broker
publishes that ID on PREFIX/gone.

QoS is 0, because the cipher's counter reveals any loss, and the protocol has its own acks.
"""

import asyncio
import logging
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

import aiomqtt

from sidelight.errors import LinkError, ProtocolError, RefusedError, SidelightError
from sidelight.limits import MAX_MESSAGE
from sidelight.transport.address import ServerAddress
from sidelight.transport.link import SILENCE_S
from sidelight.transport.waiting import raise_if_cancelled

SCHEMES = ("mqtt", "mqtts")
STREAM_ID_LENGTH = 12  # hexadecimal digits
_MAX_UNREAD_MESSAGES = 1024  # on one link
# aiomqtt waits for all of this time, even if the connection is closed before the broker answers.
_CONNECT_TIMEOUT_S = 3.0
_NOT_AUTHORISED_CODES = (4, 5, 134, 135)  # two in MQTT 3.1.1, and two in MQTT 5

_library_log = logging.getLogger(__name__)
_library_log.setLevel(logging.CRITICAL)  # aiomqtt only repeats what the errors raised here say.


class MqttTopics:
    """The topics under the prefix that is the path of the broker's URL."""

    def __init__(self, broker: ServerAddress) -> None:
        self._prefix = broker.path.strip("/") or "sidelight"
        if set(self._prefix) & set("+#"):
            raise SidelightError(f"{broker}: a topic prefix cannot hold + or #")
        self.hello = f"{self._prefix}/hello"
        self.gone = f"{self._prefix}/gone"
        self.hosts = f"{self._prefix}/hosts"  # Only decoders use it, among themselves.

    def forwarded_to(self, decoder: bytes) -> str:
        """Return the topic on which one decoder passes a camera's hello to this other one."""
        return f"{self.hello}/{decoder.decode('latin-1')}"

    def up(self, stream: str) -> str:
        return f"{self._prefix}/{stream}/up"

    def down(self, stream: str) -> str:
        return f"{self._prefix}/{stream}/down"


class MqttLink:
    """One stream's `Link`. Whoever reads the client's messages passes this stream's to `deliver`.

    It publishes on `topic`, and puts `preface` at the start of its first message.
    """

    def __init__(self, client: aiomqtt.Client, topic: str, preface: bytes = b"") -> None:
        self._client = client
        self._topic = topic
        self._preface = preface
        self._unread: asyncio.Queue[bytes | SidelightError] = asyncio.Queue()
        self._unread_bytes = 0
        self._has_failed = False

    async def send(self, message: bytes) -> None:
        message = self._preface + message
        self._preface = b""
        try:
            await self._client.publish(self._topic, message)
        except aiomqtt.MqttError:
            raise LinkError("the connection to the broker was lost") from None

    async def receive(self) -> bytes:
        message = await self._unread.get()
        if isinstance(message, SidelightError):
            self._unread.put_nowait(message)  # Every later call fails in the same way.
            raise message
        self._unread_bytes -= len(message)
        return message

    def deliver(self, message: bytes) -> None:
        if not message:
            self.fail(LinkError("the other end has left"))
        elif len(message) > MAX_MESSAGE:
            self.fail(ProtocolError(f"a message is over the limit of {MAX_MESSAGE >> 20} MiB"))
        elif self._unread_bytes > MAX_MESSAGE or self._unread.qsize() > _MAX_UNREAD_MESSAGES:
            self.fail(ProtocolError("messages come faster than the protocol allows"))
        elif not self._has_failed:
            self._unread_bytes += len(message)
            self._unread.put_nowait(message)

    def fail(self, error: SidelightError) -> None:
        """Make `receive` raise this error, once it has returned the messages that came before."""
        if not self._has_failed:
            self._has_failed = True
            self._unread.put_nowait(error)


@asynccontextmanager
async def connect_to_broker(
    broker: ServerAddress, will: aiomqtt.Will, *, version_5: bool = False, keepalive_s: int = 60
) -> AsyncIterator[aiomqtt.Client]:
    """Hold a connection to the broker, which publishes the `will` if this end vanishes."""
    client = _PatchedMqttClient(
        broker.host,
        broker.port,
        username=broker.user,
        password=broker.password,
        tls_context=broker.tls,
        will=will,
        keepalive=keepalive_s,
        protocol=aiomqtt.ProtocolVersion.V5 if version_5 else aiomqtt.ProtocolVersion.V311,
        timeout=_CONNECT_TIMEOUT_S,
        logger=_library_log,
        max_queued_incoming_messages=16 * _MAX_UNREAD_MESSAGES,
        # Without this, Nagle's algorithm adds 40 ms or more to every round trip.
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
    )
    try:
        async with client:
            client.timeout = SILENCE_S
            yield client
    except aiomqtt.MqttError as error:
        raise_if_cancelled()
        if _is_login_refusal(error):
            raise RefusedError(f"the broker at {broker} refused the user or password") from None
        raise LinkError(f"the broker cannot be reached: {error}") from None


def _is_login_refusal(error: aiomqtt.MqttError) -> bool:
    if type(error).__name__ != "MqttConnectError":
        return False
    code = getattr(error, "rc", None)
    return getattr(code, "value", code) in _NOT_AUTHORISED_CODES


class _PatchedMqttClient(aiomqtt.Client):
    """aiomqtt's client, with a race removed."""

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        """Replace a method that reads the descriptor now, and watches it an iteration later.

        By then the socket may be closed, and its number may belong to another.
        """
        self._loop.call_soon_threadsafe(self._watch_if_open, client, sock)

    def _watch_if_open(self, client: Any, sock: Any) -> None:
        if sock.fileno() >= 0:
            self._loop.add_writer(sock.fileno(), self._write, client)

    def _write(self, client: Any) -> None:
        try:
            client.loop_write()
        except Exception as error:  # It is raised again in the task that reads the messages.
            if not self._disconnected.done():
                self._disconnected.set_exception(error)
