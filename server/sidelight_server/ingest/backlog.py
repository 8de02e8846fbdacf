"""The lane that brings what a camera has spooled. A fault in it leaves the live video alone."""

import asyncio
import logging
from collections.abc import Callable

from sidelight.errors import ProtocolError, SidelightError
from sidelight.privacy.payload import GopPayload
from sidelight.protocol import recording, video
from sidelight.protocol.recording import ReferencePayload, StreamOrigin
from sidelight.protocol.video import ConnectionClose
from sidelight_server.ingest.stream import IngestServices, open_stream
from sidelight_server.ingest.worker import StreamWorker
from sidelight_server.live.feed import CameraFeed

log = logging.getLogger(__name__)

_MOST_LANES = 4  # the present one, and those that are winding up


class BacklogReceiver:
    def __init__(
        self, plant: IngestServices, feed: CameraFeed, send: Callable[[bytes], None]
    ) -> None:
        self._plant, self._feed, self._send = plant, feed, send
        self._current: tuple[int, StreamWorker] | None = None
        self._lanes: dict[StreamWorker, asyncio.Task[None]] = {}

    def receive(self, serial: int, batch: bytes) -> None:
        message = recording.read(batch) if recording.is_about_recording(batch) else None
        worker = self._current[1] if self._current and self._current[0] == serial else None
        if message is None:
            if worker:
                worker.put(batch)
        elif isinstance(message, ReferencePayload):
            if worker:
                worker.lean_on(GopPayload.parse(message.data, message.until_us))
                self._send(
                    recording.on_backlog(
                        serial, recording.write(ReferencePayload(message.until_us))
                    )
                )
        elif isinstance(message, StreamOrigin) and len(self._lanes) < _MOST_LANES:
            self._open(serial, message)
        else:
            raise ProtocolError("the camera sent a message about its backlog out of turn")

    def _open(self, serial: int, origin: StreamOrigin) -> None:
        def send(own: bytes) -> None:
            self._send(recording.on_backlog(serial, own))

        if self._current:
            self._current[1].hang_up()
        self._current = serial, (worker := open_stream(self._plant, self._feed, origin, send))
        self._lanes[worker] = asyncio.create_task(self._attend(worker, send))

    async def close(self) -> None:
        for worker in self._lanes:
            worker.hang_up()
        await asyncio.gather(*self._lanes.values())

    async def _attend(self, worker: StreamWorker, send: Callable[[bytes], None]) -> None:
        try:
            await worker.run()
        except Exception as error:
            self._feed.statistics.backlog_faults += 1
            is_ours = not isinstance(error, SidelightError)
            log.warning(
                "%s: part of its backlog is refused: %s", self._feed.name, error, exc_info=is_ours
            )
            send(
                video.write_downlink_batch(
                    [ConnectionClose("the server failed while decoding" if is_ours else str(error))]
                )
            )
        finally:
            del self._lanes[worker]
            if self._current and self._current[1] is worker:
                self._current = None
