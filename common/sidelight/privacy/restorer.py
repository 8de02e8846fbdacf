"""Puts private regions back into the frames of one run of a camera, as far as keys allow."""

import threading
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from operator import attrgetter
from typing import NamedTuple

from sidelight.errors import ProtocolError
from sidelight.kernels.picture import BlockPicture
from sidelight.key_frames import libav
from sidelight.keys import Keyring, SealError
from sidelight.keys.hierarchy import KeyAddress
from sidelight.keys.sealing import SealCipher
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

_UNTIL = attrgetter("until_us")
_KEPT_GROUPS = 4  # decoded, for each region: live viewers run a few behind the newest frame
_MISSING = "the sealed layer is missing, or cut, or out of order"


@dataclass(slots=True)
class RestoredFrame:
    frame: Frame
    opened: list[KeyAddress] = field(default_factory=list)
    errors: list[SealError] = field(default_factory=list)  # LockedError among them


class _RegionPatch(NamedTuple):
    from_us: int
    mask: RegionMask | None
    pixels: Frame | None


class RegionRestorer:
    """Any thread may add, forget or restore. With a `camera`, another's layers are refused."""

    def __init__(self, run: int, camera: str | None = None) -> None:
        self.session_id, self._camera = run, camera
        self._bundles: tuple[GopPayload, ...] = ()
        self._strips: dict[
            tuple[int, int], _RegionStreamDecoder
        ] = {}  # by their first time and their place
        self._lock, self._changing = threading.Lock(), threading.Lock()

    def add(self, bundles: Iterable[GopPayload]) -> None:
        """In any order, and any number of times. Only the latest few strips are kept."""
        with self._changing:
            held = list(self._bundles)
            for bundle in bundles:
                at = bisect_left(held, bundle.until_us, key=_UNTIL)
                if at == len(held) or held[at].until_us != bundle.until_us:
                    held.insert(at, bundle)
            size = sum(bundle.size for bundle in held)
            while len(held) > 2 * MAX_REGION_STREAM_GOPS or size > 8 * MAX_REGION_STREAM_BYTES:
                size -= held.pop(0).size
            self._bundles = tuple(held)

    def forget_before(self, time_us: int) -> None:
        """All that no frame from this time on needs."""
        with self._changing:
            self._bundles = tuple(self.payloads_for(time_us, 1 << 62))

    def payloads_for(self, first_us: int, last_us: int) -> tuple[GopPayload, ...]:
        """For the frames between these times."""
        held = self._bundles
        first, last = (bisect_left(held, own, key=_UNTIL) for own in (first_us, last_us))
        first = min(first, len(held) - 1)
        while first > 0 and held[first].index:
            first -= 1
        return held[max(first, 0) : last + 1]

    def addresses(self, first_us: int, last_us: int) -> list[KeyAddress]:
        return [
            lock.address
            for own in self.payloads_for(first_us, last_us)
            for lock in own.seal_headers
        ]

    def restore(
        self, frame: Frame, time_us: int, keys: Keyring, is_wanted: Callable[[str], bool] = bool
    ) -> RestoredFrame:
        """`time_us` is the frame's in the run. `is_wanted` is asked about each region's name."""
        held, result = self._bundles, RestoredFrame(frame)
        at = bisect_left(held, time_us, key=_UNTIL)
        strip = held[max(at - held[at].index, 0) : at + 1] if at < len(held) else ()
        if not strip or any(
            (own.index, len(own.region_payloads)) != (n, len(strip[0].region_payloads))
            for n, own in enumerate(strip)
        ):
            return RestoredFrame(frame, errors=[SealError(_MISSING)])
        whole = Rect(0, 0, frame.width, frame.height)
        for place, lock in reversed(list(enumerate(strip[0].seal_headers))):
            if not is_wanted(lock.address.region):
                continue
            try:
                with self._lock:
                    reader = self._reader(strip[0], place, keys)
                    _, mask, pixels = reader.patch(strip, time_us)
                assert reader.geometry
                size, box = reader.geometry
                if size.halved() != whole.halved():
                    raise SealError(f"{lock.address} is for frames of another size")
            except SealError as error:
                result.errors.append(error)
                continue
            if mask and pixels:
                if result.frame is frame:
                    result.frame = frame.copy()
                part = box.intersection(whole)
                mask.paste_frame(pixels, result.frame.crop(part), part)
            result.opened.append(lock.address)
        return result

    def _reader(self, first: GopPayload, place: int, keys: Keyring) -> "_RegionStreamDecoder":
        lock = first.seal_headers[place]
        if self._camera not in (None, lock.address.camera):
            raise SealError(f"{lock.address} is another camera's")
        known = self._strips.get((first.until_us, place))
        if known is None or known.keys is not keys:
            known = self._strips[first.until_us, place] = _RegionStreamDecoder(
                self.session_id, place, lock.cipher_for(keys), keys
            )
            starts = sorted(
                {start for start, _ in self._strips}, key=lambda s: abs(s - first.until_us)
            )
            self._strips = {key: own for key, own in self._strips.items() if key[0] in starts[:2]}
        return known


class _RegionStreamDecoder:
    """Decodes one region's parcels in order. After one that fails, none gives any pixels."""

    def __init__(self, run: int, place: int, seal: SealCipher, keys: Keyring) -> None:
        self._run, self._place, self._seal, self.keys = run, place, seal, keys
        self.geometry: RegionGeometry | None = None
        self._decoded: dict[int, list[_RegionPatch]] = {}
        self._decoder: libav.H264KeyDecoder | None = None
        self._picture: BlockPicture | None = None
        self._next, self._failure, self._last = 0, "", _RegionPatch(0, None, None)

    def patch(self, strip: tuple[GopPayload, ...], time_us: int) -> _RegionPatch:
        index = len(strip) - 1
        if index < self._next and index not in self._decoded:
            self.geometry, self._decoded, self._decoder, self._picture = None, {}, None, None
            self._next, self._failure, self._last = 0, "", _RegionPatch(0, None, None)
        for bundle in strip[self._next :]:
            if self._failure:
                raise SealError(self._failure)
            try:
                self._decoded[self._next] = list(self._decode(bundle))
            except (SealError, ProtocolError, ValueError) as error:
                is_sealed = isinstance(error, SealError)
                self._failure = (
                    str(error) if is_sealed else f"{self._seal.address} is malformed: {error}"
                )
                raise SealError(self._failure) from None
            self._decoded.pop(self._next - _KEPT_GROUPS, None)
            self._next += 1
        for patch in reversed(self._decoded[index]):
            if patch.from_us <= time_us:
                return patch
        raise SealError(_MISSING)

    def _decode(self, bundle: GopPayload) -> Iterator[_RegionPatch]:
        tie = associated_data(self._run, bundle.until_us, self._place, len(bundle.region_payloads))
        data = self._seal.open(bundle.index, bundle.region_payloads[self._place], tie)
        span_us, self.geometry, changes = RegionPayload.parse(data, self.geometry)
        box, first_us = self.geometry.box, bundle.until_us - span_us
        self._decoder = self._decoder or libav.H264KeyDecoder((box.height // 8, box.width // 8))
        yield self._last._replace(from_us=first_us)
        for after_ms, mask, data, lighting in changes:
            self._picture = self._decoder.decode(data) if data else self._picture
            pixels = Frame(*lighting.applied_to(self._picture).planes, 0) if self._picture else None
            self._last = _RegionPatch(first_us + 1000 * after_ms, mask or self._last.mask, pixels)
            yield self._last
