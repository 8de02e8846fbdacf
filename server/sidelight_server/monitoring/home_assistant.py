"""Presents each camera to Home Assistant through MQTT discovery.

A camera is a device with four entities: its image, motion, bit rate and state. Their values are
published under PREFIX/NODE/CAMERA/. All but the image are retained, and are sent only when they
change.

Each node has a topic and a last will of its own. When a camera moves to another node, that node
points the same entities at its topics.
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
from sidelight_server.live.pictures import with_capture_time

log = logging.getLogger(__name__)

_POLL_INTERVAL_S = 0.25
_MIN_IMAGE_WIDTH = 640  # in pixels; a picture is halved as often as leaves it this wide
_OFFLINE_TIMEOUT_S = 1.0  # for announcing that this node is stopping


@dataclass(frozen=True, slots=True)
class _DiscoveredEntity:
    """One of the entities that each camera has in Home Assistant."""

    component: str  # Home Assistant's name for its kind
    leaf: str  # the last level of the topic that has its value
    settings: dict[str, Any]  # the rest of its discovery message
    attributes_leaf: str | None = None  # the last level of the topic that has its attributes


_ENTITIES = (
    _DiscoveredEntity("camera", "image", {"name": None}, attributes_leaf="captured"),
    _DiscoveredEntity("binary_sensor", "motion", {"name": "Motion", "device_class": "motion"}),
    _DiscoveredEntity(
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
    _DiscoveredEntity(
        "sensor",
        "state",
        {"name": "State", "device_class": "enum", "options": [state.value for state in State]},
        attributes_leaf="health",
    ),
)
_RETAINED_LEAVES = ("available", "motion", "bitrate", "state", "captured", "health")


@dataclass(frozen=True, slots=True)
class HomeAssistantSite:
    """The cameras as Home Assistant's role may see them. The API provides this."""

    id: str  # the same on all of a site's nodes
    node: str
    titles: Callable[[], dict[str, str]]  # of the cameras that the role may know of, by name
    feeds: Callable[[], list[CameraFeed]]  # those that this node publishes
    is_open: Callable[[CameraFeed], bool]  # whether the role may view this camera at present
    # Returns a JPEG that is at least so wide, and its capture time in microseconds since 1970.
    image: Callable[[CameraFeed, int], Awaitable[tuple[bytes, int] | None]]
    is_alone: bool  # if not, a camera that is not connected here may be another node's by now


class HomeAssistantPublisher:
    """Stays connected to Home Assistant's broker, and keeps this node's topics up to date."""

    def __init__(
        self, broker: ServerAddress, settings: HomeAssistantConfig, site: HomeAssistantSite
    ) -> None:
        self._broker = broker
        self._settings = settings
        self._site = site
        self._node_topic = f"{settings.topic_prefix.rstrip('/')}/{site.node}"
        self._status_topic = f"{self._node_topic}/status"
        self._discovery_prefix = settings.discovery_prefix.rstrip("/")
        self._version = metadata.version("sidelight")
        self._announced_cameras: set[str] = set()
        self._retained: dict[str, str] = {}  # the payload last sent on each topic
        self._image_sent_at: dict[str, float] = {}  # by camera

    async def run(self) -> None:
        """Publish until cancelled, and reconnect whenever the broker is lost."""
        backoff = Backoff()
        while True:
            try:
                await self._run_connection()
            except (LinkError, RefusedError) as error:
                # An error while disconnecting may have replaced the cancellation.
                task = asyncio.current_task()
                if task and task.cancelling():
                    return
                wait_s = backoff.next_wait()
                log.warning(
                    "Home Assistant's %s: %s; trying again in %.1f s", self._broker, error, wait_s
                )
                await asyncio.sleep(wait_s)

    async def _run_connection(self) -> None:
        will = aiomqtt.Will(self._status_topic, "offline", retain=True)
        async with connect_to_broker(self._broker, will) as client:
            try:
                await first_of(self._publish_loop(client), self._watch_for_restarts(client))
            except asyncio.CancelledError:
                # The broker does not send the will after an orderly disconnection.
                await client.publish(
                    self._status_topic, "offline", retain=True, timeout=_OFFLINE_TIMEOUT_S
                )
                raise

    async def _watch_for_restarts(self, client: aiomqtt.Client) -> None:
        await client.subscribe(f"{self._discovery_prefix}/status")
        async for message in client.messages:
            if message.payload == b"online":
                self._publish_everything_again()

    def _publish_everything_again(self) -> None:
        self._retained.clear()
        self._image_sent_at.clear()

    async def _publish_loop(self, client: aiomqtt.Client) -> None:
        self._publish_everything_again()
        while True:
            titles = self._site.titles()
            await self._retain(client, self._status_topic, "online")
            for camera in self._announced_cameras - titles.keys():
                await self._remove_camera(client, camera)
            for feed in self._site.feeds():
                await self._publish_camera(client, feed, titles.get(feed.name, feed.name))
            await asyncio.sleep(_POLL_INTERVAL_S)

    async def _remove_camera(self, client: aiomqtt.Client, camera: str) -> None:
        """Delete a camera's entities and values, by retaining an empty payload on each topic."""
        self._announced_cameras.remove(camera)
        for entity in _ENTITIES:
            await self._retain(client, self._discovery_topic(camera, entity), "")
        for leaf in _RETAINED_LEAVES:
            await self._retain(client, self._topic(camera, leaf), "")

    async def _publish_camera(self, client: aiomqtt.Client, feed: CameraFeed, title: str) -> None:
        camera = feed.name
        now = time.monotonic()
        await self._announce(client, feed, title)

        state = feed.health.state(now)
        health = {
            "source_error": feed.health.source_error,
            "troubles": sorted(feed.health.troubles(now)),
        }
        await self._retain(client, self._topic(camera, "state"), state)
        await self._retain(client, self._topic(camera, "health"), json.dumps(health))

        is_available = state in (State.LIVE, State.IDLE) and self._site.is_open(feed)
        availability = "online" if is_available else "offline"
        await self._retain(client, self._topic(camera, "available"), availability)
        motion = "ON" if is_available and feed.motion.is_moving(now) else "OFF"
        has_motion_changed = await self._retain(client, self._topic(camera, "motion"), motion)

        image_due_at = self._image_sent_at.get(camera, -math.inf) + self._settings.every_s
        if is_available and (has_motion_changed or now >= image_due_at):
            await self._publish_image_and_bit_rate(client, feed, now)

    async def _announce(self, client: aiomqtt.Client, feed: CameraFeed, title: str) -> None:
        """Publish a camera's discovery messages, unless it may now be on another node."""
        self._announced_cameras.add(feed.name)
        for entity in _ENTITIES:
            topic = self._discovery_topic(feed.name, entity)
            if feed.connection.is_online or self._site.is_alone:
                await self._retain(client, topic, self._discovery_message(feed.name, title, entity))
            else:
                self._retained.pop(topic, None)  # so that it is sent again if the camera returns

    async def _publish_image_and_bit_rate(
        self, client: aiomqtt.Client, feed: CameraFeed, now: float
    ) -> None:
        image = await self._site.image(feed, _MIN_IMAGE_WIDTH)
        if image is None:
            return
        jpeg, captured_us = image
        camera = feed.name
        self._image_sent_at[camera] = now
        kbit_per_s = feed.statistics.meter.rates(now).bits_per_second / 1000
        await self._retain(client, self._topic(camera, "bitrate"), f"{kbit_per_s:.1f}")
        attributes = json.dumps({"captured": format_time(captured_us)})
        await self._retain(client, self._topic(camera, "captured"), attributes)
        await client.publish(self._topic(camera, "image"), with_capture_time(jpeg, captured_us))

    async def _retain(self, client: aiomqtt.Client, topic: str, payload: str) -> bool:
        """Publish a retained message if it differs from the last. Return whether it did."""
        if self._retained.get(topic) == payload:
            return False
        self._retained[topic] = payload
        await client.publish(topic, payload, retain=True)
        return True

    def _topic(self, camera: str, leaf: str) -> str:
        return f"{self._node_topic}/{camera}/{leaf}"

    def _device_id(self, camera: str) -> str:
        # An object's ID may not have dots, and the escaping must keep different names apart.
        escaped = camera.replace("-", "--").replace(".", "-d")
        return f"sidelight_{self._site.id}_{escaped}"

    def _entity_id(self, camera: str, entity: _DiscoveredEntity) -> str:
        return f"{self._device_id(camera)}_{entity.leaf}"

    def _discovery_topic(self, camera: str, entity: _DiscoveredEntity) -> str:
        entity_id = self._entity_id(camera, entity)
        return f"{self._discovery_prefix}/{entity.component}/{entity_id}/config"

    def _discovery_message(self, camera: str, title: str, entity: _DiscoveredEntity) -> str:
        availability = [{"topic": self._status_topic}]
        if entity.leaf != "state":  # the state stays available, to say why the others are not
            availability.append({"topic": self._topic(camera, "available")})
        value_key = "topic" if entity.component == "camera" else "state_topic"
        message: dict[str, Any] = {
            "unique_id": self._entity_id(camera, entity),
            value_key: self._topic(camera, entity.leaf),
            "availability": availability,
        }
        if entity.attributes_leaf:
            message["json_attributes_topic"] = self._topic(camera, entity.attributes_leaf)
        message |= entity.settings
        message["device"] = {
            "identifiers": [self._device_id(camera)],
            "name": title,
            "manufacturer": "Sidelight",
            "sw_version": self._version,
        }
        message["availability_mode"] = "all"
        return json.dumps(message)
