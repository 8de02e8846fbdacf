"""Which decoder has which group of cameras. It does no I/O and reads no clock.

A decoder that has cameras of a group, and room for more, says so every few seconds. Of those that
say so, the one with the lowest ID is the host, and the others send the group's cameras there.
"""

import asyncio
import contextlib
import logging
import math
import re
import secrets
import time
from collections.abc import AsyncIterator

import aiomqtt

from sidelight.errors import LinkError, RefusedError
from sidelight.transport.address import ServerAddress
from sidelight.transport.link import mqtt_framing
from sidelight.transport.mqtt import STREAM_ID_LENGTH, MqttLink, MqttTopics, connect_to_broker
from sidelight.transport.waiting import Backoff, first_of, within
from sidelight_server.ingest.acceptor import Acceptor
from sidelight_server.ingest.route import CameraRoute

SAY_EVERY_S = 2.0
_BELIEVED_FOR_S = 3 * SAY_EVERY_S


class CameraGroupHosts:
    def __init__(self) -> None:
        self._heard: dict[bytes, tuple[float, set[str]]] = {}

    def hear(self, decoder: bytes, groups: set[str], now: float) -> None:
        """With no groups, it is gone or has none."""
        self._heard = {
            name: own for name, own in self._heard.items() if now < own[0] + _BELIEVED_FOR_S
        }
        self._heard[decoder] = now if groups else -math.inf, groups

    def of(self, group: str, now: float) -> bytes | None:
        claims = self._heard.items()
        return min(
            (name for name, (at, own) in claims if group in own and now < at + _BELIEVED_FOR_S),
            default=None,
        )


# MERGED: Cameras that come through a broker.
# MERGED:
# MERGED: Decoders share one subscription to the greetings, so the broker deals cameras out among them. One
# MERGED: that is full leaves it for a while. A camera of a group is passed on to the group's host.

log = logging.getLogger(__name__)

_MOST_STREAMS = 4096
_SHARED_KEEPALIVE_S = 5  # a decoder's machine that falls silent is given up after 1.5 times this


class MqttIngest:
    def __init__(self, address: ServerAddress, reception: Acceptor, is_shared: bool) -> None:
        self._is_shared, self._id = is_shared, b""
        self._address, self._topics, self._reception = address, MqttTopics(address), reception
        self._up = asyncio.Event()
        self._links: dict[str, MqttLink] = {}  # by the topic that each is read from
        self._hosts, self._groups = (
            CameraGroupHosts(),
            dict[str, str](),
        )  # the second, by those topics
        self._tasks: set[asyncio.Task[None]] = set()

    @property
    def is_connected(self) -> bool:
        return self._up.is_set()

    @contextlib.asynccontextmanager
    async def running(self, grace_s: float) -> AsyncIterator[None]:
        """Stay connected. Waits up to `grace_s` for the first connection."""
        task = asyncio.create_task(self._stay_connected())
        try:
            with contextlib.suppress(TimeoutError):
                await within(grace_s, self._up.wait())
            yield
        finally:
            task.cancel()
            await asyncio.gather(task, *self._tasks, return_exceptions=True)

    async def _stay_connected(self) -> None:
        backoff = Backoff()
        while True:
            try:
                self._id = secrets.token_hex(STREAM_ID_LENGTH // 2).encode()
                will = aiomqtt.Will(self._topics.gone, self._id)
                keepalive_s = _SHARED_KEEPALIVE_S if self._is_shared else 60
                async with connect_to_broker(
                    self._address, will, version_5=self._is_shared, keepalive_s=keepalive_s
                ) as client:
                    jobs = [self._route(client)]
                    if self._is_shared:
                        own = (
                            self._topics.hosts,
                            self._topics.gone,
                            self._topics.forwarded_to(self._id),
                        )
                        await client.subscribe([(topic, 0) for topic in own])
                        jobs.append(self._keep_claiming(client))
                    await first_of(*jobs, self._take_greetings(client))
            except (LinkError, RefusedError) as error:
                wait = backoff.next_wait()
                log.warning("%s: %s; trying again in %.1f s", self._address, error, wait)
                await asyncio.sleep(wait)

    async def _take_greetings(self, client: aiomqtt.Client) -> None:
        """A whole server always listens, so that it can tell a camera why it has no room."""
        topic, is_listening = "$share/decoders/" * self._is_shared + self._topics.hello, False
        while True:
            self._reception.changed.clear()
            if is_listening != (self._reception.has_room or not self._is_shared):
                await (client.unsubscribe(topic) if is_listening else client.subscribe(topic))
                is_listening = not is_listening
            if not self._up.is_set():
                log.info("taking cameras from %s", self._address)
                self._up.set()
            await self._reception.changed.wait()

    async def _route(self, client: aiomqtt.Client) -> None:
        try:
            async for message in client.messages:
                topic, payload = message.topic.value, message.payload
                if link := self._links.get(topic):
                    link.deliver(payload)
                elif topic in (self._topics.hello, self._topics.forwarded_to(self._id)):
                    await self._greeted(client, payload, may_pass_on=topic == self._topics.hello)
                elif topic in (self._topics.hosts, self._topics.gone):
                    self._hear_of_hosts(payload)
        finally:
            self._up.clear()
            for link in self._links.values():
                link.fail(LinkError("the connection to the broker was lost"))

    async def _keep_claiming(self, client: aiomqtt.Client) -> None:
        while True:
            if self._groups:
                await self._claim(client)
            await asyncio.sleep(SAY_EVERY_S)

    async def _claim(self, client: aiomqtt.Client) -> None:
        groups = set(self._groups.values()) if self._reception.has_room else set()
        self._hosts.hear(self._id, groups, time.monotonic())
        await client.publish(self._topics.hosts, self._id + " ".join(groups).encode())

    def _hear_of_hosts(self, claim: bytes) -> None:
        decoder, now = claim[:STREAM_ID_LENGTH], time.monotonic()
        groups = set(claim[STREAM_ID_LENGTH:].decode("latin-1").split())
        if re.fullmatch(b"[0-9a-f]+", decoder):
            self._hosts.hear(decoder, groups, now)
        for topic, group in self._groups.items():
            # A decoder that is full keeps its cameras, or they might never settle.
            if group in groups and decoder < self._id and self._reception.has_room:
                self._links[topic].fail(LinkError("its group is on another decoder"))

    async def _greeted(self, client: aiomqtt.Client, hello: bytes, may_pass_on: bool) -> None:
        stream, greeting = hello[:STREAM_ID_LENGTH].decode("latin-1"), hello[STREAM_ID_LENGTH:]
        if not (re.fullmatch("[0-9a-f]+", stream) and greeting):
            log.warning("ignored a message on %s that is not a greeting", self._topics.hello)
        elif len(self._links) >= _MOST_STREAMS:
            log.warning("ignored a greeting: %d streams are open already", _MOST_STREAMS)
        elif (topic := self._topics.up(stream)) not in self._links:
            group = self._reception.group_greeting(greeting) if self._is_shared else None
            host = self._hosts.of(group, time.monotonic()) if group and may_pass_on else None
            if host and host != self._id:
                await client.publish(self._topics.forwarded_to(host), hello)
                return
            link = self._links[topic] = MqttLink(client, self._topics.down(stream), self._id)
            link.deliver(greeting)
            self._tasks.add(task := asyncio.create_task(self._attend(client, stream, link)))
            task.add_done_callback(self._tasks.discard)
            if group:
                self._groups[topic] = group
                await self._claim(client)

    async def _attend(self, client: aiomqtt.Client, stream: str, link: MqttLink) -> None:
        topic, back = self._topics.up(stream), self._topics.down(stream)
        route = CameraRoute(
            "mqtt", "the broker", lambda size, up: mqtt_framing(size, topic if up else back)
        )
        try:
            with contextlib.suppress(aiomqtt.MqttError, LinkError):
                await client.subscribe(topic)
                await self._reception.serve_link(link, route)
                await link.send(b"")
                await client.unsubscribe(topic)
        finally:
            del self._links[topic]
            self._groups.pop(topic, None)
