"""How the server is doing: for a load balancer, for Prometheus, and for the viewer."""

import asyncio
import contextlib
from typing import Literal

import aiohttp
import msgspec
from aiohttp import web

from sidelight.errors import SidelightError
from sidelight_server.api.context import (
    CONTEXT,
)
from sidelight_server.api.feeds import all_feeds
from sidelight_server.api.guard import authorization_of, now_us
from sidelight_server.api.openapi import RouteTable, answer
from sidelight_server.auth.rights import Permission
from sidelight_server.cluster import RELAYED_HEADER, Cluster
from sidelight_server.config import NodeRole
from sidelight_server.health import Trouble
from sidelight_server.monitoring.metrics import MetricsCollector

routes = RouteTable()

_DECODERS_ANSWER_WITHIN_S = 1.0  # well within the time that a container's health check allows


class Health(msgspec.Struct, omit_defaults=True):
    status: Literal["ok", "degraded", "failing"]
    troubles: list[Trouble] = []
    mqtt: Literal["connected", "disconnected"] | None = None


@routes("GET /healthz", Permission.PUBLIC, {200: Health, 503: Health})
async def health(request: web.Request) -> web.Response:
    """Answers once the server is ready, and with 503 while it cannot record."""
    context = request.app[CONTEXT]
    own_troubles = context.health.troubles()
    troubles = {*own_troubles, *context.feeds.troubles()}
    if (
        context.cluster
        and context.config.role is NodeRole.API
        and RELAYED_HEADER not in request.headers
    ):
        troubles |= await _troubles_of_decoders(context.cluster)
    report = Health("ok", [trouble for trouble in Trouble if trouble in troubles])
    if context.broker:
        report.mqtt = "connected" if context.broker.is_connected else "disconnected"
    if report.troubles:
        report.status = "failing" if Trouble.NOT_RECORDING in own_troubles else "degraded"
    return answer(report, 503 if report.status == "failing" else 200)


async def _troubles_of_decoders(cluster: Cluster) -> set[Trouble]:
    """An API node has no cameras of its own, and is the one that people ask."""
    troubles: set[Trouble] = set()

    async def ask(node: str) -> None:
        with contextlib.suppress(aiohttp.ClientError, msgspec.DecodeError):
            async with cluster.client.get(f"{node}/healthz") as reply:
                troubles.update(msgspec.json.decode(await reply.read(), type=Health).troubles)

    with contextlib.suppress(TimeoutError, SidelightError):
        async with asyncio.timeout(_DECODERS_ANSWER_WITHIN_S):
            await asyncio.gather(*map(ask, set((await cluster.decoders()).values())))
    return troubles


@routes("GET /metrics", Permission.VIEW_METADATA, {200: ("text/plain",)})
async def metrics(request: web.Request) -> web.Response:
    """This node's figures, for Prometheus."""
    authorization_of(request).check_time(now_us(), is_live=True)
    feeds, context = all_feeds(request), request.app[CONTEXT]
    gauges: dict[str, tuple[str, float]] = {"viewers": ("Streams being sent", context.viewers)}
    if context.broker:
        gauges["broker_connected"] = "To the cameras' broker", context.broker.is_connected
    with contextlib.suppress(OSError, SidelightError):
        gauges["disk_free_bytes"] = (
            "For recordings",
            await asyncio.to_thread(lambda: context.archive.free_bytes),
        )
        sizes = await asyncio.to_thread(context.archive.catalogue.sizes)
        gauges["recordings_bytes"] = "Of all cameras, on all nodes", sum(sizes.values())
    text = MetricsCollector(feeds, context.health, gauges).text()
    return web.Response(
        body=text, headers={"Content-Type": "text/plain; version=0.0.4; charset=utf-8"}
    )
