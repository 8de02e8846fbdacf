"""Signing in and out: browsers' cookies, the record of sign-outs, and a limit on wrong tokens.

Nothing here reads a clock: callers pass the time.
"""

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

# An address that has tried this many different wrong tokens within the window has to wait.
MAX_WRONG_TOKENS = 10
THROTTLE_WINDOW_S = 60.0

# These bound the memory and the file. The oldest entry is dropped first.
_MAX_THROTTLED_NETWORKS = 10_000
_MAX_SIGN_OUTS = 1000


class SignInCookie(NamedTuple):
    """What a browser's cookie holds. The nonce distinguishes browsers that have the same token."""

    token: str
    nonce: str  # empty in a cookie from release 0.1.0

    @classmethod
    def from_cookie(cls, cookie: str) -> SignInCookie:
        token, _, nonce = cookie.partition(".")
        return cls(token, nonce)

    @property
    def cookie(self) -> str:
        return f"{self.token}.{self.nonce}"

    @property
    def digest(self) -> str:
        """Identifies the cookie in a file, without revealing its token."""
        return hashlib.sha256(self.cookie.encode(errors="replace")).hexdigest()[:32]


class _SignOut(msgspec.Struct, frozen=True):
    """The end of one cookie's open streams, or of the cookie itself."""

    time_us: int  # responses to requests from before this time are ended
    is_final: bool  # later requests are refused too


class _SignOutsFile(VersionedContent):
    """The content of sign-outs.json."""

    endings: dict[str, _SignOut] = msgspec.field(default_factory=dict)  # by digest, oldest first


class SignOutStore:
    """The browsers that have signed out, in a file that every node reads."""

    def __init__(self, folder: Path) -> None:
        self._document = JsonDocument(folder / "sign-outs.json", _SignOutsFile)
        self._on_this_node: dict[str, _SignOut] = {}  # these apply even if the disk is full

    def end(self, sign_in: SignInCookie, now_us: int) -> None:
        """End a cookie's streams, and refuse it from now on if no other browser can have it."""
        self._record(sign_in, _SignOut(now_us, is_final=bool(sign_in.nonce)))

    def end_streams(self, sign_in: SignInCookie, now_us: int) -> None:
        """End the streams that a cookie has open. It may open others."""
        self._record(sign_in, _SignOut(now_us, is_final=False))

    def has_ended(self, sign_in: SignInCookie, asked_us: int) -> bool:
        """Return whether a request that was made with this cookie at this time must end."""
        try:
            shared = self._document.read().endings
        except OSError, SidelightError:  # a damaged file must not lock everyone out
            shared = {}
        for sign_outs in (shared, self._on_this_node):
            sign_out = sign_outs.get(sign_in.digest)
            if sign_out and (sign_out.is_final or asked_us <= sign_out.time_us):
                return True
        return False

    def _record(self, sign_in: SignInCookie, sign_out: _SignOut) -> None:
        _add_sign_out(self._on_this_node, sign_in.digest, sign_out)
        try:
            with self._document.edit() as stored:
                _add_sign_out(stored.endings, sign_in.digest, sign_out)
        except (OSError, SidelightError) as error:
            log.warning("other nodes will not hear of a sign-out: %s", error)


def _add_sign_out(sign_outs: dict[str, _SignOut], digest: str, sign_out: _SignOut) -> None:
    """Make this the newest entry, and drop the oldest. A final sign-out is never weakened."""
    earlier = sign_outs.pop(digest, None)
    sign_outs[digest] = earlier if earlier and earlier.is_final else sign_out
    for old_digest in list(sign_outs)[:-_MAX_SIGN_OUTS]:
        sign_outs.pop(old_digest, None)


class SignInThrottle:
    """Slows down the guessing of tokens.

    Only different wrong tokens count, so a page that keeps trying a revoked one blocks nobody.
    """

    def __init__(self) -> None:
        # For each network, when each wrong token was first tried, by its hash. The network that
        # failed longest ago comes first.
        self._failures: dict[str, dict[bytes, float]] = {}

    def wait_s(self, address: str, now: float) -> float:
        """Return the seconds until this address may try again, which is 0 if it may now."""
        failures = self._recent_failures(_network_of(address), now)
        if len(failures) < MAX_WRONG_TOKENS:
            return 0
        return min(failures.values()) + THROTTLE_WINDOW_S - now

    def record_failure(self, address: str, token: str, now: float) -> None:
        network = _network_of(address)
        failures = self._recent_failures(network, now)
        if len(failures) < MAX_WRONG_TOKENS:
            token_hash = hashlib.sha256(token.encode(errors="replace")).digest()[:8]
            failures.setdefault(token_hash, now)
        self._failures.pop(network, None)  # so that it moves to the end
        self._failures[network] = failures
        if len(self._failures) > _MAX_THROTTLED_NETWORKS:
            del self._failures[next(iter(self._failures))]

    def _recent_failures(self, network: str, now: float) -> dict[bytes, float]:
        return {
            token_hash: tried_at
            for token_hash, tried_at in self._failures.get(network, {}).items()
            if tried_at > now - THROTTLE_WINDOW_S
        }


def _network_of(address: str) -> str:
    """Return what identifies one user: an IPv4 address, or the whole /64 of an IPv6 address."""
    try:
        ipv6 = ipaddress.IPv6Address(address)
    except ValueError:
        return address
    return str(ipv6.ipv4_mapped or ipaddress.IPv6Network((int(ipv6), 64), strict=False))


def client_address(peer: str, forwarded: str, proxies: Sequence[str]) -> str:
    """Return the address that a request came from.

    `forwarded` is the X-Forwarded-For header. It is trusted only as far back as it was written by
    the networks in `proxies`.
    """
    trusted = [ipaddress.ip_network(proxy, strict=False) for proxy in proxies]
    address = peer
    for previous_hop in reversed(forwarded.split(",")):
        try:
            if not any(ipaddress.ip_address(address) in network for network in trusted):
                break
            address = str(ipaddress.ip_address(previous_hop.strip()))
        except ValueError:
            break
    return address
