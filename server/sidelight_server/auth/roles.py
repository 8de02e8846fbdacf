"""Roles: how they are defined and stored, and how each resolves to its `Rights`.

A role is built in, made by an admin through the API, or set in the config file; a later one of
these overrides an earlier one of the same name. It inherits whatever it leaves out from its parent,
which is `viewer` unless it names another. The roles `admin` and `camera` cannot be changed.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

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

_MIN_FRAME_RATE = 0.1  # frames a second

NamePatterns = Annotated[
    tuple[Annotated[str, Meta(pattern=r"^[\w.*?-]{1,128}$")], ...], Meta(max_length=1000)
]
HoursTexts = Annotated[tuple[Annotated[str, Meta(max_length=100)], ...], Meta(max_length=100)]


class RoleDefinition(
    msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True, forbid_unknown_fields=True
):
    """What is left out is inherited, by default from `viewer`. docs/access.md explains each."""

    inherits: str | None = None
    cameras: NamePatterns | None = None
    images: NamePatterns | None = None
    regions: NamePatterns | None = None
    hours: HoursTexts | None = None
    footage_hours: HoursTexts | None = None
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


# What a role has if neither it nor any of its ancestors says otherwise.
_DEFAULTS = RoleDefinition(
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
    BuiltInRole.ADMIN: msgspec.structs.replace(_DEFAULTS, regions=("*",), upload=True, admin=True),
}


class FixedRoleError(SidelightError):
    """A role cannot be changed here, or not while something depends on it."""


class _RolesFile(VersionedContent):
    """The content of roles.json."""

    roles: dict[str, RoleDefinition] = msgspec.field(default_factory=dict)  # made through the API
    # The names of the roles in the server's config file, which `sidelight token` may not be given.
    configured: list[str] = msgspec.field(default_factory=list)


@dataclass(frozen=True)
class _RightsCache:
    """The roles that have been resolved from one version of roles.json."""

    stored: _RolesFile | None = None
    by_name: dict[str, Rights] = field(default_factory=dict)


class RoleStore:
    """Every role of a server. `configured` has those of the config file, which are checked now."""

    def __init__(self, folder: Path, configured: Mapping[str, RoleDefinition]) -> None:
        self._document = JsonDocument(folder / "roles.json", _RolesFile)
        self._configured = configured
        self._cache = _RightsCache()
        for name in configured:
            _check_changeable(name)
            _resolve(name, self.definitions())

    def publish_configured(self) -> None:
        """Store the configured roles' names, so that `sidelight token` knows them too."""
        names = sorted(self._configured)
        if self._document.read().configured != names:
            with self._document.edit() as stored:
                stored.configured = names

    def definitions(self) -> dict[str, RoleDefinition]:
        return self._all_definitions(self._document.read())

    def source(self, name: str) -> str:
        """Return where a role is defined, in the API's words."""
        if name in self._configured:
            return "config"
        if name in self._document.read().roles:
            return "api"
        return "built-in"

    def check_known(self, name: str) -> None:
        """Raise SidelightError unless a token may be made with this role."""
        names = [BuiltInRole.CAMERA, *self.definitions(), *self._document.read().configured]
        if name not in names:
            listed = ", ".join(dict.fromkeys(names))
            raise SidelightError(f'there is no role "{name[:80]}"; there are {listed}')

    def rights(self, name: str) -> Rights:
        """Return a role's rights. One that is deleted or invalid raises ForbiddenError."""
        stored = self._document.read()
        cache = self._cache
        if cache.stored is not stored:
            cache = _RightsCache(stored)
            self._cache = cache
        if name not in cache.by_name:
            try:
                cache.by_name[name] = _resolve(name, self._all_definitions(stored))
            except SidelightError as error:
                raise ForbiddenError(str(error)) from error
        return cache.by_name[name]

    def put(self, name: str, definition: RoleDefinition) -> None:
        """Add or replace a role. Nothing is stored if it does not resolve."""
        _check_changeable(name)
        self._check_not_configured(name)
        with self._document.edit() as stored:
            stored.roles[name] = definition
            _resolve(name, self._all_definitions(stored))

    def delete(self, name: str) -> None:
        """Delete a role that no other inherits from. A built-in role goes back to its defaults."""
        self._check_not_configured(name)
        with self._document.edit() as stored:
            stored.roles.pop(name, None)
            remaining = self._all_definitions(stored)
            children = [child for child, role in remaining.items() if role.inherits == name]
            if children and name not in remaining:
                raise FixedRoleError(f'the role "{children[0]}" inherits from it')

    def _check_not_configured(self, name: str) -> None:
        if name in self._configured:
            raise FixedRoleError(f'the role "{name}" is set in the config file')

    def _all_definitions(self, stored: _RolesFile) -> dict[str, RoleDefinition]:
        return {**BUILT_IN_ROLES, **stored.roles, **self._configured}


def _check_changeable(name: str) -> None:
    if check_name(name) in (BuiltInRole.ADMIN, BuiltInRole.CAMERA):
        raise FixedRoleError(f'the role "{name}" cannot be changed')


def _resolve(name: str, definitions: Mapping[str, RoleDefinition]) -> Rights:
    """Return a role's rights, with what it inherits. Raises SidelightError if it is invalid."""
    values = msgspec.structs.asdict(_DEFAULTS)
    for ancestor in reversed(_lineage(name, definitions)):
        # A changed built-in role keeps whatever the change leaves out.
        if ancestor in BUILT_IN_ROLES:
            values |= _given_values(BUILT_IN_ROLES[ancestor])
        values |= _given_values(definitions[ancestor])
    try:
        return _to_rights(name, values)
    except SidelightError as error:
        raise SidelightError(f'the role "{name}": {error}') from error


def _lineage(name: str, definitions: Mapping[str, RoleDefinition]) -> list[str]:
    """Return the names of a role, its parent, and so on up to `viewer` or `admin`."""
    lineage: list[str] = []
    while True:
        if name in lineage:
            raise SidelightError(f"roles inherit in a circle: {', '.join([*lineage, name])}")
        if name not in definitions:
            child = f', which "{lineage[-1]}" inherits from' if lineage else ""
            raise SidelightError(f'there is no role "{name[:80]}"{child}')
        lineage.append(name)
        parent = definitions[name].inherits
        if not parent and name in (BuiltInRole.VIEWER, BuiltInRole.ADMIN):
            return lineage
        name = parent or BuiltInRole.VIEWER


def _given_values(definition: RoleDefinition) -> dict[str, Any]:
    values = msgspec.structs.asdict(definition)
    return {key: value for key, value in values.items() if value is not None}


def _to_rights(name: str, values: Mapping[str, Any]) -> Rights:
    """Check and convert the values of all the fields of `RoleDefinition`."""
    history_us = _parse_history(values["history"])
    if 0 < values["frame_rate"] < _MIN_FRAME_RATE:
        raise SidelightError(f"frame_rate must be at least {_MIN_FRAME_RATE}, or 0 for no limit")
    permissions = {permission for permission in Permission if values.get(permission)}
    if values["frame_rate"]:
        permissions.discard(Permission.TAKE_STILLS)  # stills on demand would be extra frames
    return Rights(
        role=str(name),
        cameras=values["cameras"],
        images=values["images"],
        hours=WeeklyHours.parse(values["hours"], values["timezone"]),
        footage_hours=WeeklyHours.parse(values["footage_hours"], values["timezone"]),
        history_us=history_us,
        view_limits=ViewLimits(
            resolution=values["resolution"],
            quality=values["quality"],
            frame_rate=values["frame_rate"],
            regions=values["regions"],
        ),
        permissions=frozenset(permissions),
    )


def _parse_history(text: str) -> int | None:
    """Return how far back a role may see, in microseconds, or None for no limit."""
    if text == "all":
        return None
    if text == "none":
        return 0
    history_us = parse_duration(text)
    if history_us is None:
        raise SidelightError(f'history "{text[:80]}" is not all, none, or such as 12h or 7d')
    return history_us
