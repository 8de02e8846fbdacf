"""The two ends of a simulation: the real session, encoder and decoders, with no threads or disks.

Both take the time as an argument and exchange payloads, so anything can be put between them.
"""

import math
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

from sidelight.coding import Coding
from sidelight.keys import Keyring
from sidelight.keys.hierarchy import PrivacyKey
from sidelight.media.frame import Frame
from sidelight.protocol.fec import FecBlock
from sidelight.protocol.parser import BacklogEnvelope, VideoBatch, parse_uplink, serialize
from sidelight.protocol.recording import ReferencePayload, SpoolReport, StorageAck, StreamOrigin
from sidelight.transport.datagram.endpoint import DatagramEndpoint
from sidelight_client.encoder.coded_gop import CodedGop
from sidelight_client.encoder.interface import VideoSender
from sidelight_client.encoder.pipeline import EncodingPipeline
from sidelight_client.encoder.profiles import create_sender
from sidelight_client.encoder.tracks import TrackPages
from sidelight_client.privacy.masker import Masker
from sidelight_client.privacy.options import Privacy
from sidelight_client.session import CameraSession, FrameRoute, SessionSettings
from sidelight_client.spool.interface import SpoolSegment
from sidelight_client.spool.segment import SpoolEntry, SpoolSegmentHeader
from sidelight_server.decoder.interface import VideoDecoder
from sidelight_server.decoder.options import DecoderOptions
from sidelight_server.decoder.output import DecodedFrame
from sidelight_server.decoder.profiles import create_decoder

SESSION_ID = 0
# The sealed regions never leave the simulation, so their key need be no secret.
KEYS = Keyring((PrivacyKey.new_root(b"simulated".ljust(32)),))


class MemorySpool:
    """A `SpoolBackend` that has no limit and takes no time, and so loses nothing."""

    damaged_frames = 0
    is_overloaded = False
    needs_new_segment = False

    def __init__(self) -> None:
        self.total_frames = 0  # that it has ever been given for the server
        self._entries: dict[SpoolSegment, list[SpoolEntry]] = {}  # oldest segment first
        self._open_segment: SpoolSegment | None = None

    @property
    def report(self) -> SpoolReport:
        return SpoolReport(
            spool_bytes=sum(segment.size for segment in self._entries),
            spool_frames=sum(segment.frames for segment in self._entries),
        )

    @property
    def is_empty(self) -> bool:
        return not self._entries

    @property
    def oldest_segment(self) -> SpoolSegment | None:
        return next(iter(self._entries), None)

    @property
    def next_segment(self) -> SpoolSegment | None:
        oldest = self.oldest_segment
        return None if oldest is self._open_segment else oldest

    def begin_segment(self, header: SpoolSegmentHeader) -> None:
        # As from a disk, spooled video is sent without deadlines.
        header = replace(header, format=replace(header.format, live=False))
        self._open_segment = SpoolSegment(Path(f"memory/{header.from_us}"), header)
        self._entries[self._open_segment] = []

    def append(self, entry: SpoolEntry) -> None:
        segment = self._open_segment
        assert segment
        gop = replace(entry.gop, format=segment.header.format, fec_payload=None)
        self._entries[segment].append(entry._replace(gop=gop))
        segment.count(entry)
        segment.size += gop.size
        self.total_frames += entry.wanted_frames

    def end_segment(self) -> None:
        self._open_segment = None

    def entries(self, segment: SpoolSegment) -> Iterator[SpoolEntry]:
        return iter(self._entries[segment])

    def read_next[T](self, items: Iterator[T]) -> Future[T | None]:
        return _finished(next(items, None))

    def remove(self, segment: SpoolSegment) -> Future[None]:
        del self._entries[segment]
        return _finished(None)

    def abandon(self, segment: SpoolSegment) -> Future[None]:
        self.damaged_frames += segment.frames - segment.acked_frames
        return self.remove(segment)


def _finished[T](result: T) -> Future[T]:
    future: Future[T] = Future()
    future.set_result(result)
    return future


class SimulatedCamera:
    """Drives a `CameraSession` and an encoder, as `Camera` does.

    A link that keeps up should show what the codec does, and nothing of the spool. So this camera
    may hold any number of bytes for their acks, and until it has first spooled, it leaves out the
    IDR frames that a real camera codes about once a minute to keep its spool segments short.
    """

    def __init__(
        self,
        coding: Coding,
        rate: Fraction,
        *,
        is_live: bool,
        is_one_way: bool = False,
        privacy: Privacy | None = None,
    ) -> None:
        self._coding = coding
        self._is_live = is_live
        self._pipeline = EncodingPipeline(coding, rate, is_live, SESSION_ID)
        self._masker = Masker(privacy or Privacy(), KEYS.keys[0].secret)
        self._key = KEYS.for_sealing("simulated")
        settings = SessionSettings(
            session_id=SESSION_ID,
            is_live=is_live,
            is_one_way=is_one_way,
            has_bitrate=coding.bitrate is not None,
            spools_differently=self._pipeline.encoder.spools_differently,
            max_unacknowledged_bytes=math.inf,
        )
        self.spool = MemorySpool()
        self.session = CameraSession(settings, self.spool, rate, now=0.0)
        self.session.server_accepts_status = True

    def connect(self, now: float, endpoint: DatagramEndpoint | None = None) -> VideoSender:
        """Tell the session that a connection is open, and return that connection's sender."""
        sender = create_sender(self._coding, self._is_live, endpoint)
        self.session.connect(sender, now)
        return sender

    def route(self, frame: Frame, now: float) -> FrameRoute:
        """Prepare for a frame that is captured now. Unless the answer is WAIT, `encode` it next."""
        route = self.session.route_frame(frame.time_us, captured_at=now, now=now)
        if route is FrameRoute.FLUSH:
            self._flush(now)
            self._pipeline.encoder.start_spooling()
            route = self.session.route_frame(
                frame.time_us, captured_at=now, now=now, is_flushed=True
            )
        if route is FrameRoute.RESTART:
            self._pipeline.encoder.restart(self.session.link_state)
        return route

    def encode(self, frame: Frame, now: float, pages: TrackPages | None = None) -> None:
        masked = self._masker.mask(frame)
        wall_s = frame.time_us / 1e6
        link_state = self.session.link_state
        self._submit(self._pipeline.push(masked, link_state, self._key, wall_s, pages), now)

    def end_video(self, now: float) -> None:
        self._flush(now)
        self.session.end_video(now)

    def advance(self, now: float) -> None:
        """Let the session do all that is due."""
        while self.session.deadline() <= now:
            self.session.advance(now, wall_s=now)

    def _flush(self, now: float) -> None:
        self._submit(self._pipeline.flush(self.session.link_state), now)

    def _submit(self, gops: list[CodedGop], now: float) -> None:
        if not gops:
            return
        is_idr_due = self.session.submit(gops, now, wall_s=now)
        if is_idr_due and self.spool.total_frames:
            self._pipeline.encoder.request_idr()


class _BacklogStream(NamedTuple):
    """The spool segment that the simulated server is receiving."""

    serial: int
    from_us: int  # earlier frames are only references
    decoder: VideoDecoder[Any]


class SimulatedServer:
    """The server's end of one connection. It decodes the live substream and the backlog.

    It acknowledges each frame of the backlog as stored as soon as that is decoded. Acks for live
    frames are left to the caller.
    """

    def __init__(self, decoder: VideoDecoder[Any], backlog_options: DecoderOptions) -> None:
        self.decoder = decoder  # of the live substream
        self._backlog_options = backlog_options
        self._backlog: _BacklogStream | None = None
        self._backlog_payloads: deque[bytes] = deque()  # to be sent

    def receive(self, payload: bytes, now: float) -> None:
        """Take a payload from the camera. Its reports and its status are of no use here."""
        match message := parse_uplink(payload):
            case VideoBatch() | FecBlock():
                self.decoder.receive(message, now)
            case BacklogEnvelope():
                self._receive_backlog(message, now)

    def live_frames(self, now: float) -> Iterator[DecodedFrame]:
        """Decode as far as possible, and yield the frames that are ready."""
        while self.decoder.work(now):
            yield from self.decoder.frames(now)

    def backlog_frames(self, now: float) -> Iterator[DecodedFrame]:
        """Do the same for the backlog."""
        if self._backlog is None:
            return
        serial, from_us, decoder = self._backlog
        last_us = None
        while decoder.work(now):
            for decoded in decoder.frames(now):
                last_us = decoded.frame.time_us
                if last_us >= from_us:
                    yield decoded
        if (batch := decoder.outgoing(now)) is not None:
            self._send_on_backlog(serial, batch)
        if last_us is not None:
            self._send_on_backlog(serial, serialize(StorageAck(last_us, is_stored=True)))

    def outgoing_video(self, now: float) -> bytes | None:
        return self.decoder.outgoing(now)

    def outgoing_backlog(self) -> bytes | None:
        return self._backlog_payloads.popleft() if self._backlog_payloads else None

    def deadline(self) -> float:
        """Return the live decoder's deadline. The backlog has none."""
        deadline = self.decoder.deadline()
        return math.inf if deadline is None else deadline

    def _receive_backlog(self, envelope: BacklogEnvelope, now: float) -> None:
        match message := envelope.unwrap():
            case StreamOrigin():
                decoder = create_decoder(message, self._backlog_options)
                self._backlog = _BacklogStream(envelope.serial, message.from_us, decoder)
            case ReferencePayload():
                reply = ReferencePayload(message.until_us)
                self._send_on_backlog(envelope.serial, serialize(reply))
            case VideoBatch() if self._backlog:
                self._backlog.decoder.receive(message, now)

    def _send_on_backlog(self, serial: int, payload: bytes) -> None:
        self._backlog_payloads.append(serialize(BacklogEnvelope(serial, payload)))
