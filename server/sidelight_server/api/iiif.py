"""Routes of the IIIF Image API 3.0, at level 2, for every kind of image in `image_sources`."""

import asyncio
import hashlib
import json
from dataclasses import dataclass, field, replace
from urllib.parse import quote

from aiohttp import web
from PIL import Image

from sidelight import lar
from sidelight.rect import Rect
from sidelight_server.api import responses
from sidelight_server.api.context import CONTEXT, ApiContext, public_url
from sidelight_server.api.guard import authorization_of
from sidelight_server.api.image_sources import (
    LEVEL_HEADER,
    PARTIAL_HEADER,
    PULLED_BYTES_HEADER,
    ImageSource,
    PullQuery,
    VideoFrameImage,
    requested_image,
    still_capture_time_us,
)
from sidelight_server.api.openapi import RouteTable, parse_query
from sidelight_server.auth.rights import Permission
from sidelight_server.iiif.protocol import (
    CONTEXT_URL,
    FORMATS,
    PROFILE_URL,
    TILE_SIDE,
    ImageRequest,
    ParameterError,
    image_information,
    parse_image_request,
)
from sidelight_server.iiif.render import (
    SCALED_PATCH_SIDE,
    ImageRenderer,
    StopCheck,
    level_for,
    max_area_within,
)
from sidelight_server.ingest.stills import FetchProgress, Shortfall

routes = RouteTable()

Image.init()  # this loads Pillow's plugins, which fill `Image.MIME`
_MEDIA_TYPES = {suffix: Image.MIME[file_format] for suffix, file_format in FORMATS.items()}
_JSON_LD = "application/ld+json"
_PROFILE_LINK = f'<{PROFILE_URL}>;rel="profile"'


@dataclass
class _RenderedImage:
    """An encoded picture, and what decoding all of its patches found."""

    whole_from: int  # the finest level whose layers were all there
    body: bytes = b""
    is_damaged: bool = False
    unmasked: set[str] = field(default_factory=set)


@routes.add(
    "GET /iiif/3/{id}",
    Permission.VIEW_METADATA,
    {303: None},
    errors=(400, 404),
    runs_at_decoder=True,
)
async def iiif_base(request: web.Request) -> web.Response:
    """Get a redirect to the image's information."""
    async with requested_image(request) as image:
        location = f"{_base_url(request, image)}/info.json"
    return web.Response(status=303, headers={"Location": location})


@routes.add(
    "GET /iiif/3/{id}/info.json",
    Permission.VIEW_METADATA,
    {200: ("application/json", _JSON_LD), 304: None},
    errors=(400, 404),
    runs_at_decoder=True,
)
async def iiif_information(request: web.Request) -> web.Response:
    """Get the image's size, tiles and features."""
    async with requested_image(request) as image:
        max_area = _max_area(request.app[CONTEXT], image)
        url = _base_url(request, image)
        information = image_information(url, image.bounds, max_area, image.finest_level)
    body = json.dumps(information).encode()

    accept = request.headers.get("Accept", "")
    if "application/json" in accept and _JSON_LD not in accept:
        media_type = "application/json"
    else:
        media_type = f'{_JSON_LD};profile="{CONTEXT_URL}"'
    etag = _digest(body + media_type.encode())
    headers = responses.revalidation_headers(etag) | {"Vary": "Accept", "Link": _PROFILE_LINK}
    if responses.is_not_modified(request, etag):
        return web.Response(status=304, headers=headers)
    return web.Response(body=body, headers=headers | {"Content-Type": media_type})


@routes.add(
    "GET /iiif/3/{id}/{region}/{size}/{rotation}/{file}",
    Permission.VIEW_PIXELS,
    {200: tuple(_MEDIA_TYPES.values()), 304: None},
    errors=(404,),
    query=PullQuery,
    runs_at_decoder=True,
)
async def iiif_image(request: web.Request) -> web.StreamResponse:
    """Get a region of an image, at a size.

    `file` is the quality and the format, such as default.jpg. If layers are missing, the response
    is the best that the server holds: Sidelight-Partial says why, and Sidelight-Level how coarse it
    may be. Sidelight-Pulled-Bytes is what the request cost on the camera's link.
    """
    work = request.app[CONTEXT].work
    async with requested_image(request) as image:
        query = parse_query(request, PullQuery)
        image_request, level = _parse_within_limits(request, image)
        variant = f"{image_request} {authorization_of(request).view_limits}"
        etag = f"{image.version}-{_digest(variant.encode())}"
        if responses.is_not_modified(request, etag):
            return web.Response(status=304, headers=responses.revalidation_headers(etag))

        renderer = ImageRenderer(image_request, level, image.pixel_format)
        decoding = image.decoding_memory(level, image_request.region, *renderer.max_source_size)
        memory = renderer.peak_memory(decoding)
        if reason := work.refusal_reason(memory):
            size = request.match_info["size"]
            raise ParameterError("size", size, f"with this rotation and format {reason}")
        fetched = await _fetch_layers(request, image, level, image_request.region, query)

        async with work.reserve(memory, held_bytes=image.held_bytes) as job:

            def check() -> None:
                job.raise_if_stopped()
                responses.check_connected(request)

            rendered = await job.run(lambda: _render(image, level, renderer, check))
            headers = _link_header(request, image, image_request)
            headers |= await _audit_image(request, image, rendered)
            headers |= _completeness_headers(rendered, fetched, level, etag)
            media_type = _MEDIA_TYPES[image_request.format]
            return await responses.send_body(request, job, rendered.body, media_type, headers)


def _parse_within_limits(request: web.Request, image: ImageSource) -> tuple[ImageRequest, int]:
    """Return the image request, and the level to render it from within the role's limits."""
    parts = request.match_info
    max_area = _max_area(request.app[CONTEXT], image)
    image_request = parse_image_request(
        parts["region"], parts["size"], parts["rotation"], parts["file"], image.bounds, max_area
    )
    requested_level = level_for(image_request, image.top_level, max_area)
    if parts["size"].endswith("max") and requested_level < image.finest_level:
        # For this role, `max` is the size of its finest level, and not an enlargement of that.
        allowed = image_request.region.halved(image.finest_level)
        image_request = replace(image_request, size=(allowed.width, allowed.height))
    authorization = authorization_of(request)
    limits = authorization.view_limits
    authorization.is_response_limited = limits.withholds(image.finest_level, requested_level)
    return image_request, max(requested_level, image.finest_level)


async def _fetch_layers(
    request: web.Request, image: ImageSource, level: int, region: Rect, query: PullQuery
) -> FetchProgress:
    """Fetch what a region needs from the camera, if the image is a still and this is no HEAD."""
    if isinstance(image, VideoFrameImage) or not image.still:
        return FetchProgress(shortfall=None)
    if request.method == "HEAD":
        return FetchProgress(shortfall=Shortfall.NOT_FETCHED)
    substreams = await asyncio.to_thread(image.substreams_needed, level, region)
    return await image.fetch(request.app[CONTEXT], substreams, query)


def _render(
    image: ImageSource, level: int, renderer: ImageRenderer, check: StopCheck
) -> _RenderedImage:
    check()
    rendered = _RenderedImage(whole_from=level)
    decode_region = image.region_decoder(level)

    def decode(region: Rect) -> lar.Picture:
        decoded = decode_region(region)
        rendered.whole_from = max(rendered.whole_from, decoded.whole_from)
        if decoded.damage is not None:
            rendered.is_damaged = True
        rendered.unmasked.update(address.region for address in decoded.opened)
        return decoded.picture

    rendered.body = renderer.render(decode, check)
    return rendered


def _link_header(
    request: web.Request, image: ImageSource, image_request: ImageRequest
) -> dict[str, str]:
    canonical_url = f"{_base_url(request, image)}/{quote(image_request.canonical, safe='/,!')}"
    return {"Link": f'{_PROFILE_LINK},<{canonical_url}>;rel="canonical"'}


def _completeness_headers(
    rendered: _RenderedImage, fetched: FetchProgress, level: int, etag: str
) -> dict[str, str]:
    """Return the headers that say how complete the picture is, and what fetching it cost."""
    headers = {LEVEL_HEADER: str(rendered.whole_from), PULLED_BYTES_HEADER: str(fetched.link_bytes)}
    if rendered.is_damaged:
        # It has no ETag, because a later request may get more.
        headers[PARTIAL_HEADER] = fetched.shortfall or Shortfall.DAMAGED
        return headers
    # No cache may keep private pixels, or show them again without an entry in the audit log.
    if not rendered.unmasked:
        headers |= responses.revalidation_headers(etag)
    if rendered.whole_from > level:
        headers[PARTIAL_HEADER] = Shortfall.SEALED
    return headers


async def _audit_image(
    request: web.Request, image: ImageSource, rendered: _RenderedImage
) -> dict[str, str]:
    """Log any unmasking. Return the headers that say so, and when the image was captured."""
    authorization = authorization_of(request)
    if isinstance(image, VideoFrameImage):
        headers = await authorization.audit_view(image.view)
        return headers | responses.capture_time_header(image.captured_us)
    headers = await authorization.audit_unmasking(rendered.unmasked)
    if image.still:
        headers |= responses.capture_time_header(still_capture_time_us(image.still))
    return headers


def _max_area(context: ApiContext, image: ImageSource) -> int:
    """Return the most pixels in a response: the limit, or fewer if the memory is not enough."""
    decoding = image.decoding_memory(0, image.bounds, SCALED_PATCH_SIDE, SCALED_PATCH_SIDE)
    affordable = max_area_within(image.pixel_format, context.work.max_job_bytes - decoding)
    return min(context.limits.max_area, max(affordable, TILE_SIDE**2))


def _base_url(request: web.Request, image: ImageSource) -> str:
    return public_url(request, f"/iiif/3/{image.id}")


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:20]
