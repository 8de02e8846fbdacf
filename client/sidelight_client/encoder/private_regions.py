"""Codes each private region as an H.264 stream of its own, and seals it for each GOP.

This is ordinary predictive coding, at the video's size. Wyner-Ziv coding would need a decoder that
has the key and can ask for more bits, and a stored region has neither. A frame in which a region
has not changed, except for its lighting, is left out.

A *region stream* begins with an IDR picture and a new salt, and spans several GOPs. Each GOP
carries one `GopPayload`, which has a sealed `RegionPayload` for each region.
"""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from av.video.reformatter import VideoReformatter

from sidelight.coding import DEFAULT_QP, MAX_QP, Coding
from sidelight.kernels.picture import UNCHANGED, BlockPicture, BlockSampler, Lighting
from sidelight.key_frames.libav import H264RegionEncoder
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
from sidelight_client.encoder.analysis import AnalysedFrame, NoiseLevel, choose_block_modes
from sidelight_client.encoder.coded_gop import CodedGop
from sidelight_client.privacy.masker import FILL, MaskedFrame, MaskedRegion

# These QPs are relative to the video's, and make a restored region look like its surroundings.
_IDR_QP_OFFSET = -4
_PREDICTED_QP_OFFSET = 2
_CHANGE_TEST_OFFSET = 10  # a picture is left out if every block could be skipped at this QP

# Under a bit rate each region has a set share of it, so that the video's share reveals nothing. A
# fixed region's is its share of the picture's area.
_MIN_FIXED_SHARE = 0.1
_MOVING_SHARE = 0.5
_MAX_TOTAL_SHARE = 0.8

# Short region streams are quicker to seek in, and less is lost with a missing part. So one ends
# after this long, once its first GOP is a small share of it. It always ends with its minute,
# because each minute has its own key.
_MIN_STREAM_US = 10_000_000
_MAX_FIRST_GOP_SHARE = 0.05


def bitrate_shares(masked: MaskedFrame) -> list[float]:
    """Return the share of a bit rate that each of the frame's private regions gets."""
    picture_squares = masked.source.u.size
    shares = [
        max(region.mask.count / picture_squares, _MIN_FIXED_SHARE)
        if region.is_fixed
        else _MOVING_SHARE
        for region in masked.regions
    ]
    return [share * min(_MAX_TOTAL_SHARE / sum(shares), 1) for share in shares]


class _RegionFrame(NamedTuple):
    """A region in one frame, at the video's size."""

    time_us: int
    mask: RegionMask
    area: Rect  # in pixels, around the mask
    pixels: Frame | None  # of the area; None if the mask is empty


class RegionStreamEncoder:
    """Codes one region. Its pictures show the region's box, or the whole frame if it can move."""

    def __init__(
        self,
        region: MaskedRegion,
        *,
        source: Rect,
        video: Rect,
        qp: int,
        rate: Fraction,
        bitrate: int | None,
    ) -> None:
        """`source` and `video` are the whole frame, before and after scaling.

        With a `bitrate`, the `qp` only says what counts as unchanged.
        """
        self.name = region.name
        self._source = source
        self._video = video
        self._qp = qp
        self._fixed_mask = self._scaled_mask(region.mask) if region.is_fixed else None
        bounds = self._fixed_mask.box.doubled() if self._fixed_mask else video
        self._box = _grown_to_blocks(bounds, video)
        self._grid = self._box.height // 8, self._box.width // 8
        self._codec = H264RegionEncoder(
            self._grid,
            max(qp + _IDR_QP_OFFSET, 1),
            min(qp + _PREDICTED_QP_OFFSET, MAX_QP),
            rate,
            bitrate,
        )
        self._sampler = BlockSampler(self._grid)
        self._reformatter = VideoReformatter()
        self._queued: deque[_RegionFrame] = deque()
        # The rest is what a decoder has after the frames that were coded so far.
        self._last_mask: RegionMask | None = None
        self._last_picture: AnalysedFrame | None = None
        self._lighting = UNCHANGED

    def push(self, masked: MaskedFrame, region: MaskedRegion) -> None:
        """Cut the region out of the next frame, and hold it until its GOP ends."""
        if self._fixed_mask:
            mask = self._fixed_mask
            area = self._box.intersection(self._video)
        else:
            mask = self._scaled_mask(region.mask)
            # A mask counts in 2x2 squares. This is its box in pixels, grown to whole blocks.
            area = mask.box.halved(2).doubled(3).intersection(self._video)
        pixels = self._cut_out(masked, region.mask, area) if mask.count else None
        self._queued.append(_RegionFrame(masked.public.time_us, mask, area, pixels))

    def code_until(self, until_us: int, starts_stream: bool, noise_level: NoiseLevel) -> bytes:
        """Code the frames up to this time, and return them as a `RegionPayload` to be sealed."""
        if starts_stream:
            self._last_mask = None
            self._last_picture = None
        first_us = self._queued[0].time_us
        updates = []
        while self._queued and self._queued[0].time_us <= until_us:
            if update := self._code_frame(self._queued.popleft(), first_us, noise_level):
                updates.append(update)
        geometry = RegionGeometry(self._video, self._box)
        return RegionPayload(until_us - first_us, geometry, updates).to_bytes(starts_stream)

    def _code_frame(
        self, frame: _RegionFrame, first_us: int, noise_level: NoiseLevel
    ) -> RegionUpdate | None:
        """Return what has changed with this frame, if anything has."""
        data = b""
        lighting = self._lighting
        if frame.pixels:
            data, lighting = self._code_picture(self._in_box(frame.pixels, frame.area), noise_level)
        has_moved = not _is_same_mask(frame.mask, self._last_mask)
        is_relit = lighting != self._lighting
        self._last_mask = frame.mask
        self._lighting = lighting
        if not (data or has_moved or is_relit):
            return None
        after_ms = (frame.time_us - first_us) // 1000
        return RegionUpdate(after_ms, frame.mask if has_moved else None, data, lighting)

    def _code_picture(
        self, picture: BlockPicture, noise_level: NoiseLevel
    ) -> tuple[bytes, Lighting]:
        """Return a coded picture, or else no bytes and how to relight the last one."""
        analysed = AnalysedFrame(picture, self._sampler(picture))
        last = self._last_picture
        if last:
            lighting = analysed.lighting_for(last)
            relit = lighting.applied_to(last.picture)
            test_qp = self._qp + _CHANGE_TEST_OFFSET
            if not choose_block_modes(picture, relit, relit, test_qp, noise_level).any():
                return b"", lighting
        self._last_picture = analysed
        return self._codec.encode(picture, is_idr=last is None), UNCHANGED

    def _scaled_mask(self, mask: RegionMask) -> RegionMask:
        """Return the mask at the video's size.

        Scaling smears the fill into the pixels beside it, so the mask grows to restore those too.
        """
        if self._source == self._video or not mask.box.area:
            return mask
        squares = mask.to_squares(self._source.width, self._source.height)
        half = self._video.halved()
        return RegionMask.from_squares(dilate(resize_flags(squares, half.height, half.width)))

    def _cut_out(self, masked: MaskedFrame, source_mask: RegionMask, area: Rect) -> Frame:
        """Return this area of the video, with the region's own pixels in place of the fill."""
        if self._source == self._video:
            return masked.crop_with_region(source_mask, area)
        x_scale = self._source.width / self._video.width
        y_scale = self._source.height / self._video.height
        edges = area.x * x_scale, area.y * y_scale, area.right * x_scale, area.bottom * y_scale
        even_edges = (2 * round(edge / 2) for edge in edges)
        source_area = Rect.from_edges(*even_edges).intersection(self._source)
        pixels = masked.crop_with_region(source_mask, source_area)
        return resize(pixels, area.width, area.height, self._reformatter)

    def _in_box(self, pixels: Frame, area: Rect) -> BlockPicture:
        """Return the whole box, with these pixels in their area.

        The rest stays as in the last picture: that costs nothing, and may be needed again.
        """
        if area == self._box:
            return BlockPicture(*pixels.planes)
        canvas = BlockPicture.blank(*self._grid)
        for index, plane in enumerate(canvas.planes):
            plane[:] = self._last_picture.picture.planes[index] if self._last_picture else FILL
        target = Frame(*canvas.planes, 0).crop(area.relative_to(self._box))
        for plane, samples in zip(target.planes, pixels.planes, strict=True):
            plane[:] = samples
        return canvas


def _grown_to_blocks(rect: Rect, frame: Rect) -> Rect:
    """Grow the rectangle to whole blocks, and move it back inside the frame as far as it can go."""
    width = 8 * math.ceil(rect.width / 8)
    height = 8 * math.ceil(rect.height / 8)
    # Chroma needs even positions.
    max_x = 2 * math.ceil((frame.width - width) / 2)
    max_y = 2 * math.ceil((frame.height - height) / 2)
    return Rect(max(min(rect.x, max_x), 0), max(min(rect.y, max_y), 0), width, height)


def _is_same_mask(mask: RegionMask, other: RegionMask | None) -> bool:
    if other is None:
        return False
    return mask is other or (mask.box == other.box and np.array_equal(mask.squares, other.squares))


@dataclass(slots=True)
class _OpenRegionStream:
    """The streams of all regions, which begin and end together."""

    key: PrivacyKey
    minute: int
    # Another format is another video stream, whose viewers have received nothing before it.
    format: StreamFormat
    headers: tuple[SealHeader, ...]  # one for each region
    ciphers: Sequence[SealCipher]  # likewise
    start_us: int
    gop_count: int = 0
    size: int = 0
    first_gop_size: int = 0

    def can_take(self, gop: CodedGop, key: PrivacyKey, minute: int) -> bool:
        if key != self.key or minute != self.minute or gop.format is not self.format:
            return False
        if self.gop_count >= MAX_REGION_STREAM_GOPS or self.size > MAX_REGION_STREAM_BYTES:
            return False
        is_amortised = self.first_gop_size <= _MAX_FIRST_GOP_SHARE * self.size
        max_length_us = _MIN_STREAM_US if is_amortised else MAX_REGION_STREAM_US
        return gop.time_us - self.start_us <= max_length_us

    def count_gop(self, size: int) -> None:
        self.gop_count += 1
        self.size += size
        self.first_gop_size = self.first_gop_size or size


class RegionSealer:
    """Codes and seals all the private regions, for as long as their layout stays the same."""

    def __init__(
        self, session_id: int, masked: MaskedFrame, scaled: Frame, coding: Coding, rate: Fraction
    ) -> None:
        """`masked` is any frame with that layout, and `scaled` is the same at the video's size."""
        self._session_id = session_id
        self._encoders = [
            RegionStreamEncoder(
                region,
                source=Rect(0, 0, masked.source.width, masked.source.height),
                video=Rect(0, 0, scaled.width, scaled.height),
                qp=coding.qp or DEFAULT_QP,
                rate=rate,
                bitrate=round(coding.bitrate * share) if coding.bitrate else None,
            )
            for region, share in zip(masked.regions, bitrate_shares(masked), strict=True)
        ]
        self._stream: _OpenRegionStream | None = None
        self._key: PrivacyKey | None = None  # that came with the latest frame
        self._wall_s = 0.0  # of the latest frame

    def push(self, masked: MaskedFrame, key: PrivacyKey, wall_s: float) -> None:
        """Take the regions of the next frame. `wall_s` is in seconds since 1970."""
        self._key = key
        self._wall_s = wall_s
        for encoder, region in zip(self._encoders, masked.regions, strict=True):
            encoder.push(masked, region)

    def seal(self, gop: CodedGop, noise_level: NoiseLevel) -> bytes:
        """Return the `GopPayload` for the frames of this GOP."""
        stream = self._stream_for(gop)
        starts_stream = stream.gop_count == 0
        sealed = []
        for index, (encoder, cipher) in enumerate(zip(self._encoders, stream.ciphers, strict=True)):
            plain = encoder.code_until(gop.time_us, starts_stream, noise_level)
            context = associated_data(self._session_id, gop.time_us, index, len(self._encoders))
            sealed.append(cipher.seal(stream.gop_count, plain, context))
        headers = stream.headers if starts_stream else ()
        data = GopPayload(gop.time_us, stream.gop_count, tuple(sealed), headers).to_bytes()
        stream.count_gop(len(data))
        return data

    def _stream_for(self, gop: CodedGop) -> _OpenRegionStream:
        key = self._key
        assert key
        minute = minute_of(self._wall_s)
        if self._stream is None or not self._stream.can_take(gop, key, minute):
            headers = tuple(SealHeader.new(key, encoder.name, minute) for encoder in self._encoders)
            ciphers = [header.cipher_for(Keyring((key,))) for header in headers]
            self._stream = _OpenRegionStream(
                key, minute, gop.format, headers, ciphers, gop.first_us
            )
        return self._stream
