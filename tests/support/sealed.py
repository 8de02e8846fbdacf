"""Numbered footage as a camera codes it, with depth, and with each number in a private region."""

from sidelight.keys import Keyring
from sidelight.keys.hierarchy import PrivacyKey
from sidelight_client.encoder.pipeline import EncodingPipeline
from sidelight_client.encoder.tracks import track_pages
from sidelight_client.privacy.masker import Masker
from sidelight_client.privacy.options import Privacy
from tests.support.footage import RATE
from tests.support.numbered import numbered
from tests.support.shapes import room

SESSION_ID, KEYS = 1, Keyring((PrivacyKey.new_root(bytes(32)),))
NUMBER_REGION = "number=0,0,160,16"  # where a frame shows its own


def coded_gops(coding, count, link, is_private=True):
    """Its groups. `link` gives the link's state at each frame."""
    pipeline, key = EncodingPipeline(coding, RATE, True, SESSION_ID), KEYS.for_sealing("porch")
    hider = Masker(Privacy(regions=[NUMBER_REGION] * is_private), bytes(32))
    maps = track_pages(room()[::16, ::16], None)
    for frame in numbered(range(count)):
        yield from pipeline.push(hider.mask(frame), link(), key, 0, maps)
    yield from pipeline.flush(link())
