"""The format of the sealed layer, which carries the pixels of private regions.

Each GOP carries one `GopPayload`, which holds an encrypted `RegionPayload` for each region. The
successive payloads of a region form a *region stream*: H.264 that begins with an IDR picture,
under a new `SealHeader`. All regions begin their streams with the same GOP. A payload can be
decoded only after all the earlier ones of its stream. docs/security.md has the bit layout.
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

# Once a region stream reaches one of these limits, the next GOP begins a new one.
MAX_REGION_STREAM_US = 60_000_000
MAX_REGION_STREAM_GOPS = 4096
MAX_REGION_STREAM_BYTES = 8 << 20

# A GOP may have the camera's configured regions, those set remotely, and one for a detector.
MAX_REGION_PAYLOADS = 2 * MAX_REGIONS + 1
_MAX_UPDATES = 64  # in one region payload
_MIN_GAIN = -128


@dataclass(frozen=True, slots=True)
class GopPayload:
    """The encrypted payloads of all regions for one GOP."""

    until_us: int  # the time of the GOP's last frame; not serialised, as the GOP states it
    index: int  # the GOP's position in the region streams; 0 begins new ones
    region_payloads: tuple[bytes, ...]
    seal_headers: tuple[SealHeader, ...] = ()  # one for each region if the index is 0

    @property
    def size(self) -> int:
        """The encrypted bytes of all regions together."""
        return sum(map(len, self.region_payloads))

    def to_bytes(self) -> bytes:
        out = BitWriter()
        out.number(self.index, 2)
        out.number(len(self.region_payloads) - 1)
        for header in self.seal_headers:
            header.write(out)
        for payload in self.region_payloads:
            out.blob(payload, 6)
        return out.finish()

    @staticmethod
    def parse(data: bytes, until_us: int) -> GopPayload:
        """Parse what `to_bytes` wrote. Raise ProtocolError if it is malformed."""
        reader = BitReader(data)
        index = reader.number(2)
        region_count = reader.number() + 1
        if index >= MAX_REGION_STREAM_GOPS or region_count > MAX_REGION_PAYLOADS:
            raise ProtocolError("a sealed layer is over its limits")
        header_count = region_count if index == 0 else 0
        headers = tuple(SealHeader.read(reader) for _ in range(header_count))
        payloads = tuple(reader.blob(6) for _ in range(region_count))
        return GopPayload(until_us, index, payloads, headers)


def starts_region_stream(gop_payload: bytes) -> bool:
    """Return whether a serialised `GopPayload` needs no earlier one."""
    index = BitReader(gop_payload).number(2)
    return index == 0


def associated_data(session_id: int, until_us: int, position: int, region_count: int) -> bytes:
    """Return the AEAD data that binds a region payload to its GOP and to its position there."""
    return (
        b"video" + session_id.to_bytes(8) + until_us.to_bytes(8) + bytes([position, region_count])
    )


class RegionGeometry(NamedTuple):
    """Where a region stream's pictures belong. Only its first payload states this."""

    frame: Rect
    box: Rect  # the part of the frame that the pictures show; its sides are multiples of 8


class RegionUpdate(NamedTuple):
    """How a region looks from one frame on. Without a mask or a picture, the last one stays."""

    after_ms: int  # since the GOP's first frame, rounded down
    mask: RegionMask | None
    picture: bytes  # H.264
    lighting: Lighting = UNCHANGED  # applied to the last picture, if there is no new one


class RegionPayload(NamedTuple):
    """The plaintext of one region for one GOP."""

    span_us: int  # from the GOP's first frame to its last
    geometry: RegionGeometry
    updates: Sequence[RegionUpdate]

    def to_bytes(self, is_first: bool) -> bytes:
        """Serialise the payload. `is_first` says that it begins a region stream."""
        out = BitWriter()
        out.number(self.span_us, 20)
        if is_first:
            frame, box = self.geometry
            for value in (frame.width, frame.height, *box):
                out.number(value, 6)
        out.number(len(self.updates))
        previous_ms = 0
        for update in self.updates:
            out.number(update.after_ms - previous_ms, 7)
            out.bits(update.mask is not None, 1)
            if update.mask is not None:
                update.mask.write(out)
            out.number(len(update.picture), 5)
            if not update.picture:
                out.signed(update.lighting.gain)
                out.signed(update.lighting.offset)
            previous_ms = update.after_ms
        return out.finish() + b"".join(update.picture for update in self.updates)

    @staticmethod
    def parse(data: bytes, geometry: RegionGeometry | None) -> RegionPayload:
        """Parse a payload. Raise ProtocolError or ValueError if it is malformed.

        `geometry` is that of the stream, or None for the first payload, which states it.
        """
        reader = BitReader(data)
        span_us = reader.number(20)
        if geometry is None:
            geometry = _read_geometry(reader)
        update_count = reader.number()
        if update_count > _MAX_UPDATES:
            raise ValueError("it has too many pictures")

        updates = []
        picture_sizes = []
        after_ms = 0
        for _ in range(update_count):
            after_ms += reader.number(7)
            has_mask = reader.bits(1)
            mask = RegionMask.read(reader, geometry.frame) if has_mask else None
            picture_size = reader.number(5)
            lighting = UNCHANGED if picture_size else _read_lighting(reader)
            updates.append(RegionUpdate(after_ms, mask, b"", lighting))
            picture_sizes.append(picture_size)

        # The pictures follow all the fields, from the next byte boundary on.
        if sum(picture_sizes) != reader.left // 8:
            raise ValueError("its pictures do not fill it")
        updates = [
            update._replace(picture=reader.take(size))
            for update, size in zip(updates, picture_sizes, strict=True)
        ]
        return RegionPayload(span_us, geometry, updates)


def _read_geometry(reader: BitReader) -> RegionGeometry:
    width = reader.number(6)
    height = reader.number(6)
    box = Rect(*(reader.number(6) for _ in range(4)))
    is_aligned = not (box.x % 2 or box.y % 2 or box.width % 8 or box.height % 8)
    if not (is_aligned and box.area and max(width, height, *box) <= MAX_VIDEO_SIDE):
        raise ValueError("its geometry is impossible")
    return RegionGeometry(Rect(0, 0, width, height), box)


def _read_lighting(reader: BitReader) -> Lighting:
    gain = reader.signed()
    offset = reader.signed()
    if not (_MIN_GAIN <= gain <= MAX_GAIN and abs(offset) <= MAX_OFFSET):
        raise ValueError("its lighting is out of range")
    return Lighting(gain, offset)
