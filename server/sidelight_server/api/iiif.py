"""The IIIF Image API 3.0, at level 2."""

import asyncio
import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from urllib.parse import quote

from aiohttp import web
from PIL import Image

from sidelight import lar
from sidelight.rect import Rect
from sidelight_server.api import sources
from sidelight_server.api.context import CONTEXT, ApiContext, public_url
from sidelight_server.api.guard import authorization_of
from sidelight_server.api.openapi import RouteTable, query_of
from sidelight_server.api.ranges import is_unchanged
from sidelight_server.api.sending import check_connected, send_body, time_header
from sidelight_server.api.sources import (
    PullQuery,
    StoredImage,
    VideoFrameImage,
    any_image,
    validators,
)
from sidelight_server.auth.rights import Permission
from sidelight_server.iiif import info
from sidelight_server.iiif.protocol import (
    FORMATS,
    ImageRequest,
    ParameterError,
    parse_image_request,
)
from sidelight_server.iiif.render import SCALED_SIDE, ImageRenderer, largest_area, level_for
from sidelight_server.ingest.stills import FetchProgress, Shortfall

routes = RouteTable()

Image.init()
_MEDIA_TYPES = {suffix: Image.MIME[format] for suffix, format in FORMATS.items()}
_LINKED_DATA = "application/ld+json"


@routes(
    "GET /iiif/3/{id}", Permission.VIEW_METADATA, {303: None}, fails=(400, 404), is_at_decoder=True
)
async def iiif_base(request: web.Request) -> web.Response:
    """Leads to the image's information."""
    async with any_image(request) as image:
        location = f"{_base(request, image.id)}/info.json"
    return web.Response(status=303, headers={"Location": location})


@routes(
    "GET /iiif/3/{id}/info.json",
    Permission.VIEW_METADATA,
    {200: ("application/json", _LINKED_DATA), 304: None},
    fails=(400, 404),
    is_at_decoder=True,
)
async def iiif_information(request: web.Request) -> web.Response:
    """The image's size, tiles and features."""
    async with any_image(request) as image:
        max_area = _max_area(request.app[CONTEXT], image)
        body = json.dumps(
            info.information(_base(request, image.id), image.whole, max_area, image.finest)
        ).encode()
    accept = request.headers.get("Accept", "")
    is_plain = "application/json" in accept and _LINKED_DATA not in accept
    media_type = "application/json" if is_plain else f'{_LINKED_DATA};profile="{info.CONTEXT}"'
    tag = _digest(body + media_type.encode())
    headers = validators(tag) | {"Vary": "Accept", "Link": f'<{info.PROFILE}>;rel="profile"'}
    if is_unchanged(request, tag):
        return web.Response(status=304, headers=headers)
    return web.Response(body=body, headers=headers | {"Content-Type": media_type})


@routes(
    "GET /iiif/3/{id}/{region}/{size}/{rotation}/{file}",
    Permission.VIEW_PIXELS,
    {200: tuple(_MEDIA_TYPES.values()), 304: None},
    fails=(404,),
    query=PullQuery,
    is_at_decoder=True,
)
async def iiif_image(request: web.Request) -> web.StreamResponse:
    """A region of an image, at a size.

    `file` is the quality and the format, such as default.jpg. If layers are missing, the answer is
    the best that is held: Sidelight-Partial says why, and Sidelight-Level how coarse it may be.
    Sidelight-Pulled-Bytes is what the request cost on the camera's link.
    """
    context = request.app[CONTEXT]
    parts = request.match_info
    permit = authorization_of(request)
    async with any_image(request) as image:
        patience = query_of(request, PullQuery)
        max_area = _max_area(context, image)
        words = parts["region"], parts["size"], parts["rotation"], parts["file"]
        wanted = parse_image_request(*words, image.whole, max_area)
        asked = level_for(wanted, image.top, max_area)
        if parts["size"].endswith("max") and asked < image.finest:
            wanted = replace(wanted, size=wanted.region.halved(image.finest)[2:])
        permit.is_limited = permit.sight.withholds(image.finest, asked)
        tag = f"{image.version}-{_digest(f'{wanted} {permit.sight}'.encode())}"
        if is_unchanged(request, tag):
            return web.Response(status=304, headers=validators(tag))

        level = max(asked, image.finest)
        rendering = ImageRenderer(wanted, level, image.pixel_format)
        memory = rendering.memory(image.memory(level, wanted.region, *rendering.source_piece))
        if excess := context.work.excess(memory):
            raise ParameterError("size", parts["size"], f"with this rotation and format {excess}")
        pull = FetchProgress(shortfall=None)
        if isinstance(image, StoredImage) and image.still and request.method == "HEAD":
            pull = FetchProgress(shortfall=Shortfall.NOT_FETCHED)
        elif isinstance(image, StoredImage) and image.still:
            numbers = await asyncio.to_thread(image.substreams, level, wanted.region)
            pull = await image.fetch(context, numbers, patience)

        async with context.work.reserve(memory, holding=image.held_bytes) as job:

            def check() -> None:
                job.check()
                check_connected(request)

            drawn = await job.run(lambda: _draw(image, level, rendering, check))
            headers = await _headers(request, image, wanted, drawn, pull)
            if drawn.is_damaged:
                headers[sources.PARTIAL] = pull.shortfall or Shortfall.DAMAGED
            else:
                headers |= validators(tag)
                if drawn.whole_from > level:
                    headers[sources.PARTIAL] = Shortfall.SEALED
            return await send_body(request, job, drawn.body, _MEDIA_TYPES[wanted.format], headers)


@dataclass
class _RenderedImage:
    """An answer, and what the decoding of all its pieces found."""

    whole_from: int
    body: bytes = b""
    is_damaged: bool = False
    unmasked: set[str] = field(default_factory=set)


def _draw(
    image: StoredImage | VideoFrameImage,
    level: int,
    rendering: ImageRenderer,
    check: Callable[[], None],
) -> _RenderedImage:
    check()
    drawn = _RenderedImage(whole_from=level)
    read = image.reader(level)

    def decode(region: Rect) -> lar.Picture:
        decoded = read(region)
        drawn.whole_from = max(drawn.whole_from, decoded.whole_from)
        drawn.is_damaged |= decoded.damage is not None
        drawn.unmasked |= {address.region for address in decoded.opened}
        return decoded.picture

    drawn.body = rendering.run(decode, check)
    return drawn


async def _headers(
    request: web.Request,
    image: StoredImage | VideoFrameImage,
    wanted: ImageRequest,
    drawn: _RenderedImage,
    pull: FetchProgress,
) -> dict[str, str]:
    permit = authorization_of(request)
    canonical = f"{_base(request, image.id)}/{quote(wanted.canonical, safe='/,!')}"
    headers = {
        "Link": f'<{info.PROFILE}>;rel="profile",<{canonical}>;rel="canonical"',
        sources.LEVEL: str(drawn.whole_from),
        sources.PULLED: str(pull.link_bytes),
    }
    if isinstance(image, StoredImage):
        if image.still:
            headers |= time_header(round(1e6 * image.still.description.time.timestamp()))
        return headers | await permit.disclose(drawn.unmasked)
    headers |= time_header(image.captured_us)
    return headers | await permit.headers_for(image.shown)


def _max_area(context: ApiContext, image: StoredImage | VideoFrameImage) -> int:
    """Return the most pixels in an answer: the limit, or fewer if the memory is not enough."""
    decoding = image.memory(0, image.whole, SCALED_SIDE, SCALED_SIDE)
    fitting = largest_area(image.pixel_format, context.work.max_job_bytes - decoding)
    return min(context.limits.max_area, max(fitting, info.TILE**2))


def _base(request: web.Request, name: str) -> str:
    return public_url(request, f"/iiif/3/{name}")


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:20]
