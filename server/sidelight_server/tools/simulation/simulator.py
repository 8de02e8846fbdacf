"""Runs a camera and a server against each other, over a simulated link in virtual time.

Time jumps from one event to the next: a frame is captured, something arrives, or a deadline passes.
Computing takes no virtual time, and the only randomness is the link's, so a run is repeatable.

The camera's session is the real one. So what the link cannot take goes to a spool, here in memory,
and is sent as backlog when there is room. Three things are simpler than in a real system:

- Video and backlog cross the link. The camera's control messages and the acks for live frames
  bypass it, so the traffic that is counted is that of the video alone.
- The server acknowledges each live frame as soon as it is output, whatever its quality, as a server
  does that records nothing. So no frame is sent again because it was degraded.
- The camera does not reconnect. A link that stays silent ends the run.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from itertools import chain, repeat
from typing import Any, NamedTuple

from sidelight.coding import Coding
from sidelight.errors import LinkError
from sidelight.media.frame import Frame
from sidelight.protocol.parser import serialize
from sidelight.protocol.recording import NEVER_US, StorageAck
from sidelight.transport.link import SILENCE_S
from sidelight_client.encoder.tracks import TrackPages
from sidelight_client.privacy.options import Privacy
from sidelight_client.session import FrameRoute
from sidelight_server.decoder.interface import VideoDecoder
from sidelight_server.decoder.multiview.reference_views import ReferenceViewBuffer
from sidelight_server.decoder.options import DecoderOptions
from sidelight_server.decoder.output import DecodedFrame
from sidelight_server.tools.simulation.datagram_link import (
    DatagramConditions,
    SimulatedDatagramLink,
)
from sidelight_server.tools.simulation.ends import SimulatedCamera, SimulatedServer
from sidelight_server.tools.simulation.link import SimulatedLink
from sidelight_server.tools.simulation.spill_queue import SpillQueue
from sidelight_server.tools.simulation.websocket_link import SimulatedWebSocket, TcpConditions

_LINGER_S = 3.0  # for the last datagrams of a one-way camera


class DeliveredFrame(NamedTuple):
    """A frame as the simulated server has output it."""

    decoded: DecodedFrame
    output_at: float  # in virtual time
    is_from_backlog: bool = False

    @property
    def time_us(self) -> int:
        return self.decoded.frame.time_us


class Simulation:
    """One camera's run. Call either `play` or `record`, once.

    `decoder` is for the live substream, and must be the one for the coding's profile.
    """

    def __init__(
        self,
        coding: Coding,
        rate: Fraction,
        decoder: VideoDecoder[Any],
        network: TcpConditions | DatagramConditions,
        live: bool,
        privacy: Privacy | None = None,
        references: Sequence[ReferenceCamera] = (),
        backlog_options: DecoderOptions | None = None,
    ) -> None:
        self.now = 0.0
        self.decoder = decoder
        self.control_bytes_up = 0  # of payloads that bypass the link
        self.backlog_bytes = 0  # of payloads, in both directions. `up` and `down` include them
        self._is_live = live
        self._references = references

        self.link: SimulatedLink
        if isinstance(network, DatagramConditions):
            self.link = SimulatedDatagramLink(network)
            self._is_one_way = not network.has_return
            coding = coding.for_path_count(network.paths)
        else:
            self.link = SimulatedWebSocket(network)
            self._is_one_way = False
            coding = coding.for_path_count(1)
        self.up = self.link.up
        self.down = self.link.down

        self.camera = SimulatedCamera(
            coding, rate, is_live=live, is_one_way=self._is_one_way, privacy=privacy
        )
        self._session = self.camera.session
        self._server = SimulatedServer(decoder, backlog_options or DecoderOptions())
        while not self.link.is_open:
            self._advance_link(self.link.deadline(self.now))
        self.start_s = self.now  # when the first frame is captured
        self._sender = self.camera.connect(self.now, self.link.camera)

    def play(
        self, frames: Iterable[Frame], tracks: Iterable[TrackPages] = ()
    ) -> Iterator[DecodedFrame]:
        """Yield what a viewer would see: the live substream, each frame as `now` reaches it."""
        for delivered in self._run(frames, tracks):
            if not delivered.is_from_backlog:
                yield delivered.decoded

    def record(self, frames: Iterable[Frame]) -> Iterator[DeliveredFrame]:
        """Yield what a recording would hold: the frames of both substreams, once and in order.

        A live frame is held back for as long as an earlier one is in the spool.
        """
        last_us = -1
        last_backlog_us = -1
        with SpillQueue[DeliveredFrame]() as held:
            for delivered in self._run(frames, tracks=()):
                if delivered.is_from_backlog:
                    release_until_us = delivered.time_us
                else:
                    # A frame whose ack was very late comes on both substreams.
                    if delivered.time_us > last_backlog_us:
                        held.append(delivered)
                    oldest = self.camera.spool.oldest_segment
                    release_until_us = oldest.header.from_us - 1 if oldest else NEVER_US
                while held and held[0].time_us <= release_until_us:
                    last_us = held[0].time_us
                    yield held.popleft()
                # The backlog also repeats key frames that came live.
                if delivered.is_from_backlog and delivered.time_us > last_us:
                    last_us = delivered.time_us
                    last_backlog_us = delivered.time_us
                    yield delivered
            while held:
                yield held.popleft()

    def _run(
        self, frames: Iterable[Frame], tracks: Iterable[TrackPages]
    ) -> Iterator[DeliveredFrame]:
        """Capture the frames, live at their own times or else as fast as the link takes them."""
        first_us = None
        for frame, pages in zip(frames, chain(tracks, repeat(None)), strict=False):
            if first_us is None:
                first_us = frame.time_us
            if self._is_live:
                yield from self._run_until(self.start_s + (frame.time_us - first_us) / 1e6)
            while self.camera.route(frame, self.now) is FrameRoute.WAIT:
                yield from self._step()
            if not self._is_live:
                for reference in self._references:
                    reference.run_past(frame.time_us)
            self.camera.encode(frame, self.now, pages)
        self.camera.end_video(self.now)
        # The session does not end a live stream that it has diverted. But that stream may still be
        # waiting for reports on blocks that were lost, and would hold up the backlog for ever.
        self._sender.finish()
        while not self._is_finished():
            yield from self._step()
        if self._is_one_way:
            yield from self._run_until(self.now + _LINGER_S)
            while self.decoder.flush(self.now):
                for decoded in self.decoder.frames(self.now):
                    yield DeliveredFrame(decoded, self.now)

    def _is_finished(self) -> bool:
        """Say whether the camera has ended its video, and has nothing left to deliver."""
        return self._session.try_drain() and self._sender.done

    def _run_until(self, end: float) -> Iterator[DeliveredFrame]:
        while not self.decoder.has_ended and self._send_and_find_next_event() <= end:
            yield from self._step()
        self.now = max(self.now, end)

    def _step(self) -> Iterator[DeliveredFrame]:
        """Go to the next event, and let the server respond to it."""
        next_event = self._send_and_find_next_event()
        if next_event == math.inf:
            if self._is_finished():
                return
            raise RuntimeError("the camera and the server are each waiting for the other")
        self._advance_link(next_event)

        for decoded in self._server.live_frames(self.now):
            self._acknowledge(until_us=decoded.frame.time_us)
            yield DeliveredFrame(decoded, self.now)
        if self.decoder.is_complete:  # the last frames may have been shed, or lost
            self._acknowledge(until_us=NEVER_US)
        if (payload := self._server.outgoing_video(self.now)) is not None:
            self.link.send(payload, is_up=False, now=self.now)

        for decoded in self._server.backlog_frames(self.now):
            yield DeliveredFrame(decoded, self.now, is_from_backlog=True)
        while (payload := self._server.outgoing_backlog()) is not None:
            self.backlog_bytes += len(payload)
            self.link.send(payload, is_up=False, now=self.now)

    def _send_and_find_next_event(self) -> float:
        """Send all that the camera has to send now, and return the time of the next event."""
        session = self._session
        self.camera.advance(self.now)
        while (payload := session.outgoing_control()) is not None:
            self.control_bytes_up += len(payload)
        while (payload := session.outgoing_video(self.now)) is not None:
            self.link.send(payload, is_up=True, now=self.now)
        while (payload := session.outgoing_backlog(self.now)) is not None:
            self.backlog_bytes += len(payload)
            self.link.send(payload, is_up=True, now=self.now)

        deadlines = [self.link.deadline(self.now), self._sender.deadline, self._server.deadline()]
        # While all goes live, the session's timer has nothing to do that cannot wait for an event.
        if not self.camera.spool.is_empty:
            deadlines.append(session.deadline())
        return min(deadlines)

    def _advance_link(self, until: float) -> None:
        """Move the clock on, and deliver what has arrived at either end."""
        self.now = max(self.now, until)
        for reference in self._references:
            reference.run_until(self.now)
        for payload, is_up in self.link.arrived(self.now):
            if is_up:
                self._server.receive(payload, self.now)
            else:
                self._session.receive(payload, self.now)
        if self.link.silent_s(self.now) > SILENCE_S:
            raise LinkError(f"the link was silent for {SILENCE_S:g} s, and the camera hung up")

    def _acknowledge(self, until_us: int) -> None:
        self._session.receive(serialize(StorageAck(until_us, is_stored=True)), self.now)


class ReferenceCamera:
    """Another camera on the scene. Its simulation keeps in step with the one that refers to it."""

    def __init__(
        self, simulation: Simulation, frames: Iterable[Frame], tracks: Iterable[TrackPages] = ()
    ) -> None:
        self.view_buffer = ReferenceViewBuffer()
        self.view_buffer.open()
        self._simulation = simulation
        self._frames = simulation.play(frames, tracks)
        self._next = next(self._frames, None)  # decoded, but not yet in the buffer

    def run_until(self, now: float) -> None:
        """Publish the live frames that have been decoded by this virtual time."""
        while self._next and self._next.timing.is_live and self._simulation.now <= now:
            self._publish(self._next)

    def run_past(self, time_us: int) -> None:
        """Publish frames up to this frame time. This is for streams that are not live."""
        while self._next:
            latest_us = self.view_buffer.latest_us
            if latest_us is not None and latest_us >= time_us:
                return
            self._publish(self._next)

    def _publish(self, decoded: DecodedFrame) -> None:
        self.view_buffer.add(decoded)
        self._next = next(self._frames, None)
        if self._next is None:
            self.view_buffer.close()
