"""A one-way tree of keys: root, camera, region, rank of detail, and time.

    root -> camera -> region (rank 0) -> rank 1 -> ... -> rank 15
                          |                |                 |
                      time tree        time tree         time tree

A *rank* is a degree of detail, and 0 is the finest. Each rank derives the next, so a key for fine
detail gives those for coarser detail. Under each rank hangs a binary tree over the minutes since
1970, and data is sealed under its leaves. Every edge is one step of HKDF-Expand, and no key has
two parents, so keys that are pooled open only what each opens alone.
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

SECRET_BYTES = 32
ROOT_BYTES = 8  # of the public name of a root
RANKS = 16  # layers that are coarser still share the last rank's key
TIME_BITS = 26
ALL_MINUTES = range(1 << TIME_BITS)  # up to the year 2097
PICTURE_REGION = "picture"  # the region under which the layers of a whole still are sealed
_MINUTE_US = 60_000_000


def rank_of(level: int, is_flat: bool = False) -> int:
    """Return the rank of a LAR level's texture layer, or of its flat layer, which is coarser.

    Private video has rank 0, as the finest layer of a still does.
    """
    rank = 2 * level + 1 if is_flat else 2 * level
    return min(rank, RANKS - 1)


def minute_of(seconds: float) -> int:
    """Return the minute of a Unix time, clamped to those that the tree covers."""
    return min(max(int(seconds // 60), 0), ALL_MINUTES[-1])


def start_of_minute(minute: int) -> datetime:
    return to_datetime(minute * _MINUTE_US)


def format_minutes(minutes: range) -> str:
    """Describe a span of minutes for people."""
    start = start_of_minute(minutes.start)
    end = start_of_minute(minutes.stop)
    return f"{start:%Y-%m-%d %H:%M} to {end:%Y-%m-%d %H:%M} UTC"


def minutes_between(start_us: int | None, end_us: int | None) -> range:
    """Return the whole minutes that cover a span of Unix time. An end of None is open."""
    start = ALL_MINUTES.start
    stop = ALL_MINUTES.stop
    if start_us is not None:
        start = max(start_us // _MINUTE_US, start)
    if end_us is not None:
        stop = min(-(-end_us // _MINUTE_US), stop)
    is_reversed = start_us is not None and end_us is not None and end_us <= start_us
    if start >= stop or is_reversed:
        raise SidelightError("the span must end after it starts, and lie within 1970 to 2097")
    return range(start, stop)


def expand(secret: bytes, label: bytes) -> bytes:
    """Derive a secret from another, by one step of HKDF-Expand."""
    return HKDFExpand(SHA256(), SECRET_BYTES, b"sidelight " + label).derive(secret)


class KeyAddress(NamedTuple):
    """Says which key something is sealed under. With a rank, it names one leaf of the tree."""

    root: bytes
    camera: str
    region: str
    minute: int

    def __str__(self) -> str:
        when = f"{start_of_minute(self.minute):%Y-%m-%d %H:%M} UTC"
        return f'"{self.region}" of {self.camera} at {when}, under root {self.root.hex()}'


@dataclass(frozen=True, slots=True)
class PrivacyKey:
    """One node of the tree. Where a field is None, its holder can derive every choice of it.

    Each `of_` method returns the key that is narrowed to its argument, or None if that lies
    outside this key's subtree.
    """

    root: bytes  # the public name of the tree
    secret: bytes = field(repr=False)
    camera: str | None = None
    region: str | None = None
    rank: int | None = None
    time: str | None = None  # the leading bits of a minute's number, as "0" and "1"

    @staticmethod
    def new_root(secret: bytes | None = None) -> PrivacyKey:
        """Return the root key with this secret, by default a random one."""
        secret = secret or secrets.token_bytes(SECRET_BYTES)
        return PrivacyKey(expand(secret, b"root")[:ROOT_BYTES], secret)

    @property
    def minutes(self) -> range:
        """The minutes that this key covers."""
        if not self.time:
            return ALL_MINUTES
        free_bits = TIME_BITS - len(self.time)
        prefix = int(self.time, 2)
        return range(prefix << free_bits, (prefix + 1) << free_bits)

    def of_camera(self, camera: str) -> PrivacyKey | None:
        if self.camera is not None:
            return self if self.camera == camera else None
        return replace(self, secret=self._derive(f"camera {camera}"), camera=camera)

    def of_region(self, region: str) -> PrivacyKey | None:
        if self.camera is None:
            raise SidelightError("a key for one region has to name its camera")
        if self.region is not None:
            return self if self.region == region else None
        return replace(self, secret=self._derive(f"region {region}"), region=region, rank=0)

    def of_rank(self, rank: int) -> PrivacyKey | None:
        if self.rank is None:
            raise SidelightError("a key for a level or a time has to name its camera and region")
        # Each rank has a time tree to itself, so a key inside one gives no other rank.
        if rank < self.rank or (rank > self.rank and self.time is not None):
            return None
        key = self
        for coarser in range(self.rank + 1, rank + 1):
            key = replace(key, secret=key._derive("coarser"), rank=coarser)
        return key

    def of_time(self, prefix: str) -> PrivacyKey | None:
        known = self.time or ""
        if not prefix.startswith(known):
            return None
        key = self
        for bit in prefix[len(known) :]:
            known += bit
            key = replace(key, secret=key._derive(f"time {bit}"), time=known)
        return key

    def leaf(self, address: KeyAddress, rank: int) -> bytes | None:
        """Derive the secret of a leaf, or return None if it is outside this key's subtree."""
        if self.root != address.root:
            return None
        key = self.of_camera(address.camera)
        key = key and key.of_region(address.region)
        key = key and key.of_rank(rank)
        key = key and key.of_time(_minute_bits(address.minute))
        return key.secret if key else None

    def narrowed(self, rank: int, minutes: range) -> Iterator[PrivacyKey]:
        """Yield the fewest keys that open what this one does, from that rank on, at those times."""
        covered = self.minutes
        minutes = range(max(minutes.start, covered.start), min(minutes.stop, covered.stop))
        if rank == 0 and minutes == covered:
            yield self
            return
        for coarser in range(rank, RANKS):
            key = self.of_rank(coarser)
            if key is None:
                continue
            if minutes == ALL_MINUTES:
                yield key  # its holder can derive the coarser ranks
                return
            yield from _present(key.of_time(prefix) for prefix in _prefixes_covering(minutes))

    def _derive(self, label: str) -> bytes:
        return expand(self.secret, label.encode())


@dataclass(frozen=True, slots=True)
class Keyring:
    """The keys that someone holds, oldest first. New data is sealed under the newest that fits."""

    keys: tuple[PrivacyKey, ...] = ()

    @staticmethod
    def new() -> Keyring:
        """Return a keyring with one new, random root."""
        return Keyring().rotated()

    def __add__(self, other: Keyring) -> Keyring:
        return Keyring(_unique(self.keys + other.keys))

    def rotated(self) -> Keyring:
        """Return this keyring with a new root added. The old roots still open old data."""
        return self + Keyring((PrivacyKey.new_root(),))

    def leaf(self, address: KeyAddress, rank: int) -> bytes | None:
        """Derive the secret of a leaf from the first key that can, or return None."""
        for key in self.keys:
            if secret := key.leaf(address, rank):
                return secret
        return None

    def for_sealing(self, camera: str) -> PrivacyKey:
        """Return the newest key that covers all regions of a camera."""
        for key in reversed(self.keys):
            if key.region is None and (camera_key := key.of_camera(camera)):
                return camera_key
        raise SidelightError(f'none of the keys is a root, or is for all of the camera "{camera}"')

    def narrowed(
        self,
        camera: str | None = None,
        regions: Iterable[str] = (),
        rank: int = 0,
        minutes: range = ALL_MINUTES,
    ) -> Keyring:
        """Derive keys that open only this camera, these regions, ranks and minutes.

        They are derived under every root, so they also open what was sealed before a rotation.
        """
        keys = list(self.keys)
        regions = list(regions)
        if camera is not None:
            keys = _present(key.of_camera(camera) for key in keys)
        if regions:
            keys = _present(key.of_region(region) for key in keys for region in regions)
        keys = [narrower for key in keys for narrower in key.narrowed(rank, minutes)]
        if not keys:
            raise SidelightError("the keys give nothing of that")
        return Keyring(_unique(keys))


def _present(keys: Iterable[PrivacyKey | None]) -> list[PrivacyKey]:
    return [key for key in keys if key is not None]


def _unique(keys: Iterable[PrivacyKey]) -> tuple[PrivacyKey, ...]:
    return tuple(dict.fromkeys(keys))


def _minute_bits(minute: int) -> str:
    return f"{minute:0{TIME_BITS}b}"


def _prefixes_covering(minutes: range) -> Iterator[str]:
    """Yield the bit prefixes of the fewest subtrees whose leaves are exactly these minutes."""
    minute = minutes.start
    while minute < minutes.stop:
        # A subtree has a power of two of leaves, and starts at a multiple of that number.
        largest_aligned = (minute & -minute) or len(ALL_MINUTES)
        largest_fitting = 1 << ((minutes.stop - minute).bit_length() - 1)
        leaves = min(largest_aligned, largest_fitting)
        free_bits = leaves.bit_length() - 1
        yield _minute_bits(minute)[: TIME_BITS - free_bits]
        minute += leaves
