"""What both sides' settings have in common: TOML files, the environment, and secrets in files."""

import difflib
import logging
import os
import re
import tomllib
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from sidelight.errors import SidelightError
from sidelight.files import read_text

log = logging.getLogger(__name__)

PREFIX = "SIDELIGHT_"
_FILE = "_file"
_NEAR = 0.92  # alike: one slip in a short name, or two in a long one
_SIMILAR = 0.6  # enough for a suggestion
# The files in deploy/ and docker-compose.yml set these, for themselves or for one of the commands.
# Another command may well run in the same environment.
_DEPLOYED = ("BIND", "FLAGS", "SOURCE", "NAME", "SERVER", "TOKEN", "ROLE", "MQTT", "DATABASE")
_SLIPS = (
    ("[\u00a0\u202f]", "the line has a non-breaking space: type a plain one"),
    ("[\u2018\u2019\u201c\u201d]", "the line has curly quotes: type straight ones"),
    (r"^\s*```", "remove the ``` that was copied with the text"),
    (r"=\s*[0-9.]+ ?[A-Za-z]", 'put a value that has a unit in quotes, such as "30d"'),
)
SettingKey: TypeAlias = tuple[str, str]  # a section, which is "" at the top, and a name in it


class RawSetting(NamedTuple):
    key: SettingKey
    value: Any  # text, if it is from the environment or from a secret's file
    where: str  # for an error: which file or variable gave it
    folder: Path  # that a path in it is relative to
    is_text: bool


def gather(
    path: Path | None, known: Collection[SettingKey], secret: Collection[SettingKey]
) -> list[RawSetting]:
    """The file's settings and then the environment's, so that later ones override earlier.

    A `secret` may also be given as NAME_file, which is the path of a file that holds it.
    """
    allowed = _with_files(known, secret)
    sources = list(_from_file(path, allowed) if path else ()), list(_from_environment(allowed))
    for source in sources:
        given = {setting.key: setting for setting in source}
        for section, name in secret:
            if {(section, name), (section, name + _FILE)} <= given.keys():
                raise SidelightError(f"{given[section, name].where} is given, and so is its file")
    found = [*sources[0], *sources[1]]
    return [own if own.key in known else _secret(own) for own in found]


def warn_of_unknown_variables(
    known: Collection[SettingKey], secret: Collection[SettingKey] = ()
) -> None:
    """Log each SIDELIGHT_* variable that `gather` passes over. Call it once logging is set up."""
    keys = _with_files(known, secret)
    expected = {*map(variable, keys), *(PREFIX + name for name in _DEPLOYED)}
    for name in sorted(os.environ):
        if name.upper().startswith(PREFIX) and name not in expected:
            meant = " or ".join(_likely_variables(name, keys))
            hint = f"; did you mean {meant}?" if meant else ""
            log.warning("%s is ignored, because this command has no such setting%s", name, hint)


def _likely_variables(name: str, keys: Collection[SettingKey]) -> list[str]:
    """Return the variables that an unknown one may stand for."""
    stem = name.upper().removeprefix(PREFIX)
    stems = {variable(key).removeprefix(PREFIX): key for key in keys}
    without_section = [known for known, (_, key) in stems.items() if key.upper() == stem]
    with_a_word_more = [known for known in stems if stem.rpartition("_")[0] == known]
    similar = difflib.get_close_matches(stem, stems, 1, _SIMILAR)
    likely = [stem] if stem in stems else without_section or with_a_word_more or similar
    return [PREFIX + known for known in sorted(likely)]


def _with_files(known: Collection[SettingKey], secret: Collection[SettingKey]) -> set[SettingKey]:
    return {*known, *((section, name + _FILE) for section, name in secret)}


def as_path(setting: RawSetting) -> str:
    if not isinstance(setting.value, str) or not setting.value.strip():
        raise SidelightError(
            f"{setting.where} is empty or is not text; give a path, or leave it out"
        )
    return os.fspath(setting.folder / Path(setting.value).expanduser())


def variable(key: SettingKey) -> str:
    return PREFIX + "_".join(filter(None, key)).upper()


def _from_file(path: Path, allowed: Collection[SettingKey]) -> Iterator[RawSetting]:
    text = read_text(path)
    try:
        table = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise SidelightError(f"{path}: {error}{_syntax_hint(text, str(error))}") from error
    sections = {section for section, _ in allowed if section}
    for name, value in table.items():
        if name in sections and not isinstance(value, dict):
            raise SidelightError(f'{path}: "{name}" must be a section, written [{name}]')
        entries: Mapping[SettingKey, Any] = (
            {(name, inner): own for inner, own in value.items()}
            if name in sections
            else {("", name): value}
        )
        for key, own in entries.items():
            if key not in allowed:
                raise SidelightError(f"{path}: {unknown(key, allowed)}")
            yield RawSetting(key, own, f"{path}: {'.'.join(filter(None, key))}", path.parent, False)


def _syntax_hint(text: str, error: str) -> str:
    """Return the cure for a common slip in TOML, if any. The line may hold a secret: quote none."""
    if "\\" in error or "hex" in error:
        return "; write a path with backslashes in single quotes"
    place = re.search(r"at line (\d+)", error)
    line = text.split("\n")[int(place[1]) - 1] if place else ""
    return next((f"; {cure}" for slip, cure in _SLIPS if re.search(slip, line)), "")


def _from_environment(allowed: Collection[SettingKey]) -> Iterator[RawSetting]:
    """Both sides and compose share the prefix, so only a near miss is refused."""
    keys = {variable(key): key for key in allowed}
    for name, text in os.environ.items():
        if name in keys:
            if text.strip():
                yield RawSetting(keys[name], text.strip(), name, Path(), True)
        elif name.startswith(PREFIX) and (near := difflib.get_close_matches(name, keys, 1, _NEAR)):
            raise SidelightError(f"unknown variable {name}; did you mean {near[0]}?")


def _secret(setting: RawSetting) -> RawSetting:
    try:
        text = read_text(Path(as_path(setting))).strip()
    except OSError as error:
        raise SidelightError(f"{setting.where}: {error.filename}: {error.strerror}") from error
    if not text:
        raise SidelightError(f"{setting.where}: {setting.value} is empty")
    key = setting.key[0], setting.key[1].removesuffix(_FILE)
    return setting._replace(key=key, value=text, is_text=True)


def unknown(key: SettingKey, allowed: Collection[SettingKey]) -> str:
    section, name = key
    names = {own for where, own in allowed if where == section}
    names |= set() if section else {where for where, _ in allowed if where}
    homes = sorted(
        f"under [{where}]" if where else "at the top" for where, own in allowed if own == name
    )
    if near := difflib.get_close_matches(name.lower(), names, 1, 0.8 if homes else 0.6):
        hint = f'did you mean "{near[0]}"?'
    else:
        hint = (
            f"it belongs {' or '.join(homes)}"
            if homes
            else f"the keys are {', '.join(sorted(names))}"
        )
    return f'unknown key "{name}"{f" under [{section}]" * bool(section)}; {hint}'
