"""A link that carries messages whole, in order and once, and the encryption on top of it.

After the handshake, every payload is sealed with ChaCha20-Poly1305. The nonce counts the messages
and is never sent, so a message that is repeated, reordered or altered does not open, and nor does
the one after a loss.
"""

import asyncio
from collections.abc import Callable
from typing import NamedTuple, NoReturn, Protocol

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from sidelight.errors import LinkError, ProtocolError

HEARTBEAT_S = 5.0  # An end that has sent nothing for this long sends an empty payload.
SILENCE_S = 20.0  # An end that has received nothing for this long gives up.
UDP_FRAMING = 28  # bytes in the headers of UDP and IPv4
_WEBSOCKET_MASK_BYTES = 4


class Link(Protocol):
    """A two-way stream of messages. Both methods raise LinkError once the other end is gone."""

    async def send(self, message: bytes) -> None: ...

    async def receive(self) -> bytes: ...


class Channel(Link, Protocol):
    """A link after its handshake. Its messages are the payloads of `protocol.parser`."""

    async def keep_alive(self, send_heartbeat: Callable[[], None]) -> NoReturn:
        """Call `send_heartbeat` when one is due. Raise LinkError if the other end goes silent."""


class Cipher:
    """Seals or opens the messages of one direction, in order. This is Noise's CipherState."""

    def __init__(self, key: bytes) -> None:
        self.key = key
        self._aead = ChaCha20Poly1305(key)
        self._message_count = 0

    def seal(self, payload: bytes, associated_data: bytes = b"") -> bytes:
        return self._aead.encrypt(self._next_nonce(), payload, associated_data)

    def open(self, sealed: bytes, associated_data: bytes = b"") -> bytes:
        try:
            return self._aead.decrypt(self._next_nonce(), sealed, associated_data)
        except InvalidTag:
            raise ProtocolError("a message was altered, repeated or lost on the way") from None

    def _next_nonce(self) -> bytes:
        nonce = bytes(4) + self._message_count.to_bytes(8, "little")
        self._message_count += 1
        return nonce


class CipherPair(NamedTuple):
    """One end's ciphers for the two directions."""

    outgoing: Cipher
    incoming: Cipher


class SealedLink:
    """The `Channel` of a plain connection: it seals what it sends, and watches for silence."""

    def __init__(self, link: Link, ciphers: CipherPair, silence_s: float) -> None:
        self._link = link
        self._ciphers = ciphers
        self._silence_s = silence_s
        self._loop = asyncio.get_running_loop()
        self._received_at = self._loop.time()
        self._sent_at = self._received_at

    async def send(self, payload: bytes) -> None:
        self._sent_at = self._loop.time()
        await self._link.send(self._ciphers.outgoing.seal(payload))

    async def receive(self) -> bytes:
        """Return the next payload, which is empty if it is only a heartbeat."""
        payload = self._ciphers.incoming.open(await self._link.receive())
        self._received_at = self._loop.time()
        return payload

    async def keep_alive(self, send_heartbeat: Callable[[], None]) -> NoReturn:
        while True:
            now = self._loop.time()
            if now - self._received_at >= self._silence_s:
                raise LinkError(f"the link was silent for {self._silence_s:g} s")
            if now - self._sent_at >= HEARTBEAT_S:
                self._sent_at = now
                send_heartbeat()
            wake_at = min(self._received_at + self._silence_s, self._sent_at + HEARTBEAT_S)
            await asyncio.sleep(wake_at - now)


def websocket_framing(size: int, is_uplink: bool) -> int:
    """Return the bytes that a WebSocket adds to a message of this size, above TCP."""
    if size < 126:
        header = 2
    elif size < 65536:
        header = 4
    else:
        header = 10
    return header + _WEBSOCKET_MASK_BYTES if is_uplink else header


def mqtt_framing(size: int, topic: str) -> int:
    """Return the bytes that an MQTT PUBLISH at QoS 0 adds to a message of this size, above TCP."""
    type_bytes = 1
    topic_bytes = 2 + len(topic.encode())
    length_bytes = ((size + topic_bytes).bit_length() + 6) // 7  # Each holds seven bits.
    return type_bytes + length_bytes + topic_bytes
