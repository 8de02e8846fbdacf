"""Finds the server's settings that are given, but have no effect with the others as they are."""

from collections.abc import Iterator
from dataclasses import fields

from sidelight_server.config import Config, HomeAssistant, NodeRole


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
        for name in config.decoder.changed("across_views", "fusion"):
            yield f"decoder.{name} is ignored, because [groups] has no camera to decode jointly"


def _changed_in(home: HomeAssistant) -> list[str]:
    return [field.name for field in fields(home) if getattr(home, field.name) != field.default]


def _is_tls(url: str | None) -> bool:
    return (url or "").strip().lower().startswith("mqtts:")
