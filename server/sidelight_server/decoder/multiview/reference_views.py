"""The reference cameras' frames, on their way from those cameras' decoders to ours.

Each reference camera fills a `ReferenceViewBuffer`. Each stream that depends on them has its
`ReferenceViews`, which learns a homography to each of those cameras. For one GOP, that makes a
`GopReferenceViews`, which gives their frames at our frames' times, in our geometry and exposure.

Buffers are indexed by *scene time*: the server's clock at a frame's capture, or the frame's time in
its stream if the camera is not live. Everything else uses the times of our stream, and `offset_us`
leads from those to scene time.
"""

import threading
from bisect import bisect_left, bisect_right
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import cv2
import numpy as np

from sidelight.errors import ProtocolError
from sidelight.kernels.native import Floats
from sidelight.kernels.picture import BlockPicture
from sidelight.media.frame import Frame, Plane
from sidelight.media.tracks import CodedMap, Track
from sidelight.shape import track_coding
from sidelight_server.decoder.multiview.depth_rendering import inverse_depth
from sidelight_server.decoder.multiview.geometry import Homography, align_frame, estimate_homography
from sidelight_server.decoder.multiview.prediction import ReferenceView
from sidelight_server.decoder.output import DecodedFrame
from sidelight_server.decoder.side_information import discover
from sidelight_server.decoder.side_information.frames import ReferenceFrame, WzFrame
from sidelight_server.decoder.side_information.interpolation import interpolate_frame

DEFAULT_WAIT_S = 1.0
MAX_REFERENCE_VIEWS = 3

_MAX_LIVE_BUFFER_US = 8_000_000
_MAX_BUFFER_BYTES = 256 << 20

# Two frames show the same moment if they are this close, or within this share of the reference
# camera's frame interval.
_SAME_MOMENT_US = 4000
_SAME_MOMENT_SHARE = 0.15
_MAX_INTERPOLATION_US = 400_000  # between two of a reference camera's frames
_MAX_LAG_US = 3_000_000  # A reference camera that is further behind is not waited for.

# A homography that is missing or saves nothing is estimated again, after waits that double.
_MIN_RETRY_US = 1_000_000
_MAX_RETRY_US = 16_000_000
_MIN_SAVING = 0.02  # of the ideal length
# The saving is measured over at least this many bits, and this much time.
_MIN_MEASURED_BITS = 6000.0
_MIN_MEASURED_US = 800_000

_TONE_QUANTILES = np.linspace(0, 1, 33)


class ReferenceViewFrame(NamedTuple):
    """A reference camera's public frame, with its depth map if it has one."""

    frame: Frame
    depth: CodedMap | None

    @property
    def time_us(self) -> int:
        return self.frame.time_us


class ReferenceViewBuffer:
    """A reference camera's latest frames. One thread adds them, and any may read them."""

    def __init__(self) -> None:
        self.is_open = False
        self.is_live = False
        self._frames: deque[ReferenceViewFrame] = deque()
        self._lock = threading.Lock()

    @property
    def latest_us(self) -> int | None:
        with self._lock:
            return self._frames[-1].time_us if self._frames else None

    def open(self) -> None:
        """Start a new stream, and drop the frames of the last."""
        with self._lock:
            self.is_open = True
            self._frames.clear()

    def close(self) -> None:
        """Say that no more frames will come for now. Those that are held may still be wanted."""
        self.is_open = False

    def add(self, decoded: DecodedFrame) -> None:
        frame = replace(decoded.frame, time_us=decoded.timing.scene_us)
        depths = (coded for coded in decoded.side_data.tracks if coded.track is Track.DEPTH)
        depth = next(depths, None)
        frame_bytes = frame.y.size * 3 // 2
        max_frames = max(_MAX_BUFFER_BYTES // frame_bytes, 2)
        with self._lock:
            frames = self._frames
            self.is_live = decoded.timing.is_live
            if frames and frames[-1].frame.y.shape != frame.y.shape:
                frames.clear()
            # Scene time steps back when the estimate of the clock's offset is corrected.
            while frames and frames[-1].time_us >= frame.time_us:
                frames.pop()
            frames.append(ReferenceViewFrame(frame, depth))
            while len(frames) > max_frames:
                frames.popleft()
            while self.is_live and frames[0].time_us < frame.time_us - _MAX_LIVE_BUFFER_US:
                frames.popleft()

    def between(self, from_us: int, until_us: int) -> list[ReferenceViewFrame]:
        """Return the frames of this span, and the nearest beyond each end if none is at it."""
        with self._lock:
            frames = list(self._frames)
        times_us = [frame.time_us for frame in frames]
        first = max(bisect_right(times_us, from_us) - 1, 0)
        return frames[first : bisect_left(times_us, until_us) + 1]


class _HomographyTracker:
    """Estimates the homography to one reference camera, and retries while it has none."""

    def __init__(self, buffer: ReferenceViewBuffer) -> None:
        self.buffer = buffer
        self._lock = threading.Lock()
        self._homography: Homography | None = None
        self._shapes: tuple[object, ...] = ()  # of the two pictures that it was estimated for
        self._retry_at_us = -(1 << 62)
        self._retry_interval_us = _MIN_RETRY_US

    def is_usable(self, time_us: int) -> bool:
        """Return whether there is a homography, or it will be time to try for one."""
        return self._homography is not None or time_us >= self._retry_at_us

    def homography(self, ours: ReferenceFrame, theirs: Frame) -> Homography | None:
        """Return the homography. If a new estimate is due, make it from these two frames."""
        with self._lock:
            shapes = ours.luma.shape, theirs.y.shape
            if shapes != self._shapes:
                self._shapes = shapes
                self._homography = None
                self._retry_at_us = ours.time_us
            if self._homography is None and ours.time_us >= self._retry_at_us:
                self._homography = estimate_homography(ours.luma, theirs.y)
                self._retry_at_us = ours.time_us + self._retry_interval_us
                self._retry_interval_us = min(2 * self._retry_interval_us, _MAX_RETRY_US)
            return self._homography

    def discard(self) -> None:
        self._homography = None

    def confirm(self) -> None:
        self._retry_interval_us = _MIN_RETRY_US


class ReferenceViews:
    """One stream's reference cameras. `wait_s` is how long a live GOP may wait for their frames."""

    def __init__(
        self, buffers: Sequence[ReferenceViewBuffer], wait_s: float = DEFAULT_WAIT_S
    ) -> None:
        self.wait_s = wait_s
        self._trackers = [_HomographyTracker(buffer) for buffer in buffers]
        self._saving = 0.0  # the share of the ideal length, as last measured
        # The measurement in progress.
        self._measuring_from_us: int | None = None
        self._single_view_bits = 0.0
        self._joint_bits = 0.0

    def expects_frames(self, times_us: Sequence[int], offset_us: int, *, is_live: bool) -> bool:
        """Return whether frames for these times are likely to come, and have not come yet."""
        for tracker in self._trackers:
            buffer = tracker.buffer
            latest_us = buffer.latest_us
            if not buffer.is_open or not tracker.is_usable(times_us[-1]):
                continue
            if latest_us is None:
                return True
            reached_us = latest_us - offset_us
            is_catching_up = times_us[0] - _MAX_LAG_US < reached_us < times_us[-1] - _SAME_MOMENT_US
            if buffer.is_live == is_live and is_catching_up:
                return True
        return False

    def for_gop(
        self, from_us: int, until_us: int, offset_us: int, *, is_live: bool
    ) -> GopReferenceViews:
        """Take the frames that the reference cameras have for this span."""
        clips = []
        for tracker in self._trackers:
            if tracker.buffer.is_live != is_live or not tracker.is_usable(until_us):
                continue
            frames = [
                ReferenceViewFrame(replace(frame, time_us=frame.time_us - offset_us), depth)
                for frame, depth in tracker.buffer.between(
                    from_us + offset_us, until_us + offset_us
                )
            ]
            if frames:
                clips.append(_AlignedClip(tracker, frames))
        return GopReferenceViews(clips)

    def record_saving(self, single_view_bits: float, joint_bits: float, time_us: int) -> None:
        """Record a GOP's ideal length, without and with the reference views.

        If a camera is knocked, the saving collapses. The homographies are then estimated again.
        """
        self._single_view_bits += single_view_bits
        self._joint_bits += joint_bits
        if self._measuring_from_us is None:
            self._measuring_from_us = time_us
        is_long_enough = time_us >= self._measuring_from_us + _MIN_MEASURED_US
        if self._single_view_bits < _MIN_MEASURED_BITS or not is_long_enough:
            return

        previous_saving = self._saving
        self._saving = 1 - self._joint_bits / self._single_view_bits
        self._measuring_from_us = None
        self._single_view_bits = 0.0
        self._joint_bits = 0.0
        for tracker in self._trackers:
            if self._saving < max(_MIN_SAVING, previous_saving / 3):
                tracker.discard()
            else:
                tracker.confirm()


class GopReferenceViews:
    """The reference cameras' frames over one GOP. That GOP's tasks use it, one at a time."""

    def __init__(self, clips: Sequence[_AlignedClip]) -> None:
        self._clips = clips

    def views_of(self, frames: Sequence[WzFrame]) -> list[list[ReferenceView]] | None:
        """Return each frame's views, or None unless every frame has at least one."""
        views_per_frame = []
        for frame in frames:
            views = (clip.view_of(frame) for clip in self._clips)
            views_per_frame.append([view for view in views if view is not None])
        return views_per_frame if all(views_per_frame) else None


class _Alignment(NamedTuple):
    """What brings a reference camera's frames into our geometry and exposure."""

    homography: Homography
    tone_tables: list[Plane]  # a look-up table for each plane


class _AlignedClip:
    """One reference camera's frames over one GOP of ours, each aligned on first use."""

    def __init__(self, tracker: _HomographyTracker, frames: list[ReferenceViewFrame]) -> None:
        self._tracker = tracker
        self._frames = [frame for frame, _ in frames]
        self._times_us = [frame.time_us for frame in self._frames]
        self._depths = {frame.time_us: depth for frame, depth in frames if depth}
        self._alignment: _Alignment | None = None
        self._aligned: dict[int, ReferenceFrame | None] = {}  # by time

    def view_of(self, frame: WzFrame) -> ReferenceView | None:
        """Return this camera's view of a frame, if it covers that frame and both its references."""
        if self._alignment is None:
            self._alignment = self._align_with(frame.after)
        if self._alignment is None:
            return None
        grid = frame.after.picture.grid
        before = self._frame_at(frame.before.time_us, self._alignment, grid)
        current = self._frame_at(frame.time_us, self._alignment, grid)
        after = self._frame_at(frame.after.time_us, self._alignment, grid)
        if not (before and current and after):
            return None
        inverse_depth_of = partial(self._inverse_depth, self._alignment.homography)
        return ReferenceView(frame, (before, after), current, inverse_depth_of)

    def _nearest(self, time_us: int) -> Frame:
        return min(self._frames, key=lambda frame: abs(frame.time_us - time_us))

    def _align_with(self, ours: ReferenceFrame) -> _Alignment | None:
        theirs = self._nearest(ours.time_us)
        is_too_far = abs(theirs.time_us - ours.time_us) >= _MAX_INTERPOLATION_US
        is_blank = np.ptp(ours.quarter_luma) == 0  # as before the first GOP of a wavelet stream
        if is_too_far or is_blank:
            return None
        homography = self._tracker.homography(ours, theirs)
        if homography is None:
            return None
        aligned = align_frame(theirs, homography, ours.picture.grid)
        return _Alignment(
            homography, list(map(_tone_table, ours.picture.planes, aligned.planes, strict=True))
        )

    def _frame_at(
        self, time_us: int, alignment: _Alignment, grid: tuple[int, int]
    ) -> ReferenceFrame | None:
        if time_us not in self._aligned:
            picture = self._picture_at(time_us, alignment, grid)
            self._aligned[time_us] = None if picture is None else ReferenceFrame(picture, time_us)
        return self._aligned[time_us]

    def _picture_at(
        self, time_us: int, alignment: _Alignment, grid: tuple[int, int]
    ) -> BlockPicture | None:
        """Align the frame of this moment. If there is none, interpolate between two."""
        index = min(bisect_left(self._times_us, time_us), len(self._times_us) - 1)
        earlier = self._frames[max(index - 1, 0)]
        later = self._frames[index]
        nearest = min(earlier, later, key=lambda frame: abs(frame.time_us - time_us))
        interval_us = min(later.time_us - earlier.time_us, _MAX_INTERPOLATION_US)
        if abs(nearest.time_us - time_us) <= max(_SAME_MOMENT_US, _SAME_MOMENT_SHARE * interval_us):
            planes = align_frame(nearest, alignment.homography, grid).planes
            toned = map(cv2.LUT, planes, alignment.tone_tables, strict=True)
            return BlockPicture(*(np.asarray(plane, np.uint8) for plane in toned))

        if not earlier.time_us < time_us < later.time_us or interval_us == _MAX_INTERPOLATION_US:
            return None
        before = self._frame_at(earlier.time_us, alignment, grid)
        after = self._frame_at(later.time_us, alignment, grid)
        assert before and after
        return interpolate_frame(before, after, time_us, [discover.predict])

    def _inverse_depth(self, homography: Homography, aligned: ReferenceFrame) -> Floats | None:
        """Return an aligned frame's inverse depth in our geometry, if it has a valid depth map."""
        frame = self._nearest(aligned.time_us)
        coded = self._depths.get(frame.time_us)
        if coded is None:
            return None
        try:
            values = inverse_depth(track_coding.decode(coded).samples, (frame.width, frame.height))
        except ProtocolError:
            return None
        flags = cv2.INTER_NEAREST | cv2.WARP_INVERSE_MAP
        size = aligned.luma.shape[::-1]
        warped = cv2.warpPerspective(values, homography, size, None, flags, cv2.BORDER_REPLICATE)
        return np.asarray(warped, np.float32)


def _tone_table(ours: Plane, theirs: Plane) -> Plane:
    """Return the table that gives their samples the histogram of ours.

    That corrects for exposure, gamma and white balance at once.
    """
    our_levels = np.quantile(ours[::5, ::5], _TONE_QUANTILES)
    their_levels = np.quantile(theirs[::5, ::5], _TONE_QUANTILES)
    increasing_levels = their_levels + 1e-3 * _TONE_QUANTILES
    shifts = np.interp(np.arange(256), increasing_levels, our_levels - their_levels)
    return np.clip(np.arange(256) + shifts + 0.5, 0, 255).astype(np.uint8)
