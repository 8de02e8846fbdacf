"""Decoded frames as JPEG. Each is encoded off the event loop, and once for all viewers alike."""

import asyncio
import contextlib
import time
from typing import NamedTuple

import cv2
from PIL import ExifTags, Image

from sidelight.errors import ProtocolError
from sidelight.keys import Keyring
from sidelight.media.frame import Frame, to_rgb
from sidelight.media.tracks import CodedMap, Track
from sidelight.privacy.restorer import RegionRestorer
from sidelight.times import to_datetime
from sidelight_server.auth.rights import ViewedFrame, ViewLimits
from sidelight_server.decoder.output import DecodedFrame
from sidelight_server.live import tracks

QUALITY = 88  # on libjpeg's scale of 1 to 100
_APP1_MARKER = b"\xff\xe1"  # begins the JPEG segment that holds Exif


class _JpegVariant(NamedTuple):
    """All that makes one JPEG of a frame differ from another."""

    limits: ViewLimits
    halvings: int
    track: Track | None


class CachedFrame:
    """A decoded frame, with the views and JPEGs that have been made of it.

    Viewers who have the same view limits share them.
    """

    def __init__(self, decoded: DecodedFrame, restorer: RegionRestorer) -> None:
        self.decoded = decoded
        self.captured_us = _capture_time_us(decoded)  # since 1970
        self._restorer = restorer if decoded.side_data.gop_payload else None
        self._views: dict[ViewLimits, asyncio.Future[ViewedFrame]] = {}
        self._jpegs: dict[_JpegVariant, asyncio.Future[bytes]] = {}

    def track(self, track: Track | None) -> CodedMap | None:
        """Return the frame's depth map or its mask, if it has one."""
        return next(
            (coded for coded in self.decoded.side_data.tracks if coded.track is track), None
        )

    async def view(self, limits: ViewLimits, keys: Keyring) -> ViewedFrame:
        """Return the frame within a viewer's limits, with the private regions that they may see."""
        frame = self.decoded.frame
        may_restore_regions = self._restorer and limits.regions
        if not (limits.alters(frame.width, frame.height) or may_restore_regions):
            return ViewedFrame(frame)
        if limits not in self._views:
            self._views[limits] = asyncio.ensure_future(
                asyncio.to_thread(limits.apply, frame, frame.time_us, self._restorer, keys)
            )
        return await asyncio.shield(self._views[limits])

    async def jpeg(
        self, limits: ViewLimits, keys: Keyring, width: int | None, track: Track | None = None
    ) -> tuple[bytes, ViewedFrame]:
        """Return a JPEG of the viewer's view, and the view that it was made from.

        The picture is halved as often as leaves it at least `width` wide. If a track is given, it
        is painted in colour.
        """
        viewed = await self.view(limits, keys)
        is_unaltered = viewed.frame is self.decoded.frame and not track
        variant = _JpegVariant(
            limits=ViewLimits() if is_unaltered else limits,
            halvings=halvings_for(viewed.frame.width, width),
            track=track,
        )
        if variant not in self._jpegs:
            self._jpegs[variant] = asyncio.ensure_future(
                asyncio.to_thread(encode, viewed.frame, variant.halvings, self.track(track), limits)
            )
        return await asyncio.shield(self._jpegs[variant]), viewed


def _capture_time_us(decoded: DecodedFrame) -> int:
    """Return when a frame was captured, since 1970.

    A camera that is not live has no capture times, so its frames are given the present time.
    """
    age_us = 0
    if decoded.timing.is_live:
        age_us = max(time.monotonic_ns() // 1000 - decoded.timing.scene_us, 0)
    return time.time_ns() // 1000 - age_us


def halvings_for(full_width: int, min_width: int | None) -> int:
    """Return how often a picture can be halved and still be at least `min_width` wide."""
    if not min_width:
        return 0
    return max((full_width // min_width).bit_length() - 1, 0)


def encode(
    frame: Frame,
    halvings: int = 0,
    overlay: CodedMap | None = None,
    limits: ViewLimits | None = None,
) -> bytes:
    """Return a frame as JPEG. A depth map or mask is painted on it if `limits` is given too."""
    width = max(frame.width >> halvings, 1)
    height = max(frame.height >> halvings, 1)
    picture = to_rgb(frame, width, height, "bgr24")
    if overlay and limits:
        # A malformed map leaves the picture as it is.
        with contextlib.suppress(ProtocolError):
            picture = tracks.paint(overlay, limits, picture)
    _, data = cv2.imencode(".jpg", picture, [cv2.IMWRITE_JPEG_QUALITY, QUALITY])
    return data.tobytes()


def with_capture_time(jpeg: bytes, captured_us: int) -> bytes:
    """Add the time of capture as Exif, so that it stays with a picture that is saved."""
    captured = to_datetime(captured_us)
    exif = Image.Exif()
    exif[ExifTags.IFD.Exif] = {
        ExifTags.Base.DateTimeOriginal: f"{captured:%Y:%m:%d %H:%M:%S}",
        ExifTags.Base.SubsecTimeOriginal: f"{captured:%f}",
        ExifTags.Base.OffsetTimeOriginal: "+00:00",
    }
    data = exif.tobytes()
    exif_segment = _APP1_MARKER + (len(data) + 2).to_bytes(2) + data
    # The JFIF segment has to stay first. Its length follows two markers of two bytes each.
    jfif_end = 4 + int.from_bytes(jpeg[4:6])
    return jpeg[:jfif_end] + exif_segment + jpeg[jfif_end:]
