"""What Home Assistant is given. It is a viewer like any other, with a role."""

import secrets
from contextlib import suppress

from msgspec.structs import replace

from sidelight.errors import SidelightError
from sidelight.links.address import Address
from sidelight.links.mqtt import SCHEMES
from sidelight_server.access.audit import Entry
from sidelight_server.access.rights import ForbiddenError, Need, Subject
from sidelight_server.access.witness import UnloggedError
from sidelight_server.api.context import Context
from sidelight_server.api.guard import now_us
from sidelight_server.config import NodeRole
from sidelight_server.live.feed import Feed
from sidelight_server.watch.home_assistant import Publisher, Site


def publisher_for(context: Context) -> Publisher:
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
                for name, title in tokens.cameras().items()
                if rights.sees(Subject(name, True))
            }
        return {}

    def feeds() -> list[Feed]:
        known, seen = context.feeds.only(set(tokens.cameras())), titles()
        return [feed for feed in known if feed.name in seen and (is_alone or feed.since)]

    def is_open(feed: Feed) -> bool:
        with suppress(ForbiddenError):
            (rights := roles.rights(own.role)).decide(
                Need.WATCH, Subject(feed.name, True), now := now_us()
            )
            return rights.allows(now, now, is_live=True)
        return False

    async def image(feed: Feed, width: int) -> tuple[bytes, int] | None:
        entry = Entry(who="(Home Assistant)", role=own.role, action="snapshot", subject=feed.name)
        with suppress(ForbiddenError, UnloggedError):
            rights = roles.rights(own.role)
            if (shot := feed.latest_for(rights.sight)) and rights.allows(
                shot.captured_us, now_us(), True
            ):
                jpeg, shown = await shot.jpeg(rights.sight, context.vault.keys, width)
                if shown.unmasked:
                    await context.witness.insist(
                        replace(entry, action="unmask", detail=", ".join(sorted(shown.unmasked)))
                    )
                await context.witness.note(entry)
                return jpeg, shot.captured_us
        return None

    node = tokens.site if is_alone else secrets.token_hex(4)
    broker = Address.parse(url, SCHEMES, own.mqtt_ca_file or config.mqtt_ca_file)
    return Publisher(broker, own, Site(tokens.site, node, titles, feeds, is_open, image, is_alone))
