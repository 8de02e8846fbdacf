import hmac
import json
from itertools import product
from pathlib import Path

import pytest
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from hypothesis import given
from hypothesis import strategies as st

from sidelight.errors import SidelightError
from sidelight.keys import Keyring, read_keys, write_keys
from sidelight.keys.hierarchy import ALL_MINUTES, KeyAddress, PrivacyKey
from sidelight.keys.sealing import SealHeader
from sidelight.times import parse_time

VECTORS = json.loads((Path(__file__).parents[3] / "docs/key-vectors.json").read_text())
ROOT = PrivacyKey.new_root(bytes.fromhex(VECTORS["secret"]))
RING = Keyring((ROOT,))
NOON = parse_time("2030-11-04T12:40:00Z") // 60_000_000


def at(camera="porch", region="window", minute=NOON):
    return KeyAddress(ROOT.root, camera, region, minute)


@pytest.mark.parametrize("case", VECTORS["cases"], ids=lambda case: str(case["minute"]))
def test_the_vectors_hold_for_the_code_and_for_the_scheme_as_it_is_documented(case):
    def step(key, label):
        return hmac.digest(key, b"sidelight " + label + b"\1", "sha256")

    salt, context, plain = (bytes.fromhex(case[name]) for name in ("salt", "context", "plain"))
    assert step(ROOT.secret, b"root")[:8].hex() == VECTORS["root"] == ROOT.root.hex()
    key = step(camera := step(ROOT.secret, b"camera porch"), b"region window")
    assert (camera.hex(), key.hex()) == (VECTORS["camera_key"], VECTORS["region_key"])
    for label in ["coarser"] * case["rank"] + [f"time {bit}" for bit in f"{case['minute']:026b}"]:
        key = step(key, label.encode())
    address = at(minute=case["minute"])
    assert key.hex() == case["leaf"] == RING.leaf(address, case["rank"]).hex()
    theirs = ChaCha20Poly1305(step(key, b"seal " + salt)).encrypt(
        case["number"].to_bytes(12), plain, context
    )
    ours = (
        SealHeader(address, salt)
        .cipher_for(RING, case["rank"])
        .seal(case["number"], plain, context)
    )
    assert ours.hex() == theirs.hex() == case["sealed"]


@given(st.integers(0, len(ALL_MINUTES) - 1), st.integers(1, 10**6))
def test_a_span_is_covered_exactly_by_few_keys(start, length):
    span = range(start, min(start + length, len(ALL_MINUTES)))
    parts = [key.minutes for key in RING.narrowed("porch", ["window"], 15, span).keys]
    assert [part.start for part in parts] == [span.start, *(part.stop for part in parts[:-1])]
    assert (parts[-1].stop, len(parts) <= 40) == (span.stop, True)


def test_pooled_keys_give_only_what_each_gives_alone():
    grants = [
        ("porch", "window", 0, range(NOON, NOON + 3)),
        ("porch", "window", 4, range(NOON + 3, NOON + 6)),
        ("porch", "street", 5, ALL_MINUTES),
        ("shed", "street", 0, range(NOON + 1, NOON + 2)),
    ]
    pool = sum(
        (RING.narrowed(camera, [region], *rest) for camera, region, *rest in grants), Keyring()
    )
    for camera, region, rank, minute in product(
        ("porch", "shed"), ("window", "street"), (0, 3, 4, 5, 15), range(NOON - 1, NOON + 8)
    ):
        is_given = any(
            own[:2] == (camera, region) and rank >= own[2] and minute in own[3] for own in grants
        )
        leaf = RING.leaf(address := at(camera, region, minute), rank)
        assert pool.leaf(address, rank) == (leaf if is_given else None)
        # Nor does it help to claim that a key is for another place.
        forged = (
            PrivacyKey(key.root, key.secret, camera, region, rank, key.time)
            for key in pool.keys[::7]
        )
        assert is_given or leaf not in (key.leaf(address, rank) for key in forged)


def test_a_grant_is_for_one_person_and_outlives_a_rotation(command, tmp_path):
    root, ana, ben, grant = (tmp_path / name for name in ("root", "ana", "ben", "grant"))
    write_keys(RING, root)
    public, _ = (command("key", "person", path)[1].strip() for path in (ana, ben))
    assert command("key", "rotate", root)[0] == 0
    assert read_keys(root).for_sealing("porch").root != ROOT.root
    span = "--start", "2030-11-04T12:40:30Z", "--end", "2030-11-04T14:41:01+02:00"
    assert (
        command(
            "key",
            "grant",
            root,
            "-o",
            grant,
            "--camera",
            "porch",
            "--region",
            "window",
            *span,
            "--to",
            public,
        )[0]
        == 0
    )
    keys = read_keys(grant, ana)
    assert [bool(keys.leaf(at(minute=NOON + n), 0)) for n in (-1, 0, 1, 2)] == [
        False,
        True,
        True,
        False,
    ]
    assert not any(key.secret.hex() in grant.read_text() for key in keys.keys)
    assert (
        "window, level 0, 2030-11-04 12:40 to 2030-11-04 12:42"
        in command("key", "show", grant, ana)[1]
    )
    assert {path.stat().st_mode & 0o777 for path in tmp_path.iterdir()} == {0o600}
    for words, cause in (
        (("show", grant, ben), "give that person's key"),
        (("new", root), "never overwritten"),
        (("grant", root, "-o", tmp_path / "x", "--to", public[:-1]), "mistyped"),
        (("grant", root, "-o", tmp_path / "x", *span), "name its camera and region"),
        (("grant", grant, ana, "-o", tmp_path / "x", "--camera", "shed"), "nothing of that"),
    ):
        status, _, error = command("key", *words)
        assert (status, cause in error) == (1, True)


def test_a_key_file_survives_windows_and_a_damaged_one_is_named(tmp_path):
    write_keys(RING, path := tmp_path / "a.key")
    text = path.read_text()
    path.write_text(text, encoding="utf-16", newline="\r\n")
    assert read_keys(path) == RING
    for bad in (text[:-9], text.replace("0001", "0002"), "[]", '{"sidelight_keys": 1}'):
        path.write_text(bad)
        with pytest.raises(SidelightError, match=r"a\.key: it is not a key file"):
            read_keys(path)
