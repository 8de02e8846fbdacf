"""The server's side of one authenticated camera's connection.

Each payload from the camera is parsed once, and `IngestSession._handle` passes the message on: to
the live stream, the backlog, the still fetcher or the camera's feed. Whatever those send back goes
through one queue. The session runs on the event loop, and only moves bytes.

A session is a handful of tasks, and it ends as soon as any of them fails. It then waits until all
that has arrived is recorded, and sends the camera the last storage acks and the reason for closing.
"""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from sidelight.errors import LinkError, ProtocolError, SidelightError
from sidelight.keys.sealing import TAG_BYTES
from sidelight.protocol import fec, video
from sidelight.protocol.fec import FecBlock
from sidelight.protocol.parser import (
    BacklogEnvelope,
    Heartbeat,
    UplinkMessage,
    VideoBatch,
    parse_uplink,
    serialize,
)
from sidelight.protocol.recording import CameraStatus, SpoolReport, StreamOrigin
from sidelight.protocol.stills import StillMessage
from sidelight.protocol.video import ConnectionClose
from sidelight.transport.link import Channel
from sidelight.transport.waiting import first_of
from sidelight_server.auth.tokens import TokenRecord
from sidelight_server.decoder.interface import VideoMessage
from sidelight_server.decoder.profiles import origin_of
from sidelight_server.ingest.backlog import BacklogReceiver
from sidelight_server.ingest.stills import StillFetcher
from sidelight_server.ingest.stream import IngestServices, IngestStream, open_stream
from sidelight_server.live.feed import InboundPaths
from sidelight_server.live.statistics import TrafficKind

log = logging.getLogger(__name__)

SERVER_STOPPING = "the server is stopping"
_STREAM_ENDED = "the stream has ended"
_REVIEW_INTERVAL_S = 1.0  # between checks of the token, the privacy policy and the camera's health
_MAX_UNSENT_PAYLOADS = 1024
_CLOSE_TIMEOUT_S = 1.0  # for sending a camera its last messages


@dataclass(frozen=True, slots=True)
class CameraRoute:
    """How a camera reaches the server."""

    kind: str  # "websocket", "mqtt" or "udp"
    peer: str  # where it comes from, for the log
    # Takes a message's size and whether it is on the uplink. Returns the bytes that the link adds.
    framing_bytes: Callable[[int, bool], int]
    paths: InboundPaths | None = None  # set if the connection is made of datagrams

    @property
    def is_one_way(self) -> bool:
        return self.paths is not None and self.paths.endpoint.is_one_way

    def link_bytes(self, payload_size: int, is_uplink: bool) -> int:
        """Return what a payload costs on the link, once it is sealed and framed."""
        sealed_size = payload_size + TAG_BYTES
        return sealed_size + self.framing_bytes(sealed_size, is_uplink)


class _UnsentPayload(NamedTuple):
    """A payload in the send queue, and what it will be counted as."""

    data: bytes
    kind: TrafficKind


class IngestSession:
    """Carries messages between a camera's channel and the parts of the server that handle them."""

    def __init__(
        self, services: IngestServices, token: TokenRecord, channel: Channel, route: CameraRoute
    ) -> None:
        self._services = services
        self._token = token
        self._channel = channel
        self._route = route
        self._feed = services.feeds.get_or_create(token.name)
        self.stills = StillFetcher(
            services.still_caches.for_camera(token.name),
            send=partial(self._send, kind=TrafficKind.STILLS),
            link_bytes=route.link_bytes,
            is_one_way=route.is_one_way,
        )
        self._backlog = BacklogReceiver(
            services, self._feed, send=partial(self._send, kind=TrafficKind.BACKLOG)
        )
        self._live: IngestStream | None = None
        self._live_started = asyncio.Event()
        self._unsent: asyncio.Queue[_UnsentPayload] = asyncio.Queue()
        # Its result is the reason why the session has been asked to end.
        self._end_requested: asyncio.Future[str] = asyncio.get_running_loop().create_future()
        self._closed = asyncio.Event()

    @property
    def is_one_way(self) -> bool:
        return self._route.is_one_way

    async def run(self, sent_policy: bytes, first_payload: bytes) -> None:
        """Serve the camera until the connection ends.

        It has already been sent the privacy policy `sent_policy`, and has sent `first_payload`.
        """
        self._feed.on_connected(self._route.kind, self._route.paths)
        if self._feed.boosts.active(time.monotonic()):
            self.send_boosts()
        reason = SERVER_STOPPING  # stands if this task is cancelled
        try:
            reason = await self._run_tasks(sent_policy, first_payload)
        finally:
            await self._close(reason)

    def send_boosts(self) -> None:
        """Send the camera the present list of its boosted regions."""
        self._send(video.write_downlink_batch([self._feed.boosts.message(time.monotonic())]))

    async def end(self, reason: str) -> None:
        """End the session, and wait until it has closed."""
        self._request_end(reason)
        await self._closed.wait()

    # The session's life.

    async def _run_tasks(self, sent_policy: bytes, first_payload: bytes) -> str:
        """Run the session's tasks until one fails, and return the reason."""
        try:
            await first_of(
                self._supervise_live_stream(),
                self._receive_loop(first_payload),
                self._send_loop(),
                self.stills.run(),
                self._review_loop(sent_policy),
                self._channel.keep_alive(lambda: self._send(serialize(Heartbeat()))),
            )
        except SidelightError as error:
            return str(error)
        except Exception:
            log.exception("%s: the decoder failed", self._feed.name)
        return "the server failed while decoding; its log has the details"

    async def _supervise_live_stream(self) -> None:
        """Raise any error of the live stream.

        This never returns, because a camera whose live stream has ended may still have a backlog.
        """
        await self._live_started.wait()
        assert self._live
        await self._live.worker.wait()
        self._feed.health.on_stream_end()
        await asyncio.Event().wait()

    async def _review_loop(self, sent_policy: bytes) -> None:
        """Check the token, send any change of policy, and review the camera's health.

        Raise an error once the session has been asked to end.
        """
        while not self._end_requested.done():
            self._check_token()
            policy = self._services.key_store.policy_message(self._token.name)
            if policy != sent_policy:
                self._send(policy)
                sent_policy = policy
            queueing_s = 0.0
            if self._live:
                queueing_s = self._live.worker.queueing_s
                self._feed.statistics.unrecorded_frames = self._live.recorder.refused_frames
            self._feed.review_health(queueing_s)
            await asyncio.wait([self._end_requested], timeout=_REVIEW_INTERVAL_S)
        raise SidelightError(self._end_requested.result())

    def _check_token(self) -> None:
        if not self._services.tokens.is_valid(self._token):
            cause = "has expired" if self._token.has_expired else "was revoked"
            raise SidelightError(f"the token {cause}")

    def _request_end(self, reason: str) -> None:
        if not self._end_requested.done():
            self._end_requested.set_result(reason)

    async def _close(self, reason: str) -> None:
        """Record all that has arrived. If the camera is still there, send it the outcome."""
        closing = [self.stills.close(), self._backlog.close()]
        if self._live:
            closing.append(self._live.worker.stop())
        await asyncio.gather(*closing)
        unsent = [self._unsent.get_nowait().data for _ in range(self._unsent.qsize())]
        await send_close(self._channel, reason, unsent)

        if self._live and self._live.worker.is_complete:
            reason = _STREAM_ENDED
        level = logging.INFO if reason == _STREAM_ENDED else logging.WARNING
        log.log(level, "%s: %s", self._feed.name, reason)
        if self._route.paths:
            # Count the datagrams that have passed since the last payload.
            self._count_traffic(0, TrafficKind.VIDEO, is_uplink=True)
            self._count_traffic(0, TrafficKind.VIDEO, is_uplink=False)
        self._feed.on_disconnected(reason)
        self._closed.set()

    # The uplink.

    async def _receive_loop(self, payload: bytes) -> None:
        while True:
            kind = TrafficKind.VIDEO  # stands for a payload that cannot be parsed
            try:
                message = parse_uplink(payload)
                kind = _traffic_kind(message)
            finally:
                self._count_traffic(len(payload), kind, is_uplink=True)
            await self._handle(message, len(payload))
            payload = await self._channel.receive()

    async def _handle(self, message: UplinkMessage, size: int) -> None:
        """Pass on a message, whose payload had `size` bytes."""
        match message:
            case FecBlock(substream=fec.STILLS_SUBSTREAM):
                await self.stills.receive_pushed(message.units)
            case VideoBatch() | FecBlock():
                self._receive_live_video(message, size)
            case StreamOrigin() if self._live is None:
                self._start_live_stream(message, first_message=message)
            case BacklogEnvelope():
                self._backlog.receive(message)
            case StillMessage():
                self.stills.receive(message, size)
            case SpoolReport():
                self._feed.on_spool_report(message)
            case CameraStatus():
                self._feed.health.on_status(message, time.monotonic())
            case Heartbeat():
                pass
            case _:
                raise ProtocolError("the camera sent a message about recording out of turn")

    def _receive_live_video(self, message: VideoMessage, size: int) -> None:
        # A stream may open with video and no StreamOrigin. Video that is too damaged to say where
        # its stream begins is dropped.
        if self._live is None and (origin := origin_of(message)):
            self._start_live_stream(origin, first_message=message)
        if self._live:
            self._feed.health.on_video(time.monotonic())
            self._live.worker.put(message, size)

    def _start_live_stream(
        self, origin: StreamOrigin, first_message: StreamOrigin | VideoMessage
    ) -> None:
        self._live = open_stream(self._services, self._feed, origin, first_message, self._send)
        self._live_started.set()

    # The downlink.

    def _send(self, payload: bytes, kind: TrafficKind = TrafficKind.VIDEO) -> None:
        if self._unsent.qsize() < _MAX_UNSENT_PAYLOADS:
            self._unsent.put_nowait(_UnsentPayload(payload, kind))
        else:
            self._request_end("the camera does not read what it is sent")

    async def _send_loop(self) -> None:
        while True:
            payload = await self._unsent.get()
            self._count_traffic(len(payload.data), payload.kind, is_uplink=False)
            await self._channel.send(payload.data)

    # Both directions.

    def _count_traffic(self, payload_size: int, kind: TrafficKind, *, is_uplink: bool) -> None:
        meter = self._feed.statistics.meter
        paths = self._route.paths
        if paths and kind is TrafficKind.VIDEO:
            # With datagrams, the video is charged with every byte that has not yet been counted.
            # That includes headers, repair symbols and retransmissions.
            if is_uplink:
                size = max(paths.bytes_up - meter.bytes_up, 0)
            else:
                size = max(paths.bytes_down - meter.bytes_down, 0)
        else:
            size = self._route.link_bytes(payload_size, is_uplink)
        meter.count_bytes(size, kind, is_uplink=is_uplink)


def _traffic_kind(message: UplinkMessage) -> TrafficKind:
    match message:
        case StillMessage() | FecBlock(substream=fec.STILLS_SUBSTREAM):
            return TrafficKind.STILLS
        case BacklogEnvelope():
            return TrafficKind.BACKLOG
        case _:
            return TrafficKind.VIDEO


async def send_close(channel: Channel, reason: str, unsent: Sequence[bytes] = ()) -> None:
    """Send any last payloads and the reason for closing, if the camera can still be reached."""
    with contextlib.suppress(LinkError, TimeoutError):
        async with asyncio.timeout(_CLOSE_TIMEOUT_S):
            for payload in unsent:
                await channel.send(payload)
            await channel.send(video.write_downlink_batch([ConnectionClose(reason)]))
