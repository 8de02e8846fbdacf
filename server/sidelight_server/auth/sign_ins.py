"""Browsers' sign-ins, and the record of those that have ended, which every node reads."""

import hashlib
import ipaddress
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import msgspec

from sidelight.errors import SidelightError
from sidelight_server.storage import JsonDocument, VersionedContent

log = logging.getLogger(__name__)

_MOST_REMEMBERED = 1000


class SignInCookie(NamedTuple):
    """What a cookie holds. The nonce tells one browser from another that has the same token."""

    token: str
    nonce: str  # empty in a cookie from release 0.1.0

    @classmethod
    def from_cookie(cls, cookie: str) -> "SignInCookie":
        token, _, nonce = cookie.partition(".")
        return cls(token, nonce)

    @property
    def cookie(self) -> str:
        return f"{self.token}.{self.nonce}"

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.cookie.encode(errors="replace")).hexdigest()[:32]


class _SignOut(msgspec.Struct, frozen=True):
    time_us: int  # answers to requests from before this time end
    is_final: bool  # later requests are refused too


class _SignOutsFile(VersionedContent):
    endings: dict[str, _SignOut] = msgspec.field(default_factory=dict)  # by digest, oldest first


class SignOutStore:
    def __init__(self, folder: Path) -> None:
        self._file = JsonDocument(folder / "sign-outs.json", _SignOutsFile)
        self._on_this_node: dict[str, _SignOut] = {}  # these hold even if the disk is full

    def end(self, sign_in: SignInCookie, now_us: int) -> None:
        """End a sign-in's streams and refuse its cookie if no other browser can have it."""
        self._note(sign_in, _SignOut(now_us, is_final=bool(sign_in.nonce)))

    def end_streams(self, sign_in: SignInCookie, now_us: int) -> None:
        """End the streams that a sign-in has open. It may open others."""
        self._note(sign_in, _SignOut(now_us, is_final=False))

    def has_ended(self, sign_in: SignInCookie, asked_us: int) -> bool:
        """Say whether the sign-in is over for a request that was made at this time."""
        try:
            shared = self._file.read().endings
        except (OSError, SidelightError):  # a damaged file must not lock everyone out
            shared = {}
        endings = (record.get(sign_in.digest) for record in (shared, self._on_this_node))
        return any(ending.is_final or asked_us <= ending.time_us for ending in endings if ending)

    def _note(self, sign_in: SignInCookie, ending: _SignOut) -> None:
        _remember(self._on_this_node, sign_in, ending)
        try:
            with self._file.edit() as stored:
                _remember(stored.endings, sign_in, ending)
        except (OSError, SidelightError) as error:
            log.warning("other nodes will not hear of a sign-out: %s", error)


def _remember(endings: dict[str, _SignOut], sign_in: SignInCookie, ending: _SignOut) -> None:
    earlier = endings.pop(sign_in.digest, None)
    endings[sign_in.digest] = earlier if earlier and earlier.is_final else ending
    for digest in list(endings)[:-_MOST_REMEMBERED]:
        endings.pop(digest, None)


# MERGED: Slows down the guessing of tokens. It reads no clock.

MAX_WRONG_TOKENS, THROTTLE_WINDOW_S = 10, 60.0
_MOST_ADDRESSES = 10_000


class SignInThrottle:
    """Only different wrong tokens count, so a page that goes on with a revoked one bars nobody."""

    def __init__(self) -> None:
        self._wrong: dict[str, dict[bytes, float]] = {}  # the address heard from longest ago first

    def wait_s(self, address: str, now: float) -> float:
        """Until this address may try again; 0 if it may now."""
        times = [
            at
            for at in self._wrong.get(_network(address), {}).values()
            if at > now - THROTTLE_WINDOW_S
        ]
        return min(times) + THROTTLE_WINDOW_S - now if len(times) >= MAX_WRONG_TOKENS else 0

    def record_failure(self, address: str, token: str, now: float) -> None:
        old = self._wrong.pop(network := _network(address), {})
        recent = self._wrong[network] = {
            own: at for own, at in old.items() if at > now - THROTTLE_WINDOW_S
        }
        if len(recent) < MAX_WRONG_TOKENS:
            recent.setdefault(hashlib.sha256(token.encode(errors="replace")).digest()[:8], now)
        if len(self._wrong) > _MOST_ADDRESSES:
            del self._wrong[next(iter(self._wrong))]


def client_address(peer: str, forwarded: str, proxies: Sequence[str]) -> str:
    """X-Forwarded-For is believed only as far back as it was written by one's own proxies."""
    networks = [ipaddress.ip_network(own, strict=False) for own in proxies]
    for earlier in reversed(forwarded.split(",")):
        try:
            if not any(ipaddress.ip_address(peer) in network for network in networks):
                break
            peer = str(ipaddress.ip_address(earlier.strip()))
        except ValueError:
            break
    return peer


def _network(address: str) -> str:
    """One user of IPv6 has a whole /64."""
    try:
        own = ipaddress.IPv6Address(address)
    except ValueError:
        return address
    return str(own.ipv4_mapped or ipaddress.IPv6Network((int(own), 64), strict=False))
