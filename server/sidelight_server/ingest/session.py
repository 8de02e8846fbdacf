"""One admitted camera: carries batches between its link, its lanes and its stills."""

import asyncio
import contextlib
import logging
import secrets
import time
from collections.abc import Callable

from sidelight.errors import LinkError, ProtocolError, SidelightError
from sidelight.keys.hierarchy import TAG_BYTES
from sidelight.protocol import fec, recording, video
from sidelight.protocol.fec import STILLS_SUBSTREAM
from sidelight.protocol.recording import SESSION_ID_BITS, CameraStatus, SpoolReport, StreamOrigin
from sidelight.protocol.stills import is_about_stills
from sidelight.protocol.video import ConnectionClose
from sidelight.transport.link import Channel
from sidelight.transport.waiting import first_of
from sidelight_server.decoder.robust.decoder import origin_of
from sidelight_server.ingest.backlog import BacklogReceiver
from sidelight_server.ingest.route import CameraRoute
from sidelight_server.ingest.stills import StillFetcher
from sidelight_server.ingest.stream import IngestServices, open_stream
from sidelight_server.ingest.worker import StreamWorker
from sidelight_server.live.feed import CameraFeed
from sidelight_server.live.statistics import TrafficKind
from sidelight_server.stills.cache import StillCache

log = logging.getLogger(__name__)

_CHECK_TOKEN_EVERY_S = 1.0
_ENDED = "the stream has ended"
_MOST_UNSENT = 1024  # batches


class IngestSession:
    def __init__(
        self,
        sealed: Channel,
        route: CameraRoute,
        plant: IngestServices,
        feed: CameraFeed,
        album: StillCache,
    ) -> None:
        self._sealed, self._route, self._plant, self._feed = sealed, route, plant, feed
        self._outbox: asyncio.Queue[bytes] = asyncio.Queue()
        self.is_one_way = bool(route.paths and route.paths.endpoint.is_one_way)
        self.stills = StillFetcher(album, self._send, self._weigh, self.is_one_way)
        self._backlog = BacklogReceiver(plant, feed, self._send)
        self._live: StreamWorker | None = None
        self._has_live, self._over = asyncio.Event(), asyncio.Event()
        self._ending: asyncio.Future[str] = asyncio.get_running_loop().create_future()

    async def run(self, first: bytes, terms: Callable[[], bytes], told: bytes) -> None:
        """`terms` gives those for private regions as they are now, or raises to end it all."""
        reason, feed = "the server is stopping", self._feed
        feed.on_connected(self._route.kind, self._route.paths)
        if feed.boosts.active(time.monotonic()):
            self.send_boosts()
        try:
            reason = await self._converse(first, terms, told)
        finally:
            # All that has come is recorded, and a camera that is still there hears how that went.
            lanes = [self._live.stop()] if self._live else []
            await asyncio.gather(self.stills.close(), self._backlog.close(), *lanes)
            unsent = [self._outbox.get_nowait() for _ in range(self._outbox.qsize())]
            await send_close(self._sealed, reason, *unsent)
            reason = _ENDED if self._live and self._live.is_complete else reason
            log.log(
                logging.INFO if reason == _ENDED else logging.WARNING, "%s: %s", feed.name, reason
            )
            for up in (True, False) if self._route.paths else ():
                self._count(b"", up)
            feed.on_disconnected(reason)
            self._over.set()

    def send_boosts(self) -> None:
        self._send(video.write_downlink_batch([self._feed.boosts.message(time.monotonic())]))

    async def end(self, reason: str) -> None:
        self._condemn(reason)
        await self._over.wait()

    async def _converse(self, first: bytes, terms: Callable[[], bytes], told: bytes) -> str:
        """Returns why it is over."""
        try:
            await first_of(
                self._decode(),
                self._listen(first),
                self._speak(),
                self.stills.run(),
                self._watch(terms, told),
                self._sealed.keep_alive(lambda: self._send(b"")),
            )
        except SidelightError as error:
            return str(error)
        except Exception:
            log.exception("%s: the decoder failed", self._feed.name)
        return "the server failed while decoding; its log has the details"

    def _condemn(self, reason: str) -> None:
        if not self._ending.done():
            self._ending.set_result(reason)

    def _send(self, payload: bytes) -> None:
        if self._outbox.qsize() < _MOST_UNSENT:
            self._outbox.put_nowait(payload)
        else:
            self._condemn("the camera does not read what it is sent")

    async def _decode(self) -> None:
        """Only a fault ends this. After its live stream, a camera may still have a backlog."""
        await self._has_live.wait()
        assert self._live
        await self._live.run()
        self._feed.health.on_stream_end()
        await asyncio.Event().wait()

    async def _listen(self, payload: bytes) -> None:
        while True:
            self._count(payload, up=True)
            if inner := recording.from_backlog(payload):
                self._backlog.receive(*inner)
            elif (lane := fec.lane_of(payload)) == STILLS_SUBSTREAM:
                await self.stills.take_pushed(fec.read(payload)[1])
            elif lane is not None:
                if self._live is None and (origin := origin_of(payload)):
                    self._begin(origin, is_robust=True)
                if self._live:
                    self._put_live(self._live, payload)
            elif is_about_stills(payload):
                self.stills.receive(payload)
            elif recording.is_about_recording(payload):
                self._hear(recording.read(payload))
            elif payload:
                # A camera that keeps no spool need not say whose frames these are.
                live = self._live or self._begin(
                    StreamOrigin(secrets.randbits(SESSION_ID_BITS), 0, 0, True)
                )
                self._put_live(live, payload)
            payload = await self._sealed.receive()

    def _put_live(self, live: StreamWorker, payload: bytes) -> None:
        self._feed.health.on_video(time.monotonic())
        live.put(payload)

    def _hear(self, message: recording.RecordingMessage) -> None:
        if isinstance(message, StreamOrigin) and self._live is None:
            self._begin(message)
        elif isinstance(message, SpoolReport):
            self._feed.on_spool_report(message)
        elif isinstance(message, CameraStatus):
            self._feed.health.on_status(message, time.monotonic())
        else:
            raise ProtocolError("the camera sent a message about recording out of turn")

    def _begin(self, origin: StreamOrigin, is_robust: bool = False) -> StreamWorker:
        self._live = open_stream(self._plant, self._feed, origin, self._send, is_robust)
        self._has_live.set()
        return self._live

    async def _speak(self) -> None:
        while True:
            payload = await self._outbox.get()
            self._count(payload, up=False)
            await self._sealed.send(payload)

    async def _watch(self, terms: Callable[[], bytes], told: bytes) -> None:
        while not self._ending.done():
            if terms() != told:
                self._send(told := terms())
            if self._live:
                self._feed.statistics.unrecorded_frames = self._live.unrecorded_frames
            self._feed.review_health(self._live.queueing_s if self._live else 0.0)
            await asyncio.wait([self._ending], timeout=_CHECK_TOKEN_EVERY_S)
        raise SidelightError(self._ending.result())

    def _count(self, payload: bytes, up: bool) -> None:
        size, kind, meter = self._weigh(payload, up), TrafficKind.VIDEO, self._feed.meter
        if is_about_stills(payload) or fec.lane_of(payload) == STILLS_SUBSTREAM:
            kind = TrafficKind.STILLS
        elif recording.from_backlog(payload):
            kind = TrafficKind.BACKLOG
        if paths := self._route.paths:  # headers, repairs and repeats count as the video's
            left = paths.bytes[up] - (meter.bytes_up if up else meter.bytes_down)
            size = max(left, 0) if kind is TrafficKind.VIDEO else size
        meter.count_bytes(size, kind, is_uplink=up)

    def _weigh(self, payload: bytes, up: bool) -> int:
        size = len(payload) + TAG_BYTES
        return size + self._route.framing(size, up)


async def send_close(link: Channel, reason: str, *unsent: bytes) -> None:
    """Tell the camera why its connection ends, if it can still be told."""
    with contextlib.suppress(LinkError, TimeoutError):
        async with asyncio.timeout(1):
            for payload in (*unsent, video.write_downlink_batch([ConnectionClose(reason)])):
                await link.send(payload)
