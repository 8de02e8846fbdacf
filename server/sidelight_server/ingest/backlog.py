"""Receives a camera's backlog: the footage that it spooled while it could not send it live.

The backlog is a series of video streams, each with a serial number. A `StreamOrigin` begins a new
stream and ends the one before, and later messages for that earlier stream are ignored.

A fault in decoding ends only that backlog stream, and the live video carries on. A message that
is malformed or out of turn still ends the connection.
"""

import asyncio
import logging
from collections.abc import Callable
from functools import partial

from sidelight.errors import ProtocolError, SidelightError
from sidelight.privacy.payload import GopPayload
from sidelight.protocol import video
from sidelight.protocol.parser import BacklogEnvelope, VideoBatch, serialize
from sidelight.protocol.recording import ReferencePayload, StreamOrigin
from sidelight.protocol.video import ConnectionClose
from sidelight_server.ingest.stream import IngestServices, IngestStream, open_stream
from sidelight_server.live.feed import CameraFeed

log = logging.getLogger(__name__)

_MAX_RUNNING_STREAMS = 4  # the current one, and those that are still finishing


class BacklogReceiver:
    """The backlog streams of one connection."""

    def __init__(
        self, services: IngestServices, feed: CameraFeed, send: Callable[[bytes], None]
    ) -> None:
        self._services = services
        self._feed = feed
        self._send = send
        self._current: IngestStream | None = None
        self._current_serial: int | None = None
        self._running: dict[IngestStream, asyncio.Task[None]] = {}

    def receive(self, envelope: BacklogEnvelope) -> None:
        stream = self._current if envelope.serial == self._current_serial else None
        match envelope.unwrap():
            case VideoBatch() as batch:
                if stream:
                    stream.worker.put(batch, batch.size)
            case ReferencePayload(until_us=until_us, data=data):
                if stream:
                    stream.recorder.add_reference_payload(GopPayload.parse(data, until_us))
                    self._reply(envelope.serial, serialize(ReferencePayload(until_us)))
            case StreamOrigin() as origin if len(self._running) < _MAX_RUNNING_STREAMS:
                self._start_stream(envelope.serial, origin)
            case _:
                raise ProtocolError("the camera sent a message about its backlog out of turn")

    async def close(self) -> None:
        """End every stream, and wait until what has arrived is recorded."""
        for stream in self._running:
            stream.worker.end_input()
        await asyncio.gather(*self._running.values())

    def _start_stream(self, serial: int, origin: StreamOrigin) -> None:
        if self._current:
            self._current.worker.end_input()
        stream = open_stream(
            self._services,
            self._feed,
            origin,
            first_message=origin,
            send=partial(self._reply, serial),
        )
        self._current = stream
        self._current_serial = serial
        self._running[stream] = asyncio.create_task(self._supervise(serial, stream))

    async def _supervise(self, serial: int, stream: IngestStream) -> None:
        try:
            await stream.worker.wait()
        except Exception as error:
            self._report_fault(serial, error)
        finally:
            del self._running[stream]
            if self._current is stream:
                self._current = None

    def _report_fault(self, serial: int, error: Exception) -> None:
        self._feed.statistics.backlog_faults += 1
        is_server_bug = not isinstance(error, SidelightError)
        log.warning(
            "%s: part of its backlog is refused: %s", self._feed.name, error, exc_info=is_server_bug
        )
        reason = "the server failed while decoding" if is_server_bug else str(error)
        self._reply(serial, video.write_downlink_batch([ConnectionClose(reason)]))

    def _reply(self, serial: int, payload: bytes) -> None:
        self._send(serialize(BacklogEnvelope(serial, payload)))
