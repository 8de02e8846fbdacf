"""Routes that say what they take and give, and the OpenAPI document that is made of that."""

import inspect
import re
from collections.abc import Awaitable, Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cache
from http import HTTPStatus
from importlib import metadata
from typing import Annotated, Any, TypeAlias, TypeVar

import msgspec
from aiohttp import web

from sidelight.times import NOT_A_TIME, DurationError, in_named_unit, parse_time
from sidelight_server.api import problems
from sidelight_server.auth.rights import Permission
from sidelight_server.iiif.protocol import ParameterError

T = TypeVar("T")
Handler: TypeAlias = Callable[[web.Request], Awaitable[web.StreamResponse]]
# A JSON body's type, the media types of another kind of body, or None for no body.
Content: TypeAlias = Any

_REFERENCE = "#/components/schemas/{name}"
RELEASED_SCHEMA_NAMES = {
    "AuditEntry": "Entry",
    "DrawnRegion": "Drawn",
    "Permission": "Need",
    "RoleDefinition": "Definition",
    "StillCause": "Cause",
}


def _with_released_names(schema: Any) -> Any:
    if isinstance(schema, list):
        return [_with_released_names(item) for item in schema]
    if not isinstance(schema, dict):
        return schema
    renamed = {key: _with_released_names(value) for key, value in schema.items()}
    if "$ref" in schema:
        name = schema["$ref"].rpartition("/")[2]
        renamed["$ref"] = _REFERENCE.format(name=RELEASED_SCHEMA_NAMES.get(name, name))
    return renamed


class MaskedQuery(msgspec.Struct):
    """Every route that yields pixels takes this."""

    masked: Annotated[bool, msgspec.Meta(description="Restore no private region")] = False


@dataclass(frozen=True, kw_only=True)
class Operation:
    method: str
    path: str
    handler: Handler  # its docstring is the summary
    needs: Permission
    gives: Mapping[int, Content]
    fails: tuple[int, ...] = ()  # beyond what any route that needs a token may
    query: type[msgspec.Struct] | None = None
    body: Content = None
    is_as_oneself: bool = False  # even while an admin views as another role
    takes_key: bool = False  # in its query, in place of a token
    is_stream: bool = False
    is_at_decoder: bool = False  # it needs the camera's connection, or what has just come over it

    def route(self, handler: Handler) -> web.RouteDef:
        if self.method == "GET":
            return web.get(self.path, handler, allow_head=not self.is_stream)
        return web.route(self.method, self.path, handler)


@dataclass
class RouteTable:
    operations: list[Operation] = field(default_factory=list)

    def __call__(
        self, line: str, needs: Permission, gives: Mapping[int, Content], **rest: Any
    ) -> Callable[[Handler], Handler]:
        """`line` is the method and the path. The rest are fields of Operation."""

        def add(handler: Handler) -> Handler:
            method, path = line.split()
            own = Operation(
                method=method, path=path, handler=handler, needs=needs, gives=gives, **rest
            )
            self.operations.append(own)
            return handler

        return add


def answer(value: object, status: int = 200) -> web.Response:
    body = msgspec.json.encode(value)
    return web.Response(body=body, status=status, content_type="application/json")


def query_of(request: web.Request, kind: type[T]) -> T:
    """Parameters that the route does not know are ignored, as caches and players add their own."""
    values = {}
    for own in _fields(kind):  # type: ignore[arg-type]
        if (text := request.query.get(own.name)) is not None:
            try:
                value = in_named_unit(own.name, text)
                values[own.name] = msgspec.convert(value, own.type, strict=False)
            except (msgspec.ValidationError, UnicodeError, DurationError) as error:
                raise ParameterError(own.name, text, f"will not do: {error}") from error
        elif own.required:
            raise ParameterError(own.name, "", "is needed")
    return kind(**values)


def time_parameter(parameter: str, text: str) -> int:
    if (time_us := parse_time(text)) is None:
        raise ParameterError(parameter, text, NOT_A_TIME)
    return time_us


async def body_of(request: web.Request, kind: type[T]) -> T:
    try:
        return msgspec.json.decode(await request.read(), type=kind)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise web.HTTPBadRequest(text=f"the body will not do: {error}") from error


def document(operations: Iterable[Operation]) -> dict[str, Any]:
    components: dict[str, Any] = {}

    def schema(kind: Any) -> dict[str, Any]:
        (own,), shared = msgspec.json.schema_components([kind], ref_template=_REFERENCE)
        for name, component in shared.items():
            name = RELEASED_SCHEMA_NAMES.get(name, name)
            components[name] = _with_released_names(component) | {"title": name}
        return dict(_with_released_names(own))

    def content(kind: Content) -> dict[str, Any]:
        if isinstance(kind, tuple):
            return {"content": {media_type: {} for media_type in kind}}
        media_type = problems.MEDIA_TYPE if kind is problems.Problem else "application/json"
        return {"content": {media_type: {"schema": schema(kind)}}} if kind else {}

    paths: dict[str, Any] = {}
    for own in operations:
        is_public, shows = (
            own.needs is Permission.PUBLIC,
            own.needs in (Permission.VIEW_PIXELS, Permission.EXPORT),
        )
        queries: list[Any] = [*filter(None, [own.query]), *[MaskedQuery] * shows]
        failures = {*own.fails, *(() if is_public else (401, 403, 429, 500))}
        failures |= ({400} if queries or own.body else set()) | ({503} if shows else set())
        responses = {**own.gives, **dict.fromkeys(sorted(failures), problems.Problem)}
        parameters = [
            {"name": name, "in": "path", "required": True, "schema": {"type": "string"}}
            for name in re.findall(r"\{(\w+)", own.path)
        ] + [
            {
                "name": each.name,
                "in": "query",
                "required": each.required,
                "schema": schema(each.type),
            }
            for query in queries
            for each in _fields(query)
        ]
        summary, _, description = (inspect.getdoc(own.handler) or "").partition("\n\n")
        paths.setdefault(own.path, {})[own.method.lower()] = {
            "operationId": own.handler.__name__,
            "summary": summary,
            **({"description": description} if description else {}),
            **({"security": []} if is_public else {}),
            "x-needs": own.needs.value,
            "parameters": parameters,
            **({"requestBody": {"required": True, **content(own.body)}} if own.body else {}),
            "responses": {
                str(status): {"description": HTTPStatus(status).phrase, **content(kind)}
                for status, kind in responses.items()
            },
        }
    token = {"type": "http", "scheme": "bearer"}
    return {
        "openapi": "3.1.0",
        "info": {"title": "Sidelight", "version": metadata.version("sidelight")},
        "servers": [{"url": "../.."}],
        "security": [{"token": []}],
        "paths": paths,
        "components": {"schemas": components, "securitySchemes": {"token": token}},
    }


@cache
def _fields(kind: type[msgspec.Struct]) -> tuple[msgspec.structs.FieldInfo, ...]:
    return msgspec.structs.fields(kind)
