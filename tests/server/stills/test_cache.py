"""Stills on a disk that has no room to spare."""

import asyncio
from datetime import UTC, datetime

import pytest

from sidelight import lar
from sidelight.protocol.stills import Cause, StillOffer
from sidelight_server.config import StillLimits
from sidelight_server.health import ServerHealth
from sidelight_server.stills.cache import StillCaches
from tests.support.pictures import noise


def add_still(cache, number, side):
    """Add a whole still of noise, taken `number` seconds after 1970."""
    data = lar.encode(noise((side, side)))
    offer = StillOffer(number, next(iter(Cause)), 0, len(data), len(data), 0)
    return asyncio.run(cache.add(offer, datetime.fromtimestamp(number, UTC), data))


def test_a_new_still_takes_the_place_of_the_oldest_only_if_that_makes_room(tmp_path):
    health = ServerHealth()
    spare_bytes = 10**6
    caches = StillCaches(
        tmp_path, StillLimits(), is_shared=False, spare_disk=lambda: spare_bytes, health=health
    )
    cache = caches.for_camera("porch")
    add_still(cache, 1, side=20)
    add_still(cache, 2, side=20)

    spare_bytes = 0
    newest = add_still(cache, 3, side=20)
    with pytest.raises(OSError, match="no room for stills"):
        add_still(cache, 4, side=200)
    with pytest.raises(OSError, match="no room for stills"):
        newest.write([range(1)], b"x")

    assert sorted(int(path.stem) for path in tmp_path.glob("porch/*.lar")) == [2, 3]
    assert health.counts == {
        "stills_deleted_for_disk": 1,
        "stills_refused_for_disk": 1,
        "still_layers_refused_for_disk": 1,
    }
