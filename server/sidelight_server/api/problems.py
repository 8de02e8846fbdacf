"""Turns errors into responses, as problem details (RFC 9457)."""

import errno
import logging
from http import HTTPStatus

import msgspec
from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler

from sidelight.errors import SidelightError
from sidelight_server.iiif.protocol import ParameterError
from sidelight_server.recording.catalogue import CatalogueError
from sidelight_server.work import ServerBusyError, WorkRefusedError

log = logging.getLogger(__name__)

PROBLEM_MEDIA_TYPE = "application/problem+json"
# These headers of an HTTP error are copied to its problem document.
_KEPT_HEADERS = ("Allow", "WWW-Authenticate", "Content-Range", "Retry-After")


class Problem(msgspec.Struct, omit_defaults=True):
    """Why a request failed. `parameter` names the parameter at fault, if there is one."""

    type: str
    title: str
    status: int
    detail: str
    parameter: str | None = None


def no_such_camera(name: str) -> web.HTTPError:
    return web.HTTPNotFound(text=f'there is no camera named "{name[:80]}"')


def no_such_image(identifier: str) -> web.HTTPError:
    return web.HTTPNotFound(text=f"there is no image with the identifier {identifier[:160]!r}")


@web.middleware
async def problem_middleware(request: web.Request, handler: Handler) -> web.StreamResponse:
    """Run the handler, and answer with a problem document if it raises an expected error."""
    try:
        return await handler(request)
    except web.HTTPError as error:
        response = _problem_response(error.status, error.text or "")
        for name, value in error.headers.items():
            if name in _KEPT_HEADERS:
                response.headers[name] = value
        return response
    except ParameterError as error:
        return _problem_response(400, str(error), error.parameter)
    except WorkRefusedError as error:
        response = _problem_response(503, str(error))
        if isinstance(error, ServerBusyError):
            response.headers["Retry-After"] = "5"
        return response
    except ConnectionError:
        return _problem_response(400, "the request was cut short")
    except CatalogueError as error:
        log.error("%s", error)
        return _problem_response(500, "the catalogue cannot be used just now; see the server's log")
    except (SidelightError, OSError) as error:
        log.error("%s: %s", request.rel_url.raw_path, error)
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
            return _problem_response(507, "the server's disk is full")
        return _problem_response(500, "the server's files are at fault; see its log")


def make_protocol_logger() -> logging.Logger:
    """Return a logger for aiohttp that reports a malformed request in one line.

    Otherwise aiohttp logs a traceback, which quotes the request and so may quote a token.
    """
    logger = log.getChild("http")
    logger.addFilter(_hide_malformed_request)
    return logger


def _hide_malformed_request(record: logging.LogRecord) -> bool:
    if record.exc_info and isinstance(record.exc_info[1], HttpProcessingError):
        log.warning("%s: it is not well-formed HTTP", record.getMessage())
        return False
    return True


def _problem_response(status: int, detail: str, parameter: str | None = None) -> web.Response:
    problem = Problem(
        type="about:blank",
        title=HTTPStatus(status).phrase,
        status=status,
        detail=detail.encode(errors="replace").decode(),  # it may quote text that is not Unicode
        parameter=parameter,
    )
    body = msgspec.json.encode(problem)
    return web.Response(body=body, status=status, content_type=PROBLEM_MEDIA_TYPE)
