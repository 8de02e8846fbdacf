"""Codes one region as H.264, at the video's size.

It is ordinary predictive coding, because nobody but the key's holder may decode it, and a stored
layer cannot ask for more bits. A frame in which the region has not changed, but for its light,
is left out.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from av.video.reformatter import VideoReformatter

from sidelight.coding import MAX_QP
from sidelight.kernels.picture import UNCHANGED, BlockPicture, BlockSampler, Lighting
from sidelight.key_frames import libav
from sidelight.keys import Keyring
from sidelight.keys.hierarchy import PrivacyKey, minute_of
from sidelight.keys.sealing import SealCipher, SealHeader
from sidelight.media.frame import Frame, resize
from sidelight.privacy.payload import (
    MAX_REGION_STREAM_BYTES,
    MAX_REGION_STREAM_GOPS,
    MAX_REGION_STREAM_US,
    GopPayload,
    RegionGeometry,
    RegionPayload,
    RegionUpdate,
    associated_data,
)
from sidelight.protocol.video import StreamFormat
from sidelight.rect import Rect
from sidelight.regions import RegionMask, dilate, resize_flags
from sidelight_client.encoder.analysis import AnalysedFrame, NoiseLevel
from sidelight_client.encoder.coded_gop import CodedGop
from sidelight_client.encoder.layers import skip_blocks
from sidelight_client.privacy.masker import FILL, MaskedFrame, MaskedRegion

# QPs relative to the stream's, chosen so that a restored region looks like its surroundings.
FIRST_OFFSET = -4
LATER_OFFSET = 2
SKIP_OFFSET = 10


class RegionQuality(NamedTuple):
    qp: int
    rate: Fraction
    bitrate: int | None  # if there is one, `qp` only says what counts as unchanged


class _RegionFrame(NamedTuple):
    time_us: int
    mask: RegionMask
    zone: Rect
    pixels: Frame | None  # of the zone


class RegionStreamEncoder:
    def __init__(
        self, part: MaskedRegion, source: Rect, video: Rect, quality: RegionQuality
    ) -> None:
        self.name, self._source, self._video, self._quality = part.name, source, video, quality
        self._fixed = self._in_video(part.mask) if part.is_fixed else None
        self._box = _in_blocks(self._fixed.box.doubled() if self._fixed else video, video)
        grid, later = (
            (self._box.height // 8, self._box.width // 8),
            min(quality.qp + LATER_OFFSET, MAX_QP),
        )
        self._codec = libav.H264RegionEncoder(
            grid, max(quality.qp + FIRST_OFFSET, 1), later, quality.rate, quality.bitrate
        )
        self._zone = self._box.intersection(video)
        self._reformatter, self._waiting = VideoReformatter(), deque[_RegionFrame]()
        self._mask: RegionMask | None = None
        self._shown: AnalysedFrame | None = None
        self._survey, self._lighting = BlockSampler(grid), UNCHANGED

    def take(self, hidden: MaskedFrame, part: MaskedRegion) -> None:
        mask = self._fixed or self._in_video(part.mask)
        zone = (
            self._zone if self._fixed else mask.box.halved(2).doubled(3).intersection(self._video)
        )
        pixels = self._cut(hidden, part.mask, zone) if mask.count else None
        self._waiting.append(_RegionFrame(hidden.public.time_us, mask, zone, pixels))

    def code(self, until_us: int, is_first: bool, grain: NoiseLevel) -> bytes:
        """The contents of the parcel for the frames up to this time."""
        if is_first:
            self._mask = self._shown = None
        first_us, changes = self._waiting[0].time_us, []
        while self._waiting and self._waiting[0].time_us <= until_us:
            time_us, mask, zone, pixels = self._waiting.popleft()
            data, lighting = (
                self._coded(self._placed(pixels, zone), grain) if pixels else (b"", self._lighting)
            )
            is_moved = not _is_same(mask, self._mask)
            if data or is_moved or lighting != self._lighting:
                changes.append(
                    RegionUpdate(
                        (time_us - first_us) // 1000, mask if is_moved else None, data, lighting
                    )
                )
            self._mask, self._lighting = mask, lighting
        return RegionPayload(
            until_us - first_us, RegionGeometry(self._video, self._box), changes
        ).to_bytes(is_first)

    def _coded(self, picture: BlockPicture, grain: NoiseLevel) -> tuple[bytes, Lighting]:
        """A new picture, or how to relight the last."""
        seen, shown = AnalysedFrame(picture, self._survey(picture)), self._shown
        if shown:
            relit = (lighting := seen.lighting_for(shown)).applied_to(shown.picture)
            if not skip_blocks(picture, relit, relit, self._quality.qp + SKIP_OFFSET, grain).any():
                return b"", lighting
        self._shown = seen
        return self._codec.encode(picture, is_idr=shown is None), UNCHANGED

    def _in_video(self, mask: RegionMask) -> RegionMask:
        """Scaling smears the fill into the pixels beside it, so those are restored too."""
        if self._source == self._video or not mask.box.area:
            return mask
        half = self._video.halved()
        return RegionMask.from_squares(
            dilate(resize_flags(mask.to_squares(*self._source[2:]), half.height, half.width))
        )

    def _cut(self, hidden: MaskedFrame, mask: RegionMask, zone: Rect) -> Frame:
        if self._source == self._video:
            return hidden.crop_with_region(mask, zone)
        across, down = (
            own / side for own, side in zip(self._source[2:], self._video[2:], strict=True)
        )
        edges = zone.x * across, zone.y * down, zone.right * across, zone.bottom * down
        box = Rect.from_edges(*(2 * round(edge / 2) for edge in edges)).intersection(self._source)
        return resize(
            hidden.crop_with_region(mask, box), zone.width, zone.height, self._reformatter
        )

    def _placed(self, cut: Frame, zone: Rect) -> BlockPicture:
        """Over what was last shown, which costs nothing to keep, and may be needed again."""
        if zone == self._box:
            return BlockPicture(*cut.planes)
        canvas = BlockPicture.blank(self._box.height // 8, self._box.width // 8)
        there = Frame(*canvas.planes, 0).crop(zone.relative_to(self._box))
        for number, (whole, plane) in enumerate(zip(canvas.planes, there.planes, strict=True)):
            whole[:] = self._shown.picture.planes[number] if self._shown else FILL
            plane[:] = cut.planes[number]
        return canvas


def _in_blocks(rect: Rect, within: Rect) -> Rect:
    """Grown to whole blocks, and moved back inside the picture as far as it can be."""
    width, height = -(-rect.width // 8) * 8, -(-rect.height // 8) * 8
    x, y = min(rect.x, within.width - width + 1 & ~1), min(rect.y, within.height - height + 1 & ~1)
    return Rect(max(x, 0), max(y, 0), width, height)


def _is_same(mask: RegionMask, other: RegionMask | None) -> bool:
    return mask is other or bool(
        other and mask.box == other.box and np.array_equal(mask.squares, other.squares)
    )


# MERGED: Seals the regions' parcels into a bundle for each group, and decides when a strip starts anew.

# Short strips are quicker to seek in, and less is lost with a part. So one ends after this long,
# once its first bundle is a small share of it; and always with its minute, whose key it is under.
_SHORTEST_US = 10_000_000
_FIRST_SHARE = 0.05


@dataclass(slots=True)
class _OpenRegionStream:
    basis: tuple[PrivacyKey, int]  # and the minute
    format: StreamFormat  # a new one is a new stream, whose viewers have had nothing before
    seals: Sequence[SealCipher]
    from_us: int
    count: int = 0
    size: int = 0
    first_size: int = 0


class RegionSealer:
    def __init__(self, run: int, layers: Sequence[RegionStreamEncoder]) -> None:
        self._run, self.layers = run, layers
        self._strip: _OpenRegionStream | None = None

    def bundle(self, group: CodedGop, key: PrivacyKey, wall_s: float, grain: NoiseLevel) -> bytes:
        """`wall_s` is when the group's last frame was captured."""
        basis, strip, locks = (key, minute_of(wall_s)), self._strip, tuple[SealHeader, ...]()
        if (
            strip is None
            or strip.basis != basis
            or strip.format is not group.format
            or _is_long(strip, group.time_us)
        ):
            locks = tuple(SealHeader.new(key, layer.name, basis[1]) for layer in self.layers)
            seals = [lock.cipher_for(Keyring((key,))) for lock in locks]
            strip = self._strip = _OpenRegionStream(basis, group.format, seals, group.first_us)
        parcels = tuple(
            seal.seal(
                strip.count,
                layer.code(group.time_us, bool(locks), grain),
                associated_data(self._run, group.time_us, place, len(self.layers)),
            )
            for place, (layer, seal) in enumerate(zip(self.layers, strip.seals, strict=True))
        )
        data = GopPayload(group.time_us, strip.count, parcels, locks).to_bytes()
        strip.count, strip.size, strip.first_size = (
            strip.count + 1,
            strip.size + len(data),
            strip.first_size or len(data),
        )
        return data


def _is_long(strip: _OpenRegionStream, until_us: int) -> bool:
    length_us, is_paid_for = until_us - strip.from_us, strip.first_size <= _FIRST_SHARE * strip.size
    is_full = strip.count >= MAX_REGION_STREAM_GOPS or strip.size > MAX_REGION_STREAM_BYTES
    return is_full or length_us > (_SHORTEST_US if is_paid_for else MAX_REGION_STREAM_US)
