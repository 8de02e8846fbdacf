"""The server's side of the protocol. It does no I/O and reads no clock.

Each group is a coroutine that runs until it needs bits from the camera. `take` hands out such a
step, to be run on any thread, and `finish` takes it back; `work` does all three. `outgoing` gathers
the groups' requests into one batch. A live group that is still waiting at its deadline is told so,
and finishes with what it has.
"""

import math
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from functools import partial
from itertools import accumulate

from sidelight.coding import Profile
from sidelight.errors import ProtocolError
from sidelight.privacy.payload import MAX_REGION_STREAM_BYTES, MAX_REGION_STREAM_GOPS, GopPayload
from sidelight.protocol import video
from sidelight.protocol.parser import serialize
from sidelight.protocol.video import MAX_GOPS_IN_FLIGHT
from sidelight_server.decoder.gop import GopDecoder
from sidelight_server.decoder.interface import VideoDecoder, VideoMessage
from sidelight_server.decoder.layer import LayerEstimate
from sidelight_server.decoder.multiview.fusion import InterViewModel
from sidelight_server.decoder.multiview.reference_views import ReferenceViews
from sidelight_server.decoder.noise_model import NoiseModel
from sidelight_server.decoder.options import DecoderOptions
from sidelight_server.decoder.output import DecodedFrame, DecoderStats, LayerOutcome, motion_in
from sidelight_server.decoder.scheduler import ComplexityControl, GopJob, GopTask
from sidelight_server.decoder.side_information.frames import WzFrame
from sidelight_server.decoder.slepian_wolf import Requesting, SyndromeRateControl
from sidelight_server.decoder.stages import decode_layer
from sidelight_server.decoder.timing import LinkTiming
from sidelight_server.decoder.tracks import TrackBuffer

MAX_WAITING_BYTES = 64 << 20  # of groups that have come and are not yet put out
MAX_OPEN_BLOCKS = 1 << 20  # groups begin only while those begun have fewer than this
MAX_TIME_US = 1 << 62
# A live camera hears that groups are done with the next request, or after this long.
ACKNOWLEDGE_WITHIN_S = 1.0
_BATCH_WITHIN_S = 2.0  # however busy the decoder is
_LOOK_EVERY_S = 0.02
_UNHURRIED_WAIT = 5  # times as long, for neighbours of a stream that is not live


class WynerZivDecoder(VideoDecoder[GopTask]):
    """Turns one camera's batches into frames, asking for more bits where it must."""

    def __init__(
        self,
        options: DecoderOptions,
        model: NoiseModel | None = None,
        neighbours: ReferenceViews | None = None,
    ) -> None:
        self._neighbours, self.manner = (
            neighbours,
            options.inter_view_strategy if neighbours else None,
        )
        self._look_again_at = math.inf  # for the neighbours' frames
        self._options, self._model = options, model or options.load_model()
        self._governor, self._timing, self._calibration = (
            ComplexityControl(options),
            LinkTiming(),
            SyndromeRateControl(),
        )
        self._stream: GopDecoder | None = None
        self._tracks = TrackBuffer()
        self._last_stream: GopDecoder | None = None  # of the last frame that was put out
        self._shed_us: int | None = None
        self._shed_bundles: deque[GopPayload] = deque(maxlen=MAX_REGION_STREAM_GOPS)
        self._out_us: int | None = None
        self._jobs: deque[GopJob] = deque()
        self._requests: list[tuple[GopJob, video.BitsRequest]] = []
        self._asked: deque[tuple[GopJob, float]] = deque()
        self._warning: video.CongestionReport | None = None
        self._totals: Counter[str] = Counter()
        self._groups = self._time_us = self._unacknowledged = 0
        self._sent_at, self._acknowledge_at = -math.inf, math.inf
        self._ending = self._abandoned = False

    @property
    def is_complete(self) -> bool:
        return self._ending and not self._jobs

    @property
    def has_ended(self) -> bool:
        return self.is_complete and not self._unacknowledged

    @property
    def stats(self) -> DecoderStats:
        return DecoderStats(**self._totals, round_trip_s=self._timing.round_trip)

    @property
    def queueing_s(self) -> float:
        return self._timing.queueing_s

    def anchor(self, time_us: int, now: float) -> None:
        """The camera says that its frames' times have reached this one by now."""
        self._timing.captured(time_us, now)

    def receive(self, message: VideoMessage | bytes, now: float) -> None:
        payload = message if isinstance(message, bytes) else serialize(message)  # TEMP
        self._timing.arrived(len(payload), now)
        for part in video.read_uplink_batch(payload):
            if self._ending and isinstance(part, video.StreamFormat | video.Gop):
                raise ProtocolError("the stream goes on after its end")
            match part:
                case video.StreamFormat():
                    self._stream = GopDecoder(part)
                case video.Gop():
                    self._queue(part, now)
                case video.SyndromeReply(data):
                    if not self._asked:
                        raise ProtocolError("a syndrome came that was not asked for")
                    job, asked_at = self._asked.popleft()
                    job.answer = data
                    self._timing.answered(max(now - asked_at, 0))
                case video.SendTime(ticks):
                    if (capacity := self._timing.capacity_if_congested(ticks, now)) is not None:
                        self._warning = video.CongestionReport(capacity)
                case video.EndOfStream():
                    self._ending = True

    def take_task(self, now: float) -> GopTask | None:
        """The next step of the oldest group that can go on."""
        self._look_again_at = math.inf
        if (job := self._next_job(now)) is None or (not job.task and self._awaits(job, now)):
            return None
        if job.task is None:
            # A group that is overdue before it begins sheds all but its key frame.
            fill = partial(self._fill, job) if now < job.deadline else None
            job.is_shed = fill is None and bool(job.group.layers)
            job.task = job.stream.begin(job.group, job.times, job.done, fill)
            job.coded_blocks = job.stream.coded_blocks
        step, job.answer, job.is_running = GopTask(job, job.answer, now), None, True
        job.time_left = 0 if self._abandoned else job.deadline - now
        return step

    def finish_task(self, step: GopTask, now: float) -> None:
        job, job.is_running = step.job, False
        job.busy_s += now - step.began_at
        match step.outcome:
            case Exception():
                raise step.outcome
            case video.SyndromeRequest() | video.MoreBitsRequest():
                self._requests.append((job, step.outcome))
            case None:
                job.is_finished = True
                self._governor.finished(job, now)

    def frames(self, now: float) -> Iterator[DecodedFrame]:
        while self._jobs:
            job = self._jobs[0]
            format = job.stream.format
            for decoded in job.ready():
                picture, time_us = decoded.reference.picture, decoded.reference.time_us
                delay = self._timing.delay(time_us, now) if format.live else 0.0
                frame = picture.cropped(format.width, format.height, time_us, format.colours)
                self._totals["key_frames" if decoded.sent is None else "wz_frames"] += 1
                follows, self._last_stream = job.stream is self._last_stream, job.stream
                shed_us = job.times[-2] if job.is_shed else self._shed_us
                skips = format.profile is not Profile.CLASSIC
                motion = motion_in(decoded.sent) if skips and decoded.sent is not None else None
                self._shed_us, before_us, self._out_us = None, self._out_us, time_us
                shed_bundles = tuple(self._shed_bundles)
                self._shed_bundles.clear()
                yield DecodedFrame(
                    frame,
                    format.rate,
                    decoded.sent,
                    delay,
                    format.live,
                    follows,
                    shed_us,
                    motion,
                    decoded.is_guess,
                    before_us,
                    job.bundle,
                    tracks=self._tracks.of(time_us),
                    scene_us=time_us + self._timing.offset_us * format.live,
                    shed_bundles=shed_bundles,
                )
            if not job.is_finished:
                return
            if job.is_shed and not job.done:
                self._shed_us = job.times[-1]
                if (
                    job.bundle
                    and sum(own.size for own in self._shed_bundles) <= MAX_REGION_STREAM_BYTES
                ):
                    self._shed_bundles.append(job.bundle)
            self._count(self._jobs.popleft())
            self._unacknowledged += 1
            wait = ACKNOWLEDGE_WITHIN_S if format.live else 0
            self._acknowledge_at = min(self._acknowledge_at, now + wait)

    def outgoing(self, now: float, *, busy: bool = False) -> bytes | None:
        """The next batch. While steps are running, it waits for them if no deadline presses."""
        urgent = any(job.stream.format.live for job, _ in self._requests)
        if busy and not urgent and now < self._sent_at + _BATCH_WITHIN_S:
            return None
        batch: list[video.DownlinkVideoMessage] = [self._warning] if self._warning else []
        for job, request in self._requests:
            if job.is_waiting:
                batch.append(request)
                self._asked.append((job, now))
        self._requests, self._warning, self._sent_at = [], None, now
        due = (
            now >= self._acknowledge_at
            or self._ending
            or self._unacknowledged >= MAX_GOPS_IN_FLIGHT // 4
        )
        if self._unacknowledged and (batch or due):
            batch.append(video.GopsDone(self._unacknowledged))
            self._unacknowledged, self._acknowledge_at = 0, math.inf
        if len(self._asked) > 4 * MAX_GOPS_IN_FLIGHT:
            raise ProtocolError("the camera does not answer requests")
        return video.write_downlink_batch(batch) if batch else None

    def deadline(self) -> float | None:
        deadlines = (job.deadline for job in self._jobs if job.is_waiting)
        soonest = min([self._acknowledge_at, self._look_again_at, *deadlines])
        return soonest if soonest < math.inf else None

    def flush(self, now: float) -> bool:
        self._abandoned = True
        return bool(self._jobs) and self._jobs[0].stream.format.live and self.work(now)

    def _queue(self, group: video.Gop, now: float) -> None:
        if self._stream is None:
            raise ProtocolError("a group came before any format")
        if len(self._jobs) + self._unacknowledged >= MAX_GOPS_IN_FLIGHT:
            raise ProtocolError(f"more than {MAX_GOPS_IN_FLIGHT} groups are in flight")
        if sum(job.group.size for job in self._jobs) > MAX_WAITING_BYTES:
            raise ProtocolError(f"more than {MAX_WAITING_BYTES >> 20} MiB of groups are in flight")
        format = self._stream.format
        steps = [format.interval_us + lateness for lateness in group.time_offsets_us]
        times = list(accumulate(steps, initial=self._time_us))[1:]
        # The connection's first frame alone may be at time 0.
        forward = min(steps[not self._groups :], default=1) > 0
        if not forward or not 0 <= times[0] <= times[-1] < MAX_TIME_US:
            raise ProtocolError("the frames' times do not move forward")
        self._timing.captured(times[-1], now)
        deadline = now + self._governor.patience(format, self._timing.round_trip)
        self._tracks.add(group.tracks)
        bundle = (
            GopPayload.parse(group.private_regions, times[-1]) if group.private_regions else None
        )
        self._jobs.append(GopJob(self._groups, self._stream, group, times, now, deadline, bundle))
        self._groups, self._time_us = self._groups + 1, times[-1]

    def _next_job(self, now: float) -> GopJob | None:
        open_blocks, coded_blocks, keyless_is_open = 0, 0, False
        for job in self._jobs:
            if job.task is None:
                is_full = open_blocks >= MAX_OPEN_BLOCKS or coded_blocks >= self._options.max_blocks
                # What follows a frame without a key leans on it, and has to wait for it.
                return None if keyless_is_open or is_full else job
            if job.is_waiting and (
                job.answer is not None or now >= job.deadline or self._abandoned
            ):
                return job
            if not job.is_finished or open_blocks:
                open_blocks += job.blocks
            coded_blocks += job.coded_blocks * (not job.is_finished)
            keyless_is_open = job.group.key is None and not job.is_finished
        return None

    def _awaits(self, job: GopJob, now: float) -> bool:
        """Whether a group that could begin should wait for its neighbours' frames. If not, it is
        given those that there are, and as much time as if it had just come.
        """
        format, neighbours = job.stream.format, self._neighbours
        if neighbours is None or not any(job.group.layers):
            return False
        offset_us = self._timing.offset_us * format.live
        wait_s = neighbours.wait_s * (1 if format.live else _UNHURRIED_WAIT)
        may_wait = not self._abandoned and format.profile is not Profile.LOW_DELAY
        if (
            may_wait
            and now < job.arrival + wait_s
            and neighbours.are_awaited(job.times, offset_us, format.live)
        ):
            job.has_waited, self._look_again_at = True, now + _LOOK_EVERY_S
            return True
        waited = min(now - job.arrival, wait_s) * job.has_waited
        job.arrival, job.deadline = job.arrival + waited, job.deadline + waited
        from_us = job.stream.oldest_us(job.times[0])
        job.company = neighbours.during(from_us, job.times[-1], offset_us, format.live)
        return False

    def _fill(
        self, job: GopJob, number: int, header: video.LayerHeader, gaps: Sequence[WzFrame]
    ) -> Requesting[LayerOutcome]:
        format, trip = job.stream.format, self._timing.round_trip
        self._options.check_memory(gaps)
        estimate = LayerEstimate(
            gaps, format.transform, header, self._options.side_information_methods
        )
        effort = self._governor.effort(job, number, estimate.count, trip)
        address = job.number % MAX_GOPS_IN_FLIGHT, number
        beside = job.company.beside(gaps) if job.company and effort.is_at_ease else None
        opinion = InterViewModel(estimate, beside, self.manner) if beside and self.manner else None
        filled = yield from decode_layer(
            estimate, address, effort, self._model, self._calibration, job.tally, opinion
        )
        if opinion and job.company:
            job.tally.joint_frames += len(gaps)
            job.company.opinions.append((opinion.alone_bits, opinion.joint_bits))
        return filled

    def _count(self, job: GopJob) -> None:
        if self._neighbours and job.company and job.company.opinions:
            alone, joint = map(sum, zip(*job.company.opinions, strict=True))
            self._neighbours.record_saving(alone, joint, job.times[-1])
        self._totals.update(
            asdict(job.tally),
            degraded_frames=sum(frame.degraded for frame in job.done.values()),
            shed_frames=len(job.times) - len(job.done),
            key_bits=8 * len(job.group.key or b""),
            mode_bits=8 * (len(job.group.modes) + len(job.group.vectors or job.group.preferences)),
        )
