"""The server's settings: from a TOML file, then the environment, then flags."""

import enum
import ipaddress
from dataclasses import dataclass, field, fields, is_dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta

from sidelight import settings
from sidelight.errors import SidelightError
from sidelight.limits import MAX_STILL_PIXELS
from sidelight.links import SILENCE_S
from sidelight.links.udp import host_and_port
from sidelight.times import in_named_unit
from sidelight_server.access.roles import Definition
from sidelight_server.decode.options import DecoderOptions
from sidelight_server.groups import Group, check

DEFAULT_DATA = "data"
_PATHS = ("data", "dump", "mqtt_ca_file", "certificate", "key", "noise_model")
_SECRETS = (("", "mqtt"), ("", "database"), ("home_assistant", "mqtt"))

Count = Annotated[int, Meta(ge=1)]
Topic = Annotated[str, Meta(pattern=r"^[^+#$/\s][^+#\s]*$")]


class NodeRole(enum.StrEnum):
    ALL = "all"  # a whole server
    API = "api"  # takes no cameras from the broker, and shows those of the decoders
    DECODER = "decoder"


class Mode(enum.StrEnum):
    CONTINUOUS = "continuous"
    MOTION = "motion"
    OFF = "off"


@dataclass(frozen=True, kw_only=True)
class Limits:
    cameras: Count = 256  # connected at once
    viewers: Count = 256  # live streams and clips at once
    silence_s: Annotated[float, Meta(ge=1, le=3600)] = SILENCE_S
    upload_megabytes: Count = 1000
    upload_megapixels: Annotated[int, Meta(ge=1, le=MAX_STILL_PIXELS // 10**6)] = 1000
    answer_megapixels: Annotated[int, Meta(ge=1, le=250)] = 68  # in one IIIF answer
    images_gigabytes: Annotated[float, Meta(gt=0, le=1e9)] = 20  # for all uploads together
    work_megabytes: Annotated[int, Meta(ge=64)] = 640  # of memory, for all requests' pictures
    work_s: Annotated[float, Meta(ge=1, le=3600)] = 20  # that one answer may take to make
    upload_s: Annotated[float, Meta(ge=1, le=86400)] = 300  # that one upload may take to code

    @property
    def max_area(self) -> int:
        return self.answer_megapixels * 10**6


@dataclass(frozen=True, kw_only=True)
class Recording:
    mode: Mode = Mode.CONTINUOUS
    days: Annotated[float, Meta(gt=0, le=36500)] = 14
    gigabytes: Annotated[float, Meta(gt=0, le=1e9)] | None = None  # for all cameras together
    free_megabytes: Annotated[float, Meta(ge=0, le=1e9)] | None = None  # to be left on the disk
    # A full disk costs the newest footage of this length only what new footage takes.
    floor_hours: Annotated[float, Meta(ge=0, le=876_000)] = 24
    crf: Annotated[int, Meta(ge=1, le=51)] = 24
    motion_share: Annotated[float, Meta(gt=0, le=1)] = 0.004  # of a frame's blocks
    fragment_s: Annotated[float, Meta(ge=0.5, le=10)] = 4


@dataclass(frozen=True, kw_only=True)
class StillLimits:
    """For each camera."""

    keep: Count = 1000
    megabytes: Count = 1000


@dataclass(frozen=True, kw_only=True)
class Tls:
    certificate: str | None = None
    key: str | None = None  # if it is not in the certificate's file


@dataclass(frozen=True, kw_only=True)
class Log:
    format: Literal["plain", "json"] = "plain"
    level: Literal["debug", "info", "warning", "error"] = "info"


@dataclass(frozen=True, kw_only=True)
class HomeAssistant:
    enabled: bool = False
    mqtt: str | None = field(default=None, repr=False)  # if it is not the cameras' broker
    mqtt_ca_file: str | None = None
    role: str = "viewer"  # says which cameras it is shown, and how much of them
    discovery_prefix: Topic = "homeassistant"
    topic_prefix: Topic = "sidelight/state"
    every_s: Annotated[float, Meta(ge=0.2, le=3600)] = 10  # for the image and the bit rate


@dataclass(frozen=True, kw_only=True)
class Private:
    key: str | None = None  # by default, in the data folder


@dataclass(frozen=True, kw_only=True)
class Audit:
    days: Annotated[float, Meta(ge=1, le=36500)] = 400


@dataclass(frozen=True, kw_only=True)
class Config:
    data: str = DEFAULT_DATA
    listen: str = "127.0.0.1:8750"
    udp: bool = True  # cameras may also send datagrams, to the same port
    role: NodeRole = NodeRole.ALL
    advertise: str | None = None  # the URL at which API nodes reach this decoder
    database: str | None = field(default=None, repr=False)
    mqtt: str | None = field(default=None, repr=False)
    mqtt_ca_file: str | None = None
    camera_url: str | None = None  # the --server that the viewer shows in a new camera's command
    dump: str | None = None
    proxies: tuple[str, ...] = ()  # addresses or networks whose X-Forwarded-For is believed
    roles: dict[str, Definition] = field(default_factory=dict)
    groups: dict[str, Group] = field(default_factory=dict)
    private: Private = field(default_factory=Private)
    audit: Audit = field(default_factory=Audit)
    tls: Tls = field(default_factory=Tls)
    log: Log = field(default_factory=Log)
    limits: Limits = field(default_factory=Limits)
    recording: Recording = field(default_factory=Recording)
    stills: StillLimits = field(default_factory=StillLimits)
    home_assistant: HomeAssistant = field(default_factory=HomeAssistant)
    decoder: DecoderOptions = field(default_factory=DecoderOptions)

    @property
    def address(self) -> tuple[str, int]:
        return host_and_port(self.listen)


_SECTIONS: dict[str, Any] = {
    section.name: section.type for section in fields(Config) if is_dataclass(section.type)
}
_KINDS = {
    (section, setting.name): setting.type
    for section, kind in {"": Config, **_SECTIONS}.items()
    for setting in fields(kind)
    if not is_dataclass(setting.type)
}


def load(path: Path | None) -> Config:
    """Read the file, if there is one, and the environment. The file's paths are relative to it."""
    values: dict[str, dict[str, Any]] = {section: {} for section in ("", *_SECTIONS)}
    for setting in settings.gather(path, _KINDS, _SECRETS):
        section, name = setting.key
        value = settings.as_path(setting) if name in _PATHS else setting.value
        try:
            if setting.key == ("", "roles") and isinstance(value, dict):
                value = {
                    own: _named("roles", own, table, Definition) for own, table in value.items()
                }
            if setting.key == ("", "groups") and isinstance(value, dict):
                check(value := {own: _named("groups", own, t, Group) for own, t in value.items()})
            if setting.key == ("", "proxies"):
                value = _networks(value)
            values[section][name] = msgspec.convert(
                in_named_unit(name, value), _KINDS[setting.key], strict=not setting.is_text
            )
            if section:
                _SECTIONS[section](**values[section])
        except (msgspec.ValidationError, SidelightError) as error:
            raise SidelightError(f"{setting.where}: {error}") from error
    return Config(**values[""], **{name: kind(**values[name]) for name, kind in _SECTIONS.items()})


def _named(section: str, name: str, table: Any, kind: type[msgspec.Struct]) -> Any:
    known = [(f"{section}.{name}", key) for key in kind.__struct_fields__]
    for key in table if isinstance(table, dict) else ():
        if (f"{section}.{name}", key) not in known:
            raise SidelightError(settings.unknown((f"{section}.{name}", key), known))
    try:
        if kind is Group and isinstance(table, dict):
            table = {key: in_named_unit(key, value) for key, value in table.items()}
        return msgspec.convert(table, kind)
    except (msgspec.ValidationError, SidelightError) as error:
        raise SidelightError(f'"{name}": {error}') from error


def _networks(value: Any) -> list[str]:
    try:
        texts = value.replace(",", " ").split() if isinstance(value, str) else value
        return [str(ipaddress.ip_network(str(text), strict=False)) for text in texts]
    except (ValueError, TypeError):
        raise SidelightError('it must be a list of addresses, such as ["10.0.0.0/8"]') from None


def load_with_flags(arguments: Any, *names: str) -> Config:
    """Return the --config file and the environment, under those of these flags that were given."""
    given = {name: value for name in names if (value := getattr(arguments, name)) is not None}
    return Config(**(vars(load(arguments.config)) | given))


def from_flags(arguments: Any, *names: str) -> Config:
    """Do as `load_with_flags`, and warn at once. This is for commands that set up no log."""
    config = load_with_flags(arguments, *names)
    warn_of_unknown_variables()
    return config


def warn_of_unknown_variables() -> None:
    settings.warn_of_unknown_variables(_KINDS, _SECRETS)
