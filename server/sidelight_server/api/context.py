"""What every route has at hand."""

import asyncio
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar
from urllib.parse import quote

from aiohttp import web

from sidelight_server.auth.audit import AuditWriter
from sidelight_server.auth.key_store import KeyStore
from sidelight_server.auth.roles import RoleStore
from sidelight_server.auth.sign_ins import SignInThrottle, SignOutStore
from sidelight_server.auth.tokens import TokenStore
from sidelight_server.cluster import Cluster
from sidelight_server.config import Config, ServerLimits
from sidelight_server.health import ServerHealth
from sidelight_server.ingest.acceptor import Acceptor
from sidelight_server.ingest.mqtt import MqttIngest
from sidelight_server.live.feed import FeedRegistry
from sidelight_server.recording.archive import Archive
from sidelight_server.stills.cache import StillCaches
from sidelight_server.stills.uploads import UploadStore
from sidelight_server.work import WorkBudget

T = TypeVar("T")


@dataclass(slots=True)
class ApiContext:
    config: Config
    tokens: TokenStore
    sign_outs: SignOutStore
    roles: RoleStore
    key_store: KeyStore
    audit_writer: AuditWriter
    feeds: FeedRegistry
    acceptor: Acceptor
    broker: MqttIngest | None
    uploads: UploadStore
    still_caches: StillCaches
    archive: Archive
    health: ServerHealth
    cluster: Cluster | None
    viewers: int = 0
    throttle: SignInThrottle = field(default_factory=SignInThrottle)
    cores: asyncio.Semaphore = field(default_factory=lambda: asyncio.Semaphore(os.cpu_count() or 1))
    work: WorkBudget = field(init=False)

    def __post_init__(self) -> None:
        self.work = WorkBudget(self.limits, self.health)

    @property
    def limits(self) -> ServerLimits:
        return self.config.limits


CONTEXT = web.AppKey("context", ApiContext)


def no_such_camera(name: str) -> web.HTTPError:
    return web.HTTPNotFound(text=f'there is no camera named "{name[:80]}"')


def no_such_image(name: str) -> web.HTTPError:
    return web.HTTPNotFound(text=f"there is no image with the identifier {name[:160]!r}")


async def heavy(context: ApiContext, work: Callable[[], T]) -> T:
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
