"""The real encoder and decoder, joined by a simulated link in virtual time.

Computing takes no virtual time, and the only randomness is the link's, so a run is repeatable.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from itertools import chain, repeat
from typing import Any, NamedTuple

from sidelight.coding import Coding
from sidelight.errors import LinkError
from sidelight.keys import Keyring
from sidelight.keys.hierarchy import PrivacyKey
from sidelight.media.frame import Frame
from sidelight.transport.link import SILENCE_S
from sidelight_client.encoder.pipeline import EncodingPipeline
from sidelight_client.encoder.robust.sender import create_sender
from sidelight_client.encoder.tracks import TrackPages
from sidelight_client.privacy.masker import Masker
from sidelight_client.privacy.options import Privacy
from sidelight_server.decoder.interface import VideoDecoder
from sidelight_server.decoder.multiview.reference_views import ReferenceViewBuffer
from sidelight_server.decoder.output import DecodedFrame
from sidelight_server.tools.simulation.datagram_link import (
    DatagramConditions,
    SimulatedDatagramLink,
)
from sidelight_server.tools.simulation.websocket_link import SimulatedWebSocket, TcpConditions

# The sealed layer never leaves the simulation, so its key need be no secret.
SESSION_ID, KEYS = 0, Keyring((PrivacyKey.new_root(b"simulated".ljust(32)),))
_LINGER_S = 3.0  # for the last datagrams of a camera that waits for no answer


class TrafficLog(NamedTuple):
    log: list[tuple[float, int]]  # when each message or datagram was sent, and its bytes

    @property
    def size(self) -> int:
        return sum(size for _, size in self.log)


class Simulation:
    """The decoder must be the one for the coding's profile."""

    def __init__(
        self,
        coding: Coding,
        rate: Fraction,
        decoder: VideoDecoder[Any],
        network: TcpConditions | DatagramConditions,
        live: bool,
        privacy: Privacy | None = None,
        references: Sequence["ReferenceCamera"] = (),
    ) -> None:
        self._references = references
        self.decoder, self.now, self.dropped, self._live = decoder, 0.0, 0, live
        self.link = (
            SimulatedDatagramLink(network)
            if isinstance(network, DatagramConditions)
            else SimulatedWebSocket(network)
        )
        self.down, self.up = map(TrafficLog, self.link.logs)
        while not self.link.is_open:
            self._advance(self.link.deadline(self.now))
        self.start_s = self.now  # when the first frame is captured
        coding = coding.for_path_count(
            network.paths if isinstance(network, DatagramConditions) else 1
        )
        self._pipeline = EncodingPipeline(coding, rate, live, SESSION_ID)
        self.sender = create_sender(coding, live, self.link.camera)
        self._hider = Masker(privacy or Privacy(), KEYS.keys[0].secret)
        self._key = KEYS.for_sealing("simulated")

    def play(
        self, frames: Iterable[Frame], tracks: Iterable[TrackPages] = ()
    ) -> Iterator[DecodedFrame]:
        """Live, frames come at their own times, and are dropped when the camera has no room."""
        sender, start = self.sender, None
        for frame, maps in zip(frames, chain(tracks, repeat(None)), strict=False):
            start = frame.time_us if start is None else start
            if self._live:
                yield from self._run(until=self.start_s + (frame.time_us - start) / 1e6)
                if not sender.has_room:
                    self.dropped += 1
                    continue
            while not sender.has_room:
                yield from self._step()
            for reference in () if self._live else self._references:
                reference.run_past(frame.time_us)
            hidden = self._hider.mask(frame)
            for group in self._pipeline.push(
                hidden, sender.link_state, self._key, frame.time_us / 1e6, maps
            ):
                sender.submit(group)
        for group in self._pipeline.flush(sender.link_state):
            sender.submit(group)
        sender.finish()
        while not sender.done:
            yield from self._step()
        if not sender.link_state.has_feedback:
            yield from self._run(until=self.now + _LINGER_S)
            while self.decoder.flush(self.now):
                yield from self.decoder.frames(self.now)

    def _run(self, until: float) -> Iterator[DecodedFrame]:
        while not self.decoder.has_ended and self._next_event() <= until:
            yield from self._step()
        self.now = max(self.now, until)

    def _next_event(self) -> float:
        while (payload := self.sender.outgoing(self.now)) is not None:
            self.link.send(payload, True, self.now)
        deadline = self.decoder.deadline()
        soonest = min(self.link.deadline(self.now), self.sender.deadline)
        return soonest if deadline is None else min(soonest, deadline)

    def _step(self) -> Iterator[DecodedFrame]:
        if (event := self._next_event()) == math.inf:
            if self.sender.done:
                return
            raise RuntimeError("the camera and the server are each waiting for the other")
        self._advance(event)
        while self.decoder.work(self.now):
            yield from self.decoder.frames(self.now)
        if (batch := self.decoder.outgoing(self.now)) is not None:
            self.link.send(batch, False, self.now)

    def _advance(self, event: float) -> None:
        now = self.now = max(self.now, event)
        for reference in self._references:
            reference.run_until(now)
        for payload, is_up in self.link.arrived(now):
            if is_up:
                self.decoder.receive(payload, now)
            else:
                self.sender.receive(payload)
        if isinstance(self.link, SimulatedDatagramLink) and now > self.link.answered_at + SILENCE_S:
            raise LinkError(f"the link was silent for {SILENCE_S:g} s, and the camera hung up")


class ReferenceCamera:
    """A reference camera, whose frames come out at their own times while another is simulated."""

    def __init__(
        self, simulation: Simulation, frames: Iterable[Frame], tracks: Iterable[TrackPages] = ()
    ) -> None:
        self.sightings, self.simulation = ReferenceViewBuffer(), simulation
        self.sightings.open()
        self._decoded = simulation.play(frames, tracks)
        self._next = next(self._decoded, None)

    def run_until(self, now: float) -> None:
        while self._next and self._next.is_live and self.simulation.now <= now:
            self._step()

    def run_past(self, time_us: int) -> None:
        """For streams that are not live, and so have no pace."""
        while self._next and ((latest := self.sightings.latest_us) is None or latest < time_us):
            self._step()

    def _step(self) -> None:
        assert self._next
        self.sightings.add(self._next)
        if (own := next(self._decoded, None)) is None:
            self.sightings.close()
        self._next = own
