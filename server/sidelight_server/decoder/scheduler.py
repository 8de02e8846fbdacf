"""One group on its way through the decoder."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from sidelight.coding import Profile
from sidelight.privacy.payload import GopPayload
from sidelight.protocol.video import BitsRequest, Gop, StreamFormat
from sidelight.wz.quantiser import CLASSES
from sidelight_server.decoder.gop import GopDecoder, ReconstructedFrame
from sidelight_server.decoder.multiview.reference_views import GopReferenceViews
from sidelight_server.decoder.options import DecoderOptions
from sidelight_server.decoder.slepian_wolf import Requesting, SyndromeCounters
from sidelight_server.decoder.stages import LayerEffort


@dataclass(slots=True, eq=False)
class GopJob:
    number: int
    stream: GopDecoder
    group: Gop
    times: list[int]
    arrival: float
    deadline: float
    bundle: GopPayload | None
    tally: SyndromeCounters = field(default_factory=SyndromeCounters)
    coded_blocks: int = 0  # once it has begun
    task: Requesting[None] | None = None
    answer: bytes | None = None  # to its last request, not yet used
    is_running: bool = False
    time_left: float = 0.0  # when its present step began
    busy_s: float = 0.0  # that its steps have taken
    work: float = 0.0  # of the layers that have begun; see `effort`
    begun_blocks: int = 0
    is_finished: bool = False
    is_shed: bool = False  # it was overdue before it began, and gives its key frame at most
    done: dict[int, ReconstructedFrame] = field(default_factory=dict)  # by number, from 1
    has_waited: bool = False  # for neighbours' frames
    company: GopReferenceViews | None = None
    put_out: int = 0  # the number of the last frame that has left

    @property
    def blocks(self) -> int:
        return len(self.times) * self.stream.grid[0] * self.stream.grid[1]

    @property
    def is_waiting(self) -> bool:
        """For an answer from the camera, or for its turn to use one."""
        return self.task is not None and not self.is_finished and not self.is_running

    def ready(self) -> Iterator[ReconstructedFrame]:
        """The frames that can leave now. The first have waited longest, so they go ahead."""
        while not self.is_running and self.put_out < len(self.times):
            if not (self.is_finished or self.put_out + 1 in self.done):
                return
            self.put_out += 1
            if self.put_out in self.done:
                yield self.done[self.put_out]


@dataclass(slots=True, eq=False)
class GopTask:
    """A job's work up to its next request. Different jobs' steps may run at the same time."""

    job: GopJob
    answer: bytes | None
    began_at: float
    outcome: BitsRequest | Exception | None = None  # None: the job is finished

    def run(self) -> None:
        assert self.job.task is not None
        try:
            self.outcome = self.job.task.send(self.answer)
        except StopIteration:
            self.outcome = None
        except Exception as error:  # raised again when the step is handed back
            self.outcome = error


# MERGED: How long a live group may take, and how much work each of its layers gets.

# A stage costs a round trip or two and their framing. Layers with this many coded blocks pay for
# a second, a third and a fourth.
BLOCKS_FOR_STAGES = (30, 150, 500)
_HASTY_TRIPS, _THRIFTY_TRIPS = 1.2, 3.0  # that a stage takes, with the most haste and with none
_STAGE_BUDGET_S = 0.5  # of round trips, for all the layers of a live group
# Live, few groups are in flight to share a message, so each request pays for its own headers.
_LIVE_COST = 1.5
_LEAST_LIVE_HASTE = 0.5
_LOW_DELAY_HASTE = 1.0
_MOST_PATIENCE_S = 4.0
_STRAINED = 0.6  # the share of their patience that groups take when refinement is dropped

# A layer that misses its deadline has wasted all its bits and CPU, so each gets only as much work
# as there is time for. The unit is one block, decoded whole in one stage. The ratios are measured.
_LAYER_WORK, _SKIPPED_WORK, _GUESSING_WORK, _REFINING_WORK = 150, 0.002, 0.2, 0.3
_BLOCK_WORK = {CLASSES: 1.0, 11: 0.7, 7: 0.5, 4: 0.35, 2: 0.3}  # by how many classes are decoded
_SPENDABLE = 0.6  # of the time that is left: forecasts err, and other groups are waiting
_MOST_WAITING = 0.75  # of it; where round trips take more, less work would not help
_MEMORY = 0.8  # from one group to the next
_GUESS = LayerEffort(0, False, haste=1, is_at_ease=False)
_LEAN = [LayerEffort(1, False, haste=1, is_at_ease=False, classes=own) for own in _BLOCK_WORK]


class ComplexityControl:
    def __init__(self, options: DecoderOptions) -> None:
        self._options = options
        self._strain = self._busy_s = self._work = 0.0

    def patience(self, format: StreamFormat, round_trip: float) -> float:
        """Seconds from a group's arrival to its deadline."""
        if not format.live:
            return float("inf")
        if format.profile is Profile.LOW_DELAY:
            return min(0.2 + 2 * round_trip, _MOST_PATIENCE_S)
        return min(1.0 + 8 * round_trip, _MOST_PATIENCE_S)

    def finished(self, job: GopJob, now: float) -> None:
        share = (now - job.arrival) / (job.deadline - job.arrival)
        self._strain += (min(share, 1) - self._strain) / 4
        if job.work:
            self._busy_s = _MEMORY * self._busy_s + job.busy_s
            self._work = _MEMORY * self._work + job.work + _SKIPPED_WORK * job.blocks

    def effort(self, job: GopJob, number: int, blocks: int, round_trip: float) -> LayerEffort:
        """For the group's layer of this number, which has so many coded blocks. It is booked."""
        is_coded = [layer is not None for layer in job.group.layers]
        efforts = _LEAN
        if job.time_left <= round_trip:
            efforts = [_GUESS]
        elif self._strain <= _STRAINED:
            efforts = [self._wanted(job.stream.format, blocks, sum(is_coded), round_trip), *_LEAN]
        layers_left, blocks_left = sum(is_coded[number:]), job.coded_blocks - job.begun_blocks
        waiting_s = min(_HASTY_TRIPS * round_trip * layers_left, _MOST_WAITING * job.time_left)
        spendable_s = _SPENDABLE * (job.time_left - waiting_s)
        pace = self._busy_s / (self._work + 1)
        for effort in efforts:
            if pace * _work(effort, layers_left, blocks_left) <= spendable_s:
                break
        job.work += _work(effort, 1, blocks)
        job.begun_blocks += blocks
        return effort

    def _wanted(
        self, format: StreamFormat, blocks: int, layers: int, round_trip: float
    ) -> LayerEffort:
        worth = blocks / _LIVE_COST if format.live else blocks
        stages, haste = 1 + sum(worth >= enough for enough in BLOCKS_FOR_STAGES), 0.0
        if format.profile is Profile.LOW_DELAY:
            # Each frame has its own messages, and must be done before the next one comes.
            quick = not format.live or round_trip < 0.15 / format.rate
            stages, haste = 1 + (quick and blocks >= BLOCKS_FOR_STAGES[1]), _LOW_DELAY_HASTE
        elif format.live:
            trips = _STAGE_BUDGET_S / layers / (round_trip + 1e-3)
            stages = max(min(stages, int(trips / _HASTY_TRIPS)), 1)
            spare = (trips / stages - _HASTY_TRIPS) / (_THRIFTY_TRIPS - _HASTY_TRIPS)
            haste = min(max(1 - spare, _LEAST_LIVE_HASTE), 1)
        return LayerEffort(self._options.stages or stages, self._options.refine, haste)


def _work(effort: LayerEffort, layers: int, blocks: int) -> float:
    each = _BLOCK_WORK[effort.classes] if effort.stages else _GUESSING_WORK
    refining = _REFINING_WORK * effort.stages * effort.refine
    return _LAYER_WORK * layers * (1 + refining) + blocks * (each + refining)
