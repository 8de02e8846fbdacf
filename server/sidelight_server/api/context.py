"""What every route has at hand."""

import asyncio
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar
from urllib.parse import quote

from aiohttp import web

from sidelight_server.access.roles import Roles
from sidelight_server.access.sign_ins import SignOuts
from sidelight_server.access.throttle import Throttle
from sidelight_server.access.tokens import Tokens
from sidelight_server.access.vault import Vault
from sidelight_server.access.witness import Witness
from sidelight_server.cluster import Cluster
from sidelight_server.config import Config, Limits
from sidelight_server.ingest.mqtt import Broker
from sidelight_server.ingest.reception import Reception
from sidelight_server.live.feed import Feeds
from sidelight_server.store.archive import Archive
from sidelight_server.store.stills import Albums
from sidelight_server.store.uploads import Uploads
from sidelight_server.watch.health import Health
from sidelight_server.work import WorkBudget

T = TypeVar("T")


@dataclass(slots=True)
class Context:
    config: Config
    tokens: Tokens
    sign_outs: SignOuts
    roles: Roles
    vault: Vault
    witness: Witness
    feeds: Feeds
    reception: Reception
    broker: Broker | None
    uploads: Uploads
    albums: Albums
    archive: Archive
    health: Health
    cluster: Cluster | None
    viewers: int = 0
    throttle: Throttle = field(default_factory=Throttle)
    cores: asyncio.Semaphore = field(default_factory=lambda: asyncio.Semaphore(os.cpu_count() or 1))
    work: WorkBudget = field(init=False)

    def __post_init__(self) -> None:
        self.work = WorkBudget(self.limits, self.health)

    @property
    def limits(self) -> Limits:
        return self.config.limits


CONTEXT = web.AppKey("context", Context)


def no_such_camera(name: str) -> web.HTTPError:
    return web.HTTPNotFound(text=f'there is no camera named "{name[:80]}"')


def no_such_image(name: str) -> web.HTTPError:
    return web.HTTPNotFound(text=f"there is no image with the identifier {name[:160]!r}")


async def heavy(context: Context, work: Callable[[], T]) -> T:
    """Run one step of work on a recording, such as a segment to read or a frame to decode.

    Only as many run at once as there are cores, which bounds the memory. Work whose size a request
    can choose belongs in `Context.work`.
    """
    async with context.cores:
        return await asyncio.to_thread(work)


def public_url(request: web.Request, path: str) -> str:
    """As the client sees it, through any proxy."""

    def forwarded(name: str, usual: str) -> str:
        return request.headers.get(f"X-Forwarded-{name}", usual).split(",")[0].strip()

    scheme, host = forwarded("Proto", request.scheme), forwarded("Host", request.host)
    url = f"{scheme}://{host}{forwarded('Prefix', '').rstrip('/')}{path}"
    return quote(url, safe=":/[]%", errors="replace")
