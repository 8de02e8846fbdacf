"""Assembles one video stream: its decoder, the sinks for its frames, and the worker between them.

A connection has the live stream, and at times a second stream that brings part of the backlog.

To add an output, write a class with the three methods of `FrameSink`, and list it in
`open_stream`. An output that wants H.264 should be a `FragmentSink` instead, as HLS is, so that it
shares the recording's encoder.
"""

import asyncio
import contextlib
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from sidelight.errors import SidelightError
from sidelight.media import y4m
from sidelight.protocol.parser import serialize
from sidelight.protocol.recording import NEVER_US, StorageAck, StreamOrigin
from sidelight_server.auth.key_store import KeyStore
from sidelight_server.auth.tokens import TokenStore
from sidelight_server.config import Config
from sidelight_server.decoder.interface import VideoMessage
from sidelight_server.decoder.multiview.camera_groups import CameraGroups
from sidelight_server.decoder.multiview.reference_views import ReferenceViewBuffer
from sidelight_server.decoder.noise_model import NoiseModel
from sidelight_server.decoder.output import DecodedFrame
from sidelight_server.decoder.profiles import create_decoder
from sidelight_server.ingest.worker import FrameSink, StartingAt, StreamWorker
from sidelight_server.live.feed import CameraFeed, FeedRegistry, LiveSink
from sidelight_server.live.hls import HlsSink
from sidelight_server.recording.archive import Archive
from sidelight_server.recording.recorder import FragmentSink, Recorder, Segmenter
from sidelight_server.stills.cache import StillCaches


@dataclass(frozen=True, slots=True)
class IngestServices:
    """The parts of the server that all cameras' sessions and streams share."""

    config: Config
    tokens: TokenStore
    key_store: KeyStore
    noise_model: NoiseModel
    groups: CameraGroups
    feeds: FeedRegistry
    archive: Archive
    still_caches: StillCaches


@dataclass(frozen=True, slots=True)
class IngestStream:
    """A running video stream. Its recorder is also one of the worker's sinks."""

    worker: StreamWorker
    recorder: Recorder


def open_stream(
    services: IngestServices,
    feed: CameraFeed,
    origin: StreamOrigin,
    first_message: StreamOrigin | VideoMessage,
    send: Callable[[bytes], None],
) -> IngestStream:
    """Start a stream. Call this on the event loop, where `send` is called too.

    `first_message` only chooses the decoder. If it is video, give it to the worker as well.
    """
    config = services.config
    # The backlog's frames are never displayed. They only go to the recording.
    is_displayed = origin.display_from_us < NEVER_US
    reference_views = services.groups.reference_views_for(feed.name) if is_displayed else None
    decoder = create_decoder(first_message, config.decoder, services.noise_model, reference_views)
    decoder.anchor(origin.from_us + origin.age_us, time.monotonic())

    frame_sinks: list[FrameSink] = []
    fragment_sinks: list[FragmentSink] = []
    if is_displayed:
        from_us = max(origin.display_from_us, origin.from_us)
        if config.dump:
            frame_sinks.append(StartingAt(from_us, DumpSink(Path(config.dump, f"{feed.name}.y4m"))))
        live_sink = LiveSink(feed, origin.session_id, lambda: decoder.stats)
        frame_sinks.append(StartingAt(from_us, live_sink))
        if view_buffer := services.groups.view_buffer_of(feed.name):
            frame_sinks.append(ReferenceViewSink(view_buffer))
        fragment_sinks.append(HlsSink(feed.hls))
    # The recorder comes last, because it may make the decoder wait.
    recorder = _create_recorder(services, feed.name, origin, send, fragment_sinks)
    frame_sinks.append(recorder)

    return IngestStream(StreamWorker(decoder, frame_sinks, send, is_urgent=is_displayed), recorder)


def _create_recorder(
    services: IngestServices,
    camera: str,
    origin: StreamOrigin,
    send: Callable[[bytes], None],
    fragment_sinks: Sequence[FragmentSink],
) -> Recorder:
    loop = asyncio.get_running_loop()

    def send_ack(ack: StorageAck) -> None:
        loop.call_soon_threadsafe(send, serialize(ack))

    captured_us = max(time.time_ns() // 1000 - origin.age_us, 0)
    segmenter = Segmenter(
        archive=services.archive,
        camera=camera,
        origin=origin,
        offset_us=captured_us - origin.from_us,
        settings=services.config.recording,
        send_ack=send_ack,
        fragment_sinks=fragment_sinks,
    )
    return Recorder(segmenter)


class DumpSink:
    """The frame sink for `serve --dump`. It appends the frames to a Y4M file."""

    _writer: y4m.Writer

    def __init__(self, path: Path) -> None:
        self._path = path

    def open(self) -> None:
        with self._naming_the_file_in_errors():
            self._writer = y4m.Writer(self._path, append=True)

    def write(self, frames: Sequence[DecodedFrame]) -> None:
        with self._naming_the_file_in_errors():
            for decoded in frames:
                self._writer.write(decoded.frame, decoded.rate)

    def close(self) -> None:
        with self._naming_the_file_in_errors():
            self._writer.close()

    @contextlib.contextmanager
    def _naming_the_file_in_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise SidelightError(f"{self._path} cannot be written: {error.strerror}") from error


class ReferenceViewSink:
    """The frame sink of a reference camera. It offers the frames to the rest of its group."""

    def __init__(self, buffer: ReferenceViewBuffer) -> None:
        self._buffer = buffer

    def open(self) -> None:
        self._buffer.open()

    def write(self, frames: Sequence[DecodedFrame]) -> None:
        for decoded in frames:
            self._buffer.add(decoded)

    def close(self) -> None:
        self._buffer.close()
