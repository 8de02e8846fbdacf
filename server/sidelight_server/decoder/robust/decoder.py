"""The robust profile's side of the protocol.

A FEC block passes through three steps:

1. It is queued as it arrives, and then decoded by its description's decoder.
2. Its frames wait in the merger until the other description's block for the same frames has been
   decoded too, or is no longer expected. Those frames are then *settled*.
3. Settled frames are merged, and output.

Decoding a block is one task, and merging a run of frames is another. They run one at a time.
"""

from collections import Counter, deque
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from functools import partial
from itertools import islice
from typing import NamedTuple

from sidelight.errors import ProtocolError
from sidelight.protocol.fec import FecBlock, FecBlockHeader, FrameStamp, ReceiverReport
from sidelight.protocol.parser import serialize
from sidelight.protocol.recording import StreamOrigin
from sidelight_server.decoder.interface import MAX_WAITING_BYTES, VideoDecoder, VideoMessage
from sidelight_server.decoder.noise_model import NoiseModel, shipped_model
from sidelight_server.decoder.options import DecoderOptions
from sidelight_server.decoder.output import (
    DecodedFrame,
    DecoderStats,
    FrameActivity,
    FrameContinuity,
    FrameQuality,
    FrameSideData,
    motion_in,
)
from sidelight_server.decoder.robust.contents import (
    DescriptionFrame,
    FecBlockContents,
    FrameIntegrity,
)
from sidelight_server.decoder.robust.description import DescriptionDecoder
from sidelight_server.decoder.robust.merger import MAX_GAP_US, DescriptionMerger
from sidelight_server.decoder.robust.side_data import ReceivedSideData, SideDataBuffer
from sidelight_server.decoder.slepian_wolf import SyndromeCounters
from sidelight_server.decoder.timing import LinkTiming

_MAX_DESCRIPTIONS = 2  # Each has the substream of its number.
# One description waits this long for the other, provided that the other came the last time.
_MAX_DESCRIPTION_WAIT_S = 1.0
_KEYS_ONLY_AFTER_S = 2.0  # A live FEC block that has queued this long gives only its key frames.
_MAX_QUEUED_BLOCKS = 256
_TYPICAL_AGE_US = 600_000  # of a FEC block's last frame, when the block arrives
_FRAMES_PER_TASK = 16


def origin_in_header(block: FecBlock) -> StreamOrigin | None:
    """Return the origin of a stream that opens with this block, if the block has its header."""
    header = FecBlockContents(block.units).header
    if header is None:
        return None
    last_us = header.last_frame.time_us
    from_us = max(last_us - 2 * MAX_GAP_US, 0)  # Lost frames before this block may be filled in.
    age_us = last_us - from_us + _TYPICAL_AGE_US
    return StreamOrigin(header.session_id, from_us, age_us, is_age_reliable=True)


@dataclass(slots=True, eq=False)
class RobustTask:
    """A function to run, and its error if it had one."""

    work: Callable[[], None]
    error: Exception | None = None

    def run(self) -> None:
        try:
            self.work()
        except Exception as error:  # `finish_task` raises it again.
            self.error = error


class _QueuedBlock(NamedTuple):
    description: int
    contents: FecBlockContents
    arrival: float


class _UnsettledBlock(NamedTuple):
    """A decoded block, whose frames may still wait for the other description."""

    last_frame: FrameStamp
    arrival: float


class RobustDecoder(VideoDecoder[RobustTask]):
    """Turns one camera's FEC blocks into frames. It never requests anything."""

    def __init__(
        self,
        options: DecoderOptions,
        model: NoiseModel | None = None,
        enhancement_model: NoiseModel | None = None,
    ) -> None:
        model = model or options.load_model()
        enhancement_model = enhancement_model or shipped_model("over_a_base")
        self._counters = SyndromeCounters()
        self._totals: Counter[str] = Counter()
        self._timing = LinkTiming()
        self._descriptions = [
            DescriptionDecoder(options, model, enhancement_model, self._counters)
            for _ in range(_MAX_DESCRIPTIONS)
        ]
        self._merger = DescriptionMerger(options.side_information_methods)
        self._side_data = SideDataBuffer()

        # What is on its way, from arrival to output.
        self._queued: deque[_QueuedBlock] = deque()
        self._unsettled: deque[_UnsettledBlock] = deque()
        self._settled_until = FrameStamp(-1, 0)
        self._merged: list[DescriptionFrame] = []

        # For each description, the header of the last block that was decoded.
        self._last_headers: list[FecBlockHeader | None] = [None] * _MAX_DESCRIPTIONS
        self._previous: DescriptionFrame | None = None  # the last frame that was output
        # That frame was missing and is to be sent again, so its time is only an estimate.
        self._is_previous_time_estimated = False
        self._last_report = ReceiverReport(0, False, 0, 0, (0, 0))
        self._has_end_of_stream = False
        self._is_running = False
        self._is_flushing = False

    @property
    def is_complete(self) -> bool:
        if not self._has_end_of_stream or self._is_running:
            return False
        if self._queued or self._unsettled or self._merged:
            return False
        return not self._merger.has_frames(self._settled_until, is_final=True)

    @property
    def has_ended(self) -> bool:
        return self.is_complete and self._last_report.has_ended

    @property
    def stats(self) -> DecoderStats:
        return DecoderStats(**self._totals, **asdict(self._counters))

    @property
    def queueing_s(self) -> float:
        return 0.0  # FEC blocks do not say when they were sent.

    def anchor(self, time_us: int, now: float) -> None:
        """Do nothing: this profile's origin is itself an estimate from its first block."""

    def receive(self, message: VideoMessage, now: float) -> None:
        if not isinstance(message, FecBlock) or message.substream >= _MAX_DESCRIPTIONS:
            raise ProtocolError("a stream of FEC blocks holds something else")
        queued_bytes = sum(block.contents.size for block in self._queued)
        if len(self._queued) >= _MAX_QUEUED_BLOCKS or queued_bytes > MAX_WAITING_BYTES:
            raise ProtocolError("FEC blocks come faster than they can be decoded")
        contents = FecBlockContents(message.units)
        if contents.header:  # Without its header, nothing in a block can be placed.
            self._timing.record_capture(contents.header.last_frame.time_us, now)
            self._queued.append(_QueuedBlock(message.substream, contents, now))

    def take_task(self, now: float) -> RobustTask | None:
        if self._is_running:
            return None
        while self._unsettled and self._is_settled(self._unsettled[0], now):
            self._settled_until = max(self._settled_until, self._unsettled.popleft().last_frame)
        is_final = self._has_end_of_stream and not self._unsettled and not self._queued
        if self._merger.has_frames(self._settled_until, is_final=is_final):
            task = RobustTask(partial(self._merge_frames, is_final=is_final))
        elif self._queued:
            task = RobustTask(partial(self._decode_block, self._queued.popleft(), now))
        else:
            return None
        self._is_running = True
        return task

    def finish_task(self, task: RobustTask, now: float) -> None:
        self._is_running = False
        if task.error:
            raise task.error

    def frames(self, now: float) -> Iterator[DecodedFrame]:
        if self._is_running:
            return
        merged = self._merged
        self._merged = []
        for frame in merged:
            yield self._output(frame, now)

    def outgoing(self, now: float, *, busy: bool = False) -> bytes | None:
        """Return a receiver report, if every settled frame is out and the report has changed."""
        if self._is_running or self._merged:
            return None
        if self._merger.has_frames(self._settled_until, is_final=False):
            return None
        first, second = self._descriptions
        report = ReceiverReport(
            # Frames that wait to be interpolated count as done: the camera can do no more for them.
            frames_done=self._settled_until.number + 1,
            has_ended=self.is_complete,
            verified_codewords=self._counters.codewords - self._counters.failed_codewords,
            failed_codewords=self._counters.failed_codewords,
            # The first description's next IDR frame also starts a new region stream.
            damaged_until=(
                max(first.damaged_until, self._side_data.damaged_until),
                second.damaged_until,
            ),
        )
        if report == self._last_report:
            return None
        self._last_report = report
        return serialize(report)

    def deadline(self) -> float | None:
        return self._unsettled[0].arrival + _MAX_DESCRIPTION_WAIT_S if self._unsettled else None

    def flush(self, now: float) -> bool:
        self._is_flushing = True
        return self.work(now)

    def _decode_block(self, block: _QueuedBlock, now: float) -> None:
        contents = block.contents
        header = contents.header
        assert header
        last_header = self._last_headers[block.description]
        if last_header and header.gops and header.gops[0].frames[0] <= last_header.last_frame:
            raise ProtocolError("the frames' times do not move forward")

        keys_only = header.format.live and now > block.arrival + _KEYS_ONLY_AFTER_S
        if header.gops:
            decoder = self._descriptions[block.description]
            self._merger.add(decoder.decode(contents, keys_only=keys_only))
            self._side_data.add(contents)
        else:
            self._has_end_of_stream = True

        for slices in contents.key_slices.values():
            self._totals["key_bits"] += 8 * sum(len(unit.data) for unit in slices)
        self._totals["mode_bits"] += 8 * sum(len(gop.modes) for gop in contents.gops or ())
        if keys_only:
            self._totals["degraded_frames"] += sum(len(gop.frames) - 1 for gop in header.gops)
        self._last_headers[block.description] = header
        self._unsettled.append(_UnsettledBlock(header.last_frame, block.arrival))

    def _is_settled(self, block: _UnsettledBlock, now: float) -> bool:
        """Return whether to stop waiting for the other description's block of these frames."""
        any_header = self._last_headers[0] or self._last_headers[1]
        assert any_header
        slowest = min(
            header.last_frame.number if header else -1
            for header in self._last_headers[: any_header.descriptions]
        )
        if slowest >= block.last_frame.number or block.last_frame <= self._settled_until:
            return True
        if self._queued:  # The other description's block may be among these.
            return False
        missed_last_time = any_header.format.live and slowest < self._settled_until.number
        is_overdue = now >= block.arrival + _MAX_DESCRIPTION_WAIT_S
        return missed_last_time or is_overdue or self._is_flushing

    def _merge_frames(self, *, is_final: bool) -> None:
        frames = self._merger.frames(self._settled_until, is_final=is_final)
        self._merged.extend(islice(frames, _FRAMES_PER_TASK))

    def _output(self, frame: DescriptionFrame, now: float) -> DecodedFrame:
        header = frame.header
        time_us = frame.reference.time_us
        if self._previous and time_us <= self._previous.reference.time_us:
            raise ProtocolError("the frames' times do not move forward")
        side_data = self._side_data.take(frame.stamp)
        quality = FrameQuality(
            is_provisional=header.has_feedback and _is_worth_resending(frame, side_data),
            is_concealed=frame.integrity is not FrameIntegrity.INTACT,
        )
        continuity = self._continuity_of(frame)
        self._previous = frame
        self._is_previous_time_estimated = quality.is_provisional and frame.is_missing

        self._totals["key_frames" if frame.coded_blocks is None else "wz_frames"] += 1
        if quality.is_concealed:
            self._totals["concealed_frames"] += 1
        if frame.is_missing:
            self._totals["interpolated_frames"] += 1
        motion = None
        if frame.coded_blocks is not None and not frame.is_missing:
            motion = motion_in(frame.coded_blocks)
        return DecodedFrame(
            frame=frame.reference.picture.cropped(*frame.size, time_us, header.format.colours),
            rate=header.format.rate * header.descriptions,
            timing=self._timing.of_frame(time_us, now, is_live=header.format.live),
            continuity=continuity,
            quality=quality,
            activity=FrameActivity(frame.coded_blocks, motion),
            side_data=FrameSideData(gop_payload=side_data.gop_payload, tracks=side_data.tracks),
        )

    def _continuity_of(self, frame: DescriptionFrame) -> FrameContinuity:
        previous = self._previous
        is_next = previous is not None and previous.number + 1 == frame.number
        # Frames that were left out count as shed, so that a camera with feedback sends them again.
        has_gap = frame.number > 0 and (not is_next or self._is_previous_time_estimated)
        is_shed = has_gap and frame.header.has_feedback
        return FrameContinuity(
            follows_previous=previous is not None and is_next and previous.size == frame.size,
            previous_us=previous.reference.time_us if previous else None,
            shed_until_us=frame.reference.time_us - 1 if is_shed else None,
        )


def _is_worth_resending(frame: DescriptionFrame, side_data: ReceivedSideData) -> bool:
    """Return whether a frame is so poor that the camera should send it again from its spool.

    The spool holds only the first description. With two, resending loses half of the frames.
    """
    if frame.integrity is FrameIntegrity.DAMAGED or side_data.lacks_regions:
        return True
    is_poor = frame.integrity is FrameIntegrity.INTERPOLATED or side_data.lacks_tracks
    return is_poor and frame.header.descriptions == 1
