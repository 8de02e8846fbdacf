"""The server's settings: from a TOML file, then the environment, then flags."""

import enum
import ipaddress
from collections.abc import Iterator
from dataclasses import dataclass, field, fields, is_dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta

from sidelight import settings
from sidelight.errors import SidelightError
from sidelight.limits import MAX_STILL_PIXELS
from sidelight.times import in_named_unit
from sidelight.transport.link import SILENCE_S
from sidelight.transport.udp import host_and_port
from sidelight_server.auth.roles import RoleDefinition
from sidelight_server.decoder.multiview.camera_groups import CameraGroup, check_camera_groups
from sidelight_server.decoder.options import DecoderOptions

DEFAULT_DATA = "data"
_PATHS = ("data", "dump", "mqtt_ca_file", "certificate", "key", "noise_model")
_SECRETS = (("", "mqtt"), ("", "database"), ("home_assistant", "mqtt"))

Count = Annotated[int, Meta(ge=1)]
Topic = Annotated[str, Meta(pattern=r"^[^+#$/\s][^+#\s]*$")]


class NodeRole(enum.StrEnum):
    ALL = "all"  # a whole server
    API = "api"  # takes no cameras from the broker, and shows those of the decoders
    DECODER = "decoder"


class RecordingMode(enum.StrEnum):
    CONTINUOUS = "continuous"
    MOTION = "motion"
    OFF = "off"


@dataclass(frozen=True, kw_only=True)
class ServerLimits:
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
class RecordingConfig:
    mode: RecordingMode = RecordingMode.CONTINUOUS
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
class TlsConfig:
    certificate: str | None = None
    key: str | None = None  # if it is not in the certificate's file


@dataclass(frozen=True, kw_only=True)
class LogConfig:
    format: Literal["plain", "json"] = "plain"
    level: Literal["debug", "info", "warning", "error"] = "info"


@dataclass(frozen=True, kw_only=True)
class HomeAssistantConfig:
    enabled: bool = False
    mqtt: str | None = field(default=None, repr=False)  # if it is not the cameras' broker
    mqtt_ca_file: str | None = None
    role: str = "viewer"  # says which cameras it is shown, and how much of them
    discovery_prefix: Topic = "homeassistant"
    topic_prefix: Topic = "sidelight/state"
    every_s: Annotated[float, Meta(ge=0.2, le=3600)] = 10  # for the image and the bit rate


@dataclass(frozen=True, kw_only=True)
class PrivateRegionConfig:
    key: str | None = None  # by default, in the data folder


@dataclass(frozen=True, kw_only=True)
class AuditConfig:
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
    roles: dict[str, RoleDefinition] = field(default_factory=dict)
    groups: dict[str, CameraGroup] = field(default_factory=dict)
    private: PrivateRegionConfig = field(default_factory=PrivateRegionConfig)
    audit: AuditConfig = field(default_factory=AuditConfig)
    tls: TlsConfig = field(default_factory=TlsConfig)
    log: LogConfig = field(default_factory=LogConfig)
    limits: ServerLimits = field(default_factory=ServerLimits)
    recording: RecordingConfig = field(default_factory=RecordingConfig)
    stills: StillLimits = field(default_factory=StillLimits)
    home_assistant: HomeAssistantConfig = field(default_factory=HomeAssistantConfig)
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
                    own: _named("roles", own, table, RoleDefinition) for own, table in value.items()
                }
            if setting.key == ("", "groups") and isinstance(value, dict):
                check_camera_groups(
                    value := {
                        own: _named("groups", own, t, CameraGroup) for own, t in value.items()
                    }
                )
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
        if kind is CameraGroup and isinstance(table, dict):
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


# MERGED: Finds the server's settings that are given, but have no effect with the others as they are.


def ignored_settings(config: Config) -> Iterator[str]:
    """Yield a warning for each, which says what would give it an effect."""
    home = config.home_assistant
    if not home.enabled and (names := _changed_in(home)):
        yield (
            f"[home_assistant] has {', '.join(names)}, but is not enabled, so nothing is published:"
            " set enabled = true there, or SIDELIGHT_HOME_ASSISTANT_ENABLED=true"
        )
    home_broker = (home.mqtt or config.mqtt) if home.enabled else None
    if home.enabled and home.mqtt_ca_file and not _is_tls(home_broker):
        yield "home_assistant.mqtt_ca_file is ignored, because its broker's URL is not mqtts://"
    is_shared = _is_tls(home_broker) and not home.mqtt_ca_file
    if config.mqtt_ca_file and not (_is_tls(config.mqtt) or is_shared):
        yield "mqtt_ca_file is ignored, because no broker that it is for has an mqtts:// URL"
    if config.advertise and config.role is NodeRole.ALL:
        yield "advertise is ignored by a server that runs alone: set role to api or decoder"
    if not any(set(group.cameras) - set(group.references) for group in config.groups.values()):
        for name in config.decoder.non_default("across_views", "fusion"):
            yield f"decoder.{name} is ignored, because [groups] has no camera to decode jointly"


def _changed_in(home: HomeAssistantConfig) -> list[str]:
    return [field.name for field in fields(home) if getattr(home, field.name) != field.default]


def _is_tls(url: str | None) -> bool:
    return (url or "").strip().lower().startswith("mqtts:")
