"""Decides what Home Assistant is given.

Home Assistant gets its data over MQTT, so it does not pass the guard. It is still a viewer like any
other: it has a role, and its pictures are written to the audit log.
"""

import secrets

import msgspec

from sidelight.errors import SidelightError
from sidelight.transport.address import ServerAddress
from sidelight.transport.mqtt import SCHEMES
from sidelight_server.api.context import ApiContext
from sidelight_server.api.guard import now_us
from sidelight_server.auth.audit import AuditEntry, AuditUnavailableError
from sidelight_server.auth.rights import ForbiddenError, Permission, Resource, Rights
from sidelight_server.config import NodeRole
from sidelight_server.live.feed import CameraFeed
from sidelight_server.monitoring.home_assistant import HomeAssistantPublisher, HomeAssistantSite


def make_publisher(context: ApiContext) -> HomeAssistantPublisher:
    """Return this node's publisher, or raise SidelightError if it has no broker or no role."""
    config = context.config
    settings = config.home_assistant
    url = settings.mqtt or config.mqtt
    if not url:
        raise SidelightError("Home Assistant needs a broker: set mqtt under [home_assistant]")
    is_only_node = config.role is NodeRole.ALL
    viewer = _HomeAssistantViewer(context, settings.role, is_only_node=is_only_node)
    viewer.rights()  # an unknown role is an error at once
    broker = ServerAddress.parse(url, SCHEMES, settings.mqtt_ca_file or config.mqtt_ca_file)
    site_id = context.tokens.site_id
    node_id = site_id if is_only_node else secrets.token_hex(4)
    site = HomeAssistantSite(
        site_id,
        node_id,
        viewer.titles,
        viewer.feeds,
        viewer.may_view,
        viewer.snapshot,
        is_only_node,
    )
    return HomeAssistantPublisher(broker, settings, site)


class _HomeAssistantViewer:
    """The cameras as Home Assistant's role sees them. If that role is deleted, it sees nothing."""

    def __init__(self, context: ApiContext, role: str, *, is_only_node: bool) -> None:
        self._context = context
        self._role = role
        self._is_only_node = is_only_node

    def rights(self) -> Rights:
        """Return the role's present rights, or raise ForbiddenError if it does not exist."""
        return self._context.roles.rights(self._role)

    def titles(self) -> dict[str, str]:
        """Return the title of each camera that the role may know of, by name."""
        try:
            rights = self.rights()
        except ForbiddenError:
            return {}
        return {
            name: title
            for name, title in self._context.tokens.camera_titles().items()
            if rights.may_access(Resource(name, is_camera=True))
        }

    def feeds(self) -> list[CameraFeed]:
        """Return the feeds of those cameras that this node speaks for."""
        feeds = self._context.feeds.retain(set(self._context.tokens.camera_titles()))
        titles = self.titles()
        return [
            feed
            for feed in feeds
            if feed.name in titles and (self._is_only_node or feed.connection.since)
        ]

    def may_view(self, feed: CameraFeed) -> bool:
        """Return whether the role may look at this camera at present."""
        present_us = now_us()
        try:
            rights = self.rights()
            rights.authorize(
                Permission.VIEW_PIXELS, Resource(feed.name, is_camera=True), present_us
            )
        except ForbiddenError:
            return False
        return rights.allows_footage(present_us, present_us, is_live=True)

    async def snapshot(self, feed: CameraFeed, width: int) -> tuple[bytes, int] | None:
        """Return a JPEG of the newest frame and its capture time, if the role may have one."""
        try:
            rights = self.rights()
        except ForbiddenError:
            return None
        cached = feed.pictures.latest_for(rights.view_limits)
        if cached is None or not rights.allows_footage(cached.captured_us, now_us(), is_live=True):
            return None
        data, view = await cached.jpeg(rights.view_limits, self._context.key_store.keys, width)

        audit_writer = self._context.audit_writer
        entry = AuditEntry(
            who="(Home Assistant)", role=self._role, action="snapshot", subject=feed.name
        )
        if view.unmasked:
            regions = ", ".join(sorted(view.unmasked))
            unmasking = msgspec.structs.replace(entry, action="unmask", detail=regions)
            try:
                await audit_writer.record_or_raise(unmasking)
            except AuditUnavailableError:
                return None
        await audit_writer.record(entry)
        return data, cached.captured_us
