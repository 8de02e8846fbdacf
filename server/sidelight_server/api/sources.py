"""Finds the image that an identifier names, and gets its pixels, from the camera if need be.

An upload has the name that it was given. `CAMERA:NUMBER` is a still, `CAMERA:latest` the newest
one, `CAMERA:live` the newest frame of the video, and `CAMERA:TIME` the recorded frame at that time.
"""

import asyncio
from collections.abc import AsyncIterator, Callable, Collection
from contextlib import asynccontextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Annotated

import msgspec
import numpy as np
from aiohttp import web

from sidelight import lar
from sidelight.keys import Keyring
from sidelight.lar.encryption import DEFAULT_CAMERA
from sidelight.media.frame import to_rgb
from sidelight.rect import Rect
from sidelight_server.api.context import ApiContext, no_such_image
from sidelight_server.api.guard import Authorization, authorization_of
from sidelight_server.api.openapi import time_parameter
from sidelight_server.api.recordings import moment_at
from sidelight_server.auth.rights import BEST_QUALITY, QUALITY_GRID, ViewedFrame, ViewLimits
from sidelight_server.iiif.render import PixelFormat
from sidelight_server.ingest.stills import FetchProgress, Shortfall
from sidelight_server.stills.cache import CachedStill

PARTIAL, LEVEL, PULLED = "Sidelight-Partial", "Sidelight-Level", "Sidelight-Pulled-Bytes"


class PullQuery(msgspec.Struct, kw_only=True):
    pull: Annotated[bool, msgspec.Meta(description="Fetch missing layers from the camera")] = True
    wait: Annotated[float, msgspec.Meta(ge=0, le=600, description="Seconds to wait for them")] = 30


@dataclass(frozen=True, slots=True)
class StoredImage:
    """An upload, or what is held of a still."""

    id: str
    decoder: lar.Decoder
    path: Path
    sight: ViewLimits
    camera: str | None = None
    still: CachedStill | None = None

    @property
    def finest(self) -> int:
        """The level that the asker may see."""
        return min(self.sight.level(*self.whole[2:]), self.top)

    @property
    def whole(self) -> Rect:
        return self.decoder.layout.bounds(0)

    @property
    def top(self) -> int:
        return self.decoder.layout.top_level

    @property
    def version(self) -> str:
        return f"{self.decoder.file.tag.hex()}{self.decoder.header.digest:08x}"

    @property
    def pixel_format(self) -> PixelFormat:
        header = self.decoder.header
        bits = header.bits if self.sight.quality == BEST_QUALITY else 8
        return PixelFormat(header.form.channels, bits)

    held_bytes = 0  # its pixels are on the disk

    def memory(self, level: int, region: Rect, width: int, height: int) -> int:
        """Return the bytes, beside its result, that decoding a piece of a region takes."""
        if self.sight.quality == BEST_QUALITY:
            form = self.decoder.header.form
            deep_copy = width * height * form.channels if self.decoder.header.bits > 8 else 0
            return self.decoder.working_memory(level, region, width, height) + deep_copy
        width += 2 * QUALITY_GRID
        height += 2 * QUALITY_GRID
        copies = 4 * width * height * self.pixel_format.channels
        return (
            self.decoder.working_memory(level, self._widened(level, region), width, height) + copies
        )

    def substreams(self, level: int, region: Rect) -> list[int]:
        return self.decoder.substreams_needed(level, self._widened(level, region))

    async def fetch(
        self, context: ApiContext, numbers: Collection[int], patience: PullQuery
    ) -> FetchProgress:
        if not self.still or not (
            spans := await asyncio.to_thread(self.still.missing_ranges, numbers)
        ):
            return FetchProgress(shortfall=None)
        if self.still.description.is_dropped:
            return FetchProgress(shortfall=Shortfall.DROPPED)
        if (session := context.acceptor.sessions.get(self.camera or "")) is None:
            return FetchProgress(shortfall=Shortfall.OFFLINE)
        if not patience.pull:
            return FetchProgress()
        if not await asyncio.to_thread(self.still.may_grow, sum(map(len, spans))):
            return FetchProgress(shortfall=Shortfall.NO_ROOM)
        return replace(await session.stills.fetch_substreams(self.still, numbers, patience.wait))

    def reader(self, level: int) -> Callable[[Rect], lar.Decoded]:
        """Return a function that gives a level's pixels for a region of the whole image."""
        return partial(self._decode, level)

    def _decode(self, level: int, region: Rect) -> lar.Decoded:
        assert level >= self.finest
        decoded = self.decoder.decode(level, wide := self._widened(level, region))
        if self.sight.quality == BEST_QUALITY:
            return decoded
        picture, part = (
            decoded.picture.with_bits(8),
            region.halved(level).relative_to(wide.halved(level)),
        )
        planes = [
            self.sight.degrade(plane) for plane in np.moveaxis(np.atleast_3d(picture.pixels), 2, 0)
        ]
        return replace(
            decoded, picture=lar.Picture(np.dstack(planes)[part.slices], picture.icc_profile)
        )

    def _widened(self, level: int, region: Rect) -> Rect:
        shift = level + QUALITY_GRID.bit_length() - 1
        return (
            region
            if self.sight.quality == BEST_QUALITY
            else region.halved(shift).doubled(shift).intersection(self.whole)
        )


@dataclass(frozen=True, slots=True)
class VideoFrameImage:
    id: str
    shown: ViewedFrame
    whole: Rect
    version: str
    captured_us: int

    @property
    def finest(self) -> int:
        return self.shown.level

    top = finest
    pixel_format = PixelFormat(channels=3, bits=8)

    @property
    def held_bytes(self) -> int:
        return sum(plane.nbytes for plane in self.shown.frame.planes)

    def memory(self, level: int, region: Rect, width: int, height: int) -> int:
        """Return the bytes of the frame, of FFmpeg's copy of it, and of the whole of it in RGB."""
        return 4 * self.held_bytes

    def reader(self, level: int) -> Callable[[Rect], lar.Decoded]:
        frame = self.shown.frame
        rgb = to_rgb(frame, frame.width, frame.height)
        return lambda region: lar.Decoded(
            lar.Picture(rgb[region.halved(level).slices]), level, None
        )


@asynccontextmanager
async def any_image(request: web.Request) -> AsyncIterator[StoredImage | VideoFrameImage]:
    permit, name = authorization_of(request), request.match_info["id"]
    camera, _, which = name.partition(":")
    if ":" in which and camera.isascii() and camera.isprintable():
        shown, width, height = await moment_at(permit, camera, time_parameter("id", which))
        time_us = shown.frame.time_us
        yield VideoFrameImage(name, shown, Rect(0, 0, width, height), str(time_us), time_us)
    elif which == "live":
        feed = permit.context.feeds.find(camera)
        if not (feed and feed.since and (shot := feed.latest_for(permit.sight))):
            raise no_such_image(name)
        permit.check_time(shot.captured_us, is_live=True)
        frame, shown = shot.decoded.frame, await shot.view(permit.sight, permit.viewing.keys)
        version = f"{feed.since.timestamp():.3f}-{frame.time_us}"
        yield VideoFrameImage(
            name, shown, Rect(0, 0, frame.width, frame.height), version, shot.captured_us
        )
    else:
        async with stored_image(request) as stored:
            yield stored


@asynccontextmanager
async def stored_image(request: web.Request) -> AsyncIterator[StoredImage]:
    stored = await open_stored(permit := authorization_of(request), request.match_info["id"])
    permit.note(subject=stored.id)
    with stored.decoder:
        yield stored


async def open_stored(permit: Authorization, name: str) -> StoredImage:
    """With keys to just those regions that the asker may see. The caller closes its decoder."""
    (path, camera, still), sight, keys = locate(permit, name), permit.sight, permit.viewing.keys

    def opened() -> lar.Decoder:
        decoder, allowed = lar.Decoder(path, 1), list[Keyring]()
        for own in (
            lock.address
            for lock in decoder.seal_table.headers
            if sight.may_unmask(lock.address.region)
        ):
            # An upload or a camera could name any camera's key, and must open with no other's.
            if own.camera == (camera or DEFAULT_CAMERA):
                allowed.append(keys.narrowed(own.camera, [own.region]))
        if not allowed:
            return decoder
        decoder.close()
        return lar.Decoder(path, 1, sum(allowed, Keyring()))

    try:
        decoder = await asyncio.to_thread(opened)
    except FileNotFoundError:
        raise no_such_image(name) from None
    return StoredImage(
        f"{camera}:{path.stem}" if still else name, decoder, path, sight, camera, still
    )


def may_see(permit: Authorization, still: CachedStill) -> bool:
    return permit.allows(round(1e6 * still.description.time.timestamp()))


def locate(permit: Authorization, name: str) -> tuple[Path, str | None, CachedStill | None]:
    context, (camera, colon, which) = permit.context, name.partition(":")
    if not colon and (path := context.uploads.path(name)):
        return path, None, None
    if colon and (album := context.still_caches.find(camera)):
        for still in (
            album.newest_first() if which == "latest" else filter(None, [album.stills.get(which)])
        ):
            if may_see(permit, still):
                return still.path, camera, still
    raise no_such_image(name)


def validators(tag: str) -> dict[str, str]:
    """A browser may keep the answer, but has to ask each time, so a revoked token sees nothing."""
    return {"ETag": f'"{tag}"', "Cache-Control": "private, no-cache"}
