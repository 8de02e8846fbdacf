"""A reference camera's latest public frames, for the cameras that lean on it."""

import threading
from bisect import bisect_left, bisect_right
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import cv2
import numpy as np

from sidelight.errors import ProtocolError
from sidelight.kernels.native import Floats
from sidelight.kernels.picture import BlockPicture
from sidelight.media.frame import Frame, Plane
from sidelight.media.tracks import CodedMap, Track
from sidelight.protocol import track_coding
from sidelight_server.decoder.multiview import geometry
from sidelight_server.decoder.multiview.depth_rendering import inverse_depth
from sidelight_server.decoder.output import DecodedFrame
from sidelight_server.decoder.side_information import discover
from sidelight_server.decoder.side_information.frames import ReferenceFrame, ReferenceView, WzFrame
from sidelight_server.decoder.side_information.interpolation import interpolated

_LIVE_US = 8_000_000  # that are held
_MOST_BYTES = 256 << 20


class ReferenceViewFrame(NamedTuple):
    frame: Frame
    depth: CodedMap | None

    @property
    def time_us(self) -> int:
        return self.frame.time_us


class ReferenceViewBuffer:
    """Frames bear the scene's time: the server's clock at their capture, or if the camera is not
    live, the time in its own stream. One thread adds, and any may read.
    """

    def __init__(self) -> None:
        self.is_open, self.is_live = False, False
        self._frames, self._lock = deque[ReferenceViewFrame](), threading.Lock()

    @property
    def latest_us(self) -> int | None:
        with self._lock:
            return self._frames[-1].time_us if self._frames else None

    def open(self) -> None:
        with self._lock:
            self.is_open = True
            self._frames.clear()

    def close(self) -> None:
        """No more will come for now. What is held may still be wanted."""
        self.is_open = False

    def add(self, decoded: DecodedFrame) -> None:
        frame = replace(decoded.frame, time_us=decoded.scene_us)
        depth = next((own for own in decoded.tracks if own.track is Track.DEPTH), None)
        with self._lock:
            frames, self.is_live = self._frames, decoded.is_live
            if frames and frames[-1].frame.y.shape != frame.y.shape:
                frames.clear()
            while frames and frames[-1].time_us >= frame.time_us:  # the clock's offset was mended
                frames.pop()
            frames.append(ReferenceViewFrame(frame, depth))
            while len(frames) > max(_MOST_BYTES // (frame.y.size * 3 // 2), 2) or (
                self.is_live and frames[0].time_us < frame.time_us - _LIVE_US
            ):
                frames.popleft()

    def between(self, from_us: int, until_us: int) -> list[ReferenceViewFrame]:
        """With one more on each side, if there is one."""
        with self._lock:
            frames = list(self._frames)
        times = [frame.time_us for frame in frames]
        return frames[max(bisect_right(times, from_us) - 1, 0) : bisect_left(times, until_us) + 1]


# MERGED: What one camera's decoder knows of its neighbours: their frames, and how they lie in its own.

DEFAULT_WAIT_S, MAX_REFERENCE_VIEWS = 1.0, 3
# Two frames are of one moment if they are this near, or within this share of the neighbour's step.
_TOGETHER_US, _TOGETHER = 4000, 0.15
_LONGEST_STEP_US = 400_000  # across which a neighbour's frames are interpolated
_STALE_US = 3_000_000  # a neighbour that is this far behind is not waited for
# Geometry that is missing or saves nothing is learned again, after waits that double.
_RETRY_US = 1_000_000, 16_000_000
_USEFUL = 0.02  # the share of the ideal length that has to be saved
_EVIDENCE_BITS, _EVIDENCE_US = 6000.0, 800_000  # on which that is judged
_TONES = np.linspace(0, 1, 33)


class _Bearing:
    """Of one neighbour."""

    def __init__(self, sightings: ReferenceViewBuffer) -> None:
        self.sightings, self.lock = sightings, threading.Lock()
        self.homography: geometry.Homography | None = None
        self.sizes: tuple[object, ...] = ()  # for which it was learned
        self.retry_us, self.wait_us = -(1 << 62), _RETRY_US[0]

    def is_wanted(self, time_us: int) -> bool:
        return self.homography is not None or time_us >= self.retry_us

    def towards(self, own: ReferenceFrame, theirs: Frame) -> geometry.Homography | None:
        with self.lock:
            if (sizes := (own.luma.shape, theirs.y.shape)) != self.sizes:
                self.sizes, self.homography, self.retry_us = sizes, None, own.time_us
            if self.homography is None and own.time_us >= self.retry_us:
                self.homography = geometry.estimate_homography(own.luma, theirs.y)
                self.retry_us = own.time_us + self.wait_us
                self.wait_us = min(2 * self.wait_us, _RETRY_US[1])
            return self.homography


class ReferenceViews:
    """`wait_s` is how long a live group may wait for them. Times are those of our own stream, and
    `offset_us` leads from there to the scene's.
    """

    def __init__(
        self, references: Sequence[ReferenceViewBuffer], wait_s: float = DEFAULT_WAIT_S
    ) -> None:
        self.wait_s, self.saving = wait_s, 0.0  # the share, lately
        self._bearings = [_Bearing(own) for own in references]
        self._alone = self._joint = 0.0
        self._from_us: int | None = None

    def are_awaited(self, times: Sequence[int], offset_us: int, is_live: bool) -> bool:
        """Whether frames for these times are likely to come."""
        for bearing in self._bearings:
            own, latest = bearing.sightings, bearing.sightings.latest_us
            if not (own.is_open and bearing.is_wanted(times[-1])):
                continue
            if latest is None or (
                own.is_live == is_live
                and times[0] - _STALE_US < latest - offset_us < times[-1] - _TOGETHER_US
            ):
                return True
        return False

    def during(
        self, from_us: int, until_us: int, offset_us: int, is_live: bool
    ) -> "GopReferenceViews":
        footage = []
        for bearing in self._bearings:
            if bearing.sightings.is_live == is_live and bearing.is_wanted(until_us):
                frames = bearing.sightings.between(from_us + offset_us, until_us + offset_us)
                frames = [
                    own._replace(frame=replace(own.frame, time_us=own.time_us - offset_us))
                    for own in frames
                ]
                footage += [_Footage(bearing, frames)] * bool(frames)
        return GopReferenceViews(footage)

    def record_saving(self, alone_bits: float, joint_bits: float, time_us: int) -> None:
        """A camera that is knocked shows as neighbours that have stopped helping."""
        self._alone, self._joint = self._alone + alone_bits, self._joint + joint_bits
        self._from_us = time_us if self._from_us is None else self._from_us
        if self._alone < _EVIDENCE_BITS or time_us < self._from_us + _EVIDENCE_US:
            return
        self._from_us = None
        last, self.saving = self.saving, 1 - self._joint / self._alone
        self._alone = self._joint = 0.0
        for bearing in self._bearings:
            if self.saving < max(_USEFUL, last / 3):
                bearing.homography = None
            else:
                bearing.wait_us = _RETRY_US[0]


class _Footage:
    """One neighbour's frames, over one group of ours."""

    def __init__(self, bearing: _Bearing, seen: list[ReferenceViewFrame]) -> None:
        self._bearing, self._frames = bearing, (frames := [own.frame for own in seen])
        self._depths = {own.time_us: own.depth for own in seen if own.depth}
        self._times = [frame.time_us for frame in frames]
        self._map: tuple[geometry.Homography, list[Plane]] | None = None
        self._made: dict[int, ReferenceFrame | None] = {}

    def view_of(self, gap: WzFrame) -> ReferenceView | None:
        times = gap.before.time_us, gap.time_us, gap.after.time_us
        before, now, after = (self.at(time_us, gap.after) for time_us in times)
        if not (before and now and after):
            return None
        return ReferenceView(
            (gap.before, gap.after),
            (before, after),
            now,
            gap.coded,
            gap.position,
            lambda: (self._nearness(after), self._nearness(now)),
        )

    def _nearness(self, theirs: ReferenceFrame) -> Floats | None:
        """From their depth track, if they have one, in our geometry."""
        frame = min(self._frames, key=lambda own: abs(own.time_us - theirs.time_us))
        if not self._map or (coded := self._depths.get(frame.time_us)) is None:
            return None
        try:
            own = inverse_depth(track_coding.decode(coded).samples, (frame.width, frame.height))
        except ProtocolError:
            return None
        method, size = cv2.INTER_NEAREST | cv2.WARP_INVERSE_MAP, theirs.luma.shape[::-1]
        return np.asarray(
            cv2.warpPerspective(own, self._map[0], size, None, method, cv2.BORDER_REPLICATE),
            np.float32,
        )

    def at(self, time_us: int, like: ReferenceFrame) -> ReferenceFrame | None:
        """Their frame of this time, in the geometry and exposure of one of ours."""
        if time_us not in self._made and self._knows(like):
            self._made[time_us] = self._make(time_us, like)
        return self._made.get(time_us)

    def _knows(self, own: ReferenceFrame) -> bool:
        if self._map is None:
            theirs = min(self._frames, key=lambda frame: abs(frame.time_us - own.time_us))
            is_near = abs(theirs.time_us - own.time_us) < _LONGEST_STEP_US
            is_blank = np.ptp(own.quarter_luma) == 0  # as it is before a wavelet's first frame
            if (
                is_near
                and not is_blank
                and (homography := self._bearing.towards(own, theirs)) is not None
            ):
                seen = geometry.align_frame(theirs, homography, own.picture.grid).planes
                self._map = homography, list(map(_tones, own.picture.planes, seen))
        return self._map is not None

    def _make(self, time_us: int, like: ReferenceFrame) -> ReferenceFrame | None:
        later = min(bisect_left(self._times, time_us), len(self._times) - 1)
        ends = self._frames[max(later - 1, 0)], self._frames[later]
        nearest = min(ends, key=lambda frame: abs(frame.time_us - time_us))
        step_us = min(ends[1].time_us - ends[0].time_us, _LONGEST_STEP_US)
        if abs(nearest.time_us - time_us) <= max(_TOGETHER_US, _TOGETHER * step_us):
            assert self._map
            planes = geometry.align_frame(nearest, self._map[0], like.picture.grid).planes
            toned = (
                np.asarray(cv2.LUT(*own), np.uint8)
                for own in zip(planes, self._map[1], strict=True)
            )
            return ReferenceFrame(BlockPicture(*toned), time_us)
        if not ends[0].time_us < time_us < ends[1].time_us or step_us == _LONGEST_STEP_US:
            return None
        before, after = (self.at(frame.time_us, like) for frame in ends)
        assert before and after
        return ReferenceFrame(interpolated(before, after, time_us, [discover.predict]), time_us)


class GopReferenceViews:
    """The neighbours' frames over one group. That group's steps use it, one at a time."""

    def __init__(self, footage: Sequence[_Footage]) -> None:
        self._footage = footage
        self.opinions: list[tuple[float, float]] = []  # each layer's ideal bits, alone and not

    def beside(self, gaps: Sequence[WzFrame]) -> list[WzFrame] | None:
        """The gaps with their views, or None unless each has one."""
        seen = [
            replace(gap, views=tuple(filter(None, (own.view_of(gap) for own in self._footage))))
            for gap in gaps
        ]
        return seen if all(gap.views for gap in seen) else None


def _tones(own: Plane, theirs: Plane) -> Plane:
    """The table that gives their samples the spread of ours: exposure, gamma and white balance."""
    ours, others = (np.quantile(plane[::5, ::5], _TONES) for plane in (own, theirs))
    shifts = np.interp(np.arange(256), others + 1e-3 * _TONES, ours - others)
    return np.clip(np.arange(256) + shifts + 0.5, 0, 255).astype(np.uint8)
