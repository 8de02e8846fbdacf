"""Cameras that come through a broker."""

import asyncio
import contextlib
import logging
import re
from collections.abc import AsyncIterator

import aiomqtt

from sidelight.errors import LinkError, RefusedError
from sidelight.links.address import Address
from sidelight.links.backoff import Backoff
from sidelight.links.mqtt import STREAM_ID_LENGTH, MqttLink, Topics, connected
from sidelight.protocol.framing import mqtt_framing
from sidelight_server.ingest.reception import Reception
from sidelight_server.ingest.session import Route

log = logging.getLogger(__name__)

_MOST_STREAMS = 4096


class Broker:
    def __init__(self, address: Address, reception: Reception) -> None:
        self._address, self._topics, self._reception = address, Topics(address), reception
        self._up = asyncio.Event()
        self._links: dict[str, MqttLink] = {}  # by the topic that each is read from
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
                await asyncio.wait_for(self._up.wait(), grace_s)
            yield
        finally:
            task.cancel()
            await asyncio.gather(task, *self._tasks, return_exceptions=True)

    async def _stay_connected(self) -> None:
        backoff = Backoff()
        while True:
            try:
                async with connected(self._address) as client:
                    await self._route(client)
            except (LinkError, RefusedError) as error:
                wait = backoff.next_wait()
                log.warning("%s: %s; trying again in %.1f s", self._address, error, wait)
                await asyncio.sleep(wait)

    async def _route(self, client: aiomqtt.Client) -> None:
        await client.subscribe(self._topics.hello)
        log.info("taking cameras from %s", self._address)
        self._up.set()
        try:
            async for message in client.messages:
                if message.topic.value == self._topics.hello:
                    self._greeted(client, message.payload)
                elif link := self._links.get(message.topic.value):
                    link.deliver(message.payload)
        finally:
            self._up.clear()
            for link in self._links.values():
                link.fail(LinkError("the connection to the broker was lost"))

    def _greeted(self, client: aiomqtt.Client, hello: bytes) -> None:
        stream, greeting = hello[:STREAM_ID_LENGTH].decode("latin-1"), hello[STREAM_ID_LENGTH:]
        if not (re.fullmatch("[0-9a-f]+", stream) and greeting):
            log.warning("ignored a message on %s that is not a greeting", self._topics.hello)
        elif len(self._links) >= _MOST_STREAMS:
            log.warning("ignored a greeting: %d streams are open already", _MOST_STREAMS)
        elif (topic := self._topics.up(stream)) not in self._links:
            link = self._links[topic] = MqttLink(client, self._topics.down(stream))
            link.deliver(greeting)
            self._tasks.add(task := asyncio.create_task(self._attend(client, stream, link)))
            task.add_done_callback(self._tasks.discard)

    async def _attend(self, client: aiomqtt.Client, stream: str, link: MqttLink) -> None:
        topic, back = self._topics.up(stream), self._topics.down(stream)
        route = Route(
            "mqtt", "the broker", lambda size, up: mqtt_framing(size, topic if up else back)
        )
        try:
            with contextlib.suppress(aiomqtt.MqttError, LinkError):
                await client.subscribe(topic)
                await self._reception.attend(link, route)
                await link.send(b"")
                await client.unsubscribe(topic)
        finally:
            del self._links[topic]
