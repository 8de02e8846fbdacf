"""Reversible data hiding by difference expansion, steered by the quadtree. After Babel, 4.2.1.

Each diagonal of a 2x2 block is a *pair* of pixels. Doubling a pair's difference makes room for one
bit, and leaves its mean unchanged. So a quadtree over the means is the same before and after, and
both ends use it to take the smoothest pairs first, where the differences are smallest.

A pair *carries* a bit only if it could be expanded again afterwards, which is how the reader
recognises it. For each of the few other pairs, a *location map* says whether it was expanded, and
travels with the payload. Pairs near black have little room, so a dark picture that would not hold
its payload is first made a little lighter.

The carriers' bits form this stream:

    magic, the size of the sealed part, a seal header, and then, sealed:
    the original's depth, the offset that was added to it, its digest,
    the size of the location map, the location map, the payload
"""

import hashlib
import struct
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
from sidelight.keys.hierarchy import Keyring, PrivacyKey, minute_of
from sidelight.keys.sealing import TAG_BYTES, SealError, SealHeader
from sidelight.lar.encryption import DEFAULT_CAMERA

MAX_PIXELS = 100_000_000
_KEY_REGION = "payload"  # the region of the key hierarchy that payloads are sealed under
_MAGIC = b"SLH\x01"  # it ends with the version
_DIGEST_BYTES = 16
_CLEAR_FIELDS = struct.Struct(">4sI48s")  # the seal header, with its names, is padded to 48 bytes
_SEALED_FIELDS = struct.Struct(f">BB{_DIGEST_BYTES}sI")
_OVERHEAD_BYTES = _CLEAR_FIELDS.size + _SEALED_FIELDS.size + TAG_BYTES

_OFFSETS = (0, 2, 4, 8, 16, 32)  # pixel values to add to a dark picture, tried in this order
# A pair whose activity is over this many times its headroom would seldom carry a bit, and would
# lengthen the location map. A penalty that exceeds any activity puts such pairs last.
_MAX_ACTIVITY_PER_HEADROOM = 4
_PENALTY = 1 << 28
_CAPACITY_SAMPLES = 8  # numbers of pairs for which the capacity is estimated
_CAPACITY_MARGIN_BYTES = 16  # a shorter location map may compress to a few bytes more
_NO_PAYLOAD = "it holds no payload, or was changed after one was embedded"


class ExtractedPayload(NamedTuple):
    """A hidden payload, and the picture as it was before."""

    payload: bytes
    original: Picture


def capacity(picture: Picture) -> int:
    """Return the bytes of payload that a picture can hold."""
    return max(pairs.capacity() for _, pairs in _pairs_by_offset(picture))


def embed(picture: Picture, payload: bytes, keys: Keyring) -> Picture:
    """Seal a payload and hide it in a picture. The result must be stored without loss."""
    key = keys.for_sealing(DEFAULT_CAMERA)
    max_capacity = 0
    for offset, pairs in _pairs_by_offset(picture):
        room = pairs.capacity()
        if room > 0 and len(payload) <= room:
            return _embed_in(pairs, picture, offset, payload, key)
        max_capacity = max(max_capacity, room)
    raise SidelightError(
        f"the payload has {len(payload)} bytes, and the picture holds {max_capacity}"
    )


def extract(picture: Picture, keys: Keyring) -> ExtractedPayload:
    """Return what `embed` hid, and the original. Raise SealError if any pixel was changed since."""
    pairs = _PixelPairs(picture.pixels)
    carries = pairs.is_expandable(pairs.differences)
    carriers = np.flatnonzero(carries)
    stream = np.packbits((pairs.differences[carriers] & 1).astype(np.uint8)).tobytes()
    plaintext, stream_bits = _open_stream(stream, len(carriers), keys)
    bits, offset, digest, map_size = _SEALED_FIELDS.unpack_from(plaintext)
    map_end = _SEALED_FIELDS.size + map_size

    pair_count = carriers[stream_bits - 1] + 1
    was_expanded = _decode_location_map(
        plaintext[_SEALED_FIELDS.size : map_end], carries[:pair_count]
    )
    differences = pairs.differences[:pair_count]
    pixels = pairs.with_differences(np.where(was_expanded, differences >> 1, differences)) - offset
    if int(pixels.max()) < 1 << bits:
        original = Picture(pixels, picture.icc_profile, bits)
        if _digest(original) == digest:
            return ExtractedPayload(plaintext[map_end:], original)
    raise SealError("it was changed after the payload was embedded")


def _pairs_by_offset(picture: Picture) -> Iterator[tuple[int, _PixelPairs]]:
    """Yield each offset that the picture has room for, and its pairs once that is added."""
    headroom = picture.max_value - int(picture.pixels.max())
    for offset in _OFFSETS:
        if offset <= headroom:
            yield offset, _PixelPairs(picture.pixels + offset)


def _embed_in(
    pairs: _PixelPairs, original: Picture, offset: int, payload: bytes, key: PrivacyKey
) -> Picture:
    is_expandable = pairs.is_expandable(pairs.differences)
    carries = pairs.will_carry()
    carriers = np.flatnonzero(carries)

    # A longer location map needs more pairs, which lengthen the map. Repeat until that settles.
    location_map = b""
    used_bits = 0
    pair_count = 0
    while True:
        stream_bits = 8 * (_OVERHEAD_BYTES + len(location_map) + len(payload))
        if used_bits == stream_bits:
            break
        if used_bits == len(carriers):
            raise SidelightError(f"the payload of {len(payload)} bytes only just does not fit")
        used_bits = min(stream_bits, len(carriers))
        pair_count = int(carriers[used_bits - 1]) + 1
        longer_map = _encode_location_map(is_expandable[:pair_count], carries[:pair_count])
        location_map = longer_map.ljust(len(location_map), b"\0")

    fields = _SEALED_FIELDS.pack(original.bits, offset, _digest(original), len(location_map))
    stream = _seal_stream(fields + location_map + payload, key)
    differences = pairs.differences[:pair_count]
    # A pair that carries nothing takes the bit that leaves it unfit to be expanded again.
    bits = pairs.is_expandable(2 * differences).astype(np.int32)
    bits[carriers[:used_bits]] = np.unpackbits(np.frombuffer(stream, np.uint8))
    expanded = np.where(is_expandable[:pair_count], 2 * differences + bits, differences)
    pixels = pairs.with_differences(expanded)
    return Picture(pixels, original.icc_profile, max(original.bits, int(pixels.max()).bit_length()))


def _seal_stream(plaintext: bytes, key: PrivacyKey) -> bytes:
    header = SealHeader.new(key, _KEY_REGION, minute_of(time.time()))
    out = BitWriter()
    header.write(out)
    sealed = header.cipher_for(Keyring((key,))).seal(0, plaintext, _MAGIC)
    return _CLEAR_FIELDS.pack(_MAGIC, len(sealed), out.finish()) + sealed


def _open_stream(stream: bytes, available_bits: int, keys: Keyring) -> tuple[bytes, int]:
    """Return the plaintext at the start of the carriers' bits, and how many bits it took."""
    if len(stream) < _CLEAR_FIELDS.size:
        raise SealError(_NO_PAYLOAD)
    magic, sealed_size, header_bytes = _CLEAR_FIELDS.unpack_from(stream)
    size = _CLEAR_FIELDS.size + sealed_size
    if magic != _MAGIC or 8 * size > available_bits:
        raise SealError(_NO_PAYLOAD)
    try:
        header = SealHeader.read(BitReader(header_bytes))
    except ProtocolError:
        raise SealError(_NO_PAYLOAD) from None
    return header.cipher_for(keys).open(0, stream[_CLEAR_FIELDS.size : size], _MAGIC), 8 * size


def _encode_location_map(is_expanded: Flags, carries: Flags) -> bytes:
    """Compress a flag for each pair that carries no bit."""
    return zlib.compress(np.packbits(is_expanded[~carries]).tobytes(), 9)


def _decode_location_map(data: bytes, carries: Flags) -> Flags:
    """Return whether each pair was expanded. Every carrier was."""
    count = int(np.count_nonzero(~carries))
    packed = zlib.decompressobj().decompress(data, count // 8 + 1)
    was_expanded = carries.copy()
    was_expanded[~carries] = np.unpackbits(np.frombuffer(packed, np.uint8), count=count)
    return was_expanded


def _digest(picture: Picture) -> bytes:
    return hashlib.sha256(picture.pixels.astype(">u2").tobytes()).digest()[:_DIGEST_BYTES]


class _PixelPairs:
    """The pairs of the colour channels whose means leave any room, in the order of their use."""

    def __init__(self, pixels: Pixels) -> None:
        if pixels.shape[0] * pixels.shape[1] > MAX_PIXELS:
            raise SidelightError(
                f"data is hidden in pictures of up to {MAX_PIXELS // 10**6} megapixels"
            )
        self._pixels = pixels
        self._max_value = int(np.iinfo(pixels.dtype).max)
        upper, lower = (np.stack(views).astype(np.int32) for views in _diagonal_views(pixels))
        means = (upper + lower) >> 1
        self._order = _order_of_use(means, self._max_value)
        self._all_means = means.ravel()
        self._all_differences = (upper - lower).ravel()
        self._means = self._all_means[self._order]
        self.differences = self._all_differences[self._order]

    def is_expandable(self, differences: Ints) -> Flags:
        """Return whether the first pairs, with these differences, could take a bit and not clip."""
        means = self._means[: len(differences)]
        limit = np.minimum(2 * (self._max_value - means), 2 * means + 1)
        # This is the greater of |2d| and |2d + 1|.
        expanded = np.abs(4 * differences + 1) // 2 + 1
        return np.asarray(expanded <= limit)

    def will_carry(self) -> Flags:
        """Return which pairs can be expanded twice, whatever their first bit is."""
        with_zero = self.is_expandable(2 * self.differences)
        with_one = self.is_expandable(2 * self.differences + 1)
        return with_zero & with_one

    def capacity(self) -> int:
        """Return the bytes of payload that fit. The last pairs may cost more than they carry."""
        is_expandable = self.is_expandable(self.differences)
        carries = self.will_carry()
        best = 0
        for sample in range(1, _CAPACITY_SAMPLES + 1):
            count = len(carries) * sample // _CAPACITY_SAMPLES
            location_map = _encode_location_map(is_expandable[:count], carries[:count])
            overhead = _OVERHEAD_BYTES + len(location_map) + _CAPACITY_MARGIN_BYTES
            best = max(best, int(np.count_nonzero(carries[:count])) // 8 - overhead)
        return best

    def with_differences(self, changed: Ints) -> Pixels:
        """Return new pixels, in which the first pairs have these differences."""
        differences = self._all_differences.copy()
        differences[self._order[: len(changed)]] = changed
        upper = self._all_means + ((differences + 1) >> 1)
        lower = upper - differences
        pixels = self._pixels.copy()
        for views, values in zip(_diagonal_views(pixels), (upper, lower), strict=True):
            for view, diagonal in zip(views, values.reshape(2, *views[0].shape), strict=True):
                view[:] = diagonal
        return pixels


def _diagonal_views(pixels: Pixels) -> tuple[list[Pixels], list[Pixels]]:
    """Return views of the pairs' upper pixels and of their lower ones, for both diagonals."""
    planes = np.atleast_3d(pixels)
    height, width, channels = planes.shape
    colours = 1 if channels < 3 else 3
    blocks = planes[: height - height % 2, : width - width % 2, :colours]
    upper = [blocks[::2, ::2], blocks[::2, 1::2]]
    lower = [blocks[1::2, 1::2], blocks[1::2, ::2]]
    return upper, lower


def _order_of_use(means: Ints, max_value: int) -> NDArray[np.intp]:
    """Return the flat indices of the usable pairs, the safest and smoothest first.

    `means` is (diagonals, rows, columns, colours).
    """
    if not means.size:
        return np.empty(0, np.intp)
    activity = np.broadcast_to(_activity(means), means.shape).ravel()
    headroom = np.minimum(means, max_value - means).ravel()
    colours = means.shape[-1]  # the activity is summed over them
    may_clip = activity > _MAX_ACTIVITY_PER_HEADROOM * headroom * colours
    cost = np.where(may_clip, activity + _PENALTY, activity)
    usable = np.flatnonzero((means > 1) & (means < max_value - 2))
    return usable[np.argsort(cost[usable], kind="stable")]


def _activity(means: Ints) -> Ints:
    """Weigh, for each block, the morphological gradients of its nodes of 2, 4 and 8 pixels."""
    maxima = means.max(axis=0)
    minima = means.min(axis=0)
    rows = np.arange(maxima.shape[0])[:, None]
    columns = np.arange(maxima.shape[1])
    activity = 2 * (maxima - minima).sum(axis=2)
    for level, weight in ((1, 2), (2, 1)):
        for axis in (0, 1):
            starts = np.arange(0, maxima.shape[axis], 2)
            maxima = np.maximum.reduceat(maxima, starts, axis)
            minima = np.minimum.reduceat(minima, starts, axis)
        activity += weight * (maxima - minima).sum(axis=2)[rows >> level, columns >> level]
    return np.asarray(activity[..., None], np.int32)
