"""The parts of the server that routes use, and the ways to find a request's camera among them."""

from dataclasses import dataclass, field
from urllib.parse import quote

from aiohttp import web

from sidelight_server.api.problems import no_such_camera
from sidelight_server.auth.audit import AuditWriter
from sidelight_server.auth.key_store import KeyStore
from sidelight_server.auth.rights import Resource, Rights
from sidelight_server.auth.roles import RoleStore
from sidelight_server.auth.sign_ins import SignInThrottle, SignOutStore
from sidelight_server.auth.tokens import TokenStore
from sidelight_server.cluster import Cluster
from sidelight_server.config import Config, ServerLimits
from sidelight_server.health import ServerHealth
from sidelight_server.ingest.acceptor import Acceptor
from sidelight_server.ingest.mqtt import MqttIngest
from sidelight_server.ingest.session import IngestSession
from sidelight_server.live.feed import CameraFeed, FeedRegistry
from sidelight_server.recording.archive import Archive
from sidelight_server.stills.cache import StillCaches
from sidelight_server.stills.uploads import UploadStore
from sidelight_server.work import WorkBudget


@dataclass(slots=True)
class ApiContext:
    """Everything that a route may need. A handler finds it as `request.app[CONTEXT]`."""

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
    viewers: int = 0  # responses that are being streamed, and clips that are being measured
    throttle: SignInThrottle = field(default_factory=SignInThrottle)
    work: WorkBudget = field(init=False)

    def __post_init__(self) -> None:
        self.work = WorkBudget(self.limits, self.health)

    @property
    def limits(self) -> ServerLimits:
        return self.config.limits

    @property
    def is_at_viewer_limit(self) -> bool:
        return self.viewers >= self.limits.viewers

    def has_camera(self, name: str) -> bool:
        """Return whether a camera of this name has a token."""
        return name in self.tokens.camera_titles()

    def feeds_visible_to(self, rights: Rights) -> list[CameraFeed]:
        """Return, in order of name, the feed of each camera that a role may know of."""
        feeds = self.feeds.retain(set(self.tokens.camera_titles()))
        return [feed for feed in feeds if rights.may_access(Resource(feed.name, is_camera=True))]


CONTEXT = web.AppKey("context", ApiContext)


def requested_feed(request: web.Request) -> CameraFeed:
    """Return the feed of the camera that the path names, or raise 404."""
    context = request.app[CONTEXT]
    name = request.match_info["name"]
    if not context.has_camera(name):
        raise no_such_camera(name)
    return context.feeds.get_or_create(name)


def connected_session(request: web.Request, feed: CameraFeed) -> IngestSession:
    """Return a camera's session on this node, or raise 409."""
    session = request.app[CONTEXT].acceptor.sessions.get(feed.name)
    if session is None:
        raise web.HTTPConflict(text=f"{feed.name} is offline")
    return session


def public_url(request: web.Request, path: str) -> str:
    """Return the URL of a path on this server as the client sees it, through any proxy."""
    scheme = _forwarded(request, "Proto", default=request.scheme)
    host = _forwarded(request, "Host", default=request.host)
    prefix = _forwarded(request, "Prefix", default="").rstrip("/")
    return quote(f"{scheme}://{host}{prefix}{path}", safe=":/[]%", errors="replace")


def _forwarded(request: web.Request, name: str, default: str) -> str:
    """Return what the proxy nearest to the client put in an X-Forwarded header."""
    return request.headers.get(f"X-Forwarded-{name}", default).split(",")[0].strip()
