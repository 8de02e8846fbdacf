"""Decoded frames as JPEG, made off the event loop and at most once for each size."""

import asyncio
import contextlib
import time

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

QUALITY = 88


class CachedFrame:
    """A frame that viewers share, as far as their sights are alike."""

    def __init__(self, decoded: DecodedFrame, veil: RegionRestorer) -> None:
        self.decoded, self._veil = decoded, veil if decoded.bundle else None
        # Since 1970. A camera that is not live has no times of capture, so it is the time now.
        age_us = time.monotonic_ns() // 1000 - decoded.scene_us if decoded.is_live else 0
        self.captured_us = time.time_ns() // 1000 - max(age_us, 0)
        self._shown: dict[ViewLimits, asyncio.Future[ViewedFrame]] = {}
        self._made: dict[tuple[ViewLimits, int, Track | None], asyncio.Future[bytes]] = {}

    def track(self, track: Track | None) -> CodedMap | None:
        return next((own for own in self.decoded.tracks if own.track is track), None)

    async def view(self, sight: ViewLimits, keys: Keyring) -> ViewedFrame:
        frame = self.decoded.frame
        if not (sight.alters(frame.width, frame.height) or (self._veil and sight.regions)):
            return ViewedFrame(frame)
        if sight not in self._shown:
            work = asyncio.to_thread(sight.apply, frame, frame.time_us, self._veil, keys)
            self._shown[sight] = asyncio.ensure_future(work)
        return await asyncio.shield(self._shown[sight])

    async def jpeg(
        self, sight: ViewLimits, keys: Keyring, width: int | None, track: Track | None = None
    ) -> tuple[bytes, ViewedFrame]:
        """Halved as often as leaves it at least `width` wide, and with that track in colour."""
        shown = await self.view(sight, keys)
        kind = (
            ViewLimits() if shown.frame is self.decoded.frame and not track else sight,
            halvings_for(shown.frame.width, width),
            track,
        )
        if kind not in self._made:
            self._made[kind] = asyncio.ensure_future(
                asyncio.to_thread(encode, shown.frame, kind[1], self.track(track), sight)
            )
        return await asyncio.shield(self._made[kind]), shown


def halvings_for(whole: int, width: int | None) -> int:
    return max((whole // width).bit_length() - 1, 0) if width else 0


def encode(
    frame: Frame, halvings: int = 0, coded: CodedMap | None = None, sight: ViewLimits | None = None
) -> bytes:
    width, height = (max(side >> halvings, 1) for side in (frame.width, frame.height))
    colours = to_rgb(frame, width, height, "bgr24")
    if coded and sight:
        with contextlib.suppress(ProtocolError):  # a malformed one leaves the picture as it is
            colours = tracks.paint(coded, sight, colours)
    _, data = cv2.imencode(".jpg", colours, [cv2.IMWRITE_JPEG_QUALITY, QUALITY])
    return data.tobytes()


def with_capture_time(jpeg: bytes, captured_us: int) -> bytes:
    """Add the time of capture as Exif, so that it stays with a picture that is saved."""
    moment = to_datetime(captured_us)
    exif = Image.Exif()
    exif[ExifTags.IFD.Exif] = {
        ExifTags.Base.DateTimeOriginal: f"{moment:%Y:%m:%d %H:%M:%S}",
        ExifTags.Base.SubsecTimeOriginal: f"{moment:%f}",
        ExifTags.Base.OffsetTimeOriginal: "+00:00",
    }
    data = exif.tobytes()
    after_jfif = 4 + int.from_bytes(jpeg[4:6])  # which has to be the first segment
    return jpeg[:after_jfif] + b"\xff\xe1" + (len(data) + 2).to_bytes(2) + data + jpeg[after_jfif:]
