"""Records one video stream, and acknowledges to the camera what has been stored.

`Recorder` is the stream's frame sink. It queues the frames for a thread of its own, so that neither
x264 nor the disk holds up the decoder. On that thread, `Segmenter` encodes them, cuts them into
fragments, and appends the fragments to segments in the archive.

The camera keeps each frame until a `StorageAck` covers it, so these rules hold:

- Acks go out in the order of the frames. Each covers all frames since the ack before.
- A positive ack means that the frames are durable, or are not wanted: they were recorded earlier,
  recording is off, or they show no motion and only motion is recorded.
- A negative ack makes the camera send the frames again, in its backlog.

A fragment ends when it is full, at a gap or a new stream, and when private regions begin or end.
After a gap, or after frames that were not stored, the next fragment starts a new segment.
"""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple, Protocol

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

# A longer wait for the next frame is a gap in the recording.
MAX_FRAME_DURATION_US = 10_000_000
# So is a wait that exceeds two frame intervals by this much, because the source has stalled.
_STALL_US = 500_000
# If a new stream starts within so many frame intervals, no frame is missing before it.
_MAX_SEAMLESS_INTERVALS = 1.75
# When only motion is recorded, recording goes on for this long after the motion.
POST_ROLL_US = 4_000_000
_MAX_FRAGMENT_BYTES = 8 << 20
# Frame times are rounded, so a fragment that is this much short of its duration counts as full.
_DURATION_TOLERANCE_US = 1000
# The wall clock is followed only when it is this far from where the frames' times lead. That
# leaves out jitter, but follows drift and a clock that has been set.
_MAX_CLOCK_ERROR_US = 2_000_000

# The recorder's queue is bounded by its pixels, but always has room for more than a GOP.
_MAX_QUEUED_PIXELS = 40_000_000
_MIN_QUEUE_FRAMES = 40
_MAX_QUEUED_LIVE_FRAMES = 1024  # beyond this, live frames are refused
_MAX_QUEUED_OTHER_FRAMES = 256  # beyond this, other frames make the decoder wait
# If no frame comes for this long, the frames so far are made durable.
_IDLE_FLUSH_S = 3.0


class FragmentSink(Protocol):
    """A live output that shares the recording's H.264, such as HLS.

    It is called on the recorder's thread.
    """

    @property
    def is_watched(self) -> bool:
        """Whether it wants fragments even while recording is off."""

    def write(self, fragment: Fragment) -> None:
        """Take the next fragment, whether or not that will be stored."""


class _QueuedFrame(NamedTuple):
    """A frame that waits for the recorder's thread, with the arguments of `Segmenter.add`."""

    decoded: DecodedFrame
    clock_offset_us: int | None


class _LostFrames(NamedTuple):
    """Stands in the queue for frames up to this time that cannot be recorded."""

    until_us: int


class Recorder:
    """The frame sink that records a stream.

    If it falls behind a live camera, it refuses frames, and the camera sends them again later. If
    it falls behind any other stream, it makes the decoder wait.
    """

    def __init__(self, segmenter: Segmenter) -> None:
        self.refused_frames = 0  # because the queue was full
        self._segmenter = segmenter
        self._queue: deque[_QueuedFrame | _LostFrames] = deque()
        self._queue_changed = threading.Condition()
        self._is_closed = False
        self._thread = threading.Thread(target=self._run_thread, name="recorder", daemon=True)

    def open(self) -> None:
        self._thread.start()

    def write(self, frames: Sequence[DecodedFrame]) -> None:
        now_us = time.time_ns() // 1000
        with self._queue_changed:
            for decoded in frames:
                self._enqueue(decoded, now_us)
            self._queue_changed.notify_all()

    def close(self) -> None:
        """Return once every frame has been acknowledged, positively or not."""
        with self._queue_changed:
            self._is_closed = True
            self._queue_changed.notify_all()
        self._thread.join()

    def add_reference_payload(self, payload: GopPayload) -> None:
        """Keep private regions that came without their GOP, for later frames to refer to."""
        self._segmenter.add_reference_payloads([payload])

    def _enqueue(self, decoded: DecodedFrame, now_us: int) -> None:
        capacity = max(_MAX_QUEUED_PIXELS // decoded.frame.y.size, _MIN_QUEUE_FRAMES)
        if not decoded.timing.is_live:
            while len(self._queue) >= min(capacity, _MAX_QUEUED_OTHER_FRAMES):
                self._queue_changed.notify_all()
                self._queue_changed.wait()
        if decoded.continuity.shed_until_us is not None:
            self._enqueue_loss(decoded.continuity.shed_until_us)

        if decoded.quality.is_provisional:
            # It is good enough to watch, but the camera has the real frame.
            self._refuse(decoded)
        elif len(self._queue) >= min(capacity, _MAX_QUEUED_LIVE_FRAMES):
            self.refused_frames += 1
            self._refuse(decoded)
        elif decoded.timing.is_live:
            captured_us = now_us - round(1e6 * decoded.timing.delay_s)
            self._queue.append(_QueuedFrame(decoded, captured_us - decoded.frame.time_us))
        else:
            self._queue.append(_QueuedFrame(decoded, clock_offset_us=None))

    def _refuse(self, decoded: DecodedFrame) -> None:
        self._segmenter.add_reference_payloads(decoded.side_data.all_payloads)
        self._enqueue_loss(decoded.frame.time_us)

    def _enqueue_loss(self, until_us: int) -> None:
        # Consecutive losses share one entry, so that they cannot fill the queue.
        if self._queue and isinstance(self._queue[-1], _LostFrames):
            self._queue.pop()
        self._queue.append(_LostFrames(until_us))

    def _run_thread(self) -> None:
        latest_us = 0
        is_finished = False
        while not is_finished:
            with self._queue_changed:
                timeout_s = _IDLE_FLUSH_S if self._segmenter.has_unacknowledged_frames else None
                self._queue_changed.wait_for(lambda: self._queue or self._is_closed, timeout_s)
                is_finished = self._is_closed and not self._queue
                entry = self._queue.popleft() if self._queue else None
                self._queue_changed.notify_all()
            try:
                match entry:
                    case _QueuedFrame(decoded, clock_offset_us):
                        latest_us = decoded.frame.time_us
                        self._segmenter.add(decoded, clock_offset_us)
                    case _LostFrames(until_us):
                        latest_us = until_us
                        self._segmenter.report_loss(until_us)
                    case None:  # the stream has paused or ended
                        self._segmenter.acknowledge_all()
            except Exception:
                log.exception("the recorder failed")
                self._segmenter.abandon(latest_us)


class _FrameMotion(NamedTuple):
    """A frame of an open fragment that showed motion."""

    offset_us: int  # from the fragment's first frame
    share: float  # of its blocks


@dataclass(slots=True)
class _OpenFragment:
    """The fragment that frames are being added to."""

    first: DecodedFrame
    offset_us: int  # from its frames' times to the time since 1970
    # If this is false, nothing wants the frames, and the fragment only sets the pace of the acks.
    is_encoded: bool
    times_us: list[int] = field(default_factory=list)
    packets: list[bytes] = field(default_factory=list)
    tracks: list[CodedMap] = field(default_factory=list)
    moving_frames: list[_FrameMotion] = field(default_factory=list)
    is_motion_known: bool = False  # at least one frame could have shown motion

    @property
    def size(self) -> int:
        """Its bytes so far."""
        return sum(map(len, self.packets)) + sum(len(coded.data) for coded in self.tracks)

    def motion(self, duration_us: int) -> FragmentMotion | None:
        """Summarise the motion in the fragment, which has turned out to last `duration_us`."""
        if not self.moving_frames:
            return None
        last_ends_us = self.moving_frames[-1].offset_us + interval_us(self.first.rate)
        return FragmentMotion(
            from_us=self.moving_frames[0].offset_us,
            until_us=min(last_ends_us, duration_us),
            peak=max(frame.share for frame in self.moving_frames),
        )


class Segmenter:
    """Cuts one stream's frames into fragments, stores them, and sends the acks.

    It reads no clock. It is for one thread, except where a method says otherwise.
    """

    def __init__(
        self,
        archive: Archive,
        camera: str,
        origin: StreamOrigin,
        offset_us: int,
        settings: RecordingConfig,
        send_ack: Callable[[StorageAck], None],
        fragment_sinks: Sequence[FragmentSink] = (),
    ) -> None:
        """`offset_us` is the best estimate of what to add to a frame's time in its capture
        session, to get its time since 1970.
        """
        self._archive = archive
        self._camera = camera
        self._origin = origin
        self._offset_us = offset_us
        self._settings = settings
        self._send_ack = send_ack
        self._fragment_sinks = fragment_sinks

        # The first and last frame times of what the archive already has of this capture session.
        # It is None while the catalogue has yet to be asked.
        self._recorded_spans: list[tuple[int, int]] | None = None
        self._is_offset_reconciled = False
        # This holds the payloads that the frames' private regions refer to.
        self._private_regions = RegionRestorer(origin.session_id)
        self._has_private_regions = False
        self._previous_payload: GopPayload | None = None
        self._previous_frame_us: int | None = None
        self._previous_step_us = 0

        self._encoder: RecordingEncoder | None = None
        self._open_fragment: _OpenFragment | None = None
        self._open_segment: OpenSegment | None = None
        # When only motion is recorded, the last still fragment is held in case motion follows.
        self._pre_roll: Fragment | None = None
        self._post_roll_until_us = -1

    @property
    def has_unacknowledged_frames(self) -> bool:
        return self._open_fragment is not None or self._pre_roll is not None

    def add(self, decoded: DecodedFrame, clock_offset_us: int | None) -> None:
        """Add the stream's next frame.

        For a live frame, `clock_offset_us` is the offset that the wall clock gives at present.
        """
        time_us = decoded.frame.time_us
        has_privacy_changed = self._track_private_regions(decoded)
        if time_us < self._origin.from_us:  # it was sent only as a reference for later frames
            return
        if self._recorded_spans is None:
            self._consult_catalogue(time_us, is_live=clock_offset_us is not None)
        should_encode = self._should_encode(time_us)

        current = self._open_fragment
        if self._detect_gap_before(decoded):
            self.flush()
        elif not decoded.continuity.follows_previous:
            self._end_previous_stream(decoded)
        elif current and (
            current.is_encoded != should_encode
            or has_privacy_changed
            or self._is_full(current, time_us)
        ):
            self._close_fragment(last_duration_us=time_us - current.times_us[-1])

        if self._open_fragment is None:
            self._follow_wall_clock(clock_offset_us)
            self._open_fragment = _OpenFragment(decoded, self._offset_us, should_encode)
        self._append(self._open_fragment, decoded)

    def add_reference_payloads(self, payloads: Sequence[GopPayload]) -> None:
        """Keep private regions for later frames to refer to, even if their frames are not added.

        Any thread may call this.
        """
        if payloads:
            self._has_private_regions = True
            self._private_regions.add(payloads)

    def report_loss(self, until_us: int) -> None:
        """Ask the camera again for the frames up to this time that were not added."""
        self.flush()
        self._forget_private_regions_before(until_us)
        self._send_ack(StorageAck(until_us, is_stored=False))

    def abandon(self, until_us: int) -> None:
        """After an unexpected error, discard all unacknowledged frames, and report them lost."""
        self._open_fragment = None
        self._pre_roll = None
        self._encoder = None
        self.report_loss(until_us)

    def acknowledge_all(self) -> None:
        """Close the open fragment, and send an ack for every frame that has been added."""
        if self._open_fragment:
            nominal_us = interval_us(self._open_fragment.first.rate)
            self._close_fragment(last_duration_us=min(nominal_us, MAX_FRAME_DURATION_US))
        self._drop_pre_roll()

    def flush(self) -> None:
        """Do as `acknowledge_all` does, and put whatever comes next in a new segment."""
        self.acknowledge_all()
        self._open_segment = None

    # Placing frames in time.

    def _consult_catalogue(self, time_us: int, *, is_live: bool) -> None:
        """Find what is already recorded of this capture session, and where it lies in time."""
        self._recorded_spans = []
        try:
            self._recorded_spans = self._archive.catalogue.spans_of_session(
                self._camera, self._origin.session_id, time_us
            )
            if not self._is_offset_reconciled:
                self._reconcile_offset(is_live=is_live)
        except SidelightError as error:
            # It is safe to go on, because the archive refuses a frame that it already has.
            log.debug("%s: %s", self._camera, error)

    def _reconcile_offset(self, *, is_live: bool) -> None:
        """Make the stream's offset agree with what the archive already holds."""
        catalogue = self._archive.catalogue
        origin = self._origin
        recorded_us = catalogue.offset_of_session(self._camera, origin.session_id, origin.from_us)
        self._is_offset_reconciled = True
        is_unpaced = self._is_unpaced_file(is_live=is_live)
        if recorded_us is not None:
            is_close = abs(recorded_us - self._offset_us) <= _MAX_CLOCK_ERROR_US
            if is_close or is_unpaced or not origin.is_age_reliable:
                self._offset_us = recorded_us
        elif is_unpaced:
            # It runs ahead of the wall clock, so it goes after any earlier footage that did so.
            after_earlier_us = catalogue.end_of(self._camera) - origin.from_us
            self._offset_us = max(self._offset_us, after_earlier_us)

    def _is_unpaced_file(self, *, is_live: bool) -> bool:
        """Return whether the stream is a file that is sent as fast as it can be, not a backlog."""
        return not is_live and self._origin.display_from_us < NEVER_US

    def _follow_wall_clock(self, clock_offset_us: int | None) -> None:
        if clock_offset_us is None:
            return
        if abs(clock_offset_us - self._offset_us) > _MAX_CLOCK_ERROR_US:
            self.flush()
            self._offset_us = clock_offset_us

    # Deciding where a fragment ends.

    def _track_private_regions(self, decoded: DecodedFrame) -> bool:
        """Keep a frame's private regions. Return whether such regions begin or end with it."""
        side_data = decoded.side_data
        previous = self._previous_payload
        if side_data.shed_payloads or side_data.gop_payload is not previous:
            self.add_reference_payloads(side_data.all_payloads)
        self._previous_payload = side_data.gop_payload
        return (side_data.gop_payload is None) != (previous is None)

    def _forget_private_regions_before(self, time_us: int) -> None:
        if self._has_private_regions:
            self._private_regions.forget_before(time_us)

    def _should_encode(self, time_us: int) -> bool:
        if any(first <= time_us <= last for first, last in self._recorded_spans or ()):
            return False
        if self._settings.mode is RecordingMode.OFF:
            return any(sink.is_watched for sink in self._fragment_sinks)
        return True

    def _detect_gap_before(self, decoded: DecodedFrame) -> bool:
        """Return whether the source stalled before this frame. Call this once for each frame."""
        time_us = decoded.frame.time_us
        step_us = 0 if self._previous_frame_us is None else time_us - self._previous_frame_us
        usual_step_us = max(interval_us(decoded.rate), self._previous_step_us)
        self._previous_frame_us = time_us
        self._previous_step_us = step_us
        if step_us > MAX_FRAME_DURATION_US:
            return True
        if self._is_unpaced_file(is_live=decoded.timing.is_live):
            return False  # a file has no stalls, whatever its frames' durations
        return step_us > 2 * usual_step_us + _STALL_US

    def _end_previous_stream(self, first_of_next: DecodedFrame) -> None:
        """Make the last frame last until the next stream's first, unless frames are missing."""
        if current := self._open_fragment:
            step_us = first_of_next.frame.time_us - current.times_us[-1]
            longer_interval_us = interval_us(min(current.first.rate, first_of_next.rate))
            if step_us < _MAX_SEAMLESS_INTERVALS * longer_interval_us:
                self._close_fragment(last_duration_us=step_us)
        self.flush()

    def _is_full(self, current: _OpenFragment, next_frame_us: int) -> bool:
        duration_s = (next_frame_us - current.times_us[0] + _DURATION_TOLERANCE_US) / 1e6
        return duration_s >= self._settings.fragment_s or current.size > _MAX_FRAGMENT_BYTES

    # Building and storing fragments.

    def _append(self, current: _OpenFragment, decoded: DecodedFrame) -> None:
        frame = decoded.frame
        if current.is_encoded:
            frame_format = recording_format(frame)
            if self._encoder is None or self._encoder.format != frame_format:
                self._encoder = RecordingEncoder(frame_format, decoded.rate, self._settings.crf)
            current.packets.append(self._encoder.encode(frame, is_key=not current.times_us))
            current.tracks += decoded.side_data.tracks
        current.times_us.append(frame.time_us)

        if decoded.activity.motion is not None:
            current.is_motion_known = True
        share = decoded.activity.motion or 0
        if share >= self._settings.motion_share:
            current.moving_frames.append(_FrameMotion(frame.time_us - current.times_us[0], share))

    def _close_fragment(self, last_duration_us: int) -> None:
        current = self._open_fragment
        assert current
        self._open_fragment = None
        first_us = current.times_us[0]
        last_us = current.times_us[-1]
        payloads = None
        if current.first.side_data.gop_payload:
            payloads = self._private_regions.payloads_for(first_us, last_us)
        self._forget_private_regions_before(last_us)
        if not current.is_encoded:
            self._drop_pre_roll()
            self._acknowledge_unwanted(last_us)
            return

        fragment = self._build_fragment(current, last_duration_us, payloads)
        if fragment.motion:
            self._post_roll_until_us = first_us + fragment.motion.until_us + POST_ROLL_US
        for sink in self._fragment_sinks:
            sink.write(fragment)
        self._store_if_wanted(fragment, is_motion_known=current.is_motion_known)

    def _build_fragment(
        self,
        current: _OpenFragment,
        last_duration_us: int,
        payloads: tuple[GopPayload, ...] | None,
    ) -> Fragment:
        durations_us = [later - earlier for earlier, later in pairwise(current.times_us)]
        durations_us.append(last_duration_us)
        fragment = Fragment(
            session_id=self._origin.session_id,
            first_us=current.times_us[0],
            start_us=current.times_us[0] + current.offset_us,
            format=recording_format(current.first.frame),
            samples=tuple(map(Mp4Sample, current.packets, durations_us, strict=True)),
            gop_payloads=payloads,
            tracks=tuple(current.tracks),
        )
        return replace(fragment, motion=current.motion(fragment.duration_us))

    def _store_if_wanted(self, fragment: Fragment, *, is_motion_known: bool) -> None:
        mode = self._settings.mode
        # Key frames alone say nothing about motion, and it is safer to keep them.
        may_show_motion = fragment.first_us < self._post_roll_until_us or not is_motion_known
        if mode is RecordingMode.OFF:
            self._acknowledge_unwanted(fragment.last_us)
        elif mode is RecordingMode.CONTINUOUS or may_show_motion:
            if pre_roll := self._pre_roll:
                self._pre_roll = None
                self._store(pre_roll)
            self._store(fragment)
        else:
            self._drop_pre_roll()
            self._pre_roll = fragment

    def _store(self, fragment: Fragment) -> None:
        """Append a fragment to the archive, and send the camera the outcome."""
        try:
            self._open_segment = self._archive.append(self._camera, self._open_segment, fragment)
        except OverlapError:
            # Another stream was still recording these frames. By the time that the camera sends
            # them again, the catalogue will show how far it got.
            self._open_segment = None
            self._recorded_spans = None
        except OSError, SidelightError:  # the archive has reported the trouble
            self._open_segment = None
        self._send_ack(StorageAck(fragment.last_us, is_stored=self._open_segment is not None))

    def _drop_pre_roll(self) -> None:
        if self._pre_roll:
            self._acknowledge_unwanted(self._pre_roll.last_us)
            self._pre_roll = None

    def _acknowledge_unwanted(self, until_us: int) -> None:
        self._open_segment = None
        self._send_ack(StorageAck(until_us, is_stored=True))
