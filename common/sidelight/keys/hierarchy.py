"""A one-way tree of keys: root, camera, region, rank of detail, and time.

Ranks form a chain, so that a key for fine detail gives those for coarser. Under each rank hangs a
binary tree over the minutes since 1970. Every edge is one step of HKDF-Expand, and no key has two
parents, so keys that are pooled give only what each gives alone.
"""

import secrets
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import NamedTuple

from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDFExpand

from sidelight.errors import SidelightError
from sidelight.times import to_datetime

SECRET_BYTES, ROOT_BYTES = 32, 8
RANKS = 16  # layers that are coarser still share the last one's key
TIME_BITS = 26
ALL_MINUTES = range(1 << TIME_BITS)  # up to the year 2097
PICTURE_REGION = "picture"  # the region that stands for a still's own layers
_MINUTE_US = 60_000_000


def rank_of(level: int, is_flat: bool = False) -> int:
    """Of a LAR layer. Rank 0 is the finest, and is also that of private video."""
    return min(2 * level + is_flat, RANKS - 1)


def minute_of(seconds: float) -> int:
    return min(max(int(seconds // 60), 0), ALL_MINUTES[-1])


def start_of_minute(minute: int) -> datetime:
    return to_datetime(minute * _MINUTE_US)


def minutes_between(start_us: int | None, end_us: int | None) -> range:
    """Out to whole minutes. An end that is not given is open."""
    start = 0 if start_us is None else max(start_us // _MINUTE_US, 0)
    stop = len(ALL_MINUTES) if end_us is None else min(-(-end_us // _MINUTE_US), len(ALL_MINUTES))
    if start >= stop or (start_us is not None and end_us is not None and end_us <= start_us):
        raise SidelightError("the span must end after it starts, and lie within 1970 to 2097")
    return range(start, stop)


def expand(secret: bytes, label: bytes) -> bytes:
    return HKDFExpand(SHA256(), SECRET_BYTES, b"sidelight " + label).derive(secret)


class KeyAddress(NamedTuple):
    """What something is sealed under. With a rank, it names one leaf of the tree."""

    root: bytes
    camera: str
    region: str
    minute: int

    def __str__(self) -> str:
        when = f"{start_of_minute(self.minute):%Y-%m-%d %H:%M} UTC"
        return f'"{self.region}" of {self.camera} at {when}, under root {self.root.hex()}'


@dataclass(frozen=True, slots=True)
class PrivacyKey:
    """One node. What is None is still open to its holder."""

    root: bytes  # names the tree
    secret: bytes = field(repr=False)
    camera: str | None = None
    region: str | None = None
    rank: int | None = None
    time: str | None = None  # the first bits of a minute's number, as "0" and "1"

    @staticmethod
    def new_root(secret: bytes | None = None) -> "PrivacyKey":
        secret = secret or secrets.token_bytes(SECRET_BYTES)
        return PrivacyKey(expand(secret, b"root")[:ROOT_BYTES], secret)

    @property
    def minutes(self) -> range:
        free = TIME_BITS - len(bits := self.time or "")
        return range(int(bits or "0", 2) << free, int(bits or "0", 2) + 1 << free)

    def of_camera(self, camera: str) -> "PrivacyKey | None":
        """This and the next three give the key that is narrowed so, or None if there is none."""
        if self.camera is not None:
            return self if self.camera == camera else None
        return self._child(f"camera {camera}", camera=camera)

    def of_region(self, region: str) -> "PrivacyKey | None":
        if self.camera is None:
            raise SidelightError("a key for one region has to name its camera")
        if self.region is not None:
            return self if self.region == region else None
        return self._child(f"region {region}", region=region, rank=0)

    def of_rank(self, rank: int) -> "PrivacyKey | None":
        key = self
        if key.rank is None:
            raise SidelightError("a key for a level or a time has to name its camera and region")
        if rank < key.rank or (rank > key.rank and key.time is not None):
            return None
        for coarser in range(key.rank + 1, rank + 1):
            key = key._child("coarser", rank=coarser)
        return key

    def of_time(self, bits: str) -> "PrivacyKey | None":
        key, known = self, self.time or ""
        if not bits.startswith(known):
            return None
        for length in range(len(known) + 1, len(bits) + 1):
            key = key._child(f"time {bits[length - 1]}", time=bits[:length])
        return key

    def leaf(self, address: KeyAddress, rank: int) -> bytes | None:
        key = self.of_camera(address.camera) if self.root == address.root else None
        key = key and key.of_region(address.region)
        key = key and key.of_rank(rank)
        key = key and key.of_time(f"{address.minute:0{TIME_BITS}b}")
        return key.secret if key else None

    def narrowed(self, rank: int, minutes: range) -> Iterator["PrivacyKey"]:
        """The fewest keys that give what this one does of that rank and coarser, at those times."""
        own = self.minutes
        minutes = range(max(minutes.start, own.start), min(minutes.stop, own.stop))
        if (rank, minutes) == (0, own):
            yield self
            return
        for coarser in filter(None, map(self.of_rank, range(rank, RANKS))):
            if minutes == ALL_MINUTES:
                yield coarser
                return
            yield from filter(None, map(coarser.of_time, _cover(minutes)))

    def _child(self, label: str, **place: str | int) -> "PrivacyKey":
        return replace(self, secret=expand(self.secret, label.encode()), **place)  # type: ignore[arg-type]


@dataclass(frozen=True, slots=True)
class Keyring:
    """Oldest first. New things are sealed under the last key that will do."""

    keys: tuple[PrivacyKey, ...] = ()

    @staticmethod
    def new() -> "Keyring":
        return Keyring().rotated()

    def __add__(self, other: "Keyring") -> "Keyring":
        return Keyring(tuple(dict.fromkeys(self.keys + other.keys)))

    def rotated(self) -> "Keyring":
        return self + Keyring((PrivacyKey.new_root(),))

    def leaf(self, address: KeyAddress, rank: int) -> bytes | None:
        return next(filter(None, (key.leaf(address, rank) for key in self.keys)), None)

    def for_sealing(self, camera: str) -> PrivacyKey:
        """The newest key for all of a camera."""
        for key in reversed(self.keys):
            if key.region is None and (own := key.of_camera(camera)):
                return own
        raise SidelightError(f'none of the keys is a root, or is for all of the camera "{camera}"')

    def narrowed(
        self,
        camera: str | None = None,
        regions: Iterable[str] = (),
        rank: int = 0,
        minutes: range = ALL_MINUTES,
    ) -> "Keyring":
        """Under every root, so that it opens what was sealed before a rotation too."""
        keys, regions = list(self.keys), list(regions)
        if camera is not None:
            keys = list(filter(None, (key.of_camera(camera) for key in keys)))
        if regions:
            keys = list(filter(None, (key.of_region(name) for key in keys for name in regions)))
        if not (keys := [own for key in keys for own in key.narrowed(rank, minutes)]):
            raise SidelightError("the keys give nothing of that")
        return Keyring() + Keyring(tuple(keys))


def _cover(minutes: range) -> Iterator[str]:
    """The fewest subtrees that hold exactly these leaves."""
    at = minutes.start
    while at < minutes.stop:
        size = min(at & -at or len(ALL_MINUTES), 1 << (minutes.stop - at).bit_length() - 1)
        yield f"{at:0{TIME_BITS}b}"[: TIME_BITS - size.bit_length() + 1]
        at += size


TAG_BYTES = 16
