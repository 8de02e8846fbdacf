"""Images as things: listing them, uploading, taking stills and deleting."""

import asyncio
import logging
import re
import time
from collections.abc import AsyncIterator, Callable
from datetime import UTC, datetime
from functools import partial
from typing import Annotated, Literal

import msgspec
from aiohttp import web
from msgspec import Meta

from sidelight.errors import LinkError, SidelightError
from sidelight.protocol.stills import Cause
from sidelight.transport.waiting import within
from sidelight_server.api.context import (
    CONTEXT,
)
from sidelight_server.api.feeds import connected
from sidelight_server.api.guard import Authorization, authorization_of, now_us
from sidelight_server.api.openapi import RouteTable, answer, query_of
from sidelight_server.api.sources import locate, may_see, open_stored
from sidelight_server.auth.rights import Permission, Resource
from sidelight_server.iiif.protocol import ParameterError
from sidelight_server.ingest.stills import StillDeclinedError
from sidelight_server.stills.cache import NO_DISK_SPACE
from sidelight_server.stills.upload_worker import UploadQuality, UploadRefusalReason
from sidelight_server.stills.uploads import UPLOAD_NAME, Upload, UploadRefusedError
from sidelight_server.work import ServerBusyError

log = logging.getLogger(__name__)
routes = RouteTable()

WARNING = "Sidelight-Warning"
MOST_UPLOADS = 8  # coming in or waiting to be coded
_STILL_WITHIN_S = 60
_SILENCE_S = 60  # in the middle of an upload
_SLOWEST_RATE = 500  # bytes a second, over the whole of an upload
_TOO_LARGE = partial(web.HTTPRequestEntityTooLarge, 0, 0)
_REFUSALS: dict[UploadRefusalReason, Callable[..., web.HTTPError]] = {
    UploadRefusalReason.NOT_AN_IMAGE: web.HTTPUnsupportedMediaType,
    UploadRefusalReason.UNUSABLE: web.HTTPUnprocessableEntity,
    UploadRefusalReason.SIZE: _TOO_LARGE,
    UploadRefusalReason.MEMORY: _TOO_LARGE,
    UploadRefusalReason.TIME: _TOO_LARGE,
    UploadRefusalReason.NAME_TAKEN: web.HTTPPreconditionFailed,
    UploadRefusalReason.QUOTA: web.HTTPInsufficientStorage,
    UploadRefusalReason.DISK: web.HTTPInsufficientStorage,
}


class ImageDescription(msgspec.Struct):
    id: str
    state: Literal["ready"]
    time: datetime
    width: int
    height: int
    channels: int
    bits: int
    levels: int
    finest_level: Annotated[int, Meta(description="That this role may see")]
    sealed: Annotated[list[str], Meta(description="The names of what is encrypted")]
    max_error: Annotated[int | None, Meta(description="0 is lossless; null, lossy with no bound")]
    bytes: int
    bytes_held: Annotated[int, Meta(description="The rest is on the camera, or was")]
    camera: str | None
    cause: Cause | None
    dropped_by_camera: bool


class UploadProgress(msgspec.Struct):
    id: str
    state: Literal["coding"]
    progress: Annotated[float, Meta(description="0 to 1, of each pass")]


class ImageList(msgspec.Struct):
    images: list[ImageDescription]
    total: int


class _Page(msgspec.Struct):
    camera: Annotated[str, Meta(description="Only this camera's stills")] = ""
    offset: Annotated[int, Meta(ge=0)] = 0
    limit: Annotated[int, Meta(ge=1, le=500)] = 100


class _Coding(msgspec.Struct):
    bpp: Annotated[float, Meta(gt=0, le=100)] | None = None
    psnr: Annotated[float, Meta(gt=0, le=200)] | None = None
    max_error: Annotated[int, Meta(ge=0, le=4095)] | None = None
    bits: Annotated[int, Meta(ge=8, le=16)] | None = None
    page: Annotated[int, Meta(ge=1, le=10**6, description="Counted from 1")] | None = None


@routes("GET /api/v1/images", Permission.VIEW_METADATA, {200: ImageList}, query=_Page)
async def list_images(request: web.Request) -> web.Response:
    """Uploads and cameras' stills, newest first."""
    context, permit, page = (
        request.app[CONTEXT],
        authorization_of(request),
        query_of(request, _Page),
    )
    uploaded = [] if page.camera else await asyncio.to_thread(context.uploads.by_time)
    found = [(at, name) for at, name in uploaded if permit.rights.may_access(Resource(name, False))]
    for camera, album in context.still_caches.all().items():
        if page.camera in ("", camera) and permit.rights.may_access(Resource(camera, True)):
            stills = ((n, s) for n, s in album.stills.items() if may_see(permit, s))
            found += [
                (still.description.time.timestamp(), f"{camera}:{number}")
                for number, still in stills
            ]
    images = []
    for _, name in sorted(found, reverse=True)[page.offset :][: page.limit]:
        try:
            images.append(await _described(permit, name))
        except web.HTTPNotFound:
            continue
        except SidelightError as error:
            log.warning("the image %s is left out: %s", name, error)
    return answer(ImageList(images, len(found)))


@routes(
    "GET /api/v1/images/{id}",
    Permission.VIEW_METADATA,
    {200: ImageDescription, 202: UploadProgress},
    fails=(404,),
)
async def one_image(request: web.Request) -> web.Response:
    """An image's description, or how far the coding of an upload has come."""
    context, name = request.app[CONTEXT], request.match_info["id"]
    if (progress := context.uploads.progress.get(name)) is not None:
        return answer(UploadProgress(name, "coding", round(progress, 3)), 202)
    return answer(await _described(authorization_of(request), name))


@routes(
    "PUT /api/v1/images/{id}",
    Permission.UPLOAD,
    {200: ImageDescription, 201: ImageDescription},
    fails=(408, 409, 412, 413, 415, 422, 503, 507),
    query=_Coding,
    body=("image/*", "application/octet-stream"),
)
async def upload_image(request: web.Request) -> web.Response:
    """Store an image, without loss unless a query asks for less.

    With `If-None-Match: *` it is stored only if no image has the name. Sidelight-Warning says what
    was left out, such as further pages.
    """
    context = request.app[CONTEXT]
    upload = _upload_of(request)
    if upload.name in context.uploads.progress:
        raise web.HTTPConflict(text=f'"{upload.name}" is being uploaded already')
    if len(context.uploads.progress) >= MOST_UPLOADS:
        context.health.count("work_refused_as_busy", 1)
        raise ServerBusyError(f"{MOST_UPLOADS} uploads are under way")
    try:
        _check_headers(request, context.limits.upload_megabytes)
        body = _body_of(request, context.limits.upload_megabytes)
        receipt = await context.uploads.store(upload, body, context.work)
    except UploadRefusedError as error:
        context.health.count(f"uploads_refused_for_{error.reason}", 1)
        raise _REFUSALS[error.reason](text=str(error)) from error
    image = await _described(authorization_of(request), upload.name)
    response = _created(image, 201 if receipt.is_new else 200)
    if receipt.warnings:
        response.headers[WARNING] = re.sub(r"[^ -~]", " ", "; ".join(receipt.warnings))[:500]
    return response


@routes("DELETE /api/v1/images/{id}", Permission.UPLOAD, {204: None}, fails=(404,))
async def delete_image(request: web.Request) -> web.Response:
    """Delete an upload, or what the server holds of a still."""
    context = request.app[CONTEXT]
    path, camera, still = locate(authorization_of(request), request.match_info["id"])
    if camera and still:
        await context.still_caches.for_camera(camera).delete(still)
    else:
        await asyncio.to_thread(path.unlink, missing_ok=True)
    return web.Response(status=204)


@routes(
    "POST /api/v1/cameras/{name}/stills",
    Permission.TAKE_STILLS,
    {201: ImageDescription},
    fails=(404, 409, 504, 507),
    is_at_decoder=True,
)
async def take_still(request: web.Request) -> web.Response:
    """Have the camera take a still at its full size. Answers once the coarse layers are here."""
    authorization_of(request).check_time(now_us() - 10**6)
    feed, session = connected(request)
    try:
        still = await within(_STILL_WITHIN_S, session.stills.capture())
    except (StillDeclinedError, LinkError) as error:
        if NO_DISK_SPACE in str(error):
            raise web.HTTPInsufficientStorage(
                text=f"{feed.name} took a still, but {error}"
            ) from error
        raise web.HTTPConflict(text=f"{feed.name} took no still: {error}") from error
    except TimeoutError:
        raise web.HTTPGatewayTimeout(text=f"no still came in {_STILL_WITHIN_S} s") from None
    return _created(
        await _described(authorization_of(request), f"{feed.name}:{still.path.stem}"), 201
    )


def _upload_of(request: web.Request) -> Upload:
    name = request.match_info["id"]
    asked = query_of(request, _Coding)
    if not UPLOAD_NAME.fullmatch(name):
        allowed = "letters, digits, dots, dashes and underscores"
        raise ParameterError(
            "id", name, f"is not up to 128 {allowed}, with a letter or digit first"
        )
    return Upload(
        name=name,
        size=request.content_length,
        quality=UploadQuality(
            bpp=asked.bpp, psnr=asked.psnr, max_error=asked.max_error, bits=asked.bits
        ),
        page=asked.page,
        may_replace=not any(tag.value == "*" for tag in request.if_none_match or ()),
    )


def _check_headers(request: web.Request, megabytes: int) -> None:
    _check_size(request.content_length or 0, megabytes)
    if request.headers.get("Content-Encoding", "identity") != "identity":
        raise UploadRefusedError(
            UploadRefusalReason.NOT_AN_IMAGE, "it must not have a Content-Encoding"
        )


def _check_size(size: int, megabytes: int) -> None:
    if size > megabytes * 10**6:
        raise UploadRefusedError(
            UploadRefusalReason.SIZE, f"it is over the limit of {megabytes} MB"
        )


async def _body_of(request: web.Request, megabytes: int) -> AsyncIterator[bytes]:
    """Yield the body as it comes. One that only trickles may not keep its place for ever."""
    size = 0
    started = time.monotonic()
    while True:
        ahead_s = size / _SLOWEST_RATE - (time.monotonic() - started)
        try:
            chunk = await within(_SILENCE_S + min(ahead_s, 0), request.content.read(1 << 20))
        except TimeoutError:
            request.app[CONTEXT].health.count(f"uploads_refused_for_{UploadRefusalReason.TIME}", 1)
            raise web.HTTPRequestTimeout(
                text=f"nothing came for {_SILENCE_S} s, or under {_SLOWEST_RATE} bytes a second"
            ) from None
        if not chunk:
            return
        size += len(chunk)
        _check_size(size, megabytes)
        yield chunk


def _created(image: ImageDescription, status: int) -> web.Response:
    response = answer(image, status)
    response.headers["Location"] = f"/api/v1/images/{image.id}"
    return response


async def _described(permit: Authorization, name: str) -> ImageDescription:
    image = await open_stored(permit, name)
    with image.decoder as decoder:
        header, still = decoder.header, image.still
    return ImageDescription(
        id=image.id,
        state="ready",
        time=still.description.time
        if still
        else datetime.fromtimestamp(image.path.stat().st_mtime, UTC),
        width=header.width,
        height=header.height,
        channels=header.form.channels,
        bits=header.bits,
        levels=image.top,
        finest_level=image.finest,
        sealed=sorted({lock.address.region for lock in decoder.seal_table.headers}),
        max_error=None if header.is_lossy else header.form.slack,
        bytes=decoder.file.size,
        bytes_held=still.cached_bytes if still else decoder.file.size,
        camera=image.camera,
        cause=still.description.cause if still else None,
        dropped_by_camera=bool(still and still.description.is_dropped),
    )
