"""One video stream of a camera's connection, from its batches to the recording.

A connection has the live lane, and at times one that brings a part of the backlog.
"""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from sidelight.protocol import recording
from sidelight.protocol.recording import NEVER_US, StorageAck, StreamOrigin
from sidelight_server.config import Config
from sidelight_server.decoder.multiview.camera_groups import CameraGroups
from sidelight_server.decoder.noise_model import NoiseModel
from sidelight_server.decoder.robust.decoder import RobustDecoder
from sidelight_server.decoder.wyner_ziv import WynerZivDecoder
from sidelight_server.ingest.worker import Outlets, StreamWorker
from sidelight_server.live.feed import CameraFeed
from sidelight_server.recording.archive import Archive
from sidelight_server.recording.fragment import Fragment
from sidelight_server.recording.recorder import Recorder, Segmenter


@dataclass(frozen=True, slots=True)
class IngestServices:
    """What all of a server's lanes share."""

    config: Config
    model: NoiseModel
    archive: Archive
    groups: CameraGroups


class _HlsAudience:
    def __init__(self, feed: CameraFeed) -> None:
        self._hls, self._loop = feed.hls, asyncio.get_running_loop()

    @property
    def is_watched(self) -> bool:
        return self._hls.is_watched

    def show(self, fragment: Fragment) -> None:
        self._loop.call_soon_threadsafe(self._hls.add, fragment)


def open_stream(
    plant: IngestServices,
    feed: CameraFeed,
    origin: StreamOrigin,
    send: Callable[[bytes], None],
    is_robust: bool = False,
) -> StreamWorker:
    """`send` is called on the event loop."""
    config, loop, is_shown = (
        plant.config,
        asyncio.get_running_loop(),
        origin.display_from_us < NEVER_US,
    )

    def tell(verdict: StorageAck) -> None:
        loop.call_soon_threadsafe(send, recording.write(verdict))

    captured_us = max(time.time_ns() // 1000 - origin.age_us, 0)
    audience = _HlsAudience(feed) if is_shown else None
    offset_us = captured_us - origin.from_us
    cutter = Segmenter(
        plant.archive, feed.name, origin, offset_us, config.recording, tell, audience
    )
    dump = Path(config.dump, f"{feed.name}.y4m") if config.dump and is_shown else None
    outlets = Outlets(
        send,
        partial(feed.on_frames, origin.session_id),
        max(origin.display_from_us, origin.from_us),
        dump,
        Recorder(cutter),
        plant.groups.view_buffer_of(feed.name) if is_shown else None,
    )
    if is_robust:
        return StreamWorker(RobustDecoder(config.decoder, plant.model), outlets, is_shown)
    neighbours = plant.groups.reference_views_for(feed.name) if is_shown else None
    decoder = WynerZivDecoder(config.decoder, plant.model, neighbours)
    # The first frames may be old, as after a stall, and must not pass for the newest.
    decoder.anchor(origin.from_us + origin.age_us, time.monotonic())
    return StreamWorker(decoder, outlets, is_shown)
