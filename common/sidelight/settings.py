"""How the camera and the server declare and read their settings.

A setting is declared once, as a field of a dataclass. A field that is itself a dataclass is a
section. The field `bitrate` in the section `coding` can be given in three places, and a later one
overrides an earlier one:

1. the TOML file, as `bitrate` under `[coding]`;
2. the environment, as SIDELIGHT_CODING_BITRATE;
3. the command line, if the field declares a flag with `setting()`.

A secret such as `token` may also be given as `token_file`, the path of a file that holds it. A path
in a TOML file is relative to that file. An unknown key is refused with a suggestion, and each error
about a value names the file or the variable that gave it.

The two sides differ only in how a value from a file or a variable is converted. The camera parses
it as the flag would (`read_like_flag`), and the server converts it to the field's type.
"""

import argparse
import dataclasses
import difflib
import logging
import os
import re
import tomllib
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sidelight.errors import SidelightError
from sidelight.files import read_text

log = logging.getLogger(__name__)

type SettingKey = tuple[str, str]  # a section and a name in it; the top level is ""
type SettingValues = defaultdict[str, dict[str, Any]]  # by section, then by name

VARIABLE_PREFIX = "SIDELIGHT_"
_SECRET_FILE_SUFFIX = "_file"

# How alike two names must be, on difflib's scale from 0 to 1.
_TYPO_SIMILARITY = 0.92  # one wrong letter in a short name, or two in a long one
_STRONG_SIMILARITY = 0.8  # a better suggestion than the same name in another section
_SUGGESTION_SIMILARITY = 0.6

# The files in deploy/ and docker-compose.yml set these variables, for their own use or for one
# command. Another command may run in the same environment, so no command warns of them.
_DEPLOYMENT_VARIABLES = frozenset(
    VARIABLE_PREFIX + name
    for name in ("BIND", "FLAGS", "SOURCE", "NAME", "SERVER", "TOKEN", "ROLE", "MQTT", "DATABASE")
)

# Common mistakes in TOML: a pattern that the faulty line matches, and the hint for it.
_SYNTAX_HINTS = {
    "[\u00a0\u202f]": "the line has a non-breaking space: type a plain one",
    "[\u2018\u2019\u201c\u201d]": "the line has curly quotes: type straight ones",
    r"^\s*```": "remove the ``` that was copied with the text",
    r"=\s*[0-9.]+ ?[A-Za-z]": 'put a value that has a unit in quotes, such as "30d"',
}

_BOOLEANS = {"true": True, "1": True, "yes": True, "false": False, "0": False, "no": False}


@dataclass(frozen=True)
class FlagGroup:
    """A heading in `--help`, under which related flags are listed."""

    title: str
    description: str | None = None

    def add_to(self, parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
        """Return the parser's group of this title, which is created if it is not there yet."""
        groups = parser._action_groups  # argparse has no public way to find or order groups
        for group in groups:
            if group.title == self.title:
                return group
        new_group = parser.add_argument_group(self.title, self.description)
        groups.sort(key=lambda group: group.title == RESEARCH_FLAGS.title)
        return new_group


# This group is always listed last.
RESEARCH_FLAGS = FlagGroup(
    "research options",
    "These reproduce and compare published methods. Everyday use needs none of them.",
)


@dataclass(frozen=True, kw_only=True)
class RawSetting:
    """A value as a file or a variable gave it, before it is converted."""

    key: SettingKey
    value: Any
    origin: str  # the file and key, or the variable, as an error names it
    folder: Path  # what a relative path in the value starts from
    is_text: bool  # it came from a variable or a secret's file, so it has no TOML type

    def as_path(self) -> str:
        if not isinstance(self.value, str) or not self.value.strip():
            raise SidelightError(
                f"{self.origin} is empty or is not text; give a path, or leave it out"
            )
        return os.fspath(self.folder / Path(self.value).expanduser())


type SettingReader = Callable[[Setting, RawSetting], Any]


@dataclass(frozen=True, kw_only=True)
class Setting:
    """The declaration of one setting. All but `key` and `field_type` come from `setting()`."""

    key: SettingKey
    field_type: Any

    flag: str | None = None  # as `--help` shows it: "--qp N", "--loop", or a positional "SOURCE"
    help: str | None = None
    group: FlagGroup | None = None  # None lists the flag first, with `--help` itself
    parse: Callable[[str], Any] | None = None  # argparse's `type`
    choices: Sequence[Any] | None = None
    action: str | type[argparse.Action] | None = None

    is_secret: bool = False  # it may be given in a file of its own, and `repr` leaves it out
    is_path: bool = False
    accumulates: bool = False  # the lists from all three places are joined, and none overrides
    read: SettingReader | None = None  # converts a raw value, if the usual reader will not do

    @property
    def attribute(self) -> str:
        """The name of the flag's value in the parsed arguments."""
        return "_".join(filter(None, self.key))

    def add_flag(self, parser: argparse.ArgumentParser) -> None:
        """Add the setting's flag. Its value is None unless it is given on the command line."""
        if self.flag is None:
            return
        if not self.flag.startswith("-"):
            parser.add_argument(self.attribute, nargs="?", metavar=self.flag, help=self.help)
            return
        name, _, metavar = self.flag.partition(" ")
        options: dict[str, Any] = {
            "action": self.action,
            "type": self.parse,
            "choices": self.choices,
            "metavar": metavar,
        }
        # Some of argparse's actions refuse these keywords, even as None.
        options = {keyword: value for keyword, value in options.items() if value}
        container = self.group.add_to(parser) if self.group else parser
        container.add_argument(name, dest=self.attribute, default=None, help=self.help, **options)


def setting(default: Any, **options: Any) -> Any:
    """Return a dataclass field that declares a setting. The options are the fields of `Setting`."""
    return dataclasses.field(default=default, repr=not options.get("is_secret"), metadata=options)


def read_like_flag(setting: Setting, raw: RawSetting) -> Any:
    """Convert a value from a file or a variable as if it had been given to the setting's flag."""
    if setting.action in ("store_true", "store_false"):
        boolean = _BOOLEANS.get(str(raw.value).lower())
        if boolean is None:
            raise SidelightError(f"{raw.origin} must be true or false")
        return boolean
    if isinstance(raw.value, bool | dict | list):
        raise SidelightError(f"{raw.origin} must be a number or text")

    text = str(raw.value)
    try:
        value = setting.parse(text) if setting.parse else text
    except argparse.ArgumentTypeError as error:
        raise SidelightError(f"{raw.origin}: {error}") from None
    except ValueError:
        expected = "a whole number" if setting.parse is int else "a number"
        raise SidelightError(f'{raw.origin}: "{text}" is not {expected}') from None
    if setting.choices and value not in setting.choices:
        choices = ", ".join(map(str, setting.choices))
        raise SidelightError(f'{raw.origin}: "{text}" is not one of {choices}')
    return value


class Settings[ConfigT]:
    """The settings that a dataclass declares, and the way to fill it from all three places.

    Give `section` if the dataclass is one section of a larger one, so that a command can offer that
    section's flags alone.
    """

    def __init__(
        self,
        config_class: type[ConfigT],
        *,
        section: str = "",
        reader: SettingReader = read_like_flag,
    ) -> None:
        self._config_class = config_class
        self._section = section
        self._reader = reader
        self._section_classes: dict[str, Any] = {}
        self._settings: dict[SettingKey, Setting] = {}
        self._declare(config_class, section)

    def _declare(self, config_class: Any, section: str) -> None:
        for field in dataclasses.fields(config_class):
            if dataclasses.is_dataclass(field.type):
                self._section_classes[field.name] = field.type
                self._declare(field.type, field.name)
            else:
                key = (section, field.name)
                self._settings[key] = Setting(key=key, field_type=field.type, **field.metadata)

    @property
    def keys(self) -> list[SettingKey]:
        return list(self._settings)

    def add_flags(self, parser: argparse.ArgumentParser) -> None:
        for declared in self._settings.values():
            declared.add_flag(parser)

    def from_flags(self, arguments: argparse.Namespace) -> ConfigT:
        """Return the dataclass as the flags alone set it, whatever the environment holds."""
        values: SettingValues = defaultdict(dict)
        self._apply_flags(values, vars(arguments))
        return self.build(values)

    def load(self, file: Path | None, flags: Mapping[str, Any]) -> ConfigT:
        """Return the dataclass as the file, the environment and the flags set it."""
        return self.build(self.read(file, flags))

    def read(self, file: Path | None, flags: Mapping[str, Any]) -> SettingValues:
        """Return the values that were given. The dataclasses have not checked them yet.

        `flags` holds the parsed arguments, by `Setting.attribute`.
        """
        values: SettingValues = defaultdict(dict)
        for raw in self._read_raw(file):
            declared = self._settings[raw.key]
            if declared.is_path:
                value = raw.as_path()
            else:
                reader = declared.read or self._reader
                value = reader(declared, raw)
            _store(values, declared, value)
        self._apply_flags(values, flags)
        return values

    def build(self, values: SettingValues) -> ConfigT:
        """Return the dataclass with these values, and with its defaults for the rest."""
        sections = {
            name: section_class(**values[name])
            for name, section_class in self._section_classes.items()
        }
        return self._config_class(**values[self._section], **sections)

    def warn_of_unknown_variables(self) -> None:
        warn_of_unknown_variables(self._accepted_keys())

    def _apply_flags(self, values: SettingValues, flags: Mapping[str, Any]) -> None:
        for declared in self._settings.values():
            if declared.flag and flags.get(declared.attribute) is not None:
                _store(values, declared, flags[declared.attribute])

    def _secret_keys(self) -> list[SettingKey]:
        return [key for key, declared in self._settings.items() if declared.is_secret]

    def _accepted_keys(self) -> set[SettingKey]:
        return {*self._settings, *map(_secret_file_key, self._secret_keys())}

    def _read_raw(self, file: Path | None) -> list[RawSetting]:
        """Return the file's values and then the environment's, with the secrets' files read."""
        accepted = self._accepted_keys()
        from_file = list(_read_toml(file, accepted)) if file else []
        from_environment = list(_read_environment(accepted))
        for place in (from_file, from_environment):
            given = {raw.key: raw for raw in place}
            for key in self._secret_keys():
                if key in given and _secret_file_key(key) in given:
                    raise SidelightError(f"{given[key].origin} is given, and so is its file")
        return [
            raw if raw.key in self._settings else _read_secret_file(raw)
            for raw in from_file + from_environment
        ]


def add_config_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--config",
        type=Path,
        metavar="FILE",
        help="read settings from this TOML file; the environment and flags override it",
    )


def _store(values: SettingValues, declared: Setting, value: Any) -> None:
    section, name = declared.key
    if declared.accumulates:
        value = [*values[section].get(name, ()), *value]
    values[section][name] = value


# The TOML file


def _read_toml(path: Path, accepted: Collection[SettingKey]) -> Iterator[RawSetting]:
    text = read_text(path)
    try:
        table = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise SidelightError(f"{path}: {error}{_syntax_hint(text, str(error))}") from error

    sections = {section for section, _ in accepted if section}
    for top_name, top_value in table.items():
        if top_name not in sections:
            entries = {("", top_name): top_value}
        elif isinstance(top_value, dict):
            entries = {(top_name, name): value for name, value in top_value.items()}
        else:
            raise SidelightError(f'{path}: "{top_name}" must be a section, written [{top_name}]')
        for key, value in entries.items():
            if key not in accepted:
                raise SidelightError(f"{path}: {describe_unknown_key(key, accepted)}")
            origin = f"{path}: {'.'.join(filter(None, key))}"
            yield RawSetting(key=key, value=value, origin=origin, folder=path.parent, is_text=False)


def _syntax_hint(text: str, error: str) -> str:
    """Return a hint to append to a TOML error, or "". It quotes no line, which may be a secret."""
    if "\\" in error or "hex" in error:
        return "; write a path with backslashes in single quotes"
    if line_number := re.search(r"at line (\d+)", error):
        line = text.split("\n")[int(line_number[1]) - 1]
        for pattern, hint in _SYNTAX_HINTS.items():
            if re.search(pattern, line):
                return f"; {hint}"
    return ""


def describe_unknown_key(key: SettingKey, accepted: Collection[SettingKey]) -> str:
    """Return an error message that suggests a similar key or the right section, or lists all."""
    section, name = key
    siblings = {known for known_section, known in accepted if known_section == section}
    if not section:
        siblings |= {known_section for known_section, _ in accepted if known_section}
    other_places = sorted(
        f"under [{known_section}]" if known_section else "at the top"
        for known_section, known in accepted
        if known == name
    )

    cutoff = _STRONG_SIMILARITY if other_places else _SUGGESTION_SIMILARITY
    if similar := difflib.get_close_matches(name.lower(), siblings, n=1, cutoff=cutoff):
        hint = f'did you mean "{similar[0]}"?'
    elif other_places:
        hint = f"it belongs {' or '.join(other_places)}"
    else:
        hint = f"the keys are {', '.join(sorted(siblings))}"
    place = f" under [{section}]" if section else ""
    return f'unknown key "{name}"{place}; {hint}'


# The environment


def variable_name(key: SettingKey) -> str:
    return VARIABLE_PREFIX + "_".join(filter(None, key)).upper()


def _read_environment(accepted: Collection[SettingKey]) -> Iterator[RawSetting]:
    """Yield the variables that are settings and are not blank.

    Both sides and Docker Compose share the prefix, so an unknown variable is refused only if it
    looks like a typing mistake.
    """
    keys = {variable_name(key): key for key in accepted}
    for name, text in os.environ.items():
        if name in keys:
            if value := text.strip():
                yield RawSetting(
                    key=keys[name], value=value, origin=name, folder=Path(), is_text=True
                )
        elif name.startswith(VARIABLE_PREFIX):
            similar = difflib.get_close_matches(name, keys, n=1, cutoff=_TYPO_SIMILARITY)
            if similar:
                raise SidelightError(f"unknown variable {name}; did you mean {similar[0]}?")


def warn_of_unknown_variables(accepted: Collection[SettingKey]) -> None:
    """Log each SIDELIGHT_* variable that is none of these keys. Call it once logging is set up."""
    expected = {*map(variable_name, accepted), *_DEPLOYMENT_VARIABLES}
    for name in sorted(os.environ):
        if name.upper().startswith(VARIABLE_PREFIX) and name not in expected:
            suggestions = " or ".join(_suggest_variables(name, accepted))
            hint = f"; did you mean {suggestions}?" if suggestions else ""
            log.warning("%s is ignored, because this command has no such setting%s", name, hint)


def _suggest_variables(name: str, accepted: Collection[SettingKey]) -> list[str]:
    """Return the variables that an unknown one was probably meant to be."""
    stem = name.upper().removeprefix(VARIABLE_PREFIX)
    keys = {variable_name(key).removeprefix(VARIABLE_PREFIX): key for key in accepted}
    in_upper_case = [known for known in keys if known == stem]
    with_a_section = [known for known, (_, key_name) in keys.items() if key_name.upper() == stem]
    without_last_word = [known for known in keys if known == stem.rpartition("_")[0]]
    similar = difflib.get_close_matches(stem, keys, n=1, cutoff=_SUGGESTION_SIMILARITY)
    likeliest = in_upper_case or with_a_section or without_last_word or similar
    return [VARIABLE_PREFIX + known for known in sorted(likeliest)]


# Secrets in files of their own


def _secret_file_key(key: SettingKey) -> SettingKey:
    section, name = key
    return section, name + _SECRET_FILE_SUFFIX


def _read_secret_file(raw: RawSetting) -> RawSetting:
    """Turn a setting NAME_file into the setting NAME, with the file's text as its value."""
    try:
        secret = read_text(Path(raw.as_path())).strip()
    except OSError as error:
        raise SidelightError(f"{raw.origin}: {error.filename}: {error.strerror}") from error
    if not secret:
        raise SidelightError(f"{raw.origin}: {raw.value} is empty")
    section, name = raw.key
    key = (section, name.removesuffix(_SECRET_FILE_SUFFIX))
    return dataclasses.replace(raw, key=key, value=secret, is_text=True)
