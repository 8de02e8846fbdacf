"""Tiny streams as a camera makes them, for the targets' seeds."""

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


def gops(with_extras=False, frame_count=9, **coding):
    """Return a stream's coded GOPs. The extras are a boost, a private region and both tracks."""
    boosts = ()
    regions = []
    maps = None
    if with_extras:
        boosts = (RegionBoost(Rect(16, 0, 16, 16), qp=20, lifetime_ms=9000),)
        regions = ["2,2 14,4 6,14"]
        maps = track_pages(room()[::16, ::16], swaying(1)[0][::8, ::8])
    link = LinkState(boosts=BoostUpdate(boosts))
    masker = Masker(Privacy(regions=regions), bytes(32))
    pipeline = EncodingPipeline(Coding(qp=34, **coding).for_path_count(1), RATE, True, 1)
    coded = []
    for number, frame in enumerate(crossing(frame_count, 40, 32, 4)):
        frame_maps = maps if number < 2 else None
        coded += pipeline.push(masker.mask(frame), link, KEYS.for_sealing("a"), 0, frame_maps)
    return coded + pipeline.flush(link)


groups = gops  # tests/released/make.py calls it by this name.


def short_streams():
    """Return a stream with the extras, and then a plain one for each of CODINGS."""
    plain = [gops(frame_count=5, **coding) for coding in CODINGS]
    return [gops(with_extras=True, frame_count=5), *plain]


def as_file(data, name):
    """Write the data to a temporary file of this name, and return its path."""
    path = Path(_scratch_folder().name, name)
    path.write_bytes(data)
    return path


@cache
def _scratch_folder():
    return tempfile.TemporaryDirectory()
