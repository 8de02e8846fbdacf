"""The one decision point. No route's handler runs without passing it.

It finds out who is asking, holds their role against what the route `needs` and what it is about,
and leaves a Permit, through which alone a handler gets at keys and learns how much it may show.
Every answer that shows or changes something is noted in the audit log before it leaves.
No answer goes on once its permit has ended, however slowly it is made or read.
"""

import asyncio
import time
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import NoReturn

from aiohttp import web
from msgspec.structs import replace as replace_entry

from sidelight.errors import SidelightError
from sidelight_server.api import identity
from sidelight_server.api.context import CONTEXT, ApiContext, no_such_camera, no_such_image
from sidelight_server.api.openapi import Handler, MaskedQuery, Operation, query_of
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

LIMITED, UNMASKED, FAULT = "Sidelight-Limited", "Sidelight-Unmasked", "Sidelight-Private-Fault"
_NOTED_QUERIES = "start", "end", "time"
CHECK_EVERY_S = 1.0  # whether the permit of an answer that goes on still holds


def now_us() -> int:
    return time.time_ns() // 1000


@dataclass
class Authorization:
    context: ApiContext
    grant: TokenRecord
    rights: Rights
    operation: Operation
    subject: Resource | None
    entry: AuditEntry  # for the audit log. A handler may say more in it
    sign_in: SignInCookie | None  # if the asker is known by a cookie
    asked_us: int
    is_masked: bool = False  # the asker wants no private region restored
    is_limited: bool = True  # a handler says so if the role's limits made no difference
    is_relayed: bool = False  # another node answers, and notes it
    is_downloading: bool = False  # an answer that has an end is on its way

    @property
    def sight(self) -> ViewLimits:
        return (
            replace(self.rights.view_limits, regions=())
            if self.is_masked
            else self.rights.view_limits
        )

    @property
    def viewing(self) -> ViewerAccess:
        return ViewerAccess(
            limits=self.sight,
            keys=self.context.key_store.keys,
            allowed_spans=partial(self.rights.visible_spans, now_us=now_us()),
            includes_sealed_layer=self.rights.is_unlimited,
        )

    @property
    def still_holds(self) -> bool:
        """Whether the token, the sign-in, the role and its hours are as they were at the start."""
        if self.sign_in and self.context.sign_outs.has_ended(self.sign_in, self.asked_us):
            return False
        try:
            self.rights.authorize(self.operation.needs, self.subject, now_us())
            roles, own = self.context.roles, self.grant.role
            is_same = roles.rights(self.rights.role) == self.rights
            may_try = own == self.rights.role or Permission.ADMIN in roles.rights(own).permissions
            return is_same and may_try and self.context.tokens.is_valid(self.grant)
        except SidelightError:
            return False

    def check_holds(self) -> None:
        if not self.still_holds:
            raise web.HTTPForbidden(
                text="the sign-in, the token or the role changed while the answer was being made"
            )

    def allows(self, captured_us: int, is_live: bool = False) -> bool:
        return self.rights.allows_footage(captured_us, now_us(), is_live)

    def check_time(self, captured_us: int, is_live: bool = False) -> None:
        if not self.allows(captured_us, is_live):
            raise web.HTTPForbidden(
                text=f'the role "{self.rights.role}" may not see pictures of that time'
            )

    async def disclose(self, regions: Iterable[str]) -> dict[str, str]:
        """To be awaited before any pixel of these private regions is sent. Returns headers."""
        if not (names := ", ".join(sorted(regions))):
            return {}
        detail = f"{names} by {self.entry.action} {self.entry.detail}".strip()
        try:
            await self.context.audit_writer.record_or_raise(
                replace_entry(self.entry, action="unmask", detail=detail)
            )
        except AuditUnavailableError as error:
            raise web.HTTPServiceUnavailable(text=f"{error}; add masked=true") from error
        self.check_holds()
        return {UNMASKED: names, "Cache-Control": "no-store"}

    async def headers_for(self, shown: ViewedFrame) -> dict[str, str]:
        return await self.disclose(shown.unmasked) | ({FAULT: shown.fault} if shown.fault else {})

    def note(self, **fields: str) -> None:
        self.entry = replace_entry(self.entry, **fields)


_PERMIT = web.RequestKey("permit", Authorization)


def authorization_of(request: web.Request) -> Authorization:
    return request[_PERMIT]


def guarded(operation: Operation, handler: Handler) -> Handler:
    async def guard(request: web.Request) -> web.StreamResponse:
        if operation.needs is Permission.PUBLIC:
            return await handler(request)
        permit = request[_PERMIT] = await _decide(request, operation)
        if operation.method != "GET":  # a change may end its own permit, and is still answered
            return await handler(request)
        _break_off_when_void(request, permit)
        response = await handler(request)
        if not response.prepared:
            permit.check_holds()
        return response

    return guard


def _break_off_when_void(request: web.Request, permit: Authorization) -> None:
    """Watch the permit until the last byte is written, which may be after the handler returns."""
    loop = asyncio.get_running_loop()
    task = asyncio.current_task()
    assert task
    timer: asyncio.TimerHandle

    def check() -> None:
        nonlocal timer
        if not permit.is_downloading or permit.still_holds:
            timer = loop.call_later(CHECK_EVERY_S, check)
        elif request.transport:
            request.transport.abort()

    timer = loop.call_later(CHECK_EVERY_S, check)
    task.add_done_callback(lambda _: timer.cancel())


async def before_answering(request: web.Request, response: web.StreamResponse) -> None:
    if (permit := request.get(_PERMIT)) is None or response.status >= 400:
        return
    # Live video has no end to fall short of, so whatever sends it closes it in good order.
    is_live = response.status == 101 or response.content_type.startswith("multipart/")
    permit.is_downloading = not is_live
    if permit.is_relayed:
        return
    needs, limits = permit.operation.needs, permit.sight.active_limits
    if needs in (Permission.VIEW_PIXELS, Permission.EXPORT) and limits and permit.is_limited:
        response.headers[LIMITED] = ", ".join(f"{name}={value:g}" for name, value in limits.items())
    is_change = permit.operation.method != "GET"
    if is_change or (
        needs in (Permission.VIEW_PIXELS, Permission.EXPORT) and request.method != "HEAD"
    ):
        await permit.context.audit_writer.record(permit.entry, always=is_change)


async def _decide(request: web.Request, operation: Operation) -> Authorization:
    context, holder = request.app[CONTEXT], operation.takes_key and identity.key_holder(request)
    grant = holder or identity.person_with(request, identity.token_of(request))
    sign_in = None if holder else identity.sign_in_of(request)
    asked_us = now_us()
    if sign_in and context.sign_outs.has_ended(sign_in, asked_us):
        raise web.HTTPUnauthorized(
            text="that sign-in has ended", headers={"WWW-Authenticate": "Bearer"}
        )
    about, subject = _subject(request, operation)
    asked = " ".join(
        f"{name}={request.query[name][: 16 if name == 'time' else 40]}"
        for name in _NOTED_QUERIES
        if name in request.query
    )
    entry = AuditEntry(
        who=grant.name,
        role=grant.role,
        address=identity.address_of(request),
        action=operation.handler.__name__,
        subject=about[:200],
        detail=asked,
    )
    try:
        rights = context.roles.rights(grant.role)
        if (
            (tried := identity.role_tried(request))
            and Permission.ADMIN in rights.permissions
            and not operation.is_as_oneself
        ):
            rights, entry = (
                context.roles.rights(tried),
                replace_entry(entry, role=f"{grant.role} as {tried[:64]}"),
            )
        rights.authorize(operation.needs, subject, now_us())
    except ForbiddenError as error:
        await context.audit_writer.record(
            replace_entry(entry, action="refused", subject="", detail=entry.action)
        )
        _refuse(error, request, about)
    is_masked = (
        operation.needs in (Permission.VIEW_PIXELS, Permission.EXPORT)
        and query_of(request, MaskedQuery).masked
    )
    return Authorization(
        context, grant, rights, operation, subject, entry, sign_in, asked_us, is_masked
    )


def _subject(request: web.Request, operation: Operation) -> tuple[str, Resource | None]:
    """As the address has it, and as roles know it."""
    if "/cameras/{name}" in operation.path:
        return request.match_info["name"], Resource(request.match_info["name"], True)
    if operation.path.startswith(("/iiif/3/{id}", "/api/v1/images/{id}")):
        name, colon, _ = request.match_info["id"].partition(":")
        return request.match_info["id"], Resource(name, bool(colon))
    return next(iter(request.match_info.values()), ""), None


def _refuse(error: ForbiddenError, request: web.Request, about: str) -> NoReturn:
    if isinstance(error, HiddenResourceError):
        raise no_such_camera(about) if "name" in request.match_info else no_such_image(about)
    raise web.HTTPForbidden(text=str(error))
