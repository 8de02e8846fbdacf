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
from sidelight.protocol.recording import NEVER_US, Origin, Verdict
from sidelight_server.config import Config
from sidelight_server.decode.decoder import Decoder
from sidelight_server.decode.noise.model import NoiseModel
from sidelight_server.decode.robust.decoder import RobustDecoder
from sidelight_server.groups import Groups
from sidelight_server.ingest.worker import Outlets, Worker
from sidelight_server.live.feed import Feed
from sidelight_server.record.cutter import Cutter
from sidelight_server.record.fragment import Fragment
from sidelight_server.record.recorder import Recorder
from sidelight_server.store.archive import Archive


@dataclass(frozen=True, slots=True)
class Plant:
    """What all of a server's lanes share."""

    config: Config
    model: NoiseModel
    archive: Archive
    groups: Groups


class _HlsAudience:
    def __init__(self, feed: Feed) -> None:
        self._hls, self._loop = feed.hls, asyncio.get_running_loop()

    @property
    def is_watching(self) -> bool:
        return self._hls.is_watching

    def show(self, fragment: Fragment) -> None:
        self._loop.call_soon_threadsafe(self._hls.add, fragment)


def open_lane(
    plant: Plant, feed: Feed, origin: Origin, send: Callable[[bytes], None], is_robust: bool = False
) -> Worker:
    """`send` is called on the event loop."""
    config, loop, is_shown = (
        plant.config,
        asyncio.get_running_loop(),
        origin.show_from_us < NEVER_US,
    )

    def tell(verdict: Verdict) -> None:
        loop.call_soon_threadsafe(send, recording.write(verdict))

    captured_us = max(time.time_ns() // 1000 - origin.age_us, 0)
    audience = _HlsAudience(feed) if is_shown else None
    offset_us = captured_us - origin.from_us
    cutter = Cutter(plant.archive, feed.name, origin, offset_us, config.recording, tell, audience)
    dump = Path(config.dump, f"{feed.name}.y4m") if config.dump and is_shown else None
    outlets = Outlets(
        send,
        partial(feed.publish, origin.run),
        max(origin.show_from_us, origin.from_us),
        dump,
        Recorder(cutter),
        plant.groups.sightings_of(feed.name) if is_shown else None,
    )
    if is_robust:
        return Worker(RobustDecoder(config.decoder, plant.model), outlets, is_shown)
    neighbours = plant.groups.neighbours_for(feed.name) if is_shown else None
    decoder = Decoder(config.decoder, plant.model, neighbours)
    # The first frames may be old, as after a stall, and must not pass for the newest.
    decoder.anchor(origin.from_us + origin.age_us, time.monotonic())
    return Worker(decoder, outlets, is_shown)
