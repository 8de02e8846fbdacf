"""The one place where access is decided. No route's handler runs without passing it.

The guard authenticates the client, and checks their role against the permission that the operation
needs and the camera or image that it is about. It leaves the result on the request as an
`Authorization`. These rules hold:

- A handler gets at keys, and learns how much it may show, only through the `Authorization`.
- A response that shows or changes something is written to the audit log before it is sent.
- No pixel of a private region is sent unless its unmasking is in the audit log.
- No response goes on once its authorization has ended, however slowly it is made or read.
"""

import asyncio
import time
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from sidelight.errors import SidelightError
from sidelight.keys import Keyring
from sidelight_server.api import authentication
from sidelight_server.api.context import CONTEXT, ApiContext
from sidelight_server.api.openapi import MaskedQuery, Operation, parse_query
from sidelight_server.api.problems import no_such_camera, no_such_image
from sidelight_server.auth.audit import AuditEntry, AuditUnavailableError
from sidelight_server.auth.rights import (
    ForbiddenError,
    HiddenResourceError,
    Permission,
    Resource,
    Rights,
    ViewedFrame,
    ViewLimits,
)
from sidelight_server.auth.sign_ins import SignInCookie
from sidelight_server.auth.tokens import TokenRecord
from sidelight_server.recording.adapt import ViewerAccess

LIMITED_HEADER = "Sidelight-Limited"
UNMASKED_HEADER = "Sidelight-Unmasked"
PRIVATE_FAULT_HEADER = "Sidelight-Private-Fault"

_RECHECK_INTERVAL_S = 1.0  # of the authorization of a response that is still being sent
# The query parameters that go into the audit log, and how many characters of each. A `time` is cut
# to its minute.
_AUDITED_PARAMETERS = {"start": 40, "end": 40, "time": 16}


def now_us() -> int:
    """Return the time in microseconds since 1970."""
    return time.time_ns() // 1000


@dataclass(kw_only=True)
class Authorization:
    """The guard's decision to allow one request, and what that request may be shown."""

    context: ApiContext
    operation: Operation
    resource: Resource | None
    token: TokenRecord
    sign_in: SignInCookie | None  # if the client is known by a cookie
    rights: Rights  # of the previewed role, if there is one, and otherwise of the token's
    requested_us: int
    audit_entry: AuditEntry

    # The client, or the handler, wants no private region restored.
    keeps_regions_masked: bool = False
    # A handler clears this if the role's limits made no difference to the response.
    is_response_limited: bool = True
    # Another node makes the response, and writes the audit entry.
    is_relayed: bool = False
    # A response that has an end is being sent, so it must be aborted if the authorization ends.
    is_downloading: bool = False

    @property
    def view_limits(self) -> ViewLimits:
        if self.keeps_regions_masked:
            return replace(self.rights.view_limits, regions=())
        return self.rights.view_limits

    @property
    def keys(self) -> Keyring:
        """The server's keys. `view_limits` says which regions they may be used on."""
        return self.context.key_store.keys

    def viewer_access(self) -> ViewerAccess:
        """Return what the client may have of a recording, as of now."""
        return ViewerAccess(
            limits=self.view_limits,
            keys=self.keys,
            allowed_spans=partial(self.rights.visible_spans, now_us=now_us()),
            includes_sealed_layer=self.rights.is_unlimited,
        )

    def may_view(self, captured_us: int, *, is_live: bool = False) -> bool:
        """Return whether the role may see a picture that was captured at this time."""
        return self.rights.allows_footage(captured_us, now_us(), is_live)

    def check_may_view(self, captured_us: int, *, is_live: bool = False) -> None:
        """Raise 403 unless the role may see a picture that was captured at this time."""
        if not self.may_view(captured_us, is_live=is_live):
            raise web.HTTPForbidden(
                text=f'the role "{self.rights.role}" may not see pictures of that time'
            )

    def is_valid(self) -> bool:
        """Return whether the sign-in, the token, the role and its hours still allow the request."""
        context = self.context
        if self.sign_in and context.sign_outs.has_ended(self.sign_in, self.requested_us):
            return False
        try:
            self.rights.authorize(self.operation.permission, self.resource, now_us())
            if context.roles.rights(self.rights.role) != self.rights:
                return False
            if self.is_role_preview and not _is_admin(context.roles.rights(self.token.role)):
                return False
            return context.tokens.is_valid(self.token)
        except SidelightError:
            return False

    @property
    def is_role_preview(self) -> bool:
        return self.rights.role != self.token.role

    def check_valid(self) -> None:
        """Raise 403 if the authorization has ended."""
        if not self.is_valid():
            raise web.HTTPForbidden(
                text="the sign-in, the token or the role changed while the answer was being made"
            )

    async def wait_until_ended(self, request: web.Request) -> None:
        """Return once the authorization has ended or the client has left."""
        while request.transport and self.is_valid():  # noqa: ASYNC110
            await asyncio.sleep(_RECHECK_INTERVAL_S)

    def amend_audit_entry(self, **fields: str) -> None:
        """Replace fields of the entry that will be written when the response starts."""
        self.audit_entry = msgspec.structs.replace(self.audit_entry, **fields)

    async def audit_unmasking(self, regions: Iterable[str]) -> dict[str, str]:
        """Log that these private regions are revealed, and return the headers that say so.

        This must be awaited before any pixel of them is sent. It raises if it cannot log.
        """
        names = ", ".join(sorted(regions))
        if not names:
            return {}
        detail = f"{names} by {self.audit_entry.action} {self.audit_entry.detail}".strip()
        entry = msgspec.structs.replace(self.audit_entry, action="unmask", detail=detail)
        try:
            await self.context.audit_writer.record_or_raise(entry)
        except AuditUnavailableError as error:
            raise web.HTTPServiceUnavailable(text=f"{error}; add masked=true") from error
        self.check_valid()
        return {UNMASKED_HEADER: names, "Cache-Control": "no-store"}

    async def audit_view(self, view: ViewedFrame) -> dict[str, str]:
        """Do `audit_unmasking` for a frame. The headers also say why a region stayed masked."""
        headers = await self.audit_unmasking(view.unmasked)
        if view.fault:
            headers[PRIVATE_FAULT_HEADER] = view.fault
        return headers


_AUTHORIZATION = web.RequestKey("authorization", Authorization)


def authorization_of(request: web.Request) -> Authorization:
    """Return the guard's decision on a request for any operation that is not public."""
    return request[_AUTHORIZATION]


def guarded(operation: Operation, handler: Handler) -> Handler:
    """Return a handler that authorizes the request, and then calls `handler`."""
    if operation.permission is Permission.PUBLIC:
        return handler

    async def guard(request: web.Request) -> web.StreamResponse:
        authorization = await _authorize(request, operation)
        request[_AUTHORIZATION] = authorization
        if operation.method != "GET":
            # A change may end its own authorization, and is still answered.
            return await handler(request)
        _abort_download_when_ended(request, authorization)
        response = await handler(request)
        if not response.prepared:
            authorization.check_valid()
        return response

    return guard


async def on_response_prepare(request: web.Request, response: web.StreamResponse) -> None:
    """Write the audit entry and name the role's limits, just before the headers are sent."""
    authorization = request.get(_AUTHORIZATION)
    if authorization is None or response.status >= 400:
        return
    # Live video has no end to fall short of, so whatever sends it closes it cleanly instead.
    is_live = response.status == 101 or response.content_type.startswith("multipart/")
    authorization.is_downloading = not is_live
    if authorization.is_relayed:
        return

    operation = authorization.operation
    limits = authorization.view_limits.active_limits
    if operation.gives_pixels and limits and authorization.is_response_limited:
        described = (f"{name}={value:g}" for name, value in limits.items())
        response.headers[LIMITED_HEADER] = ", ".join(described)

    is_change = operation.method != "GET"
    sends_pixels = operation.gives_pixels and request.method != "HEAD"
    if is_change or sends_pixels:
        await authorization.context.audit_writer.record(authorization.audit_entry, always=is_change)


async def _authorize(request: web.Request, operation: Operation) -> Authorization:
    """Return the request's authorization, or raise the HTTP error that refuses it."""
    context = request.app[CONTEXT]
    token, sign_in = _identify(request, operation)
    requested_us = now_us()
    if sign_in and context.sign_outs.has_ended(sign_in, requested_us):
        raise authentication.unauthorized("that sign-in has ended")

    subject, resource = _subject_of(request, operation)
    entry = AuditEntry(
        who=token.name,
        role=token.role,
        address=authentication.address_of(request),
        action=operation.name,
        subject=subject[:200],
        detail=_audited_query(request),
    )
    try:
        rights = context.roles.rights(token.role)
        previewed = authentication.previewed_role(request)
        if previewed and _is_admin(rights) and not operation.ignores_role_preview:
            rights = context.roles.rights(previewed)
            entry = msgspec.structs.replace(entry, role=f"{token.role} as {previewed[:64]}")
        rights.authorize(operation.permission, resource, now_us())
    except ForbiddenError as error:
        refusal = msgspec.structs.replace(entry, action="refused", subject="", detail=entry.action)
        await context.audit_writer.record(refusal)
        raise _refusal_error(request, error, subject) from error

    return Authorization(
        context=context,
        operation=operation,
        resource=resource,
        token=token,
        sign_in=sign_in,
        rights=rights,
        requested_us=requested_us,
        audit_entry=entry,
        keeps_regions_masked=operation.gives_pixels and parse_query(request, MaskedQuery).masked,
    )


def _identify(
    request: web.Request, operation: Operation
) -> tuple[TokenRecord, SignInCookie | None]:
    """Return the client's token, and the sign-in that it came by, if any."""
    if operation.accepts_link_key and (token := authentication.link_key_holder(request)):
        return token, None
    token = authentication.authenticate(request, authentication.presented_token(request))
    return token, authentication.sign_in_of(request)


def _is_admin(rights: Rights) -> bool:
    return Permission.ADMIN in rights.permissions


def _subject_of(request: web.Request, operation: Operation) -> tuple[str, Resource | None]:
    """Return what the path is about: in its own words, and as the resource that roles govern."""
    if "/cameras/{name}" in operation.path:
        camera = request.match_info["name"]
        return camera, Resource(camera, is_camera=True)
    if operation.path.startswith(("/iiif/3/{id}", "/api/v1/images/{id}")):
        # An upload has a plain name, and a camera's image is CAMERA:WHICH.
        identifier = request.match_info["id"]
        name = identifier.partition(":")[0]
        return identifier, Resource(name, is_camera=":" in identifier)
    return next(iter(request.match_info.values()), ""), None


def _audited_query(request: web.Request) -> str:
    return " ".join(
        f"{name}={request.query[name][:max_length]}"
        for name, max_length in _AUDITED_PARAMETERS.items()
        if name in request.query
    )


def _refusal_error(request: web.Request, error: ForbiddenError, subject: str) -> web.HTTPError:
    """Return 403; or 404 if the role may not even know that the camera or image exists."""
    if not isinstance(error, HiddenResourceError):
        return web.HTTPForbidden(text=str(error))
    if "name" in request.match_info:
        return no_such_camera(subject)
    return no_such_image(subject)


def _abort_download_when_ended(request: web.Request, authorization: Authorization) -> None:
    """Recheck the authorization until the last byte is written, even after the handler returns."""
    loop = asyncio.get_running_loop()
    task = asyncio.current_task()
    assert task
    timer: asyncio.TimerHandle

    def recheck() -> None:
        nonlocal timer
        if not authorization.is_downloading or authorization.is_valid():
            timer = loop.call_later(_RECHECK_INTERVAL_S, recheck)
        elif request.transport:
            request.transport.abort()

    timer = loop.call_later(_RECHECK_INTERVAL_S, recheck)
    task.add_done_callback(lambda _: timer.cancel())
