"""To a broker that the server also connects to."""

import asyncio
import secrets
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

import aiomqtt

from sidelight.errors import LinkError
from sidelight.transport.address import ServerAddress
from sidelight.transport.link import Link
from sidelight.transport.mqtt import STREAM_ID_LENGTH, MqttLink, MqttTopics, connect_to_broker


@asynccontextmanager
async def greet(broker: ServerAddress, greeting: bytes) -> AsyncIterator[Link]:
    topics, stream = MqttTopics(broker), secrets.token_hex(STREAM_ID_LENGTH // 2)
    async with connect_to_broker(broker, aiomqtt.Will(topics.up(stream))) as client:
        link = MqttLink(client, topics.up(stream))
        await client.subscribe([(topics.down(stream), 0), (topics.gone, 0)])
        await client.publish(topics.hello, stream.encode() + greeting)
        reader = asyncio.create_task(_read(client, link, topics))
        try:
            yield link
        finally:
            reader.cancel()
            with suppress(LinkError):
                await link.send(b"")


async def _read(client: aiomqtt.Client, link: MqttLink, topics: MqttTopics) -> None:
    server = None
    try:
        async for message in client.messages:
            if message.topic.value == topics.gone:
                if message.payload == server:
                    link.fail(LinkError("the server is gone"))
            elif server is None:
                server = message.payload[:STREAM_ID_LENGTH]
                link.deliver(message.payload[STREAM_ID_LENGTH:])
            else:
                link.deliver(message.payload)
    except aiomqtt.MqttError:
        link.fail(LinkError("the connection to the broker was lost"))
