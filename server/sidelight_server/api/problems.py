"""Errors as problem details (RFC 9457)."""

import errno
import logging
from collections.abc import Awaitable, Callable
from http import HTTPStatus

import msgspec
from aiohttp import web
from aiohttp.http import HttpProcessingError

from sidelight.errors import SidelightError
from sidelight_server.iiif.protocol import ParameterError
from sidelight_server.recording.catalogue import CatalogueError
from sidelight_server.work import ServerBusyError, WorkRefusedError

log = logging.getLogger(__name__)

MEDIA_TYPE = "application/problem+json"
_KEPT_HEADERS = ("Allow", "WWW-Authenticate", "Content-Range", "Retry-After")


class Problem(msgspec.Struct, omit_defaults=True):
    type: str
    title: str
    status: int
    detail: str
    parameter: str | None = None


@web.middleware
async def as_problems(
    request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
) -> web.StreamResponse:
    try:
        return await handler(request)
    except web.HTTPError as error:
        response = _problem(error.status, error.text or "")
        response.headers.update({k: v for k, v in error.headers.items() if k in _KEPT_HEADERS})
        return response
    except ParameterError as error:
        return _problem(400, str(error), error.parameter)
    except WorkRefusedError as error:
        response = _problem(503, str(error))
        if isinstance(error, ServerBusyError):
            response.headers["Retry-After"] = "5"
        return response
    except ConnectionError:
        return _problem(400, "the request was cut short")
    except CatalogueError as error:
        log.error("%s", error)
        return _problem(500, "the catalogue cannot be used just now; see the server's log")
    except (SidelightError, OSError) as error:
        log.error("%s: %s", request.rel_url.raw_path, error)
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
            return _problem(507, "the server's disk is full")
        return _problem(500, "the server's files are at fault; see its log")


def make_protocol_logger() -> logging.Logger:
    """For aiohttp, which would log a malformed request as a traceback that may quote a token."""
    own = log.getChild("http")
    own.addFilter(_without_the_request)
    return own


def _without_the_request(record: logging.LogRecord) -> bool:
    if record.exc_info and isinstance(record.exc_info[1], HttpProcessingError):
        log.warning("%s: it is not well-formed HTTP", record.getMessage())
        return False
    return True


def _problem(status: int, detail: str, parameter: str | None = None) -> web.Response:
    readable = detail.encode(errors="replace").decode()
    problem = Problem("about:blank", HTTPStatus(status).phrase, status, readable, parameter)
    return web.Response(body=msgspec.json.encode(problem), status=status, content_type=MEDIA_TYPE)
