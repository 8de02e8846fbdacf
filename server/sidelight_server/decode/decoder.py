"""The server's side of the protocol. It does no I/O and reads no clock.

Each group is a coroutine that runs until it needs bits from the camera. `work` advances one of
them; once none can go on, `outgoing` gathers all their requests into one batch. A live group
that is still waiting at its deadline is told so, and finishes with what it has.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from itertools import accumulate

from sidelight.errors import ProtocolError
from sidelight.protocol import wire
from sidelight.protocol.messages import (
    WINDOW,
    Clock,
    Congestion,
    Done,
    Down,
    End,
    Format,
    Group,
    Layer,
    Request,
    Syndrome,
)
from sidelight_server.decode.effort import Governor
from sidelight_server.decode.estimate import Estimate
from sidelight_server.decode.layer import decode_layer
from sidelight_server.decode.noise.model import NoiseModel
from sidelight_server.decode.options import DecoderOptions
from sidelight_server.decode.output import DecodedFrame, DecoderStats
from sidelight_server.decode.rationing import Calibration
from sidelight_server.decode.side.gap import Gap
from sidelight_server.decode.slepian_wolf import Asking, Tally
from sidelight_server.decode.stream import Decoded, Stream
from sidelight_server.decode.timing import Timing

MAX_WAITING_BYTES = 64 << 20  # of groups that have come and are not yet put out
MAX_OPEN_BLOCKS = 1 << 20  # groups begin only while those begun have fewer than this
MAX_TIME_US = 1 << 62
# A live camera hears that groups are done with the next request, or after this long.
ACKNOWLEDGE_WITHIN_S = 1.0
_BATCH_WITHIN_S = 2.0  # however busy the decoder is


@dataclass(slots=True, eq=False)
class _Job:
    number: int
    stream: Stream
    group: Group
    times: list[int]
    arrival: float
    deadline: float
    task: Asking[list[Decoded]] | None = None
    answer: bytes | None = None
    frames: list[Decoded] | None = None

    @property
    def blocks(self) -> int:
        return len(self.times) * self.stream.grid[0] * self.stream.grid[1]

    @property
    def size(self) -> int:
        return len(self.group.key or b"") + len(self.group.modes)


class Decoder:
    """Turns one camera's batches into frames, asking for more bits where it must.

    `receive` and `work` raise ProtocolError, after which the connection has to end.
    """

    def __init__(self, options: DecoderOptions, model: NoiseModel | None = None) -> None:
        self._methods, self._model = options.methods, model or options.load_model()
        self._governor, self._timing = Governor(options), Timing()
        self._calibration, self._tally = Calibration(), Tally()
        self._stream: Stream | None = None
        self._jobs: deque[_Job] = deque()
        self._requests: list[tuple[_Job, Request]] = []
        self._asked: deque[tuple[_Job, float]] = deque()
        self._warning: Congestion | None = None
        self._stats = DecoderStats()
        self._groups = self._time_us = self._unacknowledged = 0
        self._now = self._sent_at = 0.0
        self._acknowledge_at = float("inf")
        self._ending = self._abandoned = False

    @property
    def ended(self) -> bool:
        """Whether the stream is complete, and the camera has been told so."""
        return self.is_complete and not self._unacknowledged

    @property
    def is_complete(self) -> bool:
        """Whether the camera has ended its stream, and all of it is out."""
        return self._ending and not self._jobs

    @property
    def stats(self) -> DecoderStats:
        tally = asdict(self._tally)
        return replace(self._stats, round_trip_s=self._timing.round_trip, **tally)

    def receive(self, payload: bytes, now: float) -> None:
        self._timing.arrived(len(payload), now)
        for message in wire.read_up(payload):
            if self._ending and isinstance(message, Format | Group):
                raise ProtocolError("the stream goes on after its end")
            match message:
                case Format():
                    self._stream = Stream(message)
                case Group():
                    self._queue(message, now)
                case Syndrome(data):
                    if not self._asked:
                        raise ProtocolError("a syndrome came that was not asked for")
                    job, asked_at = self._asked.popleft()
                    job.answer = data
                    self._timing.answered(max(now - asked_at, 0))
                case Clock(ticks):
                    if (capacity := self._timing.capacity_if_congested(ticks, now)) is not None:
                        self._warning = Congestion(capacity)
                case End():
                    self._ending = True

    def work(self, now: float) -> bool:
        """Take the oldest group that can go on up to its next request. False if none can."""
        self._now = now
        if (job := self._next_job(now)) is None:
            return False
        if job.task is None:
            # A group that is overdue before it begins sheds all but its key frame.
            fill = partial(self._fill, job) if now < job.deadline else None
            job.task = job.stream.decode(job.group, job.times, fill)
        answer, job.answer = job.answer, None
        try:
            self._requests.append((job, job.task.send(answer)))
        except StopIteration as finished:
            job.frames = finished.value
            self._governor.finished((now - job.arrival) / (job.deadline - job.arrival or 1))
        return True

    def frames(self, now: float) -> Iterator[DecodedFrame]:
        """The frames that are ready, in order. Taking them counts as putting them out."""
        while self._jobs and (frames := self._jobs[0].frames) is not None:
            job = self._jobs.popleft()
            format = job.stream.format
            self._count(job, frames)
            self._unacknowledged += 1
            wait = ACKNOWLEDGE_WITHIN_S if format.live else 0
            self._acknowledge_at = min(self._acknowledge_at, now + wait)
            for decoded in frames:
                picture, time_us = decoded.reference.picture, decoded.reference.time_us
                delay = self._timing.delay(time_us, now) if format.live else 0.0
                frame = picture.cropped(format.width, format.height, time_us)
                yield DecodedFrame(frame, format.rate, decoded.sent, delay)

    def outgoing(self, now: float, *, busy: bool = False) -> bytes | None:
        """The next batch. While there is more to `work` on, it waits if no deadline presses."""
        urgent = any(job.stream.format.live for job, _ in self._requests)
        if busy and not urgent and now < self._sent_at + _BATCH_WITHIN_S:
            return None
        self._sent_at = now
        batch: list[Down] = [self._warning] if self._warning else []
        for job, request in self._requests:
            if job.frames is None:
                batch.append(request)
                self._asked.append((job, now))
        self._requests, self._warning = [], None
        due = now >= self._acknowledge_at or self._ending or self._unacknowledged >= WINDOW // 4
        if self._unacknowledged and (batch or due):
            batch.append(Done(self._unacknowledged))
            self._unacknowledged, self._acknowledge_at = 0, float("inf")
        if len(self._asked) > 4 * WINDOW:
            raise ProtocolError("the camera does not answer requests")
        return wire.write_down(batch) if batch else None

    def deadline(self) -> float | None:
        """When to call `work` and `outgoing` again if nothing arrives."""
        waiting = (job.deadline for job in self._jobs if job.task and job.frames is None)
        soonest = min([self._acknowledge_at, *waiting])
        return soonest if soonest < float("inf") else None

    def salvage(self, now: float) -> bool:
        """Like `work`, once the link is gone: live groups finish with what they have."""
        self._abandoned = True
        for job in self._jobs:
            if job.task:
                job.deadline = min(job.deadline, now)
        return bool(self._jobs) and self._jobs[0].stream.format.live and self.work(now)

    def _queue(self, group: Group, now: float) -> None:
        if self._stream is None:
            raise ProtocolError("a group came before any format")
        if len(self._jobs) + self._unacknowledged >= WINDOW:
            raise ProtocolError(f"more than {WINDOW} groups are in flight")
        if sum(job.size for job in self._jobs) > MAX_WAITING_BYTES:
            raise ProtocolError(f"more than {MAX_WAITING_BYTES >> 20} MiB of groups are in flight")
        format = self._stream.format
        steps = [format.interval_us + lateness for lateness in group.lateness_us]
        times = list(accumulate(steps, initial=self._time_us))[1:]
        if (
            min(steps[not self._groups :], default=1) <= 0
            or not 0 <= times[0] <= times[-1] < MAX_TIME_US
        ):
            raise ProtocolError("the frames' times do not move forward")
        self._timing.captured(times[-1], now)
        deadline = now + self._governor.patience(format, self._timing.round_trip)
        self._jobs.append(_Job(self._groups, self._stream, group, times, now, deadline))
        self._groups, self._time_us = self._groups + 1, times[-1]

    def _next_job(self, now: float) -> _Job | None:
        open_blocks, last_is_open = 0, False
        for job in self._jobs:
            if job.task is None:
                # A frame without a key leans on the one before, which leaves the same way.
                blocked = last_is_open or (job.group.key is None and open_blocks > 0)
                return None if blocked or open_blocks >= MAX_OPEN_BLOCKS else job
            if job.frames is None:
                if job.answer is not None or now >= job.deadline:
                    return job
                last_is_open = job.group.key is None
            open_blocks += job.blocks if job.frames is None or open_blocks else 0
        return None

    def _fill(self, job: _Job, number: int, header: Layer, gaps: Sequence[Gap]) -> Asking[bool]:
        format = job.stream.format
        estimate = Estimate(gaps, format.transform, header, self._methods)
        layers = sum(layer is not None for layer in job.group.layers)
        time_left = 0 if self._abandoned else job.deadline - self._now
        effort = self._governor.effort(
            format, estimate.count, layers, self._timing.round_trip, time_left
        )
        address = job.number % WINDOW, number
        return decode_layer(estimate, address, effort, self._model, self._calibration, self._tally)

    def _count(self, job: _Job, frames: list[Decoded]) -> None:
        old, keys = self._stats, job.group.key is not None
        self._stats = replace(
            old,
            key_frames=old.key_frames + keys,
            wz_frames=old.wz_frames + len(frames) - keys,
            degraded_frames=old.degraded_frames + sum(frame.degraded for frame in frames),
            shed_frames=old.shed_frames + len(job.times) - len(frames),
            key_bits=old.key_bits + 8 * len(job.group.key or b""),
            mode_bits=old.mode_bits + 8 * len(job.group.modes),
        )
