import numpy as np
import pytest

from sidelight import lar
from sidelight.keys import Keyring, write_keys
from sidelight.keys.hierarchy import rank_of
from sidelight.lar.container import LarContainer, assemble
from sidelight.regions import Region
from tests.support.pictures import opened, photo, saved

KEYS = Keyring.new()
PIXELS = photo()
PLAIN = lar.encode(PIXELS, tile=64)
REGIONS = [Region.parse("a=10,20,40,30"), Region.parse("b=30,30 120,40 70,90")]


def decoded(data, keys=None, *window):
    return lar.Decoder(data, keys=keys).decode(*window)


def with_regions(pixels=PIXELS):
    return lar.encrypt(lar.Picture(pixels), KEYS, regions=REGIONS, tile=64)


def rewritten(data, change):
    """With good checksums, as anyone could make them."""
    file = LarContainer(data)
    change(
        substreams := [file.substream(n) for n in range(file.header.substream_count)],
        file.header.layout,
    )
    return assemble(file.header, None, substreams)


@pytest.mark.parametrize(
    ("level", "is_flat"), [(3, False), (2, True), (2, False), (0, True), (0, False)]
)
def test_a_key_decodes_exactly_as_far_as_it_reaches(level, is_flat):
    sealed, file = lar.encrypt(PLAIN, KEYS, public_level=3), LarContainer(PLAIN)
    keys = KEYS.narrowed("images", ["picture"], rank_of(level, is_flat)) if level < 3 else None
    cut = PLAIN[
        : file.span(file.header.layout.layer_substreams(level, 0 if is_flat else 1)[-1]).stop
    ]
    result = decoded(sealed, keys)
    assert np.array_equal(result.picture.pixels, decoded(cut).picture.pixels)
    assert (result.damage, result.whole_from, bool(result.locked)) == (
        None,
        level + is_flat,
        level > 0 or is_flat,
    )


def test_the_cheap_mode_seals_little_and_needs_the_key_all_the_same():
    sealed, file = lar.encrypt(PLAIN, KEYS, public_level=2, quadtree_only=True), LarContainer(PLAIN)
    flat, texture = (file.substream(file.header.layout.layer_substreams(0, n)[1]) for n in (0, 1))
    assert (flat[:8] in sealed, flat[48:] in sealed, texture in sealed) == (False, True, True)
    assert (
        decoded(sealed).whole_from,
        np.array_equal(decoded(sealed, KEYS).picture.pixels, PIXELS),
    ) == (2, True)


def test_each_region_has_its_key_and_nothing_public_depends_on_it():
    sealed, other = with_regions(), PIXELS.copy()
    other[20:50, 10:50] = 255 - other[20:50, 10:50]
    public = decoded(sealed).picture.pixels
    assert np.array_equal(public, decoded(with_regions(other)).picture.pixels)
    assert np.array_equal(decoded(sealed, KEYS).picture.pixels, PIXELS)
    second = decoded(sealed, KEYS.narrowed("images", ["b"])).picture.pixels
    assert (second[20:50, 10:50] == 128).all()
    assert np.array_equal(second[:, 50:], PIXELS[:, 50:])
    assert not np.array_equal(public[:, 50:], PIXELS[:, 50:])
    coarse = KEYS.narrowed("images", ["a", "b"], rank_of(2))
    assert not np.array_equal(
        decoded(sealed, coarse).picture.pixels[24:44, 14:44], PIXELS[24:44, 14:44]
    )
    assert np.array_equal(*(decoded(sealed, keys, 2).picture.pixels for keys in (coarse, KEYS)))


@pytest.mark.parametrize("level", range(9))
def test_a_window_of_any_level_is_that_part_of_the_whole(level):
    sealed, window = with_regions(), lar.Rect(37, 23, 41, 30)
    whole = decoded(sealed, KEYS, level).picture.pixels
    assert np.array_equal(
        decoded(sealed, KEYS, level, window).picture.pixels, whole[window.halved(level).slices]
    )


def flip(substreams, layout):
    number = layout.layer_substreams(0, 0)[0]
    substreams[number] = bytes([substreams[number][0] ^ 1]) + substreams[number][1:]


def swap(substreams, layout):
    a, b = layout.layer_substreams(0, 0)[:2]
    substreams[a], substreams[b] = substreams[b], substreams[a]


def cut(substreams, layout):
    substreams[layout.layer_substreams(0, 0)[0]] = substreams[layout.layer_substreams(0, 0)[0]][:-1]


def replay(substreams, layout):
    earlier = LarContainer(lar.encrypt(PLAIN, KEYS, public_level=1))
    substreams[layout.layer_substreams(0, 0)[0]] = earlier.substream(
        layout.layer_substreams(0, 0)[0]
    )


@pytest.mark.parametrize("change", [flip, swap, cut, replay])
def test_a_layer_that_was_tampered_with_gives_an_error_and_no_pixels(change):
    sealed = lar.encrypt(PLAIN, KEYS, public_level=1)
    result, corner = decoded(rewritten(sealed, change), KEYS), np.s_[:56, :56]
    assert "does not open" in result.damage
    assert np.array_equal(result.picture.pixels[corner], decoded(sealed).picture.pixels[corner])
    assert np.array_equal(result.picture.pixels[64:], PIXELS[64:])


def test_a_region_does_not_open_on_another_picture():
    sealed, other = with_regions(), LarContainer(with_regions(PIXELS[::-1]))

    def transplant(substreams, layout):
        substreams[: layout.substream_count] = map(other.substream, range(layout.substream_count))

    result = decoded(rewritten(sealed, transplant), KEYS)
    assert ("does not open" in result.damage, result.opened) == (True, frozenset())


def test_the_commands_seal_and_open(command, tmp_path):
    source, sealed, out, key, wrong = (
        tmp_path / n for n in ("a.png", "a.lar", "b.png", "key", "wrong")
    )
    source.write_bytes(saved(PIXELS))
    write_keys(KEYS, key), write_keys(Keyring.new(), wrong)
    assert (
        command(
            "image",
            "encrypt",
            source,
            sealed,
            "--key",
            key,
            "--private",
            "0,0,50%,50%",
            "--public-level",
            1,
        )[0]
        == 0
    )
    for words in (("open", sealed, out), ("image", "decode", sealed, out)):
        status, _, error = command(*words, "--key", wrong)
        assert (status, "there is no key for" in error, out.exists()) == (1, True, False)
    status, _, warning = command("image", "decode", sealed, out)
    assert (
        status,
        "there is no key" in warning,
        np.asarray(opened(out.read_bytes()))[9, 9].tolist(),
    ) == (0, True, [128] * 3)
    assert 'opened "private" of images' in command("open", sealed, out, "--key", key)[1]
    assert np.array_equal(opened(out.read_bytes()), PIXELS)
    assert (
        "encrypted already"
        in command("image", "encrypt", sealed, tmp_path / "c.lar", "--key", key)[2]
    )
