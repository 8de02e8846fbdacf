"""Cuts one lane's frames into fragments, puts them in the archive, and gives the verdicts.

It runs on the recorder's thread, and reads no clock.
"""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Protocol

from sidelight.errors import SidelightError
from sidelight.media.frame import interval_us
from sidelight.media.tracks import CodedMap
from sidelight.privacy.payload import GopPayload
from sidelight.privacy.restorer import RegionRestorer
from sidelight.protocol.recording import NEVER_US, StorageAck, StreamOrigin
from sidelight_server.config import RecordingConfig, RecordingMode
from sidelight_server.decoder.output import DecodedFrame
from sidelight_server.recording.archive import Archive, OpenSegment
from sidelight_server.recording.catalogue import OverlapError
from sidelight_server.recording.fragment import (
    Fragment,
    FragmentMotion,
    RecordingEncoder,
    recording_format,
)
from sidelight_server.recording.mp4 import Mp4Sample

log = logging.getLogger(__name__)

MAX_FRAME_DURATION_US = 10_000_000  # a longer wait for the next is a gap in the recording
_STALL_US = 500_000  # and so is a wait this much longer than two frames
POST_ROLL_US = 4_000_000
_LARGEST_FRAGMENT = 8 << 20  # bytes
# The calendar is followed only when it is this far from where the frames' own times lead. So
# jitter is left out, and drift and a clock that is set are not.
_CLOCKS_APART_US = 2_000_000


class FragmentSink(Protocol):
    """Those who watch the fragments live."""

    @property
    def is_watched(self) -> bool: ...

    def show(self, fragment: Fragment) -> None: ...


@dataclass(slots=True)
class _OpenFragment:
    """A fragment in the making."""

    first: DecodedFrame
    offset_us: int
    is_coded: bool  # if not, nobody wants it, and it only counts the time to the next verdict
    times: list[int] = field(default_factory=list)
    packets: list[bytes] = field(default_factory=list)
    tracks: list[CodedMap] = field(default_factory=list)
    moved: list[tuple[int, float]] = field(default_factory=list)
    is_judged: bool = False  # some frame could have shown motion


class Segmenter:
    """`offset_us` takes a frame's time in its run to the time since 1970, as far as is known."""

    def __init__(
        self,
        archive: Archive,
        camera: str,
        origin: StreamOrigin,
        offset_us: int,
        settings: RecordingConfig,
        tell: Callable[[StorageAck], None],
        audience: FragmentSink | None,
    ) -> None:
        self._archive, self._camera, self._origin = archive, camera, origin
        self._offset_us, self._settings, self._tell, self._audience = (
            offset_us,
            settings,
            tell,
            audience,
        )
        self._recorded: list[tuple[int, int]] | None = None  # spans of this run, from before
        self._veil = RegionRestorer(
            origin.session_id
        )  # holds what the frames' private regions lean on
        self._bundle: GopPayload | None = None
        self._is_placed = False
        self._transcoder: RecordingEncoder | None = None
        self._open: _OpenFragment | None = None
        self._tape: OpenSegment | None = None
        self._pre_roll: Fragment | None = None
        self._wanted_until_us = -1
        self._last_us: int | None = None
        self._last_step_us = 0

    @property
    def is_holding(self) -> bool:
        """Whether some frames have had no verdict."""
        return self._open is not None or self._pre_roll is not None

    def add(self, decoded: DecodedFrame, offset_us: int | None) -> None:
        """`offset_us` is what the calendar says now, for a live frame."""
        time_us, current = decoded.frame.time_us, self._open
        is_veiled_alike = (decoded.bundle is None) == (self._bundle is None)
        if decoded.shed_bundles or decoded.bundle is not self._bundle:
            self._veil.add(decoded.bundles)
        self._bundle = decoded.bundle
        if time_us < self._origin.from_us:
            return
        if self._recorded is None:
            self._look_up(decoded, offset_us is not None)
        is_new = not any(first <= time_us <= last for first, last in self._recorded or ())
        is_coded = is_new and (self._settings.mode is not RecordingMode.OFF or self._is_watched)
        if self._ends_a_gap(decoded):
            self.flush()
        elif not decoded.follows:
            self._end_stream(decoded)
        elif current and (
            current.is_coded != is_coded or not is_veiled_alike or self._is_full(current, time_us)
        ):
            self._close(time_us - current.times[-1])
        if self._open is None:
            if offset_us is not None and abs(offset_us - self._offset_us) > _CLOCKS_APART_US:
                self.flush()
                self._offset_us = offset_us
            self._open = _OpenFragment(decoded, self._offset_us, is_coded)
        self._extend(self._open, decoded)

    def lean_on(self, bundles: Iterable[GopPayload]) -> None:
        """Those of frames that are not added, for later ones. Any thread may call this."""
        self._veil.add(bundles)

    def lose(self, until_us: int) -> None:
        """Frames up to this time did not come, or could not be taken."""
        self.flush()
        self._veil.forget_before(until_us)
        self._tell(StorageAck(until_us, is_stored=False))

    def abandon(self, until_us: int) -> None:
        """After a fault in the middle of something, forget all that is in hand."""
        self._open = self._pre_roll = self._transcoder = None
        self.lose(until_us)

    def flush(self) -> None:
        """Like `pause`, and what comes next goes into a new segment."""
        self.pause()
        self._tape = None

    def pause(self) -> None:
        """Give every frame its verdict."""
        if self._open:
            self._close(min(interval_us(self._open.first.rate), MAX_FRAME_DURATION_US))
        self._drop_pre_roll()

    @property
    def _is_watched(self) -> bool:
        return bool(self._audience and self._audience.is_watched)

    def _ends_a_gap(self, decoded: DecodedFrame) -> bool:
        """Whether the source stalled before this frame. It takes note of the frame's time."""
        step_us = 0 if self._last_us is None else decoded.frame.time_us - self._last_us
        usual_us = max(interval_us(decoded.rate), self._last_step_us)
        self._last_us = decoded.frame.time_us
        self._last_step_us = step_us
        # A file that is sent as fast as it can be has no stalls, whatever its frames' durations.
        is_file = not decoded.is_live and self._origin.display_from_us < NEVER_US
        return step_us > MAX_FRAME_DURATION_US or (
            not is_file and step_us > 2 * usual_us + _STALL_US
        )

    def _end_stream(self, following: DecodedFrame) -> None:
        """The last frame lasts until the next stream's first, unless some are missing between."""
        if current := self._open:
            step_us = following.frame.time_us - current.times[-1]
            if step_us < 1.75 * interval_us(min(current.first.rate, following.rate)):
                self._close(step_us)
        self.flush()

    def _is_full(self, current: _OpenFragment, time_us: int) -> bool:
        seconds = (time_us - current.times[0] + 1000) / 1e6
        size = sum(map(len, current.packets)) + sum(len(own.data) for own in current.tracks)
        return seconds >= self._settings.fragment_s or size > _LARGEST_FRAGMENT

    def _look_up(self, decoded: DecodedFrame, is_live: bool) -> None:
        """What is there of this run already, and so where the rest of it belongs in time."""
        catalogue, origin, self._recorded = self._archive.catalogue, self._origin, []
        try:
            self._recorded = catalogue.spans_of_session(
                self._camera, origin.session_id, decoded.frame.time_us
            )
            if self._is_placed:
                return
            self._is_placed, known = (
                True,
                catalogue.offset_of_session(self._camera, origin.session_id, origin.from_us),
            )
            is_hurried = not is_live and origin.display_from_us < NEVER_US
            if known is not None:
                is_near = abs(known - self._offset_us) <= _CLOCKS_APART_US
                self._offset_us = (
                    known
                    if is_near or is_hurried or not origin.is_age_reliable
                    else self._offset_us
                )
            elif is_hurried:  # it runs ahead of the calendar, so it follows what did so before it
                self._offset_us = max(
                    self._offset_us, catalogue.end_of(self._camera) - origin.from_us
                )
        except SidelightError as error:  # a frame that is there already is refused when it is added
            log.debug("%s: %s", self._camera, error)

    def _extend(self, current: _OpenFragment, decoded: DecodedFrame) -> None:
        frame, time_us = decoded.frame, decoded.frame.time_us
        if current.is_coded:
            if self._transcoder is None or self._transcoder.format != recording_format(frame):
                self._transcoder = RecordingEncoder(
                    recording_format(frame), decoded.rate, self._settings.crf
                )
            current.packets.append(self._transcoder.encode(frame, is_key=not current.times))
            current.tracks += decoded.tracks
        current.times.append(time_us)
        current.is_judged |= decoded.motion is not None
        if (decoded.motion or 0) >= self._settings.motion_share:
            current.moved.append((time_us - current.times[0], decoded.motion or 0))

    def _close(self, last_duration_us: int) -> None:
        current, self._open = self._open, None
        assert current
        times, mode = current.times, self._settings.mode
        bundles = self._veil.payloads_for(times[0], times[-1]) if current.first.bundle else None
        self._veil.forget_before(times[-1])
        if not current.is_coded:
            self._drop_pre_roll()
            self._skip(times[-1])
            return
        durations = [*(b - a for a, b in pairwise(times)), last_duration_us]
        samples = tuple(map(Mp4Sample, current.packets, durations))
        fragment = Fragment(
            self._origin.session_id,
            times[0],
            times[0] + current.offset_us,
            recording_format(current.first.frame),
            samples,
            gop_payloads=bundles,
            tracks=tuple(current.tracks),
        )
        if moved := current.moved:
            until_us = min(moved[-1][0] + interval_us(current.first.rate), fragment.duration_us)
            fragment = replace(
                fragment, motion=FragmentMotion(moved[0][0], until_us, max(s for _, s in moved))
            )
            self._wanted_until_us = times[0] + until_us + POST_ROLL_US
        if self._audience:
            self._audience.show(fragment)
        # Key frames alone say nothing of motion, and it is safer to keep them.
        is_wanted = times[0] < self._wanted_until_us or not current.is_judged
        if mode is RecordingMode.OFF:
            self._skip(times[-1])
        elif mode is RecordingMode.CONTINUOUS or is_wanted:
            pre_roll, self._pre_roll = self._pre_roll, None
            for own in filter(None, (pre_roll, fragment)):
                self._tell(StorageAck(own.last_us, self._store(own)))
        else:
            self._drop_pre_roll()
            self._pre_roll = fragment

    def _drop_pre_roll(self) -> None:
        if self._pre_roll:
            self._skip(self._pre_roll.last_us)
            self._pre_roll = None

    def _skip(self, until_us: int) -> None:
        self._tape = None
        self._tell(StorageAck(until_us, is_stored=True))

    def _store(self, fragment: Fragment) -> bool:
        try:
            self._tape = self._archive.append(self._camera, self._tape, fragment)
        except OverlapError:  # another worker was still at it; when it is sent again, we will know
            self._tape = self._recorded = None
        except (OSError, SidelightError):  # the archive has raised the alarm
            self._tape = None
        return self._tape is not None


# MERGED: Gives a lane's cutter a thread, so that neither x264 nor the disk holds up the decoder.

_MOST_WAITING_PIXELS = 40_000_000
_LEAST_WAITING = 40  # frames: more than a group
_PAUSE_S = 3.0  # with no frame for this long, those in hand are made durable


class Recorder:
    """If it falls behind a live camera, it refuses frames, and the camera sends them again."""

    def __init__(self, cutter: Segmenter) -> None:
        self._cutter, self._changed = cutter, threading.Condition()
        # A frame with the calendar's offset, or the time up to which frames are lost.
        self._waiting: deque[tuple[DecodedFrame, int | None] | int] = deque()
        self._is_closed = False
        self.refused_frames = 0
        self._thread = threading.Thread(target=self._run, name="recorder", daemon=True)
        self._thread.start()

    def put(self, frames: Sequence[DecodedFrame]) -> None:
        now_us = time.time_ns() // 1000
        with self._changed:
            for decoded in frames:
                time_us = decoded.frame.time_us
                room = max(_MOST_WAITING_PIXELS // decoded.frame.y.size, _LEAST_WAITING)
                while not decoded.is_live and len(self._waiting) >= min(room, 256):
                    self._changed.notify_all()
                    self._changed.wait()
                if decoded.shed_until_us is not None:
                    self._lose(decoded.shed_until_us)
                # A guess is good enough to watch, but the camera has the frame itself.
                if decoded.is_guess or len(self._waiting) >= min(room, 1024):
                    self.refused_frames += not decoded.is_guess
                    self._cutter.lean_on(decoded.bundles)
                    self._lose(time_us)
                else:
                    offset_us = now_us - round(1e6 * decoded.delay_s) - time_us
                    self._waiting.append((decoded, offset_us if decoded.is_live else None))
            self._changed.notify_all()

    def lean_on(self, bundle: GopPayload) -> None:
        """One that comes without its frames."""
        self._cutter.lean_on([bundle])

    def close(self) -> None:
        """Returns once every frame has its verdict."""
        with self._changed:
            self._is_closed = True
            self._changed.notify_all()
        self._thread.join()

    def _lose(self, until_us: int) -> None:
        if self._waiting and isinstance(self._waiting[-1], int):
            self._waiting.pop()
        self._waiting.append(until_us)

    def _run(self) -> None:
        is_open, time_us = True, 0
        while is_open:
            with self._changed:
                pause = _PAUSE_S if self._cutter.is_holding else None
                self._changed.wait_for(lambda: self._waiting or self._is_closed, pause)
                is_open = bool(self._waiting) or not self._is_closed
                work = self._waiting.popleft() if self._waiting else None
                self._changed.notify_all()
            try:
                if work is None:
                    self._cutter.pause()
                elif isinstance(work, int):
                    self._cutter.lose(time_us := work)
                else:
                    time_us = work[0].frame.time_us
                    self._cutter.add(*work)
            except Exception:
                log.exception("the recorder failed")
                self._cutter.abandon(time_us)
