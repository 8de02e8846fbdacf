"""The lane that brings what a camera has spooled. A fault in it leaves the live video alone."""

import asyncio
import logging
from collections.abc import Callable

from sidelight.errors import ProtocolError, SidelightError
from sidelight.privacy.bundle import Bundle
from sidelight.protocol import recording, wire
from sidelight.protocol.messages import Close
from sidelight.protocol.recording import Leaned, Origin
from sidelight_server.ingest.lane import Plant, open_lane
from sidelight_server.ingest.worker import Worker
from sidelight_server.live.feed import Feed

log = logging.getLogger(__name__)

_MOST_LANES = 4  # the present one, and those that are winding up


class BacklogLine:
    def __init__(self, plant: Plant, feed: Feed, send: Callable[[bytes], None]) -> None:
        self._plant, self._feed, self._send = plant, feed, send
        self._current: tuple[int, Worker] | None = None
        self._lanes: dict[Worker, asyncio.Task[None]] = {}

    def receive(self, serial: int, batch: bytes) -> None:
        message = recording.read(batch) if recording.is_about_recording(batch) else None
        worker = self._current[1] if self._current and self._current[0] == serial else None
        if message is None:
            if worker:
                worker.put(batch)
        elif isinstance(message, Leaned):
            if worker:
                worker.lean_on(Bundle.parse(message.data, message.until_us))
                self._send(recording.on_backlog(serial, recording.write(Leaned(message.until_us))))
        elif isinstance(message, Origin) and len(self._lanes) < _MOST_LANES:
            self._open(serial, message)
        else:
            raise ProtocolError("the camera sent a message about its backlog out of turn")

    def _open(self, serial: int, origin: Origin) -> None:
        def send(own: bytes) -> None:
            self._send(recording.on_backlog(serial, own))

        if self._current:
            self._current[1].hang_up()
        self._current = serial, (worker := open_lane(self._plant, self._feed, origin, send))
        self._lanes[worker] = asyncio.create_task(self._attend(worker, send))

    async def close(self) -> None:
        for worker in self._lanes:
            worker.hang_up()
        await asyncio.gather(*self._lanes.values())

    async def _attend(self, worker: Worker, send: Callable[[bytes], None]) -> None:
        try:
            await worker.run()
        except Exception as error:
            self._feed.backlog_faults += 1
            is_ours = not isinstance(error, SidelightError)
            log.warning(
                "%s: part of its backlog is refused: %s", self._feed.name, error, exc_info=is_ours
            )
            send(
                wire.write_down(
                    [Close("the server failed while decoding" if is_ours else str(error))]
                )
            )
        finally:
            del self._lanes[worker]
            if self._current and self._current[1] is worker:
                self._current = None
