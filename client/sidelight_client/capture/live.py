"""A live source's frames, on one timeline that follows the clock through all its connections."""

import contextlib
import logging
import math
import time
from collections import deque
from fractions import Fraction

import av

from sidelight.errors import SidelightError
from sidelight.media.frame import Frame, interval_us
from sidelight_client.capture.clock import LONGEST_HOLD_S, CaptureClock
from sidelight_client.capture.jpeg import TruncationCheck
from sidelight_client.capture.libav import Deinterlace, FrameMaker, PacketDecoder
from sidelight_client.capture.reader import (
    ArrivedPacket,
    LiveInput,
    LiveReader,
    QueuedPacket,
    SourceDownError,
)
from sidelight_client.capture.timing import UNTIL_KNOWN, NominalRate, RateLimiter, limited_rate

log = logging.getLogger(__name__)

_MISSING_PICTURES = 3  # a slow source has dropped when this many of its pictures are missing
_UNDECODED_S = 30.0  # longer than any camera leaves between its key frames
# Jitter up to this is smoothed away, because a frame that is on time costs no bits to time.
_SMOOTHED_JITTER_US = 20_000
# A camera that keeps pictures waiting longer than the first of these, for as long as the second,
# is too slow for its source. It then skips pictures, so that its video stays live.
_KEEPING_UP_S = 0.5
CATCHING_UP_S = 8.0
_DECODING_BEHIND_S = 3.0  # past this it is too slow even to decode them, and waits for a key frame
_WARN_EVERY_S = 600.0


class LiveVideo:
    """Decodes and times a live source's pictures, and keeps those that the frame rate calls for.

    With `may_skip`, pictures are skipped when they are read too slowly. Otherwise they wait.
    """

    def __init__(
        self,
        label: str,
        fps: Fraction | None,
        deinterlace: Deinterlace,
        may_skip: bool,
        timeout_s: float,
    ) -> None:
        self._label = label
        self._fps = fps
        self._timeout_s = timeout_s
        self._may_skip = may_skip
        self._clock: CaptureClock[ArrivedPacket] = CaptureClock()
        self._limiter = RateLimiter(fps)
        self._nominal: NominalRate | None = None
        self._maker = FrameMaker(label, deinterlace)
        self._truncation = TruncationCheck()
        self._frames: deque[Frame] = deque()
        self._origin: float | None = None  # the monotonic time of the first frame
        self._last_time_us = 0
        self._stated_rate: Fraction | None = None
        self.has_video = False  # this connection has brought a new picture, wanted or not
        self.unreadable_frames = 0
        self._skipped_frames = 0
        self._skipped_at = -math.inf
        self._warned_at: dict[str, float] = {}
        self._reader: LiveReader | None = None

    @property
    def rate(self) -> Fraction:
        """The nominal rate of the frames that `read` gives."""
        rate = (self._nominal and self._nominal.rate) or self._fps or UNTIL_KNOWN
        return limited_rate(rate, self._fps)

    @property
    def skipped_frames(self) -> int:
        return self._skipped_frames + (self._reader.dropped if self._reader else 0)

    @property
    def silence_limit_s(self) -> float:
        """How long the source may be silent before it counts as having dropped."""
        stated_s = float(1 / self._stated_rate) if self._stated_rate else 0.0
        interval_s = self._clock.interval_s or stated_s
        return max(self._timeout_s, _MISSING_PICTURES * interval_s)

    def age_of(self, frame: Frame) -> float:
        """Return the seconds since the frame was captured."""
        return max(time.monotonic() - (self._origin or 0.0) - frame.time_us / 1e6, 0.0)

    def connect(self, input: LiveInput, asked_at: float) -> None:
        """`asked_at` is when the opening of the input began."""
        self._clock.connect(asked_at, input.is_buffered)
        self._stated_rate = input.stated_rate
        self._nominal = self._nominal or NominalRate(input.stated_rate)
        self._track = input.track
        self._decoder = PacketDecoder(input.track)
        self._is_intra_only = input.track.codec.codec.intra_only
        self._needs_key_frame = False
        self.has_video = False
        self._ending: SourceDownError | None = None
        self._last_packet_at = time.monotonic()
        self._kept_up_at = self._last_packet_at
        self._undecoded_since: float | None = None
        self._reader = LiveReader(
            input, self._label, self._clock, waits_when_full=not self._may_skip
        )

    def disconnect(self) -> None:
        if self._reader:
            self._reader.close()
            self._skipped_frames += self._reader.dropped
            self._reader = None

    def read(self, timeout_s: float) -> Frame | None:
        """Return the next frame, or None if none comes in time. It may raise SourceDownError."""
        assert self._reader
        until = time.monotonic() + timeout_s
        while not self._frames:
            if self._ending:
                raise self._ending
            try:
                if (queued := self._reader.take(until)) is None:
                    self._check_reader()
                    return None
                self._decode(queued)
            except SourceDownError as error:
                self._ending = error
                self._flush()
            if not self._frames and time.monotonic() > until:
                return None
        return self._frames.popleft()

    def _check_reader(self) -> None:
        """Each input notices silence by itself, unless it is stuck in a driver."""
        silent_s = time.monotonic() - self._last_packet_at
        if silent_s > self.silence_limit_s + LONGEST_HOLD_S + 1:
            raise SourceDownError(f"{self._label}: it has not answered for {silent_s:.0f} s")

    def _decode(self, queued: QueuedPacket) -> None:
        packet = queued.arrival.packet
        now = self._last_packet_at = time.monotonic()
        if self._undecoded_since is None:
            self._undecoded_since = now
        elif now > self._undecoded_since + max(_UNDECODED_S, self.silence_limit_s):
            raise SourceDownError(f"{self._label}: it sends video that cannot be decoded")

        is_too_late = self._is_too_late(now - queued.ready_at, now)
        if not packet.size or (
            self._track.codec.name == "mjpeg" and self._truncation.is_truncated(bytes(packet))
        ):
            self._count_unreadable()
            return
        if self._is_intra_only:  # a picture that is not wanted need not be decoded
            if not self._is_wanted(queued.captured_at, is_too_late):
                self._undecoded_since = None
                return
        elif self._must_wait_for_key_frame(queued, is_too_late, now):
            self._undecoded_since = None
            self._is_wanted(queued.captured_at, is_too_late=True)
            return

        try:
            pictures = self._decoder.decode(packet, queued.captured_at)
        except av.FFmpegError:
            self._count_unreadable()
            return
        for picture, captured_at in pictures:
            self._undecoded_since = None
            if self._is_intra_only or self._is_wanted(captured_at, is_too_late):
                self._add(picture, captured_at)

    def _flush(self) -> None:
        with contextlib.suppress(av.FFmpegError, SourceDownError):
            for picture, captured_at in self._decoder.flush():
                if self._is_wanted(captured_at, is_too_late=False):
                    self._add(picture, captured_at)
        self._frames.extend(self._maker.flush())

    def _is_too_late(self, waited_s: float, now: float) -> bool:
        if waited_s <= _KEEPING_UP_S:
            if now > self._skipped_at + CATCHING_UP_S:
                self._kept_up_at = now
            return False
        return self._may_skip and now > self._kept_up_at + CATCHING_UP_S

    def _must_wait_for_key_frame(self, queued: QueuedPacket, is_too_late: bool, now: float) -> bool:
        is_far_behind = is_too_late and now > queued.ready_at + _DECODING_BEHIND_S
        is_key_frame = queued.arrival.packet.is_keyframe
        self._needs_key_frame = is_far_behind or (self._needs_key_frame and not is_key_frame)
        return self._needs_key_frame

    def _is_wanted(self, captured_at: float, is_too_late: bool) -> bool:
        if captured_at == -math.inf:  # it is a replay
            return False
        assert self._nominal
        self.has_video = True
        self._nominal.add(captured_at)
        if not self._limiter.admits(captured_at):
            return False
        if is_too_late:
            self._skipped_frames += 1
            self._skipped_at = time.monotonic()
            self._warn("comes faster than it can be encoded; lower --fps or --scale")
        return not is_too_late

    def _add(self, picture: av.VideoFrame, captured_at: float) -> None:
        if self._origin is None:
            self._origin = captured_at
        else:
            time_us = round(1e6 * (captured_at - self._origin))
            step_us = interval_us(self.rate)
            is_on_time = abs(self._last_time_us + step_us - time_us) <= min(
                _SMOOTHED_JITTER_US, step_us / 3
            )
            self._last_time_us += step_us if is_on_time else max(time_us - self._last_time_us, 1000)
        try:
            self._frames.extend(self._maker.push(picture, self._last_time_us, self._track))
        except (SidelightError, av.FFmpegError) as error:  # damage can make up any size or format
            raise SourceDownError(f"{self._label}: {error}") from None

    def _count_unreadable(self) -> None:
        self.unreadable_frames += 1
        self._warn("has sent a damaged picture; such pictures are left out")

    def _warn(self, message: str) -> None:
        now = time.monotonic()
        if now > self._warned_at.get(message, -math.inf) + _WARN_EVERY_S:
            self._warned_at[message] = now
            log.warning("%s %s", self._label, message)
