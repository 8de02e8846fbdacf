"""The decoder of every profile that has a feedback channel, which is all but the robust one.

`WynerZivDecoder` checks the camera's messages, and connects four parts:

- `GopScheduler` runs the GOPs, several at a time.
- `FeedbackLayerDecoder` decodes their layers, as far as there is time.
- `FeedbackChannel` collects their requests into batches, matches the replies to them, and tells the
  camera which GOPs are done.
- `FrameSequencer` outputs their frames in order.
"""

import math
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from itertools import accumulate
from typing import NamedTuple

from sidelight.errors import ProtocolError
from sidelight.privacy.payload import MAX_REGION_STREAM_BYTES, MAX_REGION_STREAM_GOPS, GopPayload
from sidelight.protocol.parser import VideoBatch
from sidelight.protocol.video import (
    MAX_GOPS_IN_FLIGHT,
    BitsRequest,
    CongestionReport,
    DownlinkVideoMessage,
    EndOfStream,
    Gop,
    GopsDone,
    LayerHeader,
    SendTime,
    StreamFormat,
    SyndromeReply,
    UplinkVideoMessage,
    write_downlink_batch,
)
from sidelight_server.decoder.gop import GopDecoder, ReconstructedFrame
from sidelight_server.decoder.interface import MAX_WAITING_BYTES, VideoDecoder, VideoMessage
from sidelight_server.decoder.layer import LayerEstimate, LayerOutcome, Requesting, decode_layer
from sidelight_server.decoder.multiview.fusion import InterViewModel
from sidelight_server.decoder.multiview.joint_decoding import JointDecoding
from sidelight_server.decoder.multiview.reference_views import ReferenceViews
from sidelight_server.decoder.noise_model import NoiseModel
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
from sidelight_server.decoder.scheduler import (
    ComplexityControl,
    GopJob,
    GopScheduler,
    GopTask,
    JobClock,
    JobState,
    ReceivedGop,
)
from sidelight_server.decoder.side_information.frames import SideInformationMethod, WzFrame
from sidelight_server.decoder.slepian_wolf import FeedbackSource, SyndromeRateControl
from sidelight_server.decoder.timing import LinkTiming
from sidelight_server.decoder.tracks import TrackBuffer

_MAX_TIME_US = 1 << 62
# A live camera is told that GOPs are done along with the next request, or else after this long.
_REPORT_DONE_WITHIN_S = 1.0
_REPORT_DONE_AT_GOPS = MAX_GOPS_IN_FLIGHT // 4  # or as soon as this many are done
_BATCH_WITHIN_S = 2.0  # Requests are sent at least this often, however busy the decoder is.
_MAX_UNANSWERED_REQUESTS = 4 * MAX_GOPS_IN_FLIGHT


class WynerZivDecoder(VideoDecoder[GopTask]):
    """Turns one camera's batches into frames, and requests more bits where it must.

    With `reference_views`, other cameras' frames shorten the syndromes. `inter_view_model` lets the
    fitting tool and the benchmarks observe that.
    """

    def __init__(
        self,
        options: DecoderOptions,
        model: NoiseModel | None = None,
        reference_views: ReferenceViews | None = None,
        *,
        inter_view_model: type[InterViewModel] = InterViewModel,
    ) -> None:
        self._max_coded_blocks = options.max_blocks
        self._timing = LinkTiming()
        self._complexity = ComplexityControl(fixed_stages=options.stages, refine=options.refine)
        self._joint: JointDecoding | None = None
        if reference_views:
            self._joint = JointDecoding(
                reference_views, options.inter_view_strategy, self._timing, inter_view_model
            )
        layers = FeedbackLayerDecoder(
            options.side_information_methods,
            model or options.load_model(),
            self._complexity,
            self._timing,
            self._joint,
        )
        self._scheduler = GopScheduler(
            layers.decode,
            self._max_coded_blocks,
            must_wait_for_views=self._joint.must_wait if self._joint else None,
        )
        self._feedback = FeedbackChannel(self._timing)
        self._sequencer = FrameSequencer(self._timing)
        self._totals: Counter[str] = Counter()

        # What has been received so far.
        self._gop_decoder: GopDecoder | None = None  # for the latest format
        self._gop_count = 0
        self._last_time_us = 0
        self._has_end_of_stream = False

    @property
    def is_complete(self) -> bool:
        return self._has_end_of_stream and not self._scheduler.jobs

    @property
    def has_ended(self) -> bool:
        return self.is_complete and not self._feedback.unreported_gops

    @property
    def stats(self) -> DecoderStats:
        return DecoderStats(**self._totals, round_trip_s=self._timing.round_trip_s)

    @property
    def queueing_s(self) -> float:
        return self._timing.queueing_s

    def anchor(self, time_us: int, now: float) -> None:
        self._timing.record_capture(time_us, now)

    def receive(self, message: VideoMessage, now: float) -> None:
        if not isinstance(message, VideoBatch):
            raise ProtocolError("unknown message type; is the other end a newer Sidelight?")
        self._timing.record_arrival(message.size, now)
        for part in message.uplink_messages():
            self._handle(part, now)

    def take_task(self, now: float) -> GopTask | None:
        return self._scheduler.take_task(now)

    def finish_task(self, task: GopTask, now: float) -> None:
        self._scheduler.finish_task(task, now)
        if task.request is None:
            self._complexity.record_finished(task.job, now)
        else:
            self._feedback.add_request(task.job, task.request)

    def frames(self, now: float) -> Iterator[DecodedFrame]:
        jobs = self._scheduler.jobs
        while jobs:
            job = jobs[0]
            for frame in job.take_frames():
                self._totals["key_frames" if frame.coded_blocks is None else "wz_frames"] += 1
                yield self._sequencer.output(job, frame, now)
            if job.state is not JobState.FINISHED:
                return
            self._retire(jobs.popleft(), now)

    def outgoing(self, now: float, *, busy: bool = False) -> bytes | None:
        return self._feedback.next_batch(now, is_busy=busy, is_ending=self._has_end_of_stream)

    def deadline(self) -> float | None:
        soonest = min(self._feedback.report_done_at, self._scheduler.deadline())
        return soonest if soonest < math.inf else None

    def flush(self, now: float) -> bool:
        self._scheduler.stop_waiting()
        jobs = self._scheduler.jobs
        return bool(jobs) and jobs[0].gop.decoder.format.live and self.work(now)

    def _handle(self, message: UplinkVideoMessage, now: float) -> None:
        match message:
            case StreamFormat() | Gop() if self._has_end_of_stream:
                raise ProtocolError("the stream goes on after its end")
            case StreamFormat():
                self._gop_decoder = GopDecoder(message, self._max_coded_blocks)
            case Gop():
                self._enqueue(message, now)
            case SyndromeReply():
                self._feedback.deliver_reply(message.data, now)
            case SendTime():
                self._feedback.check_congestion(message.ticks, now)
            case EndOfStream():
                self._has_end_of_stream = True

    def _enqueue(self, gop: Gop, now: float) -> None:
        jobs = self._scheduler.jobs
        decoder = self._gop_decoder
        if decoder is None:
            raise ProtocolError("a GOP came before any format")
        if len(jobs) + self._feedback.unreported_gops >= MAX_GOPS_IN_FLIGHT:
            raise ProtocolError(f"more than {MAX_GOPS_IN_FLIGHT} GOPs are in flight")
        if sum(job.gop.message.size for job in jobs) > MAX_WAITING_BYTES:
            raise ProtocolError(f"more than {MAX_WAITING_BYTES >> 20} MiB of GOPs are in flight")

        times_us = self._frame_times(gop, decoder.format)
        self._timing.record_capture(times_us[-1], now)
        if gop.tracks:
            self._sequencer.add_tracks(gop.tracks)
        payload = None
        if gop.private_regions:
            payload = GopPayload.parse(gop.private_regions, times_us[-1])
        received = ReceivedGop(self._gop_count, gop, times_us, payload, decoder)
        deadline = now + self._complexity.time_allowed(decoder, self._timing.round_trip_s)
        jobs.append(GopJob(received, JobClock(arrival=now, deadline=deadline)))
        self._gop_count += 1
        self._last_time_us = times_us[-1]

    def _frame_times(self, gop: Gop, stream_format: StreamFormat) -> list[int]:
        """Return the times of the next GOP's frames, and check that they move forward."""
        intervals = [stream_format.interval_us + offset for offset in gop.time_offsets_us]
        times_us = list(accumulate(intervals, initial=self._last_time_us))[1:]
        # Only the first frame of a connection may be at time 0.
        checked_intervals = intervals[1:] if self._gop_count == 0 else intervals
        is_forward = all(interval > 0 for interval in checked_intervals)
        if not is_forward or not 0 <= times_us[0] <= times_us[-1] < _MAX_TIME_US:
            raise ProtocolError("the frames' times do not move forward")
        return times_us

    def _retire(self, job: GopJob, now: float) -> None:
        """Account for a job whose frames have all been output."""
        self._sequencer.finish_gop(job)
        if self._joint:
            self._joint.finish_gop(job)
        message = job.gop.message
        frames = job.output.frames.values()
        self._totals.update(
            asdict(job.counters),
            degraded_frames=sum(1 for frame in frames if frame.is_degraded),
            shed_frames=len(job.gop.times_us) - len(frames),
            key_bits=8 * len(message.key or b""),
            mode_bits=8 * (len(message.modes) + len(message.vectors or message.preferences)),
        )
        self._feedback.add_done_gop(now, is_live=job.gop.decoder.format.live)


class FeedbackLayerDecoder:
    """Sets up the stage loop for each layer of a stream, with bits from the feedback channel."""

    def __init__(
        self,
        methods: Sequence[SideInformationMethod],
        model: NoiseModel,
        complexity: ComplexityControl,
        timing: LinkTiming,
        joint: JointDecoding | None,
    ) -> None:
        self._methods = methods
        self._model = model
        self._complexity = complexity
        self._timing = timing
        self._joint = joint
        self._rate_control = SyndromeRateControl()

    def decode(
        self, job: GopJob, number: int, header: LayerHeader, frames: Sequence[WzFrame]
    ) -> Requesting[LayerOutcome]:
        """Decode one layer of a job. This runs inside the job's tasks, on any thread."""
        round_trip_s = self._timing.round_trip_s
        estimate = LayerEstimate(frames, job.gop.decoder.format.transform, header, self._methods)
        effort = self._complexity.plan_layer(job, number, estimate.block_count, round_trip_s)
        inter_view = None
        if self._joint and effort.use_reference_views:
            inter_view = self._joint.model_for_layer(job, estimate)
        source = FeedbackSource(
            estimate,
            gop_number=job.gop.number % MAX_GOPS_IN_FLIGHT,
            layer_number=number,
            effort=effort,
            rate_control=self._rate_control,
            counters=job.counters,
            inter_view=inter_view,
        )
        outcome = yield from decode_layer(estimate, source, self._model)
        if self._joint and inter_view:
            self._joint.record_layer(job, inter_view)
        return outcome


class _QueuedRequest(NamedTuple):
    job: GopJob
    request: BitsRequest


class _SentRequest(NamedTuple):
    job: GopJob
    sent_at: float


class FeedbackChannel:
    """Builds the batches that go to the camera: requests, `GopsDone` and congestion reports.

    Replies carry no address. Each answers the oldest request that has no reply yet.
    """

    def __init__(self, timing: LinkTiming) -> None:
        self.unreported_gops = 0  # They are done, and the camera has not been told.
        self.report_done_at = math.inf
        self._timing = timing
        self._queued: list[_QueuedRequest] = []
        self._unanswered: deque[_SentRequest] = deque()
        self._congestion: CongestionReport | None = None
        self._last_batch_at = -math.inf

    def add_request(self, job: GopJob, request: BitsRequest) -> None:
        self._queued.append(_QueuedRequest(job, request))

    def deliver_reply(self, data: bytes, now: float) -> None:
        if not self._unanswered:
            raise ProtocolError("a syndrome came that was not asked for")
        job, sent_at = self._unanswered.popleft()
        job.reply = data
        self._timing.record_round_trip(max(now - sent_at, 0))

    def check_congestion(self, send_ticks: int, now: float) -> None:
        """Queue a report if a batch that left the camera at this time shows congestion."""
        capacity = self._timing.capacity_if_congested(send_ticks, now)
        if capacity is not None:
            self._congestion = CongestionReport(capacity)

    def add_done_gop(self, now: float, *, is_live: bool) -> None:
        self.unreported_gops += 1
        delay_s = _REPORT_DONE_WITHIN_S if is_live else 0
        self.report_done_at = min(self.report_done_at, now + delay_s)

    def next_batch(self, now: float, *, is_busy: bool, is_ending: bool) -> bytes | None:
        """Return the next batch. Unless a deadline presses, wait for the tasks that are running."""
        is_urgent = any(queued.job.gop.decoder.format.live for queued in self._queued)
        if is_busy and not is_urgent and now < self._last_batch_at + _BATCH_WITHIN_S:
            return None

        batch: list[DownlinkVideoMessage] = [self._congestion] if self._congestion else []
        for job, request in self._queued:
            if job.state is JobState.AWAITING_REPLY:  # Otherwise its deadline has passed.
                batch.append(request)
                self._unanswered.append(_SentRequest(job, now))
        self._queued = []
        self._congestion = None
        self._last_batch_at = now

        is_report_due = (
            now >= self.report_done_at or is_ending or self.unreported_gops >= _REPORT_DONE_AT_GOPS
        )
        if self.unreported_gops and (batch or is_report_due):
            batch.append(GopsDone(self.unreported_gops))
            self.unreported_gops = 0
            self.report_done_at = math.inf
        if len(self._unanswered) > _MAX_UNANSWERED_REQUESTS:
            raise ProtocolError("the camera does not answer requests")
        return write_downlink_batch(batch) if batch else None


class FrameSequencer:
    """Turns each frame, in order, into a DecodedFrame that says what came or was shed before it."""

    def __init__(self, timing: LinkTiming) -> None:
        self._timing = timing
        self._tracks: TrackBuffer | None = None  # once the camera has sent any
        self._previous_us: int | None = None
        self._previous_decoder: GopDecoder | None = None  # A new one means a new format.
        # Of the GOPs since the previous frame that were shed entirely.
        self._shed_until_us: int | None = None
        self._shed_payloads: deque[GopPayload] = deque(maxlen=MAX_REGION_STREAM_GOPS)

    def add_tracks(self, data: bytes) -> None:
        """Hold a GOP's depth maps and masks until their frames are output."""
        if self._tracks is None:
            self._tracks = TrackBuffer()
        self._tracks.add(data)

    def output(self, job: GopJob, frame: ReconstructedFrame, now: float) -> DecodedFrame:
        gop = job.gop
        stream_format = gop.decoder.format
        time_us = frame.reference.time_us
        motion = None
        if frame.coded_blocks is not None and gop.decoder.traits.skips_blocks:
            motion = motion_in(frame.coded_blocks)
        decoded = DecodedFrame(
            frame=frame.reference.picture.cropped(
                stream_format.width, stream_format.height, time_us, stream_format.colours
            ),
            rate=stream_format.rate,
            timing=self._timing.of_frame(time_us, now, is_live=stream_format.live),
            continuity=FrameContinuity(
                follows_previous=gop.decoder is self._previous_decoder,
                previous_us=self._previous_us,
                # A GOP that was shed outputs only its last frame.
                shed_until_us=gop.times_us[-2] if job.output.is_shed else self._shed_until_us,
            ),
            quality=FrameQuality(is_provisional=frame.is_provisional),
            activity=FrameActivity(frame.coded_blocks, motion),
            side_data=FrameSideData(
                gop_payload=gop.payload,
                shed_payloads=tuple(self._shed_payloads),
                tracks=self._tracks.take(time_us) if self._tracks else (),
            ),
        )
        self._previous_us = time_us
        self._previous_decoder = gop.decoder
        self._shed_until_us = None
        self._shed_payloads.clear()
        return decoded

    def finish_gop(self, job: GopJob) -> None:
        """If a GOP was shed without outputting any frame, leave word of it for the next frame."""
        if not job.output.is_shed or job.output.frames:
            return
        self._shed_until_us = job.gop.times_us[-1]
        held_bytes = sum(payload.size for payload in self._shed_payloads)
        if job.gop.payload and held_bytes <= MAX_REGION_STREAM_BYTES:
            self._shed_payloads.append(job.gop.payload)
