"""Cameras that connect through an MQTT broker.

A camera publishes a random stream ID and its handshake initiation on the `hello` topic. The rest
of its connection uses a pair of topics that are named after that ID.

In a cluster, the decoder nodes share one subscription to `hello`, so the broker deals the cameras
out among them. A node that is full leaves that subscription until it has room again.

The cameras of a camera group have to meet on one node. Every few seconds, each node that has
cameras of a group, and room for more, publishes a claim to that group. The claimant with the
lowest ID is the group's host. Other nodes forward the group's initiations to the host, and drop
the cameras of the group that they already have, so that those reconnect.
"""

import asyncio
import contextlib
import logging
import re
import secrets
import time
from collections.abc import AsyncIterator
from typing import NamedTuple

import aiomqtt

from sidelight.errors import LinkError, RefusedError
from sidelight.transport.address import ServerAddress
from sidelight.transport.link import mqtt_framing
from sidelight.transport.mqtt import STREAM_ID_LENGTH, MqttLink, MqttTopics, connect_to_broker
from sidelight.transport.waiting import Backoff, first_of, within
from sidelight_server.ingest.acceptor import Acceptor
from sidelight_server.ingest.session import CameraRoute

log = logging.getLogger(__name__)

_CLAIM_INTERVAL_S = 2.0
_CLAIM_LIFETIME_S = 3 * _CLAIM_INTERVAL_S
_MAX_STREAMS = 4096
_KEEPALIVE_S = 60
# In a cluster, the broker gives up a node that falls silent after 1.5 times this.
_CLUSTER_KEEPALIVE_S = 5
_SHARED_SUBSCRIPTION_PREFIX = "$share/decoders/"


class _GroupClaim(NamedTuple):
    """The camera groups that one node offers to host."""

    groups: set[str]
    expires_at: float


class CameraGroupHosts:
    """Tracks which node hosts each camera group. It does no I/O and reads no clock."""

    def __init__(self) -> None:
        self._claims: dict[bytes, _GroupClaim] = {}  # by node ID

    def update(self, node_id: bytes, groups: set[str], now: float) -> None:
        """Replace a node's claim. A node that has gone claims no groups."""
        self._claims[node_id] = _GroupClaim(groups, now + _CLAIM_LIFETIME_S)
        self._claims = {
            claimant: claim
            for claimant, claim in self._claims.items()
            if claim.groups and now < claim.expires_at
        }

    def host_of(self, group: str, now: float) -> bytes | None:
        """Return the ID of the group's host, or None if no node claims the group."""
        claimants = [
            claimant
            for claimant, claim in self._claims.items()
            if group in claim.groups and now < claim.expires_at
        ]
        return min(claimants, default=None)


class MqttIngest:
    """Stays connected to the broker, and gives the acceptor a link for each camera."""

    def __init__(self, address: ServerAddress, acceptor: Acceptor, *, is_in_cluster: bool) -> None:
        self._address = address
        self._topics = MqttTopics(address)
        self._acceptor = acceptor
        self._is_in_cluster = is_in_cluster
        self._node_id = b""  # new for each connection to the broker
        self._connected = asyncio.Event()
        # The keys of these two are the cameras' uplink topics.
        self._links: dict[str, MqttLink] = {}
        self._camera_groups: dict[str, str] = {}
        self._hosts = CameraGroupHosts()
        self._tasks: set[asyncio.Task[None]] = set()

    @property
    def is_connected(self) -> bool:
        return self._connected.is_set()

    @contextlib.asynccontextmanager
    async def running(self, grace_s: float) -> AsyncIterator[None]:
        """Stay connected within this context. Entering waits up to `grace_s` for a connection."""
        task = asyncio.create_task(self._stay_connected())
        try:
            with contextlib.suppress(TimeoutError):
                await within(grace_s, self._connected.wait())
            yield
        finally:
            task.cancel()
            await asyncio.gather(task, *self._tasks, return_exceptions=True)

    # The connection to the broker.

    async def _stay_connected(self) -> None:
        backoff = Backoff()
        while True:
            try:
                await self._run_connection()
            except (LinkError, RefusedError) as error:
                wait_s = backoff.next_wait()
                log.warning("%s: %s; trying again in %.1f s", self._address, error, wait_s)
                await asyncio.sleep(wait_s)

    async def _run_connection(self) -> None:
        topics = self._topics
        self._node_id = secrets.token_hex(STREAM_ID_LENGTH // 2).encode()
        async with connect_to_broker(
            self._address,
            aiomqtt.Will(topics.gone, self._node_id),
            version_5=self._is_in_cluster,
            keepalive_s=_CLUSTER_KEEPALIVE_S if self._is_in_cluster else _KEEPALIVE_S,
        ) as client:
            cluster_jobs = []
            if self._is_in_cluster:
                cluster_topics = (topics.hosts, topics.gone, topics.forwarded_to(self._node_id))
                await client.subscribe([(topic, 0) for topic in cluster_topics])
                cluster_jobs.append(self._claim_loop(client))
            await first_of(self._receive_loop(client), *cluster_jobs, self._subscribe_loop(client))

    async def _subscribe_loop(self, client: aiomqtt.Client) -> None:
        """Stay subscribed to new cameras while this node should take them.

        A server that is not in a cluster always does, so that it can say why it has no room.
        """
        topic = self._topics.hello
        if self._is_in_cluster:
            topic = _SHARED_SUBSCRIPTION_PREFIX + topic
        is_subscribed = False
        while True:
            self._acceptor.capacity_changed.clear()
            should_subscribe = self._acceptor.has_room or not self._is_in_cluster
            if should_subscribe and not is_subscribed:
                await client.subscribe(topic)
            elif is_subscribed and not should_subscribe:
                await client.unsubscribe(topic)
            is_subscribed = should_subscribe
            if not self._connected.is_set():
                log.info("taking cameras from %s", self._address)
                self._connected.set()
            await self._acceptor.capacity_changed.wait()

    async def _receive_loop(self, client: aiomqtt.Client) -> None:
        topics = self._topics
        try:
            async for message in client.messages:
                topic = message.topic.value
                if link := self._links.get(topic):
                    link.deliver(message.payload)
                elif topic == topics.hello:
                    await self._on_hello(client, message.payload, may_forward=True)
                elif topic == topics.forwarded_to(self._node_id):
                    await self._on_hello(client, message.payload, may_forward=False)
                elif topic in (topics.hosts, topics.gone):
                    self._on_claim(message.payload)
        finally:
            self._connected.clear()
            for link in self._links.values():
                link.fail(LinkError("the connection to the broker was lost"))

    # Cameras.

    async def _on_hello(self, client: aiomqtt.Client, hello: bytes, *, may_forward: bool) -> None:
        """Open a link to the camera that sent this, or forward it to its camera group's host."""
        stream_id = hello[:STREAM_ID_LENGTH].decode("latin-1")
        initiation = hello[STREAM_ID_LENGTH:]
        if not (re.fullmatch("[0-9a-f]+", stream_id) and initiation):
            log.warning("ignored a message on %s that is not a handshake", self._topics.hello)
            return
        if len(self._links) >= _MAX_STREAMS:
            log.warning("ignored a handshake: %d streams are open already", _MAX_STREAMS)
            return
        uplink_topic = self._topics.up(stream_id)
        if uplink_topic in self._links:
            return

        group = self._acceptor.camera_group_of(initiation) if self._is_in_cluster else None
        if group and may_forward:
            host = self._hosts.host_of(group, time.monotonic())
            if host and host != self._node_id:
                await client.publish(self._topics.forwarded_to(host), hello)
                return

        link = MqttLink(client, self._topics.down(stream_id), self._node_id)
        link.deliver(initiation)
        self._links[uplink_topic] = link
        task = asyncio.create_task(self._serve_link(client, stream_id, link))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        if group:
            self._camera_groups[uplink_topic] = group
            await self._publish_claim(client)

    async def _serve_link(self, client: aiomqtt.Client, stream_id: str, link: MqttLink) -> None:
        uplink_topic = self._topics.up(stream_id)
        downlink_topic = self._topics.down(stream_id)

        def framing_bytes(size: int, is_uplink: bool) -> int:
            return mqtt_framing(size, uplink_topic if is_uplink else downlink_topic)

        route = CameraRoute("mqtt", "the broker", framing_bytes)
        try:
            with contextlib.suppress(aiomqtt.MqttError, LinkError):
                await client.subscribe(uplink_topic)
                await self._acceptor.serve_link(link, route)
                await link.send(b"")  # an empty message closes an MQTT link
                await client.unsubscribe(uplink_topic)
        finally:
            del self._links[uplink_topic]
            self._camera_groups.pop(uplink_topic, None)

    # Claims to camera groups. A claim is a node's ID, and then names with spaces between them.

    async def _claim_loop(self, client: aiomqtt.Client) -> None:
        while True:
            if self._camera_groups:
                await self._publish_claim(client)
            await asyncio.sleep(_CLAIM_INTERVAL_S)

    async def _publish_claim(self, client: aiomqtt.Client) -> None:
        groups = set(self._camera_groups.values()) if self._acceptor.has_room else set()
        self._hosts.update(self._node_id, groups, time.monotonic())
        await client.publish(self._topics.hosts, self._node_id + " ".join(groups).encode())

    def _on_claim(self, claim: bytes) -> None:
        """Handle a node's claim. The last will of a node that has gone reads as an empty claim."""
        node_id = claim[:STREAM_ID_LENGTH]
        groups = set(claim[STREAM_ID_LENGTH:].decode("latin-1").split())
        if re.fullmatch(b"[0-9a-f]+", node_id):
            self._hosts.update(node_id, groups, time.monotonic())
        # A node that is full keeps its cameras, or they might never settle anywhere.
        if node_id < self._node_id and self._acceptor.has_room:
            for uplink_topic, group in self._camera_groups.items():
                if group in groups:
                    self._links[uplink_topic].fail(
                        LinkError("its camera group is on another decoder")
                    )
