"""Routes that say how the server is doing, for a load balancer and for Prometheus."""

import asyncio
import contextlib
from typing import Literal

import aiohttp
import msgspec
from aiohttp import web

from sidelight.errors import SidelightError
from sidelight_server.api.context import CONTEXT, ApiContext
from sidelight_server.api.guard import authorization_of, now_us
from sidelight_server.api.openapi import RouteTable
from sidelight_server.api.responses import json_response
from sidelight_server.auth.rights import Permission
from sidelight_server.cluster import RELAYED_HEADER, Cluster
from sidelight_server.config import NodeRole
from sidelight_server.health import Trouble
from sidelight_server.monitoring.metrics import MetricsCollector

routes = RouteTable()

_DECODER_HEALTH_TIMEOUT_S = 1.0  # well within the time that a container's health check allows
_METRICS_MEDIA_TYPE = "text/plain; version=0.0.4; charset=utf-8"


class HealthReport(msgspec.Struct, omit_defaults=True):
    """Whether the server is well, and which kinds of trouble it has."""

    status: Literal["ok", "degraded", "failing"]
    troubles: list[Trouble] = []
    mqtt: Literal["connected", "disconnected"] | None = None


@routes.add("GET /healthz", Permission.PUBLIC, {200: HealthReport, 503: HealthReport})
async def health(request: web.Request) -> web.Response:
    """Check the server's health. It answers once it is ready, with 503 while it cannot record."""
    context = request.app[CONTEXT]
    node_troubles = context.health.troubles()
    troubles = {*node_troubles, *context.feeds.troubles()}
    # An API node has no cameras, but is the one that people ask. So it speaks for its decoders.
    is_api_node = context.config.role is NodeRole.API
    if context.cluster and is_api_node and RELAYED_HEADER not in request.headers:
        troubles |= await _troubles_of_decoders(context.cluster)

    report = HealthReport("ok", [trouble for trouble in Trouble if trouble in troubles])
    if context.broker:
        report.mqtt = "connected" if context.broker.is_connected else "disconnected"
    if Trouble.NOT_RECORDING in node_troubles:
        report.status = "failing"
        return json_response(report, 503)
    if troubles:
        report.status = "degraded"
    return json_response(report)


@routes.add("GET /metrics", Permission.VIEW_METADATA, {200: ("text/plain",)})
async def metrics(request: web.Request) -> web.Response:
    """Get this node's metrics, for Prometheus."""
    context = request.app[CONTEXT]
    authorization = authorization_of(request)
    authorization.check_may_view(now_us(), is_live=True)
    feeds = context.feeds_visible_to(authorization.rights)
    text = MetricsCollector(feeds, context.health, await _node_gauges(context)).text()
    return web.Response(body=text, headers={"Content-Type": _METRICS_MEDIA_TYPE})


async def _troubles_of_decoders(cluster: Cluster) -> set[Trouble]:
    """Return the troubles of those decoder nodes that answer in time."""
    troubles: set[Trouble] = set()

    async def ask(node_url: str) -> None:
        with contextlib.suppress(aiohttp.ClientError, msgspec.DecodeError):
            async with cluster.client.get(f"{node_url}/healthz") as reply:
                report = msgspec.json.decode(await reply.read(), type=HealthReport)
                troubles.update(report.troubles)

    with contextlib.suppress(TimeoutError, SidelightError):
        async with asyncio.timeout(_DECODER_HEALTH_TIMEOUT_S):
            decoders = await cluster.decoders()
            await asyncio.gather(*map(ask, set(decoders.values())))
    return troubles


async def _node_gauges(context: ApiContext) -> dict[str, tuple[str, float]]:
    """Return the help text and the value of each gauge that is not about one camera."""
    gauges: dict[str, tuple[str, float]] = {"viewers": ("Streams being sent", context.viewers)}
    if context.broker:
        gauges["broker_connected"] = ("To the cameras' broker", context.broker.is_connected)
    with contextlib.suppress(OSError, SidelightError):
        free_bytes = await asyncio.to_thread(lambda: context.archive.free_bytes)
        gauges["disk_free_bytes"] = ("For recordings", free_bytes)
        sizes = await asyncio.to_thread(context.archive.catalogue.sizes)
        gauges["recordings_bytes"] = ("Of all cameras, on all nodes", sum(sizes.values()))
    return gauges
