"""Shows each camera in Home Assistant, by its MQTT discovery: image, motion, bit rate and state.

Each node publishes under a topic of its own, with its own last will. When a camera moves to another
decoder, that one points the same entities at itself.
"""

import asyncio
import json
import logging
import math
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from importlib import metadata
from typing import Any

import aiomqtt

from sidelight.errors import LinkError, RefusedError
from sidelight.times import format_time
from sidelight.transport.address import ServerAddress
from sidelight.transport.mqtt import connect_to_broker
from sidelight.transport.waiting import Backoff, first_of
from sidelight_server.config import HomeAssistantConfig
from sidelight_server.live.camera_health import State
from sidelight_server.live.feed import CameraFeed
from sidelight_server.live.jpeg import with_capture_time

log = logging.getLogger(__name__)

_LOOK_EVERY_S = 0.25
_IMAGE_WIDTH = 640
# The kind of each entity, the last part of its topic, and the rest of its settings.
_ENTITIES: tuple[tuple[str, str, dict[str, Any]], ...] = (
    ("camera", "image", {"name": None}),
    ("binary_sensor", "motion", {"name": "Motion", "device_class": "motion"}),
    (
        "sensor",
        "bitrate",
        {
            "name": "Bit rate",
            "device_class": "data_rate",
            "state_class": "measurement",
            "unit_of_measurement": "kbit/s",
            "entity_category": "diagnostic",
        },
    ),
    (
        "sensor",
        "state",
        {"name": "State", "device_class": "enum", "options": [state.value for state in State]},
    ),
)
# The entities that have attributes, and the last part of the attributes' topic.
_ATTRIBUTES = {"image": "captured", "state": "health"}
_RETAINED = ("available", "motion", "bitrate", "state", *_ATTRIBUTES.values())


@dataclass(frozen=True, slots=True)
class HomeAssistantSite:
    """`titles` has the cameras that it may know of; `feeds`, those that this node speaks for."""

    id: str  # the same on all of a site's nodes
    node: str
    titles: Callable[[], dict[str, str]]
    feeds: Callable[[], list[CameraFeed]]
    is_open: Callable[[CameraFeed], bool]  # whether its role may look at this camera just now
    # A JPEG that is at least so wide, and when it was captured.
    image: Callable[[CameraFeed, int], Awaitable[tuple[bytes, int] | None]]
    is_alone: bool  # if not, a camera that is not connected here may be another node's by now


class HomeAssistantPublisher:
    def __init__(
        self, broker: ServerAddress, settings: HomeAssistantConfig, site: HomeAssistantSite
    ) -> None:
        self._broker, self._settings, self._site = broker, settings, site
        self._base = f"{settings.topic_prefix.rstrip('/')}/{site.node}"
        self._prefix, self._version = (
            settings.discovery_prefix.rstrip("/"),
            metadata.version("sidelight"),
        )
        self._announced: set[str] = set()
        self._said: dict[str, str] = {}  # by topic
        self._shown_at: dict[str, float] = {}

    async def run(self) -> None:
        backoff, status = Backoff(), f"{self._base}/status"
        while True:
            try:
                async with connect_to_broker(
                    self._broker, aiomqtt.Will(status, "offline", retain=True)
                ) as client:
                    try:
                        await first_of(self._publish(client), self._listen(client))
                    except asyncio.CancelledError:  # a will is only for an end that is not orderly
                        await client.publish(status, "offline", retain=True, timeout=1)
                        raise
            except (LinkError, RefusedError) as error:
                if (task := asyncio.current_task()) and task.cancelling():
                    return
                wait = backoff.next_wait()
                log.warning(
                    "Home Assistant's %s: %s; trying again in %.1f s", self._broker, error, wait
                )
                await asyncio.sleep(wait)

    async def _listen(self, client: aiomqtt.Client) -> None:
        await client.subscribe(f"{self._prefix}/status")
        async for message in client.messages:
            if message.payload == b"online":  # it has restarted
                self._said, self._shown_at = {}, {}

    async def _publish(self, client: aiomqtt.Client) -> None:
        self._said, self._shown_at = {}, {}
        while True:
            titles = self._site.titles()
            await self._say(client, f"{self._base}/status", "online")
            for name in self._announced - titles.keys():
                self._announced.remove(name)
                for topic in (
                    *self._discovery(name, ""),
                    *(self._topic(name, own) for own in _RETAINED),
                ):
                    await self._say(client, topic, "")
            for feed in self._site.feeds():
                await self._publish_camera(client, feed, titles.get(feed.name, feed.name))
            await asyncio.sleep(_LOOK_EVERY_S)

    async def _publish_camera(self, client: aiomqtt.Client, feed: CameraFeed, title: str) -> None:
        name, now = feed.name, time.monotonic()
        self._announced.add(name)
        for topic, payload in self._discovery(name, title).items():
            if feed.link or self._site.is_alone:
                await self._say(client, topic, payload)
            else:
                self._said.pop(topic, None)
        state = feed.health.state(now)
        health = {
            "source_error": feed.health.source_error,
            "troubles": sorted(feed.health.troubles(now)),
        }
        await self._say(client, self._topic(name, "state"), state)
        await self._say(client, self._topic(name, "health"), json.dumps(health))
        is_shown = state in (State.LIVE, State.IDLE) and self._site.is_open(feed)
        await self._say(client, self._topic(name, "available"), "online" if is_shown else "offline")
        is_moving = is_shown and feed.is_moving(now)
        began = await self._say(client, self._topic(name, "motion"), "ON" if is_moving else "OFF")
        is_due = began or now >= self._shown_at.get(name, -math.inf) + self._settings.every_s
        if is_shown and is_due and (image := await self._site.image(feed, _IMAGE_WIDTH)):
            self._shown_at[name], kbits = now, feed.meter.rates(now).bits_per_second / 1000
            await self._say(client, self._topic(name, "bitrate"), f"{kbits:.1f}")
            jpeg, captured_us = image
            captured = json.dumps({"captured": format_time(captured_us)})
            await self._say(client, self._topic(name, "captured"), captured)
            await client.publish(self._topic(name, "image"), with_capture_time(jpeg, captured_us))

    async def _say(self, client: aiomqtt.Client, topic: str, payload: str) -> bool:
        """Retained, and only if it has changed."""
        if is_news := self._said.get(topic) != payload:
            self._said[topic] = payload
            await client.publish(topic, payload, retain=True)
        return is_news

    def _topic(self, name: str, leaf: str) -> str:
        return f"{self._base}/{name}/{leaf}"

    def _discovery(self, name: str, title: str) -> dict[str, str]:
        # An object's ID may not have dots, and no two names may come to the same one.
        device = f"sidelight_{self._site.id}_{name.replace('-', '--').replace('.', '-d')}"
        shared = {
            "device": {
                "identifiers": [device],
                "name": title,
                "manufacturer": "Sidelight",
                "sw_version": self._version,
            },
            "availability_mode": "all",
        }
        messages = {}
        for kind, leaf, own in _ENTITIES:
            availability = [{"topic": f"{self._base}/status"}]
            if leaf != "state":  # that one says why the others are unavailable
                availability.append({"topic": self._topic(name, "available")})
            entity = {
                "unique_id": f"{device}_{leaf}",
                "topic" if kind == "camera" else "state_topic": self._topic(name, leaf),
                "availability": availability,
            }
            if leaf in _ATTRIBUTES:
                entity["json_attributes_topic"] = self._topic(name, _ATTRIBUTES[leaf])
            topic = f"{self._prefix}/{kind}/{device}_{leaf}/config"
            messages[topic] = json.dumps(entity | own | shared)
        return messages
