"""What Home Assistant is given. It is a viewer like any other, with a role."""

import secrets
from contextlib import suppress

from msgspec.structs import replace

from sidelight.errors import SidelightError
from sidelight.transport.address import ServerAddress
from sidelight.transport.mqtt import SCHEMES
from sidelight_server.api.context import ApiContext
from sidelight_server.api.guard import now_us
from sidelight_server.auth.audit import AuditEntry, AuditUnavailableError
from sidelight_server.auth.rights import ForbiddenError, Permission, Resource
from sidelight_server.config import NodeRole
from sidelight_server.live.feed import CameraFeed
from sidelight_server.monitoring.home_assistant import HomeAssistantPublisher, HomeAssistantSite


def make_publisher(context: ApiContext) -> HomeAssistantPublisher:
    config, tokens, roles = context.config, context.tokens, context.roles
    own, is_alone = config.home_assistant, config.role is NodeRole.ALL
    if not (url := own.mqtt or config.mqtt):
        raise SidelightError("Home Assistant needs a broker: set mqtt under [home_assistant]")
    roles.rights(own.role)

    def titles() -> dict[str, str]:
        with suppress(ForbiddenError):
            rights = roles.rights(own.role)
            return {
                name: title
                for name, title in tokens.camera_titles().items()
                if rights.may_access(Resource(name, True))
            }
        return {}

    def feeds() -> list[CameraFeed]:
        known, seen = context.feeds.retain(set(tokens.camera_titles())), titles()
        return [feed for feed in known if feed.name in seen and (is_alone or feed.since)]

    def is_open(feed: CameraFeed) -> bool:
        with suppress(ForbiddenError):
            (rights := roles.rights(own.role)).authorize(
                Permission.VIEW_PIXELS, Resource(feed.name, True), now := now_us()
            )
            return rights.allows_footage(now, now, is_live=True)
        return False

    async def image(feed: CameraFeed, width: int) -> tuple[bytes, int] | None:
        entry = AuditEntry(
            who="(Home Assistant)", role=own.role, action="snapshot", subject=feed.name
        )
        with suppress(ForbiddenError, AuditUnavailableError):
            rights = roles.rights(own.role)
            if (shot := feed.latest_for(rights.view_limits)) and rights.allows_footage(
                shot.captured_us, now_us(), True
            ):
                jpeg, shown = await shot.jpeg(rights.view_limits, context.key_store.keys, width)
                if shown.unmasked:
                    await context.audit_writer.record_or_raise(
                        replace(entry, action="unmask", detail=", ".join(sorted(shown.unmasked)))
                    )
                await context.audit_writer.record(entry)
                return jpeg, shot.captured_us
        return None

    node = tokens.site_id if is_alone else secrets.token_hex(4)
    broker = ServerAddress.parse(url, SCHEMES, own.mqtt_ca_file or config.mqtt_ca_file)
    return HomeAssistantPublisher(
        broker,
        own,
        HomeAssistantSite(tokens.site_id, node, titles, feeds, is_open, image, is_alone),
    )
