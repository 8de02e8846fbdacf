"""Roles: built in, set in the config file, or made by admins through the API."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated

import msgspec
from msgspec import Meta

from sidelight.errors import SidelightError
from sidelight.names import check_name
from sidelight.times import parse_duration
from sidelight_server.auth.rights import (
    BEST_QUALITY,
    ForbiddenError,
    Permission,
    Rights,
    ViewLimits,
    WeeklyHours,
)
from sidelight_server.auth.tokens import BuiltInRole
from sidelight_server.storage import JsonDocument, VersionedContent

_LEAST_RATE = 0.1
Patterns = Annotated[
    tuple[Annotated[str, Meta(pattern=r"^[\w.*?-]{1,128}$")], ...], Meta(max_length=1000)
]
Times = Annotated[tuple[Annotated[str, Meta(max_length=100)], ...], Meta(max_length=100)]


class RoleDefinition(
    msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True, forbid_unknown_fields=True
):
    """What is left out is inherited, by default from `viewer`. docs/access.md explains each."""

    inherits: str | None = None
    cameras: Patterns | None = None
    images: Patterns | None = None
    regions: Patterns | None = None
    hours: Times | None = None
    footage_hours: Times | None = None
    timezone: str | None = None
    history: str | None = None
    resolution: Annotated[int, Meta(ge=0, le=1 << 30)] | None = None
    quality: Annotated[int, Meta(ge=1, le=BEST_QUALITY)] | None = None
    frame_rate: Annotated[float, Meta(ge=0, le=1000)] | None = None
    export: bool | None = None
    boost: bool | None = None
    take_stills: bool | None = None
    upload: bool | None = None
    admin: bool | None = None


_BASE = RoleDefinition(
    cameras=("*",),
    images=("*",),
    regions=(),
    hours=("always",),
    footage_hours=("always",),
    timezone="",
    history="all",
    resolution=0,
    quality=BEST_QUALITY,
    frame_rate=0,
    export=True,
    boost=True,
    take_stills=True,
    upload=False,
    admin=False,
)
BUILT_IN_ROLES: dict[str, RoleDefinition] = {
    BuiltInRole.VIEWER: RoleDefinition(),
    BuiltInRole.OPERATOR: RoleDefinition(upload=True),
    BuiltInRole.ADMIN: msgspec.structs.replace(_BASE, regions=("*",), upload=True, admin=True),
}


class FixedRoleError(SidelightError):
    """A role cannot be changed here, or not while something depends on it."""


class _RolesFile(VersionedContent):
    roles: dict[str, RoleDefinition] = msgspec.field(default_factory=dict)
    # The names in a server's config, which `sidelight token` may not be given.
    configured: list[str] = msgspec.field(default_factory=list)


class RoleStore:
    def __init__(self, folder: Path, configured: Mapping[str, RoleDefinition]) -> None:
        self._file, self._configured = JsonDocument(folder / "roles.json", _RolesFile), configured
        self._resolved: tuple[object, dict[str, Rights]] = None, {}
        for name in configured:
            _check_name(name)
            _resolve(name, self.definitions())

    def publish_configured(self) -> None:
        if self._file.read().configured != sorted(self._configured):
            with self._file.edit() as stored:
                stored.configured = sorted(self._configured)

    def definitions(self) -> dict[str, RoleDefinition]:
        return self._with(self._file.read().roles)

    def source(self, name: str) -> str:
        return (
            "config"
            if name in self._configured
            else "api"
            if name in self._file.read().roles
            else "built-in"
        )

    def check_known(self, name: str) -> None:
        """That a token may be made with it."""
        known = dict.fromkeys(
            [BuiltInRole.CAMERA, *self.definitions(), *self._file.read().configured]
        )
        if name not in known:
            raise SidelightError(f'there is no role "{name[:80]}"; there are {", ".join(known)}')

    def rights(self, name: str) -> Rights:
        """A role that is gone, or broken, allows nothing."""
        if self._resolved[0] is not (stored := self._file.read()):
            self._resolved = stored, {}
        if name not in (resolved := self._resolved[1]):
            try:
                resolved[name] = _resolve(name, self._with(stored.roles))
            except SidelightError as error:
                raise ForbiddenError(str(error)) from error
        return resolved[name]

    def put(self, name: str, definition: RoleDefinition) -> None:
        self._check_free(_check_name(name))
        with self._file.edit() as stored:
            stored.roles[name] = definition
            _resolve(name, self._with(stored.roles))

    def delete(self, name: str) -> None:
        """A built-in role goes back to what it was."""
        self._check_free(name)
        with self._file.edit() as stored:
            stored.roles.pop(name, None)
            left = self._with(stored.roles)
            if name not in left and (heirs := [own for own in left if left[own].inherits == name]):
                raise FixedRoleError(f'the role "{heirs[0]}" inherits from it')

    def _check_free(self, name: str) -> None:
        if name in self._configured:
            raise FixedRoleError(f'the role "{name}" is set in the config file')

    def _with(self, made: Mapping[str, RoleDefinition]) -> dict[str, RoleDefinition]:
        return {**BUILT_IN_ROLES, **made, **self._configured}


def _check_name(name: str) -> str:
    if check_name(name) in (BuiltInRole.ADMIN, BuiltInRole.CAMERA):
        raise FixedRoleError(f'the role "{name}" cannot be changed')
    return name


def _resolve(name: str, definitions: Mapping[str, RoleDefinition]) -> Rights:
    line: list[str] = []
    at: str | None = name
    while at is not None:
        if at in line:
            raise SidelightError(f"roles inherit in a circle: {', '.join([*line, at])}")
        if at not in definitions:
            heir = f', which "{line[-1]}" inherits from' if line else ""
            raise SidelightError(f'there is no role "{at[:80]}"{heir}')
        line.append(at)
        at = definitions[at].inherits or (
            None if at in (BuiltInRole.VIEWER, BuiltInRole.ADMIN) else BuiltInRole.VIEWER
        )
    own = msgspec.structs.asdict(_BASE)
    for ancestor in reversed(line):
        for definition in (BUILT_IN_ROLES.get(ancestor, RoleDefinition()), definitions[ancestor]):
            own |= {k: v for k, v in msgspec.structs.asdict(definition).items() if v is not None}
    history_us = 0 if own["history"] == "none" else parse_duration(own["history"])
    try:
        if history_us is None and own["history"] != "all":
            raise SidelightError(
                f'history "{own["history"][:80]}" is not all, none, or such as 12h or 7d'
            )
        if 0 < own["frame_rate"] < _LEAST_RATE:
            raise SidelightError(f"frame_rate must be at least {_LEAST_RATE}, or 0 for no limit")
        hours, footage_hours = (
            WeeklyHours.parse(own[key], own["timezone"]) for key in ("hours", "footage_hours")
        )
    except SidelightError as error:
        raise SidelightError(f'the role "{name}": {error}') from error
    own["take_stills"] &= not own["frame_rate"]  # stills on demand would be more frames
    return Rights(
        role=str(name),
        cameras=own["cameras"],
        images=own["images"],
        hours=hours,
        footage_hours=footage_hours,
        history_us=history_us,
        view_limits=ViewLimits(
            own["resolution"], own["quality"], own["frame_rate"], own["regions"]
        ),
        permissions=frozenset(need for need in Permission if own.get(need)),
    )
