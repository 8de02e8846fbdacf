"""Reversible data hiding by difference expansion, steered by the quadtree. After Babel, 4.2.1.

Each diagonal of a 2x2 block is a pair. Doubling its difference makes room for a bit, and leaves its
mean alone. So a quadtree over the means is the same before and after, and both ends use it to take
the calmest pairs first, where differences are smallest.

A pair carries a bit only if it could be expanded again afterwards, which is how the reader knows
it. The few others are told apart by flags, which travel with the payload. Pairs near black have
little room, so a dark picture that would not hold its payload is first made a little lighter.
"""

import hashlib
import time
import zlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sidelight.bitstream import BitReader, BitWriter
from sidelight.errors import ProtocolError, SidelightError
from sidelight.images.picture import Picture
from sidelight.kernels.lar import Pixels
from sidelight.kernels.native import Flags, Ints
from sidelight.keys import Keyring, SealError
from sidelight.keys.hierarchy import TAG_BYTES, PrivacyKey, minute_of
from sidelight.keys.sealing import SealHeader
from sidelight.lar.encryption import DEFAULT_CAMERA

REGION = "payload"  # under which it is sealed
MOST_PIXELS = 100_000_000
_START = b"SLH\x01"  # with the version
_DIGEST = 16  # bytes
_LOCK = 48  # bytes, with its names
_OVERHEAD = len(_START) + 4 + _LOCK + TAG_BYTES + 2 + _DIGEST + 4
_LIFTS = 0, 2, 4, 8, 16, 32
_TIGHT = 4  # a pair whose unrest is over this many times its room would mostly cost a flag
_STOPS = 8  # places along the pairs at which the capacity is tried
_NOTHING = "it holds no payload, or was changed after one was embedded"


class ExtractedPayload(NamedTuple):
    payload: bytes
    original: Picture


def capacity(picture: Picture) -> int:
    """In bytes."""
    return max(pairs.capacity() for _, pairs in _lifted(picture))


def embed(picture: Picture, payload: bytes, keys: Keyring) -> Picture:
    """The result must be stored without loss."""
    key, most = keys.for_sealing(DEFAULT_CAMERA), 0
    for lift, pairs in _lifted(picture):
        if (room := pairs.capacity()) and len(payload) <= room:
            return _marked(picture, lift, pairs, payload, key)
        most = max(most, room)
    raise SidelightError(f"the payload has {len(payload)} bytes, and the picture holds {most}")


def _lifted(picture: Picture) -> Iterator[tuple[int, "_PixelPairs"]]:
    headroom = (1 << picture.bits) - 1 - int(picture.pixels.max())
    for lift in _LIFTS:
        if lift <= headroom:
            yield lift, _PixelPairs(picture.pixels + lift)


def _marked(
    picture: Picture, lift: int, pairs: "_PixelPairs", payload: bytes, key: PrivacyKey
) -> Picture:
    is_expandable, carries = pairs.kinds()
    carriers, flags, used = np.flatnonzero(carries), b"", 0
    # More flags need more pairs, which bring more flags.
    while used < (needed := min(8 * (_OVERHEAD + len(flags) + len(payload)), len(carriers))):
        used, end = needed, int(carriers[needed - 1]) + 1
        flags = _packed(is_expandable[:end][~carries[:end]]).ljust(len(flags), b"\0")
    if 8 * (_OVERHEAD + len(flags) + len(payload)) != used:
        raise SidelightError(f"the payload of {len(payload)} bytes only just does not fit")
    lock, out = SealHeader.new(key, REGION, minute_of(time.time())), BitWriter()
    lock.write(out)
    plain = (
        bytes([picture.bits, lift]) + _digest(picture) + len(flags).to_bytes(4) + flags + payload
    )
    sealed = lock.cipher_for(Keyring((key,))).seal(0, plain, _START)
    stream = _START + len(sealed).to_bytes(4) + out.finish().ljust(_LOCK, b"\0") + sealed
    means, differences = pairs.means[:end], pairs.differences[:end]
    # A pair that carries nothing takes the bit that leaves it unfit to be expanded again.
    bits = pairs.is_expandable(means, 2 * differences).astype(np.int32)
    bits[carriers[:used]] = np.unpackbits(np.frombuffer(stream, np.uint8))
    marked = pairs.with_differences(
        np.where(is_expandable[:end], 2 * differences + bits, differences)
    )
    return Picture(marked, picture.icc_profile, max(picture.bits, int(marked.max()).bit_length()))


def extract(picture: Picture, keys: Keyring) -> ExtractedPayload:
    pairs = _PixelPairs(picture.pixels)
    carries = pairs.is_expandable(pairs.means, pairs.differences)
    carriers = np.flatnonzero(carries)
    stream = np.packbits((pairs.differences[carriers] & 1).astype(np.uint8)).tobytes()
    at = len(_START) + 4
    size = at + _LOCK + int.from_bytes(stream[len(_START) : at])
    if not stream.startswith(_START) or 8 * size > len(carriers):
        raise SealError(_NOTHING)
    try:
        lock = SealHeader.read(BitReader(stream[at : at + _LOCK]))
    except ProtocolError:
        raise SealError(_NOTHING) from None
    plain = lock.cipher_for(keys).open(0, stream[at + _LOCK : size], _START)
    start = 2 + _DIGEST + 4
    stop = start + int.from_bytes(plain[start - 4 : start])
    was_expanded = carries[: carriers[8 * size - 1] + 1].copy()
    others = int(np.count_nonzero(~was_expanded))
    flags = zlib.decompressobj().decompress(plain[start:stop], others // 8 + 1)
    was_expanded[~was_expanded] = np.unpackbits(np.frombuffer(flags, np.uint8), count=others)
    pixels = (
        pairs.with_differences(pairs.differences[: len(was_expanded)] >> was_expanded) - plain[1]
    )
    if (
        int(pixels.max()) >> plain[0]
        or _digest(original := Picture(pixels, picture.icc_profile, plain[0]))
        != plain[2 : 2 + _DIGEST]
    ):
        raise SealError("it was changed after the payload was embedded")
    return ExtractedPayload(plain[stop:], original)


class _PixelPairs:
    """Those of the colour channels whose means leave any room, the safest and calmest first."""

    def __init__(self, pixels: Pixels) -> None:
        if pixels.shape[0] * pixels.shape[1] > MOST_PIXELS:
            raise SidelightError(
                f"data is hidden in pictures of up to {MOST_PIXELS // 10**6} megapixels"
            )
        self._pixels, self._most = pixels, int(np.iinfo(pixels.dtype).max)
        first, second = (np.stack(own).astype(np.int32) for own in self._ends(pixels))
        means = (first + second) >> 1
        calm = np.broadcast_to(_unrest(means), means.shape).ravel() if means.size else means.ravel()
        is_tight = calm > _TIGHT * np.minimum(means, self._most - means).ravel() * means.shape[-1]
        calm = calm + (is_tight << 28)
        usable = np.flatnonzero((means > 1) & (means < self._most - 2))
        self._order = usable[np.argsort(calm[usable], kind="stable")]
        self._all = means.ravel(), (first - second).ravel()
        self.means, self.differences = (own[self._order] for own in self._all)

    def is_expandable(self, means: Ints, differences: Ints) -> Flags:
        limit = np.minimum(2 * (self._most - means), 2 * means + 1)
        return np.asarray(np.abs(4 * differences + 1) // 2 + 1 <= limit)

    def kinds(self) -> tuple[Flags, Flags]:
        """Which can be expanded, and which can then be again, whatever their bit."""
        twice = (self.is_expandable(self.means, 2 * self.differences + bit) for bit in (0, 1))
        return self.is_expandable(self.means, self.differences), np.logical_and(*twice)

    def capacity(self) -> int:
        is_expandable, carries = self.kinds()
        best = 0
        for stop in (len(carries) * n // _STOPS for n in range(1, _STOPS + 1)):
            # Fewer flags may pack to a few bytes more.
            spent = _OVERHEAD + len(_packed(is_expandable[:stop][~carries[:stop]])) + 16
            best = max(best, int(np.count_nonzero(carries[:stop])) // 8 - spent)
        return best

    def with_differences(self, changed: Ints) -> Pixels:
        """New pixels, in which the first so many pairs have these."""
        means, differences, pixels = self._all[0], self._all[1].copy(), self._pixels.copy()
        differences[self._order[: len(changed)]] = changed
        first = means + (differences + 1 >> 1)
        for views, values in zip(self._ends(pixels), (first, first - differences), strict=True):
            for view, own in zip(views, values.reshape(2, *views[0].shape), strict=True):
                view[:] = own
        return pixels

    @staticmethod
    def _ends(pixels: NDArray[np.generic]) -> tuple[list[NDArray[np.generic]], ...]:
        """Views of the pairs' upper pixels and of their lower, each by diagonal."""
        planes = np.atleast_3d(pixels)
        even = planes[: len(planes) & ~1, : planes.shape[1] & ~1, : 1 if planes.shape[2] < 3 else 3]
        return [even[::2, ::2], even[::2, 1::2]], [even[1::2, 1::2], even[1::2, ::2]]


def _unrest(means: Ints) -> Ints:
    """For each block: the morphological gradients of its nodes of 2, 4 and 8 pixels a side."""
    high, low = means.max(axis=0), means.min(axis=0)
    rows, columns = np.indices(high.shape[:2], sparse=True)
    total = 2 * (high - low).sum(axis=2)
    for depth, weight in ((1, 2), (2, 1)):
        for axis in (0, 1):
            pairs = np.arange(0, high.shape[axis], 2)
            high, low = (
                np.maximum.reduceat(high, pairs, axis),
                np.minimum.reduceat(low, pairs, axis),
            )
        total += weight * (high - low).sum(axis=2)[rows >> depth, columns >> depth]
    return np.asarray(total[..., None], np.int32)


def _packed(flags: Flags) -> bytes:
    return zlib.compress(np.packbits(flags).tobytes(), 9)


def _digest(picture: Picture) -> bytes:
    return hashlib.sha256(picture.pixels.astype(">u2").tobytes()).digest()[:_DIGEST]
