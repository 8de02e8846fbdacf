"""Tiny streams, as a camera makes them."""

import tempfile
from functools import cache
from pathlib import Path

from sidelight.coding import Coding
from sidelight.keys import Keyring
from sidelight.keys.hierarchy import PrivacyKey
from sidelight.protocol.video import BoostUpdate, RegionBoost
from sidelight.rect import Rect
from sidelight_client.encoder.interface import LinkState
from sidelight_client.encoder.pipeline import EncodingPipeline
from sidelight_client.encoder.tracks import track_pages
from sidelight_client.privacy.masker import Masker
from sidelight_client.privacy.options import Privacy
from tests.support.footage import RATE, crossing
from tests.support.shapes import room, swaying

KEYS = Keyring((PrivacyKey.new_root(bytes(32)),))
CODINGS = (
    {"group": 4},
    {"group": 2, "fusion_mask": True, "key_codec": "jpeg"},
    {"group": 3, "key_codec": "lar"},
    {"profile": "classic"},
    {"profile": "low-delay"},
    {"profile": "wavelet", "group": 4},
)


def groups(is_rich=False, count=9, **coding):
    """A rich stream has a boost, a private region, and both tracks."""
    pipeline, link = (
        EncodingPipeline(Coding(qp=34, **coding).for_path_count(1), RATE, True, 1),
        LinkState(),
    )
    hider = Masker(Privacy(regions=["2,2 14,4 6,14"] * is_rich), bytes(32))
    maps = track_pages(room()[::16, ::16], swaying(1)[0][::8, ::8]) if is_rich else None
    link = link.boosted(BoostUpdate((RegionBoost(Rect(16, 0, 16, 16), 20, 9000),) * is_rich))
    made = []
    for number, frame in enumerate(crossing(count, 40, 32, 4)):
        hidden = hider.mask(frame)
        made += pipeline.push(hidden, link, KEYS.for_sealing("a"), 0, maps if number < 2 else None)
    return made + pipeline.flush(link)


@cache
def _scratch():
    return tempfile.TemporaryDirectory()


def as_file(data, name):
    (path := Path(_scratch().name, name)).write_bytes(data)
    return path
