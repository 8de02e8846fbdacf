"""The sealed layer of video. docs/security.md has the format.

Each group of frames brings a *bundle*, with a sealed *parcel* for each region. A region's parcels
form a *strip* of H.264, which starts with a picture that stands alone, under a new lock.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from sidelight.bitstream import BitReader, BitWriter
from sidelight.errors import ProtocolError
from sidelight.kernels.picture import MAX_GAIN, MAX_OFFSET, UNCHANGED, Lighting
from sidelight.keys.sealing import SealHeader
from sidelight.limits import MAX_VIDEO_SIDE
from sidelight.rect import Rect
from sidelight.regions import MAX_REGIONS, RegionMask

MAX_REGION_STREAM_US = 60_000_000
MAX_REGION_STREAM_GOPS = 4096  # in a strip
MAX_REGION_STREAM_BYTES = 8 << 20  # past this, the next bundle starts a new one
MAX_REGION_PAYLOADS = 2 * MAX_REGIONS + 1  # the camera's own, the remote ones, and a detector's
_MOST_CHANGES = 64


@dataclass(frozen=True, slots=True)
class GopPayload:
    until_us: int  # the time of its group's last frame. On the link, the group says it
    index: int  # in its strip
    region_payloads: tuple[bytes, ...]
    seal_headers: tuple[SealHeader, ...] = ()  # one for each parcel, at the start of a strip

    @property
    def size(self) -> int:
        return sum(map(len, self.region_payloads))

    def to_bytes(self) -> bytes:
        out = BitWriter()
        out.number(self.index, 2)
        out.number(len(self.region_payloads) - 1)
        for lock in self.seal_headers:
            lock.write(out)
        for parcel in self.region_payloads:
            out.blob(parcel, 6)
        return out.finish()

    @staticmethod
    def parse(data: bytes, until_us: int) -> "GopPayload":
        reader = BitReader(data)
        index, count = reader.number(2), reader.number() + 1
        if index >= MAX_REGION_STREAM_GOPS or count > MAX_REGION_PAYLOADS:
            raise ProtocolError("a sealed layer is over its limits")
        locks = tuple(SealHeader.read(reader) for _ in range(0 if index else count))
        return GopPayload(until_us, index, tuple(reader.blob(6) for _ in range(count)), locks)


def starts_region_stream(bundle: bytes) -> bool:
    return not BitReader(bundle).number(2)


def associated_data(run: int, until_us: int, place: int, count: int) -> bytes:
    """Ties a parcel to its frames, and to its place among the bundle's parcels."""
    return b"video" + run.to_bytes(8) + until_us.to_bytes(8) + bytes([place, count])


class RegionGeometry(NamedTuple):
    frame: Rect
    box: Rect  # the part of it that the pictures show; its sides are multiples of 8


class RegionUpdate(NamedTuple):
    """It holds from this frame on. A mask or a picture that it lacks stays as it was."""

    after_ms: int  # since the group's first frame, rounded down
    mask: RegionMask | None
    picture: bytes
    lighting: Lighting = UNCHANGED  # of the last picture, if there is no new one


class RegionPayload(NamedTuple):
    """What a parcel seals."""

    span_us: int  # from its group's first frame to the last
    geometry: RegionGeometry
    updates: Sequence[RegionUpdate]

    def to_bytes(self, is_first: bool) -> bytes:
        out, last_ms = BitWriter(), 0
        out.number(self.span_us, 20)
        for value in (*self.geometry.frame[2:], *self.geometry.box) if is_first else ():
            out.number(value, 6)
        out.number(len(self.updates))
        for after_ms, mask, picture, lighting in self.updates:
            out.number(after_ms - last_ms, 7)
            out.bits(mask is not None, 1)
            if mask is not None:
                mask.write(out)
            out.number(len(picture), 5)
            for value in () if picture else (lighting.gain, lighting.offset):
                out.signed(value)
            last_ms = after_ms
        return out.finish() + b"".join(change.picture for change in self.updates)

    @staticmethod
    def parse(data: bytes, geometry: RegionGeometry | None) -> "RegionPayload":
        """A strip's first has the geometry. Raises ProtocolError or ValueError."""
        reader, heads, changes, after_ms = BitReader(data), [], [], 0
        span_us = reader.number(20)
        if geometry is None:
            width, height, *box = (reader.number(6) for _ in range(6))
            geometry = RegionGeometry(Rect(0, 0, width, height), Rect(*box))
            is_even = not (box[0] % 2 or box[1] % 2 or box[2] % 8 or box[3] % 8)
            if not (is_even and geometry.box.area and max(width, height, *box) <= MAX_VIDEO_SIDE):
                raise ValueError("its geometry is impossible")
        if (count := reader.number()) > _MOST_CHANGES:
            raise ValueError("it has too many pictures")
        for _ in range(count):
            after_ms += reader.number(7)
            mask = RegionMask.read(reader, geometry.frame) if reader.bits(1) else None
            size = reader.number(5)
            lighting = UNCHANGED if size else Lighting(reader.signed(), reader.signed())
            if not (-128 <= lighting.gain <= MAX_GAIN and abs(lighting.offset) <= MAX_OFFSET):
                raise ValueError("its lighting is out of range")
            heads.append((after_ms, mask, size, lighting))
        at = len(data) - reader.left // 8
        for after_ms, mask, size, lighting in heads:
            changes.append(RegionUpdate(after_ms, mask, data[at : (at := at + size)], lighting))
        if at != len(data):
            raise ValueError("its pictures do not fill it")
        return RegionPayload(span_us, geometry, changes)
