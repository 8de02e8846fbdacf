"""Decides which of a stream's GOPs runs next, and how much work each of its layers gets.

Each GOP is a `GopJob`, whose decoding is a coroutine that runs until it needs bits from the camera.
One such run is a `GopTask`. A job goes through these states:

    QUEUED --> [AWAITING_VIEWS] --> RUNNING --> FINISHED
                                     |   ^
                           a request v   | its reply, or the deadline
                                AWAITING_REPLY

`GopScheduler` keeps these rules:

- The oldest job that can run goes first, and jobs start in order.
- A job does not start while the jobs before it take too much memory, or while the one before it
  has no key frame and is unfinished.
- A live job that is still waiting at its deadline is resumed without a reply, and finishes with
  what it has.
- A live job that is overdue before it starts is *shed*: it outputs its key frame and no more.

A layer that misses its deadline has wasted all its bits and CPU. So `ComplexityControl` gives each
layer only as much work as there is time for.
"""

import enum
import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

from sidelight.privacy.payload import GopPayload
from sidelight.protocol.video import BitsRequest, Gop, LayerHeader
from sidelight.wz.bit_planes import CLASSES
from sidelight_server.decoder.gop import GopDecoder, ReconstructedFrame
from sidelight_server.decoder.layer import LayerOutcome, Requesting
from sidelight_server.decoder.side_information.frames import WzFrame
from sidelight_server.decoder.slepian_wolf import LayerEffort, SyndromeCounters

# A job starts only while the jobs in progress hold fewer blocks of pictures than this.
_MAX_PICTURE_BLOCKS = 1 << 20
_POLL_INTERVAL_S = 0.02  # while a job waits for reference views

_MAX_TIME_ALLOWED_S = 4.0  # from a live GOP's arrival to its deadline

# A stage costs a round trip or two, and their framing. Layers with this many coded blocks gain
# enough to pay for a second, a third and a fourth stage.
_BLOCKS_FOR_STAGES = (30, 150, 500)
# A live stream has few GOPs in flight to share a message, so each request pays for its own headers.
_LIVE_STAGE_COST = 1.5
_TRIPS_AT_FULL_MARGIN = 1.2  # round trips that a stage takes with a request margin of 1
_TRIPS_AT_NO_MARGIN = 3.0
_ROUND_TRIP_BUDGET_S = 0.5  # for all the layers of a live GOP
_MIN_LIVE_MARGIN = 0.5
_LOW_DELAY_MARGIN = 1.0
_SHORT_TRIP_FRAMES = 0.15  # In low-delay, a second stage needs a round trip under this.
# Above this load, layers get one stage and no refinement. The load is the share of their allowed
# time that recent GOPs took.
_HIGH_LOAD = 0.6

# The unit of work is one block, decoded completely in one stage. These ratios are measured.
_LAYER_WORK = 150
_SKIPPED_BLOCK_WORK = 0.002
_PREDICTED_BLOCK_WORK = 0.2  # with no stage at all
_REFINEMENT_WORK = 0.3  # for each stage
_BLOCK_WORK = {CLASSES: 1.0, 11: 0.7, 7: 0.5, 4: 0.35, 2: 0.3}  # by the band classes decoded
_HISTORY_DECAY = 0.8  # from one GOP to the next
# Only this share of the remaining time is planned for: forecasts err, and other GOPs are waiting.
_USABLE_TIME_SHARE = 0.6
# At most this share of it is kept for round trips. If they take more, less work would not help.
_MAX_WAITING_SHARE = 0.75

_PREDICTION_ONLY = LayerEffort(stages=0, refine=False, request_margin=1, use_reference_views=False)
_REDUCED_EFFORTS = [
    LayerEffort(
        stages=1, refine=False, request_margin=1, use_reference_views=False, classes=classes
    )
    for classes in _BLOCK_WORK
]


class JobState(enum.Enum):
    """Where a GOP is on its way through the decoder."""

    QUEUED = enum.auto()
    AWAITING_VIEWS = enum.auto()  # It could start, but other cameras' frames are about to come.
    RUNNING = enum.auto()
    AWAITING_REPLY = enum.auto()  # It waits for the camera's reply, or for its turn to use one.
    FINISHED = enum.auto()


@dataclass(frozen=True, slots=True, eq=False)
class ReceivedGop:
    """A GOP as it arrived."""

    number: int  # counted from 0 on each connection
    message: Gop
    times_us: list[int]  # of its frames
    payload: GopPayload | None  # its private regions
    decoder: GopDecoder  # for its format

    @property
    def picture_blocks(self) -> int:
        """The number of blocks in all its frames, coded or not."""
        rows, columns = self.decoder.grid
        return len(self.times_us) * rows * columns


@dataclass(slots=True)
class JobClock:
    """A job's times, in seconds on the driver's clock."""

    arrival: float
    deadline: float  # It is infinite if the stream is not live.
    time_left: float = 0.0  # when its current task began
    busy_s: float = 0.0  # how long its tasks have taken

    def postpone(self, seconds: float) -> None:
        self.arrival += seconds
        self.deadline += seconds


@dataclass(slots=True)
class JobWorkload:
    """How much a job has to decode, and how much of it has been planned."""

    coded_blocks: int = 0  # in all its layers. It is known once the job has started.
    planned_blocks: int = 0  # in the layers that have started
    planned_work: float = 0.0  # for those layers


@dataclass(slots=True, eq=False)
class JobOutput:
    """A job's finished frames, and how many have been taken."""

    frames: dict[int, ReconstructedFrame] = field(default_factory=dict)  # by number, from 1
    last_taken: int = 0
    is_shed: bool = False


@dataclass(slots=True, eq=False)
class GopJob:
    """One GOP on its way through the decoder."""

    gop: ReceivedGop
    clock: JobClock
    state: JobState = JobState.QUEUED
    coroutine: Requesting[None] | None = None  # once it has started
    reply: bytes | None = None  # to its last request, until a task uses it
    workload: JobWorkload = field(default_factory=JobWorkload)
    counters: SyndromeCounters = field(default_factory=SyndromeCounters)
    output: JobOutput = field(default_factory=JobOutput)

    @property
    def has_started(self) -> bool:
        return self.state not in (JobState.QUEUED, JobState.AWAITING_VIEWS)

    def take_frames(self) -> Iterator[ReconstructedFrame]:
        """Yield the frames that can be output now, in order.

        The first frames have waited longest, so they do not wait for the rest of their GOP.
        """
        output = self.output
        while self.state is not JobState.RUNNING and output.last_taken < len(self.gop.times_us):
            frame = output.frames.get(output.last_taken + 1)
            if frame is None and self.state is not JobState.FINISHED:
                return
            output.last_taken += 1
            if frame is not None:  # Otherwise it was shed.
                yield frame


@dataclass(slots=True, eq=False)
class GopTask:
    """A job's work up to its next request. Tasks of different jobs may run at the same time."""

    job: GopJob
    reply: bytes | None  # It is None at the start, and when there is no time to wait for one.
    started_at: float
    request: BitsRequest | None = None  # It stays None if the job finishes.
    error: Exception | None = None

    def run(self) -> None:
        assert self.job.coroutine is not None
        try:
            self.request = self.job.coroutine.send(self.reply)
        except StopIteration:
            pass
        except Exception as error:  # `finish_task` raises it again.
            self.error = error


# Like `gop.LayerDecoder`, but it is also given the job that the layer belongs to.
type JobLayerDecoder = Callable[
    [GopJob, int, LayerHeader, Sequence[WzFrame]], Requesting[LayerOutcome]
]
# Given a job that could start, the time, and whether waiting is allowed, it says whether to wait.
type ViewWaiter = Callable[[GopJob, float, bool], bool]


class GopScheduler:
    """Holds a stream's jobs, oldest first, and hands out their tasks."""

    def __init__(
        self,
        layer_decoder: JobLayerDecoder,
        max_coded_blocks: int,
        must_wait_for_views: ViewWaiter | None = None,
    ) -> None:
        self.jobs: deque[GopJob] = deque()  # A job stays here until its frames have been output.
        self._layer_decoder = layer_decoder
        self._max_coded_blocks = max_coded_blocks
        self._must_wait_for_views = must_wait_for_views
        self._poll_at = math.inf
        self._is_flushing = False

    def deadline(self) -> float:
        """Return the time at which a job can run even if nothing arrives. It may be infinite."""
        waiting = (job for job in self.jobs if job.state is JobState.AWAITING_REPLY)
        return min([self._poll_at, *(job.clock.deadline for job in waiting)])

    def stop_waiting(self) -> None:
        """From now on, let every job finish with what it has. No more replies will come."""
        self._is_flushing = True

    def take_task(self, now: float) -> GopTask | None:
        """Return the next task of the oldest job that can run, if any can."""
        self._poll_at = math.inf
        job = self._next_job(now)
        if job is None:
            return None
        if not job.has_started:
            may_wait = not self._is_flushing
            if self._must_wait_for_views and self._must_wait_for_views(job, now, may_wait):
                job.state = JobState.AWAITING_VIEWS
                self._poll_at = now + _POLL_INTERVAL_S
                return None
            self._start(job, now)
        task = GopTask(job, job.reply, started_at=now)
        job.state = JobState.RUNNING
        job.reply = None
        job.clock.time_left = 0 if self._is_flushing else job.clock.deadline - now
        return task

    def finish_task(self, task: GopTask, now: float) -> None:
        """Move the task's job to its next state, and raise the task's error if it had one."""
        job = task.job
        job.state = JobState.AWAITING_REPLY
        job.clock.busy_s += now - task.started_at
        if task.error is not None:
            raise task.error
        if task.request is None:
            job.state = JobState.FINISHED

    def _next_job(self, now: float) -> GopJob | None:
        picture_blocks = 0  # of the first unfinished job and all after it
        coded_blocks = 0  # of the unfinished jobs
        needs_previous_job = False
        for job in self.jobs:
            if not job.has_started:
                is_memory_full = (
                    picture_blocks >= _MAX_PICTURE_BLOCKS or coded_blocks >= self._max_coded_blocks
                )
                return None if needs_previous_job or is_memory_full else job
            if job.state is JobState.AWAITING_REPLY and self._can_resume(job, now):
                return job
            is_unfinished = job.state is not JobState.FINISHED
            if is_unfinished or picture_blocks:
                picture_blocks += job.gop.picture_blocks
            if is_unfinished:
                coded_blocks += job.workload.coded_blocks
            # Without a key frame, the next GOP's reference exists only once this one is finished.
            needs_previous_job = is_unfinished and job.gop.message.key is None
        return None

    def _can_resume(self, job: GopJob, now: float) -> bool:
        return job.reply is not None or now >= job.clock.deadline or self._is_flushing

    def _start(self, job: GopJob, now: float) -> None:
        gop = job.gop
        is_overdue = now >= job.clock.deadline
        job.output.is_shed = is_overdue and bool(gop.message.layers)
        layer_decoder = None if is_overdue else partial(self._layer_decoder, job)
        started = gop.decoder.start(gop.message, gop.times_us, job.output.frames, layer_decoder)
        job.coroutine = started.coroutine
        job.workload.coded_blocks = started.coded_blocks


class ComplexityControl:
    """Sets each GOP's deadline and each layer's effort, and learns how long work takes.

    When time is short, a layer first drops to one stage without refinement. Then it leaves out more
    and more of the fine bands. If even one round trip would be too long, it is only predicted.
    """

    def __init__(self, *, fixed_stages: int | None, refine: bool) -> None:
        self._fixed_stages = fixed_stages
        self._refine = refine
        self._load = 0.0
        # Decaying sums over recent GOPs. Their ratio is the time that a unit of work takes.
        self._recent_busy_s = 0.0
        self._recent_work = 0.0

    def time_allowed(self, decoder: GopDecoder, round_trip_s: float) -> float:
        """Return the seconds from the arrival of one of this decoder's GOPs to its deadline."""
        if not decoder.format.live:
            return math.inf
        if decoder.traits.is_low_delay:
            return min(0.2 + 2 * round_trip_s, _MAX_TIME_ALLOWED_S)
        return min(1.0 + 8 * round_trip_s, _MAX_TIME_ALLOWED_S)

    def record_finished(self, job: GopJob, now: float) -> None:
        clock = job.clock
        share_used = (now - clock.arrival) / (clock.deadline - clock.arrival)
        self._load += (min(share_used, 1) - self._load) / 4
        if job.workload.planned_work:
            self._recent_busy_s = _HISTORY_DECAY * self._recent_busy_s + clock.busy_s
            self._recent_work = (
                _HISTORY_DECAY * self._recent_work
                + job.workload.planned_work
                + _SKIPPED_BLOCK_WORK * job.gop.picture_blocks
            )

    def plan_layer(
        self, job: GopJob, layer_number: int, coded_blocks: int, round_trip_s: float
    ) -> LayerEffort:
        """Choose the highest effort at which the rest of the GOP would end in time.

        The layer's work is added to the job's workload.
        """
        time_left = job.clock.time_left
        workload = job.workload
        layers_left = _count_coded(job.gop.message.layers[layer_number:])
        blocks_left = workload.coded_blocks - workload.planned_blocks
        waiting_s = min(
            _TRIPS_AT_FULL_MARGIN * round_trip_s * layers_left, _MAX_WAITING_SHARE * time_left
        )
        usable_s = _USABLE_TIME_SHARE * (time_left - waiting_s)
        seconds_per_work = self._recent_busy_s / (self._recent_work + 1)

        if time_left <= round_trip_s:
            candidates = [_PREDICTION_ONLY]
        elif self._load <= _HIGH_LOAD:
            candidates = [self._full_effort(job.gop, coded_blocks, round_trip_s), *_REDUCED_EFFORTS]
        else:
            candidates = _REDUCED_EFFORTS
        for effort in candidates:  # If none fits, the last and lightest is taken.
            if seconds_per_work * _work_of(effort, layers_left, blocks_left) <= usable_s:
                break
        workload.planned_work += _work_of(effort, 1, coded_blocks)
        workload.planned_blocks += coded_blocks
        return effort

    def _full_effort(self, gop: ReceivedGop, coded_blocks: int, round_trip_s: float) -> LayerEffort:
        """Return the effort that suits a layer's size and the round trip, if CPU is no limit."""
        stream_format = gop.decoder.format
        if gop.decoder.traits.is_low_delay:
            # Each frame has its own messages, and must be done before the next one comes.
            is_trip_short = round_trip_s < _SHORT_TRIP_FRAMES / stream_format.rate
            has_time = is_trip_short or not stream_format.live
            stages = 2 if has_time and coded_blocks >= _BLOCKS_FOR_STAGES[1] else 1
            margin = _LOW_DELAY_MARGIN
        elif stream_format.live:
            trips = _ROUND_TRIP_BUDGET_S / _count_coded(gop.message.layers) / (round_trip_s + 1e-3)
            worthwhile = _worthwhile_stages(coded_blocks / _LIVE_STAGE_COST)
            stages = max(min(worthwhile, int(trips / _TRIPS_AT_FULL_MARGIN)), 1)
            spare_trips = trips / stages - _TRIPS_AT_FULL_MARGIN
            spare_share = spare_trips / (_TRIPS_AT_NO_MARGIN - _TRIPS_AT_FULL_MARGIN)
            margin = min(max(1 - spare_share, _MIN_LIVE_MARGIN), 1)
        else:
            stages = _worthwhile_stages(coded_blocks)
            margin = 0.0
        return LayerEffort(
            stages=self._fixed_stages or stages, refine=self._refine, request_margin=margin
        )


def _worthwhile_stages(coded_blocks: float) -> int:
    return 1 + sum(1 for enough in _BLOCKS_FOR_STAGES if coded_blocks >= enough)


def _count_coded(layers: Sequence[LayerHeader | None]) -> int:
    return sum(1 for header in layers if header is not None)


def _work_of(effort: LayerEffort, layers: int, coded_blocks: int) -> float:
    block_work = _BLOCK_WORK[effort.classes] if effort.stages else _PREDICTED_BLOCK_WORK
    refinement_work = _REFINEMENT_WORK * effort.stages if effort.refine else 0.0
    for_layers = _LAYER_WORK * layers * (1 + refinement_work)
    return for_layers + coded_blocks * (block_work + refinement_work)
