"""The pictures that live viewers see, and when they see them.

Frames leave the decoder in bursts, a GOP at a time. `PlayoutBuffer` is a jitter buffer that spreads
them out again at the intervals at which they were captured; it reads no clock. `LivePictures`
drives it with the event loop's timers, and wakes the viewers as each frame falls due. A
`CachedFrame` encodes its JPEG off the event loop, and once for all viewers that want the same one.
"""

import asyncio
import contextlib
import math
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import cv2
from PIL import ExifTags, Image

from sidelight.errors import ProtocolError
from sidelight.keys import Keyring
from sidelight.keys.hierarchy import KeyAddress
from sidelight.media.frame import Frame, to_rgb
from sidelight.media.tracks import CodedMap, Track
from sidelight.privacy.restorer import RegionRestorer
from sidelight.times import to_datetime
from sidelight_server.auth.rights import ViewedFrame, ViewLimits
from sidelight_server.decoder.output import DecodedFrame
from sidelight_server.live import tracks

JPEG_QUALITY = 88  # on libjpeg's scale of 1 to 100
_APP1_MARKER = b"\xff\xe1"  # begins the JPEG segment that holds Exif


MAX_PLAYOUT_DELAY_S = 2.5
MAX_BUFFERED_PIXELS = 80_000_000
_MAX_BUFFERED_FRAMES = 1024
# The delay grows at once to what the latest GOP needed. It shrinks by this share of elapsed time.
_CATCH_UP_RATE = 0.03
# The event loop's timers count milliseconds, and may fire a little early.
_TIMER_SLACK_S = 0.002
# A depth map or mask goes with later frames that have none for this long.
_TRACK_LIFETIME_US = 10_000_000
# Private regions are kept for longer than live viewers, even at the lowest frame rate, run behind.
_PRIVATE_REGIONS_KEPT_US = 20_000_000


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
                asyncio.to_thread(
                    encode_jpeg, viewed.frame, variant.halvings, self.track(track), limits
                )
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


def encode_jpeg(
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
    _, data = cv2.imencode(".jpg", picture, [cv2.IMWRITE_JPEG_QUALITY, JPEG_QUALITY])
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


@dataclass(slots=True)
class PlayoutClock:
    """Maps frames' times to the times at which they are displayed.

    The cameras of a camera group share one, so that they are displayed in step.
    """

    offset_s: float = -math.inf  # added to a frame's time
    updated_at: float = 0.0


class PlayoutBuffer:
    """Holds decoded frames until they are due to be displayed."""

    def __init__(self, group_clock: PlayoutClock | None = None) -> None:
        self.skipped_frames = 0
        self._frames: deque[DecodedFrame] = deque()
        self._camera_clock = PlayoutClock()
        self._group_clock = group_clock

    def add(self, frames: Sequence[DecodedFrame], now: float) -> None:
        """Queue frames, and adjust the delay so that the first of them is not overdue."""
        clock, first_s = self._clock_and_time(frames[0])
        _, last_s = self._clock_and_time(frames[-1])
        decayed_offset_s = clock.offset_s - _CATCH_UP_RATE * (now - clock.updated_at)
        needed_offset_s = max(decayed_offset_s, now - first_s)
        clock.offset_s = min(needed_offset_s, now + MAX_PLAYOUT_DELAY_S - last_s)
        clock.updated_at = now

        self._frames.extend(frames)
        capacity = min(MAX_BUFFERED_PIXELS // frames[-1].frame.y.size, _MAX_BUFFERED_FRAMES)
        while len(self._frames) > max(capacity, 1):
            self._frames.popleft()
            self.skipped_frames += 1

    def deadline(self) -> float | None:
        """Return when the next frame is due, or None if there is none."""
        if not self._frames:
            return None
        clock, time_s = self._clock_and_time(self._frames[0])
        return time_s + clock.offset_s

    def take(self, now: float) -> DecodedFrame | None:
        """Return the newest frame that is due, and skip any before it."""
        newest = None
        while (due_at := self.deadline()) is not None and due_at <= now:
            if newest is not None:
                self.skipped_frames += 1
            newest = self._frames.popleft()
        return newest

    def _clock_and_time(self, decoded: DecodedFrame) -> tuple[PlayoutClock, float]:
        """Return the clock that a frame is displayed by, and the frame's time on that clock."""
        if self._group_clock and decoded.timing.is_live:
            return self._group_clock, decoded.timing.scene_us / 1e6
        return self._camera_clock, decoded.frame.time_us / 1e6


class LivePictures:
    """One camera's newest picture, and the one that is being displayed. It is used only on the
    event loop.
    """

    def __init__(self, camera: str, group_clock: PlayoutClock | None) -> None:
        self.latest: CachedFrame | None = None  # the newest frame that has been decoded
        self.current: CachedFrame | None = None  # the frame that playout has reached
        self.masked_regions: list[KeyAddress] = []  # the private regions cut out of `latest`
        self._camera = camera
        self._group_clock = group_clock
        self._buffer = PlayoutBuffer(group_clock)
        self._timer: asyncio.TimerHandle | None = None
        self._current_changed = asyncio.Event()
        self._restorer = RegionRestorer(-1)  # no capture session has this ID
        self._recent_tracks: tuple[CodedMap, ...] = ()
        # For each frame-rate limit that a viewer has had, the newest frame that it admits.
        self._latest_by_frame_rate: dict[ViewLimits, CachedFrame] = {}

    @property
    def skipped_frames(self) -> int:
        """How many of this connection's frames were decoded too late to be displayed."""
        return self._buffer.skipped_frames

    def on_connected(self) -> None:
        self._buffer = PlayoutBuffer(self._group_clock)
        self._recent_tracks = ()

    def add(self, session_id: int, frames: Sequence[DecodedFrame], now: float) -> None:
        """Take newly decoded frames of this capture session. There is at least one."""
        frames = [self._with_recent_tracks(decoded) for decoded in frames]
        self._add_private_regions(session_id, frames)
        self.latest = CachedFrame(frames[-1], self._restorer)
        self._update_rate_limited_frames(frames)
        self._buffer.add(frames, now)
        self._advance()

    def latest_for(self, limits: ViewLimits) -> CachedFrame | None:
        """Return the newest frame that a viewer may have.

        Under a frame-rate limit, asking more often gives the same frame again.
        """
        if not limits.frame_rate or self.latest is None:
            return self.latest
        rate_limit = ViewLimits(frame_rate=limits.frame_rate)
        return self._latest_by_frame_rate.setdefault(rate_limit, self.latest)

    async def next_after(self, previous: CachedFrame | None, limits: ViewLimits) -> CachedFrame:
        """Wait until playout reaches another frame that a viewer may have, and return it.

        A slow viewer misses frames, and delays nobody else.
        """
        while True:
            current = self.current
            if current and current is not previous and _admits(limits, current.decoded):
                return current
            await self._current_changed.wait()

    def _with_recent_tracks(self, decoded: DecodedFrame) -> DecodedFrame:
        """Give a frame the latest depth map and mask, which may come less often than frames."""
        if not (decoded.side_data.tracks or self._recent_tracks):
            return decoded
        maps = {
            coded.track: coded
            for coded in self._recent_tracks
            if 0 < decoded.frame.time_us - coded.time_us < _TRACK_LIFETIME_US
        }
        for coded in decoded.side_data.tracks:
            maps[coded.track] = coded
        self._recent_tracks = tuple(maps.values())
        return replace(decoded, side_data=replace(decoded.side_data, tracks=self._recent_tracks))

    def _add_private_regions(self, session_id: int, frames: Sequence[DecodedFrame]) -> None:
        if self._restorer.session_id != session_id:
            self._restorer = RegionRestorer(session_id, self._camera)
        if payloads := [
            payload for decoded in frames for payload in decoded.side_data.all_payloads
        ]:
            self._restorer.forget_before(frames[0].frame.time_us - _PRIVATE_REGIONS_KEPT_US)
            self._restorer.add(payloads)
        newest = frames[-1]
        self.masked_regions = []
        if newest.side_data.gop_payload:
            time_us = newest.frame.time_us
            self.masked_regions = self._restorer.addresses(time_us, time_us)

    def _update_rate_limited_frames(self, frames: Sequence[DecodedFrame]) -> None:
        for rate_limit in self._latest_by_frame_rate:
            if admitted := [decoded for decoded in frames if _admits(rate_limit, decoded)]:
                self._latest_by_frame_rate[rate_limit] = CachedFrame(admitted[-1], self._restorer)

    def _advance(self) -> None:
        """Display the frame that is due, if any, and set the timer for the next."""
        if self._timer:
            self._timer.cancel()
        now = time.monotonic()
        if decoded := self._buffer.take(now + _TIMER_SLACK_S):
            self.current = CachedFrame(decoded, self._restorer)
            self._current_changed.set()
            self._current_changed = asyncio.Event()
        if (due_at := self._buffer.deadline()) is not None:
            self._timer = asyncio.get_running_loop().call_later(due_at - now, self._advance)


def _admits(limits: ViewLimits, decoded: DecodedFrame) -> bool:
    return limits.admits_frame(decoded.frame.time_us, decoded.continuity.previous_us)
