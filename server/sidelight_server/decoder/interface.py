"""What a worker and the simulator need of a decoder, whichever profile it is for."""

from collections.abc import Iterator
from typing import Protocol, TypeVar

from sidelight_server.decoder.output import DecodedFrame, DecoderStats


class DecoderTask(Protocol):
    def run(self) -> None:
        """On any thread. It raises nothing: a fault comes out when the step is handed back."""


S = TypeVar("S", bound=DecoderTask)


class VideoDecoder(Protocol[S]):
    """After a ProtocolError from any method, the connection has to end."""

    @property
    def is_complete(self) -> bool:
        """Whether the camera has ended its stream, and all of it is out."""

    @property
    def has_ended(self) -> bool:
        """Whether the stream is complete, and the camera has been told so."""

    @property
    def stats(self) -> DecoderStats: ...

    @property
    def queueing_s(self) -> float:
        """How long the last batch waited on the link, or 0 if the profile cannot tell."""
        return 0.0

    def receive(self, payload: bytes, now: float) -> None: ...

    def take_task(self, now: float) -> S | None:
        """The next step that can run."""

    def finish_task(self, step: S, now: float) -> None: ...

    def frames(self, now: float) -> Iterator[DecodedFrame]:
        """The frames that are ready, in order. Taking them counts as putting them out."""

    def outgoing(self, now: float, *, busy: bool = False) -> bytes | None:
        """The next batch. While steps are running, it may wait for them."""

    def deadline(self) -> float | None:
        """When there will be something to do even if nothing arrives."""

    def flush(self, now: float) -> bool:
        """Like `work`, once the link is gone: live frames leave with what they have."""

    def work(self, now: float) -> bool:
        """Run one step here and now. False if there is none."""
        if step := self.take_task(now):
            step.run()
            self.finish_task(step, now)
        return step is not None
