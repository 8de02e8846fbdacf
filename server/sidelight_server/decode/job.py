"""One group on its way through the decoder."""

from dataclasses import dataclass, field

from sidelight.protocol.messages import Group, Request
from sidelight_server.decode.slepian_wolf import Asking, Tally
from sidelight_server.decode.stream import Decoded, Stream


@dataclass(slots=True, eq=False)
class Job:
    number: int
    stream: Stream
    group: Group
    times: list[int]
    arrival: float
    deadline: float
    tally: Tally = field(default_factory=Tally)
    task: Asking[list[Decoded]] | None = None
    answer: bytes | None = None  # to its last request, not yet used
    is_running: bool = False
    time_left: float = 0.0  # when its present step began
    frames: list[Decoded] | None = None

    @property
    def blocks(self) -> int:
        return len(self.times) * self.stream.grid[0] * self.stream.grid[1]

    @property
    def size(self) -> int:
        return len(self.group.key or b"") + len(self.group.modes)

    @property
    def is_waiting(self) -> bool:
        """For an answer from the camera, or for its turn to use one."""
        return self.task is not None and self.frames is None and not self.is_running


@dataclass(slots=True, eq=False)
class Step:
    """A job's work up to its next request. Different jobs' steps may run at the same time."""

    job: Job
    answer: bytes | None
    outcome: Request | list[Decoded] | Exception | None = None

    def run(self) -> None:
        assert self.job.task is not None
        try:
            self.outcome = self.job.task.send(self.answer)
        except StopIteration as finished:
            self.outcome = finished.value
        except Exception as error:  # raised again when the step is handed back
            self.outcome = error
