"""Finds the image that an identifier names, and gets its pixels, from the camera if need be.

    NAME            an upload
    CAMERA:NUMBER   a still
    CAMERA:latest   the newest still that the role may see
    CAMERA:live     the newest frame of the video
    CAMERA:TIME     the recorded frame at an RFC 3339 time

Uploads and stills are LAR files, and are opened as a `StoredImage`. A frame of video is opened as a
`VideoFrameImage`. The two have the members that IIIF needs in common, and each is already
restricted to what the client's role may see.
"""

import asyncio
from collections.abc import AsyncIterator, Callable, Collection
from contextlib import asynccontextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Annotated, NamedTuple

import msgspec
import numpy as np
from aiohttp import web
from msgspec import Meta

from sidelight import lar
from sidelight.keys import Keyring
from sidelight.lar.encryption import DEFAULT_CAMERA
from sidelight.media.frame import to_rgb
from sidelight.rect import Rect
from sidelight_server.api.context import ApiContext
from sidelight_server.api.guard import Authorization, authorization_of
from sidelight_server.api.openapi import parse_time_parameter
from sidelight_server.api.problems import no_such_image
from sidelight_server.api.recordings import read_recorded_frame
from sidelight_server.auth.rights import BEST_QUALITY, QUALITY_GRID, ViewedFrame, ViewLimits
from sidelight_server.iiif.render import PixelFormat
from sidelight_server.ingest.stills import FetchProgress, Shortfall
from sidelight_server.stills.cache import CachedStill

PARTIAL_HEADER = "Sidelight-Partial"
LEVEL_HEADER = "Sidelight-Level"
PULLED_BYTES_HEADER = "Sidelight-Pulled-Bytes"


class PullQuery(msgspec.Struct, kw_only=True):
    """The parameters of the routes that may need layers which are still on the camera."""

    pull: Annotated[bool, Meta(description="Fetch missing layers from the camera")] = True
    wait: Annotated[float, Meta(ge=0, le=600, description="Seconds to wait for them")] = 30


class ImageLocation(NamedTuple):
    """Where an upload or a still is stored. An upload has no `camera` and no `still`."""

    path: Path
    camera: str | None = None
    still: CachedStill | None = None


@dataclass(frozen=True, slots=True)
class StoredImage:
    """An upload, or as much of a still as the server holds."""

    id: str
    decoder: lar.Decoder
    limits: ViewLimits
    path: Path
    camera: str | None
    still: CachedStill | None

    held_bytes = 0  # its pixels are on the disk, not in memory

    @property
    def bounds(self) -> Rect:
        return self.decoder.layout.bounds(0)

    @property
    def top_level(self) -> int:
        return self.decoder.layout.top_level

    @property
    def finest_level(self) -> int:
        """The finest level that the client may see."""
        return min(self.limits.level(self.bounds.width, self.bounds.height), self.top_level)

    @property
    def is_degraded(self) -> bool:
        """Whether the client's role has a limit on quality."""
        return self.limits.quality < BEST_QUALITY

    @property
    def version(self) -> str:
        """A text that changes whenever the image does."""
        return f"{self.decoder.file.tag.hex()}{self.decoder.header.digest:08x}"

    @property
    def pixel_format(self) -> PixelFormat:
        header = self.decoder.header
        return PixelFormat(header.sample_format.channels, 8 if self.is_degraded else header.bits)

    def decoding_memory(self, level: int, region: Rect, width: int, height: int) -> int:
        """Return the bytes, beside its result, that decoding so large a part of a region takes."""
        header = self.decoder.header
        if self.is_degraded:
            width += 2 * QUALITY_GRID
            height += 2 * QUALITY_GRID
            copies = 4  # of the part, in 8 bits
        else:
            copies = 1 if header.bits > 8 else 0
        working = self.decoder.working_memory(level, self._aligned(level, region), width, height)
        return working + copies * width * height * header.sample_format.channels

    def substreams_needed(self, level: int, region: Rect) -> list[int]:
        return self.decoder.substreams_needed(level, self._aligned(level, region))

    async def fetch(
        self, context: ApiContext, substreams: Collection[int], query: PullQuery
    ) -> FetchProgress:
        """Get those of the substreams that are still on the camera, and say how that went."""
        still = self.still
        if not still:
            return FetchProgress(shortfall=None)
        missing = await asyncio.to_thread(still.missing_ranges, substreams)
        if not missing:
            return FetchProgress(shortfall=None)
        if still.description.is_dropped:
            return FetchProgress(shortfall=Shortfall.DROPPED)
        session = context.acceptor.sessions.get(self.camera or "")
        if session is None:
            return FetchProgress(shortfall=Shortfall.OFFLINE)
        if not query.pull:
            return FetchProgress(shortfall=Shortfall.NOT_FETCHED)
        if not await asyncio.to_thread(still.may_grow, sum(map(len, missing))):
            return FetchProgress(shortfall=Shortfall.NO_ROOM)
        progress = await session.stills.fetch_substreams(still, substreams, query.wait)
        return replace(progress)  # a copy, because a fetch that is not over goes on updating it

    def region_decoder(self, level: int) -> Callable[[Rect], lar.Decoded]:
        """Return a function that gives a level's pixels for a region of the full image."""
        return partial(self._decode, level)

    def _decode(self, level: int, region: Rect) -> lar.Decoded:
        assert level >= self.finest_level
        aligned = self._aligned(level, region)
        decoded = self.decoder.decode(level, aligned)
        if not self.is_degraded:
            return decoded
        picture = decoded.picture.with_bits(8)
        planes = np.moveaxis(np.atleast_3d(picture.pixels), 2, 0)
        degraded = np.dstack([self.limits.degrade(plane) for plane in planes])
        crop = region.halved(level).relative_to(aligned.halved(level))
        return replace(decoded, picture=lar.Picture(degraded[crop.slices], picture.icc_profile))

    def _aligned(self, level: int, region: Rect) -> Rect:
        """Widen a region to the grid on which a part is degraded just as it is in the whole."""
        if not self.is_degraded:
            return region
        shift = level + QUALITY_GRID.bit_length() - 1
        return region.halved(shift).doubled(shift).intersection(self.bounds)


@dataclass(frozen=True, slots=True)
class VideoFrameImage:
    """A live or recorded frame. It has only one level, which is the one that the client may see."""

    id: str
    view: ViewedFrame
    bounds: Rect  # at the camera's full size
    version: str
    captured_us: int

    pixel_format = PixelFormat(channels=3, bits=8)

    @property
    def top_level(self) -> int:
        return self.view.level

    @property
    def finest_level(self) -> int:
        return self.view.level

    @property
    def held_bytes(self) -> int:
        return sum(plane.nbytes for plane in self.view.frame.planes)

    def decoding_memory(self, level: int, region: Rect, width: int, height: int) -> int:
        """Return the bytes of the frame, of FFmpeg's copy of it, and of the whole of it in RGB."""
        return 4 * self.held_bytes

    def region_decoder(self, level: int) -> Callable[[Rect], lar.Decoded]:
        """Return a function that gives a level's pixels for a region of the full image."""
        frame = self.view.frame
        rgb = to_rgb(frame, frame.width, frame.height)

        def crop(region: Rect) -> lar.Decoded:
            picture = lar.Picture(rgb[region.halved(level).slices])
            return lar.Decoded(picture, whole_from=level, damage=None)

        return crop


type ImageSource = StoredImage | VideoFrameImage


@asynccontextmanager
async def requested_image(request: web.Request) -> AsyncIterator[ImageSource]:
    """Open the image of any kind that the path names."""
    authorization = authorization_of(request)
    identifier = request.match_info["id"]
    camera, _, which = identifier.partition(":")
    is_time = ":" in which
    if is_time and camera.isascii() and camera.isprintable():
        time_us = parse_time_parameter("id", which)
        yield await _recorded_frame_image(authorization, identifier, camera, time_us)
    elif which == "live":
        yield await _live_frame_image(authorization, identifier, camera)
    else:
        async with requested_stored_image(request) as image:
            yield image


@asynccontextmanager
async def requested_stored_image(request: web.Request) -> AsyncIterator[StoredImage]:
    """Open the upload or the still that the path names."""
    authorization = authorization_of(request)
    image = await open_stored_image(authorization, request.match_info["id"])
    authorization.amend_audit_entry(subject=image.id)
    with image.decoder:
        yield image


async def open_stored_image(authorization: Authorization, identifier: str) -> StoredImage:
    """Open an upload or a still. The caller must close its decoder."""
    location = locate_image(authorization, identifier)
    limits = authorization.view_limits
    try:
        decoder = await asyncio.to_thread(_open_decoder, location, limits, authorization.keys)
    except FileNotFoundError:
        raise no_such_image(identifier) from None
    return StoredImage(
        id=f"{location.camera}:{location.path.stem}" if location.still else identifier,
        decoder=decoder,
        limits=limits,
        path=location.path,
        camera=location.camera,
        still=location.still,
    )


def locate_image(authorization: Authorization, identifier: str) -> ImageLocation:
    """Return where an upload or a still is, or raise 404 if there is none that the role may see."""
    context = authorization.context
    camera, colon, which = identifier.partition(":")
    if not colon:
        if path := context.uploads.path(identifier):
            return ImageLocation(path)
    elif cache := context.still_caches.find(camera):
        candidates = cache.newest_first() if which == "latest" else [cache.stills.get(which)]
        for still in candidates:
            if still and authorization.may_view(still_capture_time_us(still)):
                return ImageLocation(still.path, camera, still)
    raise no_such_image(identifier)


def still_capture_time_us(still: CachedStill) -> int:
    return round(1e6 * still.description.time.timestamp())


def _open_decoder(location: ImageLocation, limits: ViewLimits, keys: Keyring) -> lar.Decoder:
    """Open a LAR file, with the keys to just those of its sealed regions that may be unmasked."""
    decoder = lar.Decoder(location.path, threads=1)
    # A file could name any camera's key, and must not be opened with that of another camera.
    owner = location.camera or DEFAULT_CAMERA
    addresses = [header.address for header in decoder.seal_table.headers]
    keyrings = [
        keys.narrowed(owner, [address.region])
        for address in addresses
        if address.camera == owner and limits.may_unmask(address.region)
    ]
    if not keyrings:
        return decoder
    decoder.close()
    return lar.Decoder(location.path, threads=1, keys=sum(keyrings, Keyring()))


async def _recorded_frame_image(
    authorization: Authorization, identifier: str, camera: str, time_us: int
) -> VideoFrameImage:
    recorded = await read_recorded_frame(authorization, camera, time_us)
    captured_us = recorded.view.frame.time_us
    return VideoFrameImage(
        id=identifier,
        view=recorded.view,
        bounds=Rect(0, 0, recorded.width, recorded.height),
        version=str(captured_us),
        captured_us=captured_us,
    )


async def _live_frame_image(
    authorization: Authorization, identifier: str, camera: str
) -> VideoFrameImage:
    feed = authorization.context.feeds.find(camera)
    if feed is None or feed.connection.since is None:
        raise no_such_image(identifier)
    connected_at = feed.connection.since
    cached = feed.pictures.latest_for(authorization.view_limits)
    if cached is None:
        raise no_such_image(identifier)
    authorization.check_may_view(cached.captured_us, is_live=True)
    frame = cached.decoded.frame
    return VideoFrameImage(
        id=identifier,
        view=await cached.view(authorization.view_limits, authorization.keys),
        bounds=Rect(0, 0, frame.width, frame.height),
        version=f"{connected_at.timestamp():.3f}-{frame.time_us}",
        captured_us=cached.captured_us,
    )
