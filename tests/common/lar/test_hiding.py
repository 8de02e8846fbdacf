import numpy as np
import pytest

from sidelight import lar
from sidelight.errors import SidelightError
from sidelight.keys import Keyring, SealError
from sidelight.lar.hiding import capacity
from tests.support.pictures import photo

KEYS = Keyring.new()
RANDOM = np.random.default_rng(0)
PICTURES = {
    "colour, odd sides": lar.Picture(photo()[:-1, :-1]),
    "clipped": lar.Picture((photo()[..., 1] * 3.0 - 200).clip(0, 255).astype(np.uint8)),
    "12 bits": lar.Picture(photo()[..., 1].astype(np.uint16) * 16, bits=12),
    "dark": lar.Picture(RANDOM.integers(0, 6, (128, 128), np.uint16)),
    "alpha": lar.Picture(np.dstack([photo(), photo()[..., 0]])),
    "rough": lar.Picture(RANDOM.integers(70, 170, (128, 128), np.uint8)),
}


@pytest.mark.parametrize("picture", PICTURES.values(), ids=PICTURES)
def test_payload_and_original_come_back_exactly_up_to_the_stated_capacity(picture):
    max_size = capacity(picture)
    for size in (0, max_size // 3, max_size):
        payload = RANDOM.bytes(size)
        marked = lar.embed(picture, payload, KEYS)
        extracted = lar.extract(lar.Picture(marked.pixels), KEYS)
        assert extracted.payload == payload
        assert extracted.original.bits == picture.bits
        assert np.array_equal(extracted.original.pixels, picture.pixels)
    with pytest.raises(SidelightError, match=f"the picture holds {max_size}$"):
        lar.embed(picture, bytes(max_size + 1), KEYS)


def test_the_quadtree_keeps_the_payload_off_the_edges():
    rough = RANDOM.integers(80, 160, (128, 64), np.uint8)
    smooth = RANDOM.integers(99, 102, (128, 64), np.uint8)
    pixels = np.hstack([rough, smooth])
    changes = lar.embed(lar.Picture(pixels), bytes(300), KEYS).pixels.astype(int) - pixels
    assert not changes[:, :64].any()
    assert np.abs(changes).max() == 2


def test_a_wrong_key_or_a_changed_pixel_gives_an_error():
    picture = lar.Picture(photo())
    marked = lar.embed(picture, b"a report" * 50, KEYS)
    with pytest.raises(SealError, match="there is no key"):
        lar.extract(marked, Keyring.new())
    with pytest.raises(SealError, match="holds no payload"):
        lar.extract(picture, KEYS)
    in_payload = np.argwhere(marked.pixels != picture.pixels)[300][:2]
    for y, x in (in_payload, (70, 90)):
        pixels = marked.pixels.copy()
        pixels[y, x] ^= 1
        with pytest.raises(SealError):
            lar.extract(lar.Picture(pixels), KEYS)
