"""Inside an image's file: its raw layers, and the regions that its flat layer gives."""

import asyncio
import base64
from collections.abc import Callable, Iterator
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
from sidelight_server.api import sources
from sidelight_server.api.context import (
    CONTEXT,
)
from sidelight_server.api.guard import authorization_of
from sidelight_server.api.openapi import RouteTable, answer, query_of
from sidelight_server.api.ranges import is_unchanged, wanted_range
from sidelight_server.api.sending import send_body
from sidelight_server.api.sources import PullQuery, StoredImage, stored_image, validators
from sidelight_server.api.streams import stream
from sidelight_server.auth.rights import BEST_QUALITY, Permission
from sidelight_server.iiif.protocol import ParameterError
from sidelight_server.ingest.stills import Shortfall
from sidelight_server.stills.cache import substreams_within

routes = RouteTable()

MEDIA_TYPE = "image/x-lar"
_CHUNK = 1 << 18
_RANGE_BYTES = 200  # of one range in a listing, as Python objects and as JSON
_SEGMENTING_BYTES = 660  # for each pixel of the level in which regions are found
_SHORTFALL_ERRORS: dict[Shortfall, type[web.HTTPError]] = {
    Shortfall.DROPPED: web.HTTPGone,
    Shortfall.NO_ROOM: web.HTTPInsufficientStorage,
}


class LayerRanges(msgspec.Struct):
    level: int
    layer: str
    ranges: Annotated[list[tuple[int, int]], Meta(description="First and last byte of each")]


class LayerList(msgspec.Struct):
    bytes: int
    head: Annotated[int, Meta(description="Bytes of header and index, which every region needs")]
    layers: list[LayerRanges]


class Selection(msgspec.Struct):
    x: int
    y: int
    width: int
    height: int
    mask: Annotated[str, Meta(description="A grey PNG in base64, to be stretched over the box")]
    partial: Shortfall | None


class _Window(msgspec.Struct):
    level: Annotated[int, Meta(ge=0)] = 0
    region: Annotated[str, Meta(description="x,y,w,h in the whole image's pixels")] = ""


class _Point(PullQuery):
    x: Annotated[int, Meta(ge=0)]
    y: Annotated[int, Meta(ge=0)]
    coarseness: Annotated[int, Meta(ge=0, le=segmentation.MAX_COARSENESS)] = (
        segmentation.DEFAULT_COARSENESS
    )


@routes(
    "GET /api/v1/images/{id}/layers",
    Permission.VIEW_METADATA,
    {200: LayerList},
    fails=(404, 503),
    query=_Window,
)
async def list_layers(request: web.Request) -> web.StreamResponse:
    """Which bytes of the file a region needs at a level, coarsest first."""
    async with stored_image(request) as image:
        wanted, file = query_of(request, _Window), image.decoder.file
        if wanted.level > image.top:
            raise ParameterError("level", str(wanted.level), f"is over this image's {image.top}")
        level = max(wanted.level, image.finest)
        try:
            region = Rect.parse(wanted.region) if wanted.region else None
            window = image.decoder.window(level, region)
        except SidelightError as error:
            raise ParameterError("region", wanted.region, f"will not do: {error}") from error

        def listing() -> bytes:
            layers = _ranges(file, level, window, job.check)
            return msgspec.json.encode(LayerList(_allowed_size(image), file.body_start, layers))

        # Each row of tiles gives at most one range for each layer of each level.
        rows = sum(
            file.header.layout.grid(own, window.halved(own - level)).height
            for own in range(level, image.top)
        )
        async with request.app[CONTEXT].work.reserve(rows * len(LAYERS) * _RANGE_BYTES) as job:
            return await send_body(request, job, await job.run(listing), "application/json", {})


@routes(
    "GET /api/v1/images/{id}/file.lar",
    Permission.EXPORT,
    {200: (MEDIA_TYPE,), 206: (MEDIA_TYPE,), 304: None},
    fails=(404, 410, 416, 503, 507),
    query=PullQuery,
    is_at_decoder=True,
)
async def raw_file(request: web.Request) -> web.StreamResponse:
    """The .lar file, or one Range of it.

    A still's missing layers are fetched first. If they cannot be, that is an error; with
    pull=false they come as zeros, which a decoder takes for damage, and Sidelight-Partial is set.
    """
    context, permit = request.app[CONTEXT], authorization_of(request)
    async with stored_image(request) as image:
        patience, file, size = (
            query_of(request, PullQuery),
            image.decoder.file,
            _allowed_size(image),
        )
        _refuse_if_degraded(image)
        permit.is_limited, tag = (
            image.finest > 0,
            f"{image.version}{f'-{image.finest}' * (image.finest > 0)}",
        )
        if is_unchanged(request, tag):
            return web.Response(status=304, headers=validators(tag))
        span = wanted_range(request, tag, size)
        sent, is_head = range(size) if span is None else span, request.method == "HEAD"
        numbers = () if is_head else await asyncio.to_thread(substreams_within, file, sent)
        pull = await image.fetch(context, numbers, patience)
        if pull.shortfall and patience.pull:
            cause = f"the server does not hold all of those bytes: {pull.shortfall}"
            raise _SHORTFALL_ERRORS.get(pull.shortfall, web.HTTPServiceUnavailable)(text=cause)
        headers = {"Accept-Ranges": "bytes", sources.PULLED: str(pull.link_bytes)}
        headers |= {sources.PARTIAL: pull.shortfall} if pull.shortfall else validators(tag)
        if span is not None:
            headers["Content-Range"] = f"bytes {span.start}-{span[-1]}/{size}"
        response = web.StreamResponse(status=200 if span is None else 206, headers=headers)
        response.content_type, response.content_length = MEDIA_TYPE, len(sent)

        async def send() -> None:
            for at in range(0, 0 if is_head else len(sent), _CHUNK):
                await response.write(await asyncio.to_thread(_read, image, sent[at : at + _CHUNK]))
            await response.write_eof()

        return await stream(request, response, send, has_end=True)


@routes(
    "GET /api/v1/images/{id}/object",
    Permission.VIEW_PIXELS,
    {200: Selection},
    fails=(404,),
    query=_Point,
    is_at_decoder=True,
)
async def select_object(request: web.Request) -> web.Response:
    """The region around a point, at a coarseness."""
    context, permit = request.app[CONTEXT], authorization_of(request)
    permit.is_masked = True  # so the outline is never that of something private
    async with stored_image(request) as image:
        point, layout = query_of(request, _Point), image.decoder.layout
        for name, value, side in (
            ("x", point.x, image.whole.width),
            ("y", point.y, image.whole.height),
        ):
            if value >= side:
                raise ParameterError(name, str(value), f"is outside the image, which has {side}")
        _refuse_if_degraded(image)
        level = max(layout.level_for(segmentation.WORKING_PIXELS), image.finest)
        flat_layers = range(
            layout.layer_substreams(level, 0).stop if level < layout.top_level else 0
        )
        pull = await image.fetch(context, flat_layers, point)
        select = partial(
            segmentation.select, image.decoder, point.x, point.y, point.coarseness, image.finest
        )
        _, _, width, height = layout.bounds(level)
        decoding = image.decoder.working_memory(level, image.whole, width, height)
        found = await context.work.run(width * height * _SEGMENTING_BYTES + decoding, select)
    mask = picture_to_bytes(lar.Picture(found.mask.astype(np.uint8) * np.uint8(255)), "PNG")
    response = answer(Selection(*found.box, base64.b64encode(mask).decode(), pull.shortfall))
    response.headers[sources.PULLED] = str(pull.link_bytes)
    return response


def _refuse_if_degraded(image: StoredImage) -> None:
    if image.sight.quality < BEST_QUALITY:
        raise web.HTTPForbidden(text="this role's limit on quality cannot be kept in raw layers")


def _allowed_size(image: StoredImage) -> int:
    """The file is coarsest first, so what a role may have is its start."""
    file, layout = image.decoder.file, image.decoder.layout
    if not image.finest:
        return file.length
    return (
        file.span(layout.layer_substreams(image.finest, 1)[-1]).stop
        if image.finest < layout.top_level
        else file.body_start
    )


def _read(image: StoredImage, span: range) -> bytes:
    """The sizes of finer layers are detail too, so their part of the index is blank."""
    file, layout = image.decoder.file, image.decoder.layout
    data = bytearray(file.read(span))
    if image.finest:
        first = file.index_entry_offset(layout.layer_substreams(image.finest - 1, 0).start)
        blank = range(len(data))[max(first - span.start, 0) : max(file.body_start - span.start, 0)]
        data[blank.start : blank.stop] = bytes(len(blank))
    return bytes(data)


def _ranges(
    file: LarContainer, level: int, window: Rect, check: Callable[[], None]
) -> list[LayerRanges]:
    layout = file.header.layout

    def spans(own: int, layer: int) -> Iterator[range]:
        """Yield a span for each row of tiles, whose substreams lie side by side."""
        grid = layout.grid(own, window.halved(own - level))
        for row in range(grid.y, grid.bottom):
            check()
            first = layout.tile_substreams(Tile(own, row, grid.x))[layer]
            yield file.span(first, first + grid.width - 1)

    return [
        LayerRanges(
            own, name, [(span.start, span[-1]) for span in merge_adjacent(spans(own, layer))]
        )
        for own in reversed(range(level, layout.top_level))
        for layer, name in enumerate(LAYERS)
    ]
