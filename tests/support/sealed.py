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

SESSION_ID = 1
KEYS = Keyring((PrivacyKey.new_root(bytes(32)),))
NUMBER_REGION = "number=0,0,160,16"  # where a frame shows its number


def coded_gops(coding, count, link, is_private=True):
    """Yield the GOPs of this many frames. `link` returns the link's state at each frame."""
    pipeline = EncodingPipeline(coding, RATE, True, SESSION_ID)
    key = KEYS.for_sealing("porch")
    masker = Masker(Privacy(regions=[NUMBER_REGION] if is_private else []), bytes(32))
    pages = track_pages(room()[::16, ::16], None)
    for frame in numbered(range(count)):
        yield from pipeline.push(masker.mask(frame), link(), key, 0, pages)
    yield from pipeline.flush(link())
