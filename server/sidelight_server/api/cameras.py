"""Cameras and their statistics, as JSON."""

import time
from dataclasses import asdict
from typing import Any

from aiohttp import web

from sidelight_server.api.context import all_feeds, named_feed
from sidelight_server.live.feed import Feed
from sidelight_server.live.meter import Rates

routes = web.RouteTableDef()


@routes.get("/api/v1/cameras")
async def list_cameras(request: web.Request) -> web.Response:
    return web.json_response({"cameras": [_described(feed) for feed in all_feeds(request)]})


@routes.get("/api/v1/cameras/{name}")
async def one_camera(request: web.Request) -> web.Response:
    return web.json_response(_described(named_feed(request)))


def _described(feed: Feed) -> dict[str, Any]:
    frame, meter = feed.latest and feed.latest.decoded.frame, feed.meter
    rates = meter.rates(time.monotonic()) if feed.link else Rates()
    totals = {"frames": meter.frames, "bytes_up": meter.bytes_up, "bytes_down": meter.bytes_down}
    stats = rates._asdict() | totals | asdict(feed.stats)
    return {
        "name": feed.name,
        "online": feed.link is not None,
        "link": feed.link,
        "since": feed.since and feed.since.isoformat(timespec="seconds"),
        "reason": feed.reason,
        "width": frame and frame.width,
        "height": frame and frame.height,
        "stats": {name: round(value, 4) for name, value in stats.items()},
    }
