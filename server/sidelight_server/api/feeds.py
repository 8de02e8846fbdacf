"""The cameras that a request is about, or may know of."""

from aiohttp import web

from sidelight_server.api.context import CONTEXT, no_such_camera
from sidelight_server.api.guard import authorization_of
from sidelight_server.auth.rights import Resource
from sidelight_server.ingest.session import IngestSession
from sidelight_server.live.feed import CameraFeed


def all_feeds(request: web.Request) -> list[CameraFeed]:
    context, rights = request.app[CONTEXT], authorization_of(request).rights
    feeds = context.feeds.retain(set(context.tokens.camera_titles()))
    return [feed for feed in feeds if rights.may_access(Resource(feed.name, True))]


def named_feed(request: web.Request) -> CameraFeed:
    context, name = request.app[CONTEXT], request.match_info["name"]
    if name in context.tokens.camera_titles():
        return context.feeds.get_or_create(name)
    raise no_such_camera(name)


def connected(request: web.Request) -> tuple[CameraFeed, IngestSession]:
    feed = named_feed(request)
    if (session := request.app[CONTEXT].acceptor.sessions.get(feed.name)) is None:
        raise web.HTTPConflict(text=f"{feed.name} is offline")
    return feed, session
