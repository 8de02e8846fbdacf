"""Conditional requests and byte ranges (RFC 9110)."""

import re

from aiohttp import web

_ONE_RANGE = re.compile(r"bytes=\s*([0-9]{0,30})-([0-9]{0,30})", re.IGNORECASE)


def is_continuation(request: web.Request) -> bool:
    """Return whether it asks for later bytes of a body, without saying of which version."""
    asked = _asked(request)
    return asked is not None and asked[0] != 0 and "If-Range" not in request.headers


def check_if_match(request: web.Request, etag: str) -> None:
    """Raise 412 if the asker insists on another version."""
    if request.if_match and not any(
        tag.value in (etag, "*") and not tag.is_weak for tag in request.if_match
    ):
        raise web.HTTPPreconditionFailed(text="it has changed since that ETag was given")


def is_unchanged(request: web.Request, etag: str) -> bool:
    """Return whether the asker has this version."""
    return any(tag.value in (etag, "*") for tag in request.if_none_match or ())


def wanted_range(request: web.Request, etag: str, size: int) -> range | None:
    """Return the bytes to answer 206 with, or None for all of them with 200. Raises 416."""
    asked = _asked(request)
    if asked is None or request.headers.get("If-Range", f'"{etag}"') != f'"{etag}"':
        return None
    first, last = asked
    if first is None:
        wanted = range(max(size - (last or 0), 0), size)
    else:
        wanted = range(first, size if last is None else min(last + 1, size))
    if not wanted:
        raise web.HTTPRequestRangeNotSatisfiable(
            text=f"the Range is outside the file of {size} bytes",
            headers={"Content-Range": f"bytes */{size}"},
        )
    return wanted


def _asked(request: web.Request) -> tuple[int | None, int | None] | None:
    """Return the two ends of the Range. One that is malformed or has several parts is ignored."""
    match = _ONE_RANGE.fullmatch(request.headers.get("Range", "").strip())
    if not match or not any(match.groups()):
        return None
    first, last = (int(digits) if digits else None for digits in match.groups())
    return None if first is not None and last is not None and last < first else (first, last)
