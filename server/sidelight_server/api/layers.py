"""Routes that reach inside an image's LAR file: its raw layers, and the objects in its flat layer.

A LAR file has its coarsest level first. So a role with a limit on resolution gets the start of the
file, and a role with a limit on quality gets none of it.
"""

import asyncio
import base64
from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import Annotated

import msgspec
import numpy as np
from aiohttp import web
from msgspec import Meta

from sidelight import lar
from sidelight.errors import SidelightError
from sidelight.images.writing import picture_to_bytes
from sidelight.lar import segmentation
from sidelight.lar.container import LarContainer, merge_adjacent
from sidelight.lar.layout import LAYERS, Tile
from sidelight.rect import Rect
from sidelight_server.api import responses
from sidelight_server.api.context import CONTEXT
from sidelight_server.api.guard import authorization_of
from sidelight_server.api.image_sources import (
    PARTIAL_HEADER,
    PULLED_BYTES_HEADER,
    PullQuery,
    StoredImage,
    requested_stored_image,
)
from sidelight_server.api.openapi import RouteTable, parse_query
from sidelight_server.auth.rights import Permission
from sidelight_server.iiif.protocol import ParameterError
from sidelight_server.ingest.stills import FetchProgress, Shortfall
from sidelight_server.stills.cache import substreams_within

routes = RouteTable()

LAR_MEDIA_TYPE = "image/x-lar"

_FLAT_LAYER = LAYERS.index("flat")
_TEXTURE_LAYER = LAYERS.index("texture")
_BYTES_PER_LISTED_RANGE = 200  # in memory, as Python objects and as JSON
_SEGMENTATION_BYTES_PER_PIXEL = 660  # of the level in which objects are found
# Any other shortfall may pass, and so is 503.
_ERROR_FOR_SHORTFALL: dict[Shortfall, type[web.HTTPError]] = {
    Shortfall.DROPPED: web.HTTPGone,
    Shortfall.NO_ROOM: web.HTTPInsufficientStorage,
}


class LayerRanges(msgspec.Struct):
    """The bytes of one layer of one level that a region needs."""

    level: int
    layer: str
    ranges: Annotated[list[tuple[int, int]], Meta(description="The first and last byte of each")]


class LayerList(msgspec.Struct):
    """The bytes of a file that a region needs, coarsest first."""

    bytes: int
    head: Annotated[int, Meta(description="Bytes of header and index, which every region needs")]
    layers: list[LayerRanges]


class SelectedObject(msgspec.Struct):
    """The bounding box and the shape of an object. `partial` says why it may be inexact."""

    x: int
    y: int
    width: int
    height: int
    mask: Annotated[str, Meta(description="A grey PNG in base64, to be stretched over the box")]
    partial: Shortfall | None


class _LayersQuery(msgspec.Struct):
    """The region and the level whose bytes are to be listed."""

    level: Annotated[int, Meta(ge=0)] = 0
    region: Annotated[str, Meta(description="x,y,w,h in the full image's pixels")] = ""


class _ObjectQuery(PullQuery):
    """A point in an object, and how much around it counts as the same object."""

    x: Annotated[int, Meta(ge=0)]
    y: Annotated[int, Meta(ge=0)]
    coarseness: Annotated[int, Meta(ge=0, le=segmentation.MAX_COARSENESS)] = (
        segmentation.DEFAULT_COARSENESS
    )


@routes.add(
    "GET /api/v1/images/{id}/layers",
    Permission.VIEW_METADATA,
    {200: LayerList},
    errors=(404, 503),
    query=_LayersQuery,
)
async def list_layers(request: web.Request) -> web.StreamResponse:
    """List which bytes of the file a region needs at a level, coarsest first."""
    async with requested_stored_image(request) as image:
        query = parse_query(request, _LayersQuery)
        if query.level > image.top_level:
            fault = f"is over this image's {image.top_level}"
            raise ParameterError("level", str(query.level), fault)
        level = max(query.level, image.finest_level)
        try:
            region = Rect.parse(query.region) if query.region else None
            window = image.decoder.window(level, region)
        except SidelightError as error:
            raise ParameterError("region", query.region, f"will not do: {error}") from error

        # The tiles under the window at each level, coarsest first.
        grids = {
            coarser: image.decoder.layout.grid(coarser, window.halved(coarser - level))
            for coarser in reversed(range(level, image.top_level))
        }
        # Each row of tiles gives at most one range for each layer.
        max_ranges = sum(grid.height for grid in grids.values()) * len(LAYERS)
        work = request.app[CONTEXT].work
        async with work.reserve(max_ranges * _BYTES_PER_LISTED_RANGE) as job:
            body = await job.run(partial(_encode_layer_list, image, grids, job.raise_if_stopped))
            return await responses.send_body(request, job, body, "application/json", {})


@routes.add(
    "GET /api/v1/images/{id}/file.lar",
    Permission.EXPORT,
    {200: (LAR_MEDIA_TYPE,), 206: (LAR_MEDIA_TYPE,), 304: None},
    errors=(404, 410, 416, 503, 507),
    query=PullQuery,
    runs_at_decoder=True,
)
async def raw_file(request: web.Request) -> web.StreamResponse:
    """Download the .lar file, or one Range of it.

    A still's missing layers are fetched first. If they cannot be, that is an error; with
    pull=false they come as zeros, which a decoder takes for damage, and Sidelight-Partial is set.
    """
    async with requested_stored_image(request) as image:
        query = parse_query(request, PullQuery)
        size = _allowed_size(image)
        _refuse_if_degraded(image)
        is_truncated = image.finest_level > 0
        authorization_of(request).is_response_limited = is_truncated
        etag = f"{image.version}-{image.finest_level}" if is_truncated else image.version
        if responses.is_not_modified(request, etag):
            return web.Response(status=304, headers=responses.revalidation_headers(etag))

        requested = responses.requested_range(request, etag, size)
        byte_range = range(size) if requested is None else requested
        fetched = await _fetch_bytes(request, image, byte_range, query)
        headers = {"Accept-Ranges": "bytes", PULLED_BYTES_HEADER: str(fetched.link_bytes)}
        if fetched.shortfall:
            headers[PARTIAL_HEADER] = fetched.shortfall
        else:
            headers |= responses.revalidation_headers(etag)
        if requested is not None:
            headers |= responses.content_range_header(requested, size)
        response = web.StreamResponse(status=200 if requested is None else 206, headers=headers)
        response.content_type = LAR_MEDIA_TYPE
        response.content_length = len(byte_range)

        async def send() -> None:
            if request.method != "HEAD":
                for offset in range(0, len(byte_range), responses.CHUNK_BYTES):
                    part = byte_range[offset : offset + responses.CHUNK_BYTES]
                    await response.write(await asyncio.to_thread(_read_allowed, image, part))
            await response.write_eof()

        return await responses.stream(request, response, send, has_end=True)


@routes.add(
    "GET /api/v1/images/{id}/object",
    Permission.VIEW_PIXELS,
    {200: SelectedObject},
    errors=(404,),
    query=_ObjectQuery,
    runs_at_decoder=True,
)
async def select_object(request: web.Request) -> web.Response:
    """Find the object around a point, at a coarseness."""
    context = request.app[CONTEXT]
    # With every region masked, the outline is never that of something private.
    authorization_of(request).keeps_regions_masked = True
    async with requested_stored_image(request) as image:
        query = parse_query(request, _ObjectQuery)
        _check_inside("x", query.x, image.bounds.width)
        _check_inside("y", query.y, image.bounds.height)
        _refuse_if_degraded(image)

        layout = image.decoder.layout
        level = max(layout.level_for(segmentation.WORKING_PIXELS), image.finest_level)
        up_to_flat_layer = range(0)
        if level < layout.top_level:
            up_to_flat_layer = range(layout.layer_substreams(level, _FLAT_LAYER).stop)
        fetched = await image.fetch(context, up_to_flat_layer, query)

        working = layout.bounds(level)
        memory = working.area * _SEGMENTATION_BYTES_PER_PIXEL
        memory += image.decoder.working_memory(level, image.bounds, working.width, working.height)
        select = partial(
            segmentation.select,
            image.decoder,
            query.x,
            query.y,
            query.coarseness,
            image.finest_level,
        )
        selection = await context.work.run(memory, select)

    mask = lar.Picture(selection.mask.astype(np.uint8) * np.uint8(255))
    selected = SelectedObject(
        *selection.box,
        mask=base64.b64encode(picture_to_bytes(mask, "PNG")).decode(),
        partial=fetched.shortfall,
    )
    response = responses.json_response(selected)
    response.headers[PULLED_BYTES_HEADER] = str(fetched.link_bytes)
    return response


def _check_inside(parameter: str, coordinate: int, side: int) -> None:
    if coordinate >= side:
        raise ParameterError(parameter, str(coordinate), f"is outside the image, which has {side}")


def _refuse_if_degraded(image: StoredImage) -> None:
    if image.is_degraded:
        raise web.HTTPForbidden(text="this role's limit on quality cannot be kept in raw layers")


def _allowed_size(image: StoredImage) -> int:
    """Return how many bytes from the start of the file the role may have."""
    file = image.decoder.file
    if image.finest_level == 0:
        return file.length
    if image.finest_level == image.top_level:
        return file.body_start
    last_substream = image.decoder.layout.layer_substreams(image.finest_level, _TEXTURE_LAYER)[-1]
    return file.span(last_substream).stop


async def _fetch_bytes(
    request: web.Request, image: StoredImage, byte_range: range, query: PullQuery
) -> FetchProgress:
    """Fetch what the server lacks of these bytes. Unless `pull` is off, a shortfall is an error."""
    substreams: Collection[int] = ()
    if request.method != "HEAD":
        substreams = await asyncio.to_thread(substreams_within, image.decoder.file, byte_range)
    fetched = await image.fetch(request.app[CONTEXT], substreams, query)
    if fetched.shortfall and query.pull:
        error_type = _ERROR_FOR_SHORTFALL.get(fetched.shortfall, web.HTTPServiceUnavailable)
        raise error_type(text=f"the server does not hold all of those bytes: {fetched.shortfall}")
    return fetched


def _read_allowed(image: StoredImage, byte_range: range) -> bytes:
    """Read from the file, with zeros for the index entries of layers that the role may not have.

    The sizes of those layers are detail too.
    """
    file = image.decoder.file
    data = bytearray(file.read(byte_range))
    if image.finest_level > 0:
        withheld = image.decoder.layout.layer_substreams(image.finest_level - 1, _FLAT_LAYER)
        start = max(file.index_entry_offset(withheld.start) - byte_range.start, 0)
        stop = max(file.body_start - byte_range.start, 0)
        data[start:stop] = bytes(len(data[start:stop]))
    return bytes(data)


def _encode_layer_list(
    image: StoredImage, grids: dict[int, Rect], check: Callable[[], None]
) -> bytes:
    """Return the JSON list of the bytes that these tiles of each level need."""
    file = image.decoder.file
    layers = []
    for level, grid in grids.items():
        for layer, layer_name in enumerate(LAYERS):
            spans = merge_adjacent(_row_spans(file, level, layer, grid, check))
            ranges = [(span.start, span[-1]) for span in spans]
            layers.append(LayerRanges(level, layer_name, ranges))
    listing = LayerList(bytes=_allowed_size(image), head=file.body_start, layers=layers)
    return msgspec.json.encode(listing)


def _row_spans(
    file: LarContainer, level: int, layer: int, grid: Rect, check: Callable[[], None]
) -> Iterator[range]:
    """Yield the bytes of one layer for each row of tiles, whose substreams lie side by side."""
    for row in range(grid.y, grid.bottom):
        check()
        first = file.header.layout.tile_substreams(Tile(level, row, grid.x))[layer]
        yield file.span(first, first + grid.width - 1)
