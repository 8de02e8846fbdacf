"""Browsers' sign-ins, and the record of those that have ended, which every node reads."""

import hashlib
import logging
from pathlib import Path
from typing import NamedTuple

import msgspec

from sidelight.errors import SidelightError
from sidelight_server.store.document import Document, Versioned

log = logging.getLogger(__name__)

_MOST_REMEMBERED = 1000


class SignIn(NamedTuple):
    """What a cookie holds. The nonce tells one browser from another that has the same token."""

    token: str
    nonce: str  # empty in a cookie from release 0.1.0

    @classmethod
    def from_cookie(cls, cookie: str) -> "SignIn":
        token, _, nonce = cookie.partition(".")
        return cls(token, nonce)

    @property
    def cookie(self) -> str:
        return f"{self.token}.{self.nonce}"

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.cookie.encode(errors="replace")).hexdigest()[:32]


class _Ending(msgspec.Struct, frozen=True):
    time_us: int  # answers to requests from before this time end
    is_final: bool  # later requests are refused too


class _Stored(Versioned):
    endings: dict[str, _Ending] = msgspec.field(default_factory=dict)  # by digest, oldest first


class SignOuts:
    def __init__(self, folder: Path) -> None:
        self._file = Document(folder / "sign-outs.json", _Stored)
        self._on_this_node: dict[str, _Ending] = {}  # these hold even if the disk is full

    def end(self, sign_in: SignIn, now_us: int) -> None:
        """End a sign-in's streams and refuse its cookie if no other browser can have it."""
        self._note(sign_in, _Ending(now_us, is_final=bool(sign_in.nonce)))

    def end_streams(self, sign_in: SignIn, now_us: int) -> None:
        """End the streams that a sign-in has open. It may open others."""
        self._note(sign_in, _Ending(now_us, is_final=False))

    def has_ended(self, sign_in: SignIn, asked_us: int) -> bool:
        """Say whether the sign-in is over for a request that was made at this time."""
        try:
            shared = self._file.read().endings
        except (OSError, SidelightError):  # a damaged file must not lock everyone out
            shared = {}
        endings = (record.get(sign_in.digest) for record in (shared, self._on_this_node))
        return any(ending.is_final or asked_us <= ending.time_us for ending in endings if ending)

    def _note(self, sign_in: SignIn, ending: _Ending) -> None:
        _remember(self._on_this_node, sign_in, ending)
        try:
            with self._file.changing() as stored:
                _remember(stored.endings, sign_in, ending)
        except (OSError, SidelightError) as error:
            log.warning("other nodes will not hear of a sign-out: %s", error)


def _remember(endings: dict[str, _Ending], sign_in: SignIn, ending: _Ending) -> None:
    earlier = endings.pop(sign_in.digest, None)
    endings[sign_in.digest] = earlier if earlier and earlier.is_final else ending
    for digest in list(endings)[:-_MOST_REMEMBERED]:
        endings.pop(digest, None)
