"""The server's settings.

Each dataclass here is a section of the TOML file. A value is converted to its field's type, and
checked against the field's bounds, by msgspec. A setting whose name ends in a unit, such as
`silence_s` or `days`, also takes a duration such as "10m". `sidelight.settings` has the rest.
"""

import enum
import ipaddress
from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Annotated, Any

import msgspec
from msgspec import Meta

from sidelight.errors import SidelightError
from sidelight.limits import MAX_STILL_PIXELS
from sidelight.logs import LogConfig
from sidelight.settings import (
    FlagGroup,
    RawSetting,
    Setting,
    Settings,
    describe_unknown_key,
    setting,
)
from sidelight.times import in_named_unit
from sidelight.transport.link import SILENCE_S
from sidelight.transport.udp import host_and_port
from sidelight_server.auth.roles import RoleDefinition
from sidelight_server.decoder.multiview.camera_groups import CameraGroup, check_camera_groups
from sidelight_server.decoder.options import DecoderOptions

Count = Annotated[int, Meta(ge=1)]
MqttTopic = Annotated[str, Meta(pattern=r"^[^+#$/\s][^+#\s]*$")]

DEFAULT_DATA = "data"
DEFAULT_LISTEN = "127.0.0.1:8750"

CLUSTER_FLAGS = FlagGroup("more than one machine")


class NodeRole(enum.StrEnum):
    """What one server does in a cluster."""

    ALL = "all"  # a whole server
    API = "api"  # takes no cameras from the broker, and shows those of the decoder nodes
    DECODER = "decoder"


class RecordingMode(enum.StrEnum):
    """When the server records a camera."""

    CONTINUOUS = "continuous"
    MOTION = "motion"
    OFF = "off"


@dataclass(frozen=True, kw_only=True)
class ServerLimits:
    """The `[limits]` section: how much cameras and requests may take of the server."""

    cameras: Count = 256  # connected at once
    viewers: Count = 256  # live streams and clips at once
    silence_s: Annotated[float, Meta(ge=1, le=3600)] = SILENCE_S  # before a camera is given up
    upload_megabytes: Count = 1000
    upload_megapixels: Annotated[int, Meta(ge=1, le=MAX_STILL_PIXELS // 10**6)] = 1000
    answer_megapixels: Annotated[int, Meta(ge=1, le=250)] = 68  # in one IIIF response
    images_gigabytes: Annotated[float, Meta(gt=0, le=1e9)] = 20  # for all uploads together
    work_megabytes: Annotated[int, Meta(ge=64)] = 640  # of memory, for all requests' pictures
    work_s: Annotated[float, Meta(ge=1, le=3600)] = 20  # the longest that one response may take
    upload_s: Annotated[float, Meta(ge=1, le=86400)] = 300  # the longest to code one upload

    @property
    def max_area(self) -> int:
        """The most pixels in one IIIF response."""
        return self.answer_megapixels * 10**6


@dataclass(frozen=True, kw_only=True)
class RecordingConfig:
    """The `[recording]` section: what is recorded, how well, and for how long it is kept."""

    mode: RecordingMode = setting(
        default=RecordingMode.CONTINUOUS,
        flag="--recording-mode",
        parse=RecordingMode,
        choices=list(RecordingMode),
        help="record all the time (the default), only when something moves, or never",
    )
    days: Annotated[float, Meta(gt=0, le=36500)] = 14
    gigabytes: Annotated[float, Meta(gt=0, le=1e9)] | None = None  # for all cameras together
    free_megabytes: Annotated[float, Meta(ge=0, le=1e9)] | None = None  # to be left on the disk
    # On a full disk, each camera's newest footage of this length is deleted only to fit more.
    floor_hours: Annotated[float, Meta(ge=0, le=876_000)] = 24
    crf: Annotated[int, Meta(ge=1, le=51)] = 24
    motion_share: Annotated[float, Meta(gt=0, le=1)] = 0.004  # of a frame's blocks
    fragment_s: Annotated[float, Meta(ge=0.5, le=10)] = 4


@dataclass(frozen=True, kw_only=True)
class StillLimits:
    """The `[stills]` section: how many stills the server keeps of each camera."""

    keep: Count = 1000
    megabytes: Count = 1000


@dataclass(frozen=True, kw_only=True)
class TlsConfig:
    """The `[tls]` section. `key` is needed only if it is not in the certificate's file."""

    certificate: str | None = setting(default=None, is_path=True)
    key: str | None = setting(default=None, is_path=True)


@dataclass(frozen=True, kw_only=True)
class HomeAssistantConfig:
    """The `[home_assistant]` section: what is published to Home Assistant over MQTT."""

    enabled: bool = False
    mqtt: str | None = setting(default=None, is_secret=True)  # if it is not the cameras' broker
    mqtt_ca_file: str | None = setting(default=None, is_path=True)
    role: str = "viewer"  # decides which cameras Home Assistant sees, and how much of them
    discovery_prefix: MqttTopic = "homeassistant"
    topic_prefix: MqttTopic = "sidelight/state"
    every_s: Annotated[float, Meta(ge=0.2, le=3600)] = 10  # for the image and the bit rate


@dataclass(frozen=True, kw_only=True)
class PrivateRegionConfig:
    """The `[private]` section. By default the key file is in the data folder."""

    key: str | None = setting(default=None, is_path=True)


@dataclass(frozen=True, kw_only=True)
class AuditConfig:
    """The `[audit]` section: for how long the audit log is kept."""

    days: Annotated[float, Meta(ge=1, le=36500)] = 400


@dataclass(frozen=True, kw_only=True)
class Config:
    """All the server's settings: the top level of the file, and then its sections."""

    data: str = setting(
        default=DEFAULT_DATA,
        is_path=True,
        flag="--data DIR",
        help=f"the folder for keys, tokens and recordings; default ./{DEFAULT_DATA}",
    )
    listen: str = setting(
        default=DEFAULT_LISTEN,
        flag="--listen HOST:PORT",
        help=f"the address for cameras and browsers; default {DEFAULT_LISTEN}, which only this "
        "machine can reach",
    )
    udp: bool = True  # cameras may also send datagrams, to the same port
    role: NodeRole = setting(
        default=NodeRole.ALL,
        flag="--role",
        parse=NodeRole,
        choices=list(NodeRole),
        help="a decoder node decodes and records cameras, and an api node serves viewers; "
        "default all, which does both",
        group=CLUSTER_FLAGS,
    )
    advertise: str | None = setting(
        default=None,
        flag="--advertise URL",
        help="the address at which the api nodes reach this decoder node",
        group=CLUSTER_FLAGS,
    )
    database: str | None = setting(
        default=None,
        is_secret=True,
        flag="--database URL",
        help="a postgresql:// URL for the catalogue of recordings; default: SQLite, in --data",
        group=CLUSTER_FLAGS,
    )
    mqtt: str | None = setting(
        default=None,
        is_secret=True,
        flag="--mqtt URL",
        help="also accept cameras through this MQTT broker",
    )
    mqtt_ca_file: str | None = setting(default=None, is_path=True)
    camera_url: str | None = None  # the --server that the viewer shows in a new camera's command
    dump: str | None = setting(
        default=None,
        is_path=True,
        flag="--dump DIR",
        help="also append each camera's decoded frames to DIR/NAME.y4m",
    )
    proxies: tuple[str, ...] = ()  # the addresses or networks whose X-Forwarded-For is trusted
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
        """The host and the port to listen on."""
        return host_and_port(self.listen)


def _read_as_field_type(declared: Setting, raw: RawSetting) -> Any:
    """Convert a value from the file or the environment to the type of its field."""
    section, name = raw.key
    try:
        value = in_named_unit(name, _read_compound_value(raw))
        value = msgspec.convert(value, declared.field_type, strict=not raw.is_text)
        if section == "decoder":
            DecoderOptions(**{name: value})  # checked here, so that an error names its origin
    except (msgspec.ValidationError, SidelightError) as error:
        raise SidelightError(f"{raw.origin}: {error}") from error
    return value


def _read_compound_value(raw: RawSetting) -> Any:
    """Read the few values that are more than a number or a text. Return any other as it is."""
    match raw.key, raw.value:
        case ("", "roles"), dict(tables):
            return {name: _read_role(name, table) for name, table in tables.items()}
        case ("", "groups"), dict(tables):
            groups = {name: _read_camera_group(name, table) for name, table in tables.items()}
            check_camera_groups(groups)
            return groups
        case ("", "proxies"), networks:
            return _read_networks(networks)
        case _:
            return raw.value


def _read_role(name: str, table: Any) -> RoleDefinition:
    _check_keys(f"roles.{name}", table, RoleDefinition)
    try:
        return msgspec.convert(table, RoleDefinition)
    except msgspec.ValidationError as error:
        raise SidelightError(f'"{name}": {error}') from error


def _read_camera_group(name: str, table: Any) -> CameraGroup:
    _check_keys(f"groups.{name}", table, CameraGroup)
    try:
        if isinstance(table, dict):
            table = {key: in_named_unit(key, value) for key, value in table.items()}
        return msgspec.convert(table, CameraGroup)
    except (msgspec.ValidationError, SidelightError) as error:
        raise SidelightError(f'"{name}": {error}') from error


def _check_keys(section: str, table: Any, struct: type[msgspec.Struct]) -> None:
    """Refuse, with a suggestion, a key of the table that is not a field of the struct."""
    if not isinstance(table, dict):
        return
    accepted = [(section, name) for name in struct.__struct_fields__]
    for name in table:
        if (section, name) not in accepted:
            raise SidelightError(describe_unknown_key((section, name), accepted))


def _read_networks(value: Any) -> list[str]:
    """Read a list of addresses or networks, or one text with commas or spaces between them."""
    try:
        texts = value.replace(",", " ").split() if isinstance(value, str) else value
        return [str(ipaddress.ip_network(str(text), strict=False)) for text in texts]
    except ValueError, TypeError:
        raise SidelightError('it must be a list of addresses, such as ["10.0.0.0/8"]') from None


SERVER_SETTINGS = Settings(Config, reader=_read_as_field_type)


def load(path: Path | None, **flags: str | None) -> Config:
    """Read the file, if there is one, then the environment, then those flags that are not None."""
    return SERVER_SETTINGS.load(path, flags)


def ignored_settings(config: Config) -> Iterator[str]:
    """Yield a warning for each setting that has no effect, which says what would give it one."""
    home_assistant = config.home_assistant
    if not home_assistant.enabled and (names := _non_default_fields(home_assistant)):
        yield (
            f"[home_assistant] has {', '.join(names)}, but is not enabled, so nothing is published:"
            " set enabled = true there, or SIDELIGHT_HOME_ASSISTANT_ENABLED=true"
        )

    publishes_over_tls = home_assistant.enabled and _is_tls(home_assistant.mqtt or config.mqtt)
    if home_assistant.enabled and home_assistant.mqtt_ca_file and not publishes_over_tls:
        yield "home_assistant.mqtt_ca_file is ignored, because its broker's URL is not mqtts://"
    shares_ca_file = publishes_over_tls and not home_assistant.mqtt_ca_file
    if config.mqtt_ca_file and not (_is_tls(config.mqtt) or shares_ca_file):
        yield "mqtt_ca_file is ignored, because no broker that it is for has an mqtts:// URL"

    if config.advertise and config.role is NodeRole.ALL:
        yield "advertise is ignored by a server that runs alone: set role to api or decoder"

    if not any(set(group.cameras) - set(group.references) for group in config.groups.values()):
        for name in config.decoder.non_default("across_views", "fusion"):
            yield f"decoder.{name} is ignored, because [groups] has no camera to decode jointly"


def _non_default_fields(section: HomeAssistantConfig) -> list[str]:
    return [item.name for item in fields(section) if getattr(section, item.name) != item.default]


def _is_tls(url: str | None) -> bool:
    return (url or "").strip().lower().startswith("mqtts:")
