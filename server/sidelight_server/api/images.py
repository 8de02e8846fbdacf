"""Routes that manage images: listing, uploading and deleting them, and taking a camera's still."""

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
from sidelight_server.api.context import CONTEXT, connected_session, requested_feed
from sidelight_server.api.guard import Authorization, authorization_of, now_us
from sidelight_server.api.image_sources import (
    locate_image,
    open_stored_image,
    still_capture_time_us,
)
from sidelight_server.api.openapi import RouteTable, parse_query
from sidelight_server.api.responses import json_response
from sidelight_server.auth.rights import Permission, Resource
from sidelight_server.iiif.protocol import ParameterError
from sidelight_server.ingest.stills import StillDeclinedError
from sidelight_server.stills.cache import NO_DISK_SPACE
from sidelight_server.stills.upload_worker import UploadQuality, UploadRefusalReason
from sidelight_server.stills.uploads import UPLOAD_NAME, Upload, UploadRefusedError
from sidelight_server.work import ServerBusyError

log = logging.getLogger(__name__)
routes = RouteTable()

WARNING_HEADER = "Sidelight-Warning"

_MAX_WARNING_LENGTH = 500  # characters
_STILL_TIMEOUT_S = 60
_MAX_CONCURRENT_UPLOADS = 8  # that are arriving, or waiting to be encoded
_UPLOAD_SILENCE_S = 60  # the longest pause in the middle of an upload
_MIN_UPLOAD_BYTES_PER_S = 500  # over the whole of an upload
_UPLOAD_READ_BYTES = 1 << 20

# The two sizes that aiohttp requires are only for its default text, which is replaced.
_too_large = partial(web.HTTPRequestEntityTooLarge, max_size=0, actual_size=0)
_ERROR_FOR_REFUSAL: dict[UploadRefusalReason, Callable[..., web.HTTPError]] = {
    UploadRefusalReason.NOT_AN_IMAGE: web.HTTPUnsupportedMediaType,
    UploadRefusalReason.UNUSABLE: web.HTTPUnprocessableEntity,
    UploadRefusalReason.SIZE: _too_large,
    UploadRefusalReason.MEMORY: _too_large,
    UploadRefusalReason.TIME: _too_large,
    UploadRefusalReason.NAME_TAKEN: web.HTTPPreconditionFailed,
    UploadRefusalReason.QUOTA: web.HTTPInsufficientStorage,
    UploadRefusalReason.DISK: web.HTTPInsufficientStorage,
}


class ImageDescription(msgspec.Struct):
    """An upload, or a camera's still."""

    id: str
    state: Literal["ready"]
    time: datetime
    width: int
    height: int
    channels: int
    bits: int
    levels: int
    finest_level: Annotated[int, Meta(description="The finest level that this role may see")]
    sealed: Annotated[list[str], Meta(description="The names of the regions that are encrypted")]
    max_error: Annotated[
        int | None, Meta(description="0 if it is lossless; null if it is lossy with no bound")
    ]
    bytes: int
    bytes_held: Annotated[
        int, Meta(description="The bytes on the server; the rest is, or was, on the camera")
    ]
    camera: str | None
    cause: Cause | None
    dropped_by_camera: bool


class UploadProgress(msgspec.Struct):
    """An upload that is still being received or encoded."""

    id: str
    state: Literal["coding"]
    progress: Annotated[float, Meta(description="From 0 to 1, in each pass of the encoder")]


class ImageList(msgspec.Struct):
    """One page of the images, and how many there are in all."""

    images: list[ImageDescription]
    total: int


class _ImageListQuery(msgspec.Struct):
    """Which page of the images to list."""

    camera: Annotated[str, Meta(description="List only this camera's stills")] = ""
    offset: Annotated[int, Meta(ge=0)] = 0
    limit: Annotated[int, Meta(ge=1, le=500)] = 100


class _UploadQuery(msgspec.Struct):
    """How to encode an upload, and which page of it."""

    bpp: Annotated[float, Meta(gt=0, le=100)] | None = None
    psnr: Annotated[float, Meta(gt=0, le=200)] | None = None
    max_error: Annotated[int, Meta(ge=0, le=4095)] | None = None
    bits: Annotated[int, Meta(ge=8, le=16)] | None = None
    page: Annotated[int, Meta(ge=1, le=10**6, description="Counted from 1")] | None = None


@routes.add("GET /api/v1/images", Permission.VIEW_METADATA, {200: ImageList}, query=_ImageListQuery)
async def list_images(request: web.Request) -> web.Response:
    """List the uploads and the cameras' stills, newest first."""
    authorization = authorization_of(request)
    query = parse_query(request, _ImageListQuery)
    identifiers = await _visible_images(authorization, query.camera)
    images = []
    for identifier in identifiers[query.offset : query.offset + query.limit]:
        try:
            images.append(await _describe_image(authorization, identifier))
        except web.HTTPNotFound:
            continue  # it was deleted meanwhile
        except SidelightError as error:
            log.warning("the image %s is left out: %s", identifier, error)
    return json_response(ImageList(images, total=len(identifiers)))


@routes.add(
    "GET /api/v1/images/{id}",
    Permission.VIEW_METADATA,
    {200: ImageDescription, 202: UploadProgress},
    errors=(404,),
)
async def one_image(request: web.Request) -> web.Response:
    """Get an image's description, or how far the encoding of an upload has come."""
    identifier = request.match_info["id"]
    progress = request.app[CONTEXT].uploads.progress.get(identifier)
    if progress is not None:
        return json_response(UploadProgress(identifier, "coding", round(progress, 3)), 202)
    return json_response(await _describe_image(authorization_of(request), identifier))


@routes.add(
    "PUT /api/v1/images/{id}",
    Permission.UPLOAD,
    {200: ImageDescription, 201: ImageDescription},
    errors=(408, 409, 412, 413, 415, 422, 503, 507),
    query=_UploadQuery,
    body=("image/*", "application/octet-stream"),
)
async def upload_image(request: web.Request) -> web.Response:
    """Store an image, without loss unless the query asks for less.

    With `If-None-Match: *` it is stored only if no image has the name. Sidelight-Warning says what
    was left out, such as further pages.
    """
    context = request.app[CONTEXT]
    upload = _parse_upload(request)
    if upload.name in context.uploads.progress:
        raise web.HTTPConflict(text=f'"{upload.name}" is being uploaded already')
    if len(context.uploads.progress) >= _MAX_CONCURRENT_UPLOADS:
        context.health.count("work_refused_as_busy", 1)
        raise ServerBusyError(f"{_MAX_CONCURRENT_UPLOADS} uploads are under way")
    try:
        _check_upload_headers(request)
        receipt = await context.uploads.store(upload, _read_upload_body(request), context.work)
    except UploadRefusedError as error:
        context.health.count(f"uploads_refused_for_{error.reason}", 1)
        raise _ERROR_FOR_REFUSAL[error.reason](text=str(error)) from error

    image = await _describe_image(authorization_of(request), upload.name)
    response = _stored_response(image, 201 if receipt.is_new else 200)
    if receipt.warnings:
        printable_ascii = re.sub(r"[^ -~]", " ", "; ".join(receipt.warnings))
        response.headers[WARNING_HEADER] = printable_ascii[:_MAX_WARNING_LENGTH]
    return response


@routes.add("DELETE /api/v1/images/{id}", Permission.UPLOAD, {204: None}, errors=(404,))
async def delete_image(request: web.Request) -> web.Response:
    """Delete an upload, or what the server holds of a still."""
    location = locate_image(authorization_of(request), request.match_info["id"])
    if location.camera and location.still:
        await request.app[CONTEXT].still_caches.for_camera(location.camera).delete(location.still)
    else:
        await asyncio.to_thread(location.path.unlink, missing_ok=True)
    return web.Response(status=204)


@routes.add(
    "POST /api/v1/cameras/{name}/stills",
    Permission.TAKE_STILLS,
    {201: ImageDescription},
    errors=(404, 409, 504, 507),
    runs_at_decoder=True,
)
async def take_still(request: web.Request) -> web.Response:
    """Have the camera take a still at its full size, and wait until its coarse layers are here."""
    authorization = authorization_of(request)
    # A still is not live video, so the role must be allowed to see at least a second of the past.
    authorization.check_may_view(now_us() - 10**6)
    feed = requested_feed(request)
    session = connected_session(request, feed)
    try:
        still = await within(_STILL_TIMEOUT_S, session.stills.capture())
    except (StillDeclinedError, LinkError) as error:
        if NO_DISK_SPACE in str(error):
            cause = f"{feed.name} took a still, but {error}"
            raise web.HTTPInsufficientStorage(text=cause) from error
        raise web.HTTPConflict(text=f"{feed.name} took no still: {error}") from error
    except TimeoutError:
        raise web.HTTPGatewayTimeout(text=f"no still came in {_STILL_TIMEOUT_S} s") from None
    image = await _describe_image(authorization, f"{feed.name}:{still.path.stem}")
    return _stored_response(image, 201)


async def _visible_images(authorization: Authorization, only_camera: str) -> list[str]:
    """Return the identifiers of the images that the role may see, newest first."""
    context = authorization.context
    rights = authorization.rights
    timestamps: dict[str, float] = {}
    if not only_camera:
        for timestamp, name in await asyncio.to_thread(context.uploads.by_time):
            if rights.may_access(Resource(name, is_camera=False)):
                timestamps[name] = timestamp
    for camera, cache in context.still_caches.all().items():
        if only_camera not in ("", camera) or not rights.may_access(
            Resource(camera, is_camera=True)
        ):
            continue
        for number, still in cache.stills.items():
            if authorization.may_view(still_capture_time_us(still)):
                timestamps[f"{camera}:{number}"] = still.description.time.timestamp()
    return sorted(timestamps, key=lambda name: (timestamps[name], name), reverse=True)


async def _describe_image(authorization: Authorization, identifier: str) -> ImageDescription:
    image = await open_stored_image(authorization, identifier)
    decoder = image.decoder
    decoder.close()  # all that is needed was read when it was opened
    header = decoder.header
    still = image.still
    if still:
        created = still.description.time
    else:
        created = datetime.fromtimestamp(image.path.stat().st_mtime, UTC)
    return ImageDescription(
        id=image.id,
        state="ready",
        time=created,
        width=header.width,
        height=header.height,
        channels=header.sample_format.channels,
        bits=header.bits,
        levels=image.top_level,
        finest_level=image.finest_level,
        sealed=sorted({seal.address.region for seal in decoder.seal_table.headers}),
        max_error=None if header.is_lossy else header.sample_format.slack,
        bytes=decoder.file.size,
        bytes_held=still.cached_bytes if still else decoder.file.size,
        camera=image.camera,
        cause=still.description.cause if still else None,
        dropped_by_camera=still.description.is_dropped if still else False,
    )


def _stored_response(image: ImageDescription, status: int) -> web.Response:
    response = json_response(image, status)
    response.headers["Location"] = f"/api/v1/images/{image.id}"
    return response


def _parse_upload(request: web.Request) -> Upload:
    name = request.match_info["id"]
    query = parse_query(request, _UploadQuery)
    if not UPLOAD_NAME.fullmatch(name):
        allowed = "letters, digits, dots, dashes and underscores"
        fault = f"is not up to 128 {allowed}, with a letter or digit first"
        raise ParameterError("id", name, fault)
    return Upload(
        name=name,
        size=request.content_length,
        quality=UploadQuality(
            bpp=query.bpp, psnr=query.psnr, max_error=query.max_error, bits=query.bits
        ),
        page=query.page,
        may_replace=not any(tag.value == "*" for tag in request.if_none_match or ()),
    )


def _check_upload_headers(request: web.Request) -> None:
    _check_upload_size(request, request.content_length or 0)
    if request.headers.get("Content-Encoding", "identity") != "identity":
        cause = "it must not have a Content-Encoding"
        raise UploadRefusedError(UploadRefusalReason.NOT_AN_IMAGE, cause)


def _check_upload_size(request: web.Request, size: int) -> None:
    megabytes = request.app[CONTEXT].limits.upload_megabytes
    if size > megabytes * 10**6:
        cause = f"it is over the limit of {megabytes} MB"
        raise UploadRefusedError(UploadRefusalReason.SIZE, cause)


async def _read_upload_body(request: web.Request) -> AsyncIterator[bytes]:
    """Yield the body as it arrives. An upload that only trickles must not keep its place."""
    received_bytes = 0
    started_at = time.monotonic()
    while True:
        # Time by which it is behind the slowest allowed rate comes off the pause that it may make.
        elapsed_s = time.monotonic() - started_at
        behind_s = max(elapsed_s - received_bytes / _MIN_UPLOAD_BYTES_PER_S, 0)
        try:
            chunk = await within(
                _UPLOAD_SILENCE_S - behind_s, request.content.read(_UPLOAD_READ_BYTES)
            )
        except TimeoutError:
            request.app[CONTEXT].health.count(f"uploads_refused_for_{UploadRefusalReason.TIME}", 1)
            raise web.HTTPRequestTimeout(
                text=f"nothing came for {_UPLOAD_SILENCE_S} s, "
                f"or under {_MIN_UPLOAD_BYTES_PER_S} bytes a second"
            ) from None
        if not chunk:
            return
        received_bytes += len(chunk)
        _check_upload_size(request, received_bytes)
        yield chunk
