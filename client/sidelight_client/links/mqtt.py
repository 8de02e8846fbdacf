"""A link through an MQTT broker, to which the server also connects."""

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
async def open_mqtt_link(broker: ServerAddress, first_message: bytes) -> AsyncIterator[Link]:
    """Connect to the broker, and publish the first message for any server to answer.

    An empty message tells the server that the camera has left. If the camera cannot send it, the
    broker does, as the camera's last will.
    """
    topics = MqttTopics(broker)
    stream_id = secrets.token_hex(STREAM_ID_LENGTH // 2)
    async with connect_to_broker(broker, aiomqtt.Will(topics.up(stream_id))) as client:
        link = MqttLink(client, topics.up(stream_id))
        await client.subscribe([(topics.down(stream_id), 0), (topics.gone, 0)])
        await client.publish(topics.hello, stream_id.encode() + first_message)
        reader = asyncio.create_task(_deliver_messages(client, link, topics))
        try:
            yield link
        finally:
            reader.cancel()
            with suppress(LinkError):
                await link.send(b"")


async def _deliver_messages(client: aiomqtt.Client, link: MqttLink, topics: MqttTopics) -> None:
    """Pass the server's messages to the link, and fail it when the server or the broker is gone."""
    server_id = None  # the server's first message begins with it
    try:
        async for message in client.messages:
            if message.topic.value == topics.gone:
                if message.payload == server_id:
                    link.fail(LinkError("the server is gone"))
            elif server_id is None:
                server_id = message.payload[:STREAM_ID_LENGTH]
                link.deliver(message.payload[STREAM_ID_LENGTH:])
            else:
                link.deliver(message.payload)
    except aiomqtt.MqttError:
        link.fail(LinkError("the connection to the broker was lost"))
