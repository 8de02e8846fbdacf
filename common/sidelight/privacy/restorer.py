"""Decrypts private regions and pastes them back into frames, as far as the keys allow.

A `RegionRestorer` collects the GOP payloads of one capture session, still encrypted. To restore a
frame, it finds the payload of the frame's GOP, and decodes each region's stream from its start up
to there. It keeps those decoders, so frames that come in order cost one step each. A region that
is locked, altered or incomplete gives an error and no pixels; the other regions are unaffected.
"""

import threading
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from operator import attrgetter
from typing import NamedTuple

from sidelight.errors import ProtocolError
from sidelight.kernels.picture import BlockPicture
from sidelight.key_frames.libav import H264KeyDecoder
from sidelight.keys.hierarchy import KeyAddress, Keyring
from sidelight.keys.sealing import SealCipher, SealError
from sidelight.media.frame import Frame
from sidelight.privacy.payload import (
    MAX_REGION_STREAM_BYTES,
    MAX_REGION_STREAM_GOPS,
    GopPayload,
    RegionGeometry,
    RegionPayload,
    associated_data,
)
from sidelight.rect import Rect
from sidelight.regions import RegionMask

# These bound the encrypted payloads that are held, to the latest few region streams.
_MAX_HELD_GOPS = 2 * MAX_REGION_STREAM_GOPS
_MAX_HELD_BYTES = 8 * MAX_REGION_STREAM_BYTES
_CACHED_STREAMS = 2  # for each region, the streams whose decoders are kept
_CACHED_GOPS = 4  # decoded, for each stream: live viewers run a few GOPs behind the newest frame
_END_OF_TIME_US = 1 << 62
_MISSING = "the sealed layer is missing, or cut, or out of order"

_until_us = attrgetter("until_us")


@dataclass(slots=True)
class RestoredFrame:
    """A frame with the regions that could be opened, and an error for each that could not."""

    frame: Frame
    opened: list[KeyAddress] = field(default_factory=list)
    errors: list[SealError] = field(default_factory=list)  # a LockedError means no key


class _RegionPatch(NamedTuple):
    """What to paste for one region, from a given time on."""

    from_us: int
    mask: RegionMask | None
    pixels: Frame | None  # of the stream's box


class RegionRestorer:
    """Restores the private regions of one capture session. Any thread may call any method.

    If `camera` is given, regions that were sealed for another camera are refused.
    """

    def __init__(self, session_id: int, camera: str | None = None) -> None:
        self.session_id = session_id
        self._camera = camera
        # Sorted by time. Writers replace the whole tuple, so readers need no lock.
        self._payloads: tuple[GopPayload, ...] = ()
        self._payloads_lock = threading.Lock()
        # By the time of the stream's first payload, and the region's position in the payloads.
        self._decoders: dict[tuple[int, int], _RegionStreamDecoder] = {}
        self._decoders_lock = threading.Lock()

    def add(self, payloads: Iterable[GopPayload]) -> None:
        """Store payloads, which may come in any order and more than once. The oldest may go."""
        with self._payloads_lock:
            held = list(self._payloads)
            for payload in payloads:
                index = bisect_left(held, payload.until_us, key=_until_us)
                if index == len(held) or held[index].until_us != payload.until_us:
                    held.insert(index, payload)
            size = sum(payload.size for payload in held)
            while len(held) > _MAX_HELD_GOPS or size > _MAX_HELD_BYTES:
                size -= held.pop(0).size
            self._payloads = tuple(held)

    def forget_before(self, time_us: int) -> None:
        """Drop the payloads that no frame from this time on needs."""
        with self._payloads_lock:
            self._payloads = self.payloads_for(time_us, _END_OF_TIME_US)

    def payloads_for(self, first_us: int, last_us: int) -> tuple[GopPayload, ...]:
        """Return what the frames between two times need, from the start of their streams."""
        held = self._payloads
        if not held:
            return ()
        first = min(bisect_left(held, first_us, key=_until_us), len(held) - 1)
        last = bisect_left(held, last_us, key=_until_us)
        while first > 0 and held[first].index > 0:
            first -= 1
        return held[first : last + 1]

    def addresses(self, first_us: int, last_us: int) -> list[KeyAddress]:
        """Return the addresses of the keys that open the frames between two times."""
        payloads = self.payloads_for(first_us, last_us)
        return [header.address for payload in payloads for header in payload.seal_headers]

    def restore(
        self, frame: Frame, time_us: int, keys: Keyring, is_wanted: Callable[[str], bool] = bool
    ) -> RestoredFrame:
        """Return the frame with its regions restored. The given frame is left unchanged.

        `time_us` is the frame's time in the capture session. `is_wanted` selects regions by name.
        """
        stream = self._stream_up_to(time_us)
        if not stream:
            return RestoredFrame(frame, errors=[SealError(_MISSING)])
        restored = RestoredFrame(frame)
        bounds = Rect(0, 0, frame.width, frame.height)
        # A pixel belongs to the first region that covers it, so the first is pasted last.
        for position, header in reversed(list(enumerate(stream[0].seal_headers))):
            if not is_wanted(header.address.region):
                continue
            try:
                with self._decoders_lock:
                    decoder = self._decoder_for(stream[0], position, keys)
                    patch = decoder.patch_at(stream, time_us)
                    geometry = decoder.geometry
                assert geometry
                if geometry.frame.halved() != bounds.halved():
                    raise SealError(f"{header.address} is for frames of another size")
            except SealError as error:
                restored.errors.append(error)
                continue
            if patch.mask and patch.pixels:
                if restored.frame is frame:
                    restored.frame = frame.copy()
                window = geometry.box.intersection(bounds)
                patch.mask.paste_frame(patch.pixels, restored.frame.crop(window), window)
            restored.opened.append(header.address)
        return restored

    def _stream_up_to(self, time_us: int) -> tuple[GopPayload, ...]:
        """Return the payloads from a stream's start to a frame's GOP, or none if there is a gap."""
        held = self._payloads
        last = bisect_left(held, time_us, key=_until_us)
        if last == len(held):
            return ()
        stream = held[max(last - held[last].index, 0) : last + 1]
        region_count = len(stream[0].region_payloads)
        for index, payload in enumerate(stream):
            if payload.index != index or len(payload.region_payloads) != region_count:
                return ()
        return stream

    def _decoder_for(self, first: GopPayload, position: int, keys: Keyring) -> _RegionStreamDecoder:
        """Return the decoder of one region's stream. Raise SealError if it may not be opened."""
        header = first.seal_headers[position]
        if self._camera not in (None, header.address.camera):
            raise SealError(f"{header.address} is another camera's")
        decoder = self._decoders.get((first.until_us, position))
        if decoder is None or decoder.keys is not keys:
            decoder = _RegionStreamDecoder(self.session_id, position, header.cipher_for(keys), keys)
            self._decoders[first.until_us, position] = decoder
            self._keep_decoders_near(first.until_us)
        return decoder

    def _keep_decoders_near(self, time_us: int) -> None:
        starts = {start_us for start_us, _ in self._decoders}
        nearest = sorted(starts, key=lambda start_us: abs(start_us - time_us))[:_CACHED_STREAMS]
        self._decoders = {
            (start_us, position): decoder
            for (start_us, position), decoder in self._decoders.items()
            if start_us in nearest
        }


class _RegionStreamDecoder:
    """Decodes one region's payloads in order. After one fails, no later one gives any pixels."""

    def __init__(self, session_id: int, position: int, cipher: SealCipher, keys: Keyring) -> None:
        self.keys = keys  # those that opened the stream; other keys must not reuse its pixels
        self._session_id = session_id
        self._position = position
        self._cipher = cipher
        self._rewind()

    def patch_at(self, stream: tuple[GopPayload, ...], time_us: int) -> _RegionPatch:
        """Return the patch for a frame of the last GOP in `stream`. Raise SealError."""
        index = len(stream) - 1
        if index < self._next_index and index not in self._patches:
            self._rewind()
        for payload in stream[self._next_index :]:
            self._advance(payload)
        for patch in reversed(self._patches[index]):
            if patch.from_us <= time_us:
                return patch
        raise SealError(_MISSING)

    def _rewind(self) -> None:
        self.geometry: RegionGeometry | None = None
        self._next_index = 0
        self._failure: str | None = None
        self._patches: dict[int, list[_RegionPatch]] = {}  # by the GOP's index in the stream
        self._h264: H264KeyDecoder | None = None
        self._last_picture: BlockPicture | None = None
        self._last_patch = _RegionPatch(0, None, None)

    def _advance(self, payload: GopPayload) -> None:
        """Decode the next GOP into the cache. A failure is raised again at each later call."""
        if self._failure is None:
            try:
                self._patches[self._next_index] = list(self._decode(payload))
            except SealError as error:
                self._failure = str(error)
            except (ProtocolError, ValueError) as error:
                self._failure = f"{self._cipher.address} is malformed: {error}"
        if self._failure is not None:
            raise SealError(self._failure)
        self._patches.pop(self._next_index - _CACHED_GOPS, None)
        self._next_index += 1

    def _decode(self, payload: GopPayload) -> Iterator[_RegionPatch]:
        """Yield the patch with which a GOP begins, and then one for each update."""
        region = RegionPayload.parse(self._decrypt(payload), self.geometry)
        self.geometry = region.geometry
        if self._h264 is None:
            box = region.geometry.box
            self._h264 = H264KeyDecoder((box.height // 8, box.width // 8))
        first_us = payload.until_us - region.span_us
        yield self._last_patch._replace(from_us=first_us)
        for update in region.updates:
            if update.picture:
                self._last_picture = self._h264.decode(update.picture)
            pixels = None
            if self._last_picture:
                pixels = Frame(*update.lighting.applied_to(self._last_picture).planes, 0)
            mask = update.mask or self._last_patch.mask
            self._last_patch = _RegionPatch(first_us + 1000 * update.after_ms, mask, pixels)
            yield self._last_patch

    def _decrypt(self, payload: GopPayload) -> bytes:
        region_count = len(payload.region_payloads)
        return self._cipher.open(
            payload.index,
            payload.region_payloads[self._position],
            associated_data(self._session_id, payload.until_us, self._position, region_count),
        )
