"""Declares each route with what it takes and gives, parses its input, and describes it in OpenAPI.

A route module has a `RouteTable`, and decorates each handler with `RouteTable.add`. The router, the
guard and the OpenAPI document are all made from those declarations, so they cannot disagree.

These are public, because they appear in the document:

- A handler's name is its operation id, and its action in the audit log.
- A handler's docstring is its summary and description.
- The name of a struct or an enum in a JSON body is its schema name, unless `RELEASED_SCHEMA_NAMES`
  gives another. Its docstring is the schema's description.
"""

import inspect
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from http import HTTPStatus
from importlib import metadata
from typing import Annotated, Any

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler
from msgspec import Meta

from sidelight.limits import MAX_VIDEO_SIDE
from sidelight.times import NOT_A_TIME, DurationError, in_named_unit, parse_time
from sidelight_server.api.problems import PROBLEM_MEDIA_TYPE, Problem
from sidelight_server.auth.rights import Permission
from sidelight_server.iiif.protocol import ParameterError

# The type of a JSON body, a tuple of the media types of any other body, or None for no body.
type BodyType = Any

# Generated clients depend on schema names, so a class that is renamed keeps its released name here.
RELEASED_SCHEMA_NAMES = {
    "AuditEntry": "Entry",
    "AuditExcerpt": "Audit",
    "BoostDescription": "Boost",
    "CameraDescription": "Camera",
    "CameraTimeline": "Timeline",
    "DrawnRegion": "Drawn",
    "HealthReport": "Health",
    "HlsLink": "Link",
    "IssuedToken": "Issued",
    "NewKeyGrant": "NewGrant",
    "PathDescription": "Path",
    "Permission": "Need",
    "PrivateRegionDescription": "PrivateRegion",
    "RoleDefinition": "Definition",
    "RolePreview": "Trial",
    "RootKeyDescription": "Root",
    "SelectedObject": "Selection",
    "SessionDescription": "Person",
    "SignInRequest": "SignIn",
    "TimelineSpan": "Span",
    "TokenDescription": "Holder",
    "TokenList": "HolderList",
    "TokenRenaming": "Renaming",
}
_SCHEMA_PREFIX = "#/components/schemas/"


class MaskedQuery(msgspec.Struct):
    """The parameter that every route which gives pixels takes."""

    masked: Annotated[bool, Meta(description="Leave every private region masked")] = False


class WidthQuery(msgspec.Struct, kw_only=True):
    """The parameter of the routes that give a video frame as a JPEG."""

    width: Annotated[
        int,
        Meta(ge=1, le=MAX_VIDEO_SIDE, description="Halve the picture while it stays this wide"),
    ] = 0


@dataclass(frozen=True, kw_only=True)
class Operation:
    """One method on one path. `RouteTable.add` explains the fields."""

    method: str
    path: str
    handler: Handler
    permission: Permission
    responses: Mapping[int, BodyType]
    errors: tuple[int, ...]
    query: type[msgspec.Struct] | None
    body: BodyType
    accepts_link_key: bool
    ignores_role_preview: bool
    is_stream: bool
    runs_at_decoder: bool

    @property
    def name(self) -> str:
        return self.handler.__name__

    @property
    def gives_pixels(self) -> bool:
        return self.permission in (Permission.VIEW_PIXELS, Permission.EXPORT)


class RouteTable:
    """The operations that one module declares."""

    def __init__(self) -> None:
        self.operations: list[Operation] = []

    def add(
        self,
        method_and_path: str,
        permission: Permission,
        responses: Mapping[int, BodyType],
        *,
        errors: tuple[int, ...] = (),
        query: type[msgspec.Struct] | None = None,
        body: BodyType = None,
        accepts_link_key: bool = False,
        ignores_role_preview: bool = False,
        is_stream: bool = False,
        runs_at_decoder: bool = False,
    ) -> Callable[[Handler], Handler]:
        """Return a decorator that declares a handler as an operation.

        permission: what the guard requires of the client's role.
        responses: the body that each status gives, other than a problem document.
        errors: the statuses of its problem documents, beyond those that `_error_statuses` adds.
        query, body: the types of its query parameters and of its request body.
        accepts_link_key: the key in an HLS link may stand in for a token.
        ignores_role_preview: an admin keeps their own role here, even while previewing another.
        is_stream: the response has no length, so the route does not answer HEAD.
        runs_at_decoder: it needs the camera's connection, or what has just come over it.
        """
        method, path = method_and_path.split()

        def declare(handler: Handler) -> Handler:
            operation = Operation(
                method=method,
                path=path,
                handler=handler,
                permission=permission,
                responses=responses,
                errors=errors,
                query=query,
                body=body,
                accepts_link_key=accepts_link_key,
                ignores_role_preview=ignores_role_preview,
                is_stream=is_stream,
                runs_at_decoder=runs_at_decoder,
            )
            self.operations.append(operation)
            return handler

        return declare


def parse_query[StructT: msgspec.Struct](
    request: web.Request, query_type: type[StructT]
) -> StructT:
    """Return the query's parameters, or raise ParameterError.

    Unknown parameters are ignored, because caches and players add their own.
    """
    values = {}
    for field in _fields(query_type):
        text = request.query.get(field.name)
        if text is None:
            if field.required:
                raise ParameterError(field.name, "", "is needed")
            continue
        try:
            value = in_named_unit(field.name, text)
            values[field.name] = msgspec.convert(value, field.type, strict=False)
        except (msgspec.ValidationError, UnicodeError, DurationError) as error:
            raise ParameterError(field.name, text, f"will not do: {error}") from error
    return query_type(**values)


def parse_time_parameter(name: str, text: str) -> int:
    """Return an RFC 3339 time in microseconds since 1970, or raise ParameterError."""
    time_us = parse_time(text)
    if time_us is None:
        raise ParameterError(name, text, NOT_A_TIME)
    return time_us


async def parse_body[StructT: msgspec.Struct](
    request: web.Request, body_type: type[StructT]
) -> StructT:
    """Return the JSON body, or raise 400."""
    try:
        return msgspec.json.decode(await request.read(), type=body_type)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise web.HTTPBadRequest(text=f"the body will not do: {error}") from error


def document(operations: Iterable[Operation]) -> dict[str, Any]:
    """Return the OpenAPI document for these operations."""
    schemas = _SchemaCollector()
    paths: dict[str, Any] = {}
    for operation in operations:
        methods = paths.setdefault(operation.path, {})
        methods[operation.method.lower()] = _describe_operation(operation, schemas)
    return {
        "openapi": "3.1.0",
        "info": {"title": "Sidelight", "version": metadata.version("sidelight")},
        "servers": [{"url": "../.."}],
        "security": [{"token": []}],
        "paths": paths,
        "components": {
            "schemas": schemas.components,
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }


class _SchemaCollector:
    """Makes JSON schemas, and collects the named ones that they refer to."""

    def __init__(self) -> None:
        self.components: dict[str, Any] = {}

    def schema(self, python_type: Any) -> Any:
        (schema,), components = msgspec.json.schema_components(
            [python_type], ref_template=_SCHEMA_PREFIX + "{name}"
        )
        for class_name, component in components.items():
            name = _released_name(class_name)
            self.components[name] = _with_released_references(component) | {"title": name}
        return _with_released_references(schema)

    def content(self, body_type: BodyType) -> dict[str, Any]:
        """Return the fields that describe a body in a request or a response."""
        if body_type is None:
            return {}
        if isinstance(body_type, tuple):
            return {"content": {media_type: {} for media_type in body_type}}
        media_type = PROBLEM_MEDIA_TYPE if body_type is Problem else "application/json"
        return {"content": {media_type: {"schema": self.schema(body_type)}}}


def _released_name(class_name: str) -> str:
    return RELEASED_SCHEMA_NAMES.get(class_name, class_name)


def _with_released_references(value: Any) -> Any:
    """Return a copy of part of a schema, in which each reference uses the released name."""
    if isinstance(value, dict):
        return {key: _with_released_references(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_with_released_references(item) for item in value]
    if isinstance(value, str) and value.startswith(_SCHEMA_PREFIX):
        return _SCHEMA_PREFIX + _released_name(value.removeprefix(_SCHEMA_PREFIX))
    return value


def _describe_operation(operation: Operation, schemas: _SchemaCollector) -> dict[str, Any]:
    summary, _, details = (inspect.getdoc(operation.handler) or "").partition("\n\n")
    described: dict[str, Any] = {"operationId": operation.name, "summary": summary}
    if details:
        described["description"] = details
    if operation.permission is Permission.PUBLIC:
        described["security"] = []
    described["x-needs"] = operation.permission.value
    described["parameters"] = _describe_parameters(operation, schemas)
    if operation.body:
        described["requestBody"] = {"required": True, **schemas.content(operation.body)}
    body_types = {**operation.responses, **dict.fromkeys(_error_statuses(operation), Problem)}
    described["responses"] = {
        str(status): {"description": HTTPStatus(status).phrase, **schemas.content(body_type)}
        for status, body_type in body_types.items()
    }
    return described


def _describe_parameters(operation: Operation, schemas: _SchemaCollector) -> list[dict[str, Any]]:
    parameters = [
        {"name": name, "in": "path", "required": True, "schema": {"type": "string"}}
        for name in re.findall(r"\{(\w+)", operation.path)
    ]
    fields = list(_fields(operation.query)) if operation.query else []
    if operation.gives_pixels:
        fields += _fields(MaskedQuery)
    for field in fields:
        schema = schemas.schema(field.type)
        parameters.append(
            {"name": field.name, "in": "query", "required": field.required, "schema": schema}
        )
    return parameters


def _error_statuses(operation: Operation) -> list[int]:
    statuses = set(operation.errors)
    if operation.permission is not Permission.PUBLIC:
        statuses |= {401, 403, 429, 500}
    if operation.query or operation.body:
        statuses.add(400)
    if operation.gives_pixels:
        statuses |= {400, 503}
    return sorted(statuses)


@cache
def _fields(struct_type: type[msgspec.Struct]) -> tuple[msgspec.structs.FieldInfo, ...]:
    return msgspec.structs.fields(struct_type)
