"""The interface through which the server and the simulator drive a decoder of any profile.

A decoder does no I/O and reads no clock. Its driver passes in the time, and repeats these steps:

1. Give it each message from the camera, with `receive`.
2. Get work with `take_task`, run it on any thread, and hand it back with `finish_task`.
3. Collect `frames`, and send whatever `outgoing` returns to the camera.
4. Sleep until a message arrives, a task ends, or `deadline` passes.

Only `DecoderTask.run` may run on other threads. One thread has to make all other calls.
"""

from collections.abc import Iterator
from typing import Protocol

from sidelight.protocol.fec import FecBlock
from sidelight.protocol.parser import VideoBatch
from sidelight_server.decoder.output import DecodedFrame, DecoderStats

type VideoMessage = VideoBatch | FecBlock

# A decoder ends the connection if more than this much coded video is waiting to be output.
MAX_WAITING_BYTES = 64 << 20


class DecoderTask(Protocol):
    """A unit of decoding work."""

    def run(self) -> None:
        """Do the work, on any thread. Any error is kept, and raised by `finish_task`."""


class VideoDecoder[TaskT: DecoderTask](Protocol):
    """Turns one video stream into frames. After any ProtocolError, the connection has to end."""

    @property
    def is_complete(self) -> bool:
        """Whether the camera has ended its stream, and every frame has been output."""

    @property
    def has_ended(self) -> bool:
        """Whether the stream is complete, and `outgoing` has reported that to the camera."""

    @property
    def stats(self) -> DecoderStats: ...

    @property
    def queueing_s(self) -> float:
        """How long the last message waited on the link, or 0 if the profile cannot measure it."""

    def anchor(self, time_us: int, now: float) -> None:
        """Take the camera's word that its frame times have reached `time_us` by now.

        A stream's first frames may be old, as after a stall, and must not pass for the newest.
        """

    def receive(self, message: VideoMessage, now: float) -> None:
        """Accept a message that arrived at `now`. The heavy work is left to tasks."""

    def take_task(self, now: float) -> TaskT | None:
        """Return the next task that can run, if there is one."""

    def finish_task(self, task: TaskT, now: float) -> None:
        """Take back a task that has run, and raise its error if it had one."""

    def frames(self, now: float) -> Iterator[DecodedFrame]:
        """Yield the frames that are ready, in order. A frame counts as output once it is taken."""

    def outgoing(self, now: float, *, busy: bool = False) -> bytes | None:
        """Return the next payload for the camera.

        `busy` says that tasks are running. The decoder may then wait for them, to send less often.
        """

    def deadline(self) -> float | None:
        """Return the time at which there will be something to do even if nothing arrives."""

    def flush(self, now: float) -> bool:
        """Like `work`, for when the link is gone: live frames are finished with what they have."""

    def work(self, now: float) -> bool:
        """Run one task on this thread. Return False if there was none."""
        task = self.take_task(now)
        if task is None:
            return False
        task.run()
        self.finish_task(task, now)
        return True
