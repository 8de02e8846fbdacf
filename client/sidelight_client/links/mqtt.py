"""To a broker that the server also connects to."""

import asyncio
import secrets
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

import aiomqtt

from sidelight.errors import LinkError
from sidelight.links import Link
from sidelight.links.address import Address
from sidelight.links.mqtt import STREAM_ID_LENGTH, MqttLink, Topics, connected


@asynccontextmanager
async def greet(broker: Address, greeting: bytes) -> AsyncIterator[Link]:
    topics, stream = Topics(broker), secrets.token_hex(STREAM_ID_LENGTH // 2)
    async with connected(broker, will=topics.up(stream)) as client:
        link = MqttLink(client, topics.up(stream))
        await client.subscribe(topics.down(stream))
        await client.publish(topics.hello, stream.encode() + greeting)
        reader = asyncio.create_task(_read(client, link))
        try:
            yield link
        finally:
            reader.cancel()
            with suppress(LinkError):
                await link.send(b"")


async def _read(client: aiomqtt.Client, link: MqttLink) -> None:
    try:
        async for message in client.messages:
            link.deliver(message.payload)
    except aiomqtt.MqttError:
        link.fail(LinkError("the connection to the broker was lost"))
