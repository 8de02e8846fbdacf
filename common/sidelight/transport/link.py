"""The asyncio layer that both ends share. A link carries messages whole, in order and once."""

import asyncio
from collections.abc import Callable
from typing import NamedTuple, NoReturn, Protocol

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from sidelight.errors import LinkError, ProtocolError

HEARTBEAT_S = 5.0  # an end that has sent nothing for this long sends an empty batch
SILENCE_S = 20.0  # and one that has heard nothing for this long gives up


class Link(Protocol):
    """Both methods raise LinkError once the other end is gone."""

    async def send(self, message: bytes) -> None: ...

    async def receive(self) -> bytes: ...


class Channel(Link, Protocol):
    """A link after its handshake, which carries batches."""

    async def keep_alive(self, beat: Callable[[], None]) -> NoReturn:
        """Call `beat` when this end should speak. Raises LinkError if the other has gone silent."""


# MERGED: Every message after the handshake is sealed with ChaCha20-Poly1305.
# MERGED:
# MERGED: The nonce counts the messages and is never sent, so one that is repeated, dropped, reordered or
# MERGED: altered does not open.


class Cipher:
    """One direction of a link: Noise's CipherState."""

    def __init__(self, key: bytes) -> None:
        self.key, self._aead, self._count = key, ChaCha20Poly1305(key), 0

    def seal(self, payload: bytes, context: bytes = b"") -> bytes:
        return self._aead.encrypt(self._next_nonce(), payload, context)

    def open(self, sealed: bytes, context: bytes = b"") -> bytes:
        try:
            return self._aead.decrypt(self._next_nonce(), sealed, context)
        except InvalidTag:
            raise ProtocolError("a message was altered, repeated or lost on the way") from None

    def _next_nonce(self) -> bytes:
        self._count += 1
        return bytes(4) + (self._count - 1).to_bytes(8, "little")


class CipherPair(NamedTuple):
    outgoing: Cipher
    incoming: Cipher


# MERGED: A link after its handshake: sealed and kept alive.


class SealedLink:
    def __init__(self, link: Link, ciphers: CipherPair, silence_s: float) -> None:
        self._link, self._ciphers, self._silence_s = link, ciphers, silence_s
        self._loop = asyncio.get_running_loop()
        self._heard = self._spoke = self._loop.time()

    async def send(self, payload: bytes) -> None:
        self._spoke = self._loop.time()
        await self._link.send(self._ciphers.outgoing.seal(payload))

    async def receive(self) -> bytes:
        """The next batch, which is empty if it is only a heartbeat."""
        payload = self._ciphers.incoming.open(await self._link.receive())
        self._heard = self._loop.time()
        return payload

    async def keep_alive(self, beat: Callable[[], None]) -> NoReturn:
        while True:
            now = self._loop.time()
            if now - self._heard >= self._silence_s:
                raise LinkError(f"the link was silent for {self._silence_s:g} s")
            if now - self._spoke >= HEARTBEAT_S:
                self._spoke = now
                beat()
            await asyncio.sleep(min(self._heard + self._silence_s, self._spoke + HEARTBEAT_S) - now)


# MERGED: The bytes that each kind of link adds to a message, above TCP.

UDP_FRAMING = 28  # with IPv4's header


def websocket_framing(size: int, up: bool) -> int:
    """The header, which on the way up also holds a mask."""
    return (2 if size < 126 else 4 if size < 65536 else 10) + 4 * up


def mqtt_framing(size: int, topic: str) -> int:
    """A PUBLISH at QoS 0: its type, its length in sevens of bits, and its topic."""
    named = 2 + len(topic.encode())
    return 1 + -(-(size + named).bit_length() // 7) + named
