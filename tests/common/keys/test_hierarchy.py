"""Keys derive what they are narrowed to, and nothing else."""

import hmac
import json
from itertools import product
from pathlib import Path
from typing import NamedTuple

import pytest
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from hypothesis import given
from hypothesis import strategies as st

from sidelight.keys import Keyring
from sidelight.keys.hierarchy import ALL_MINUTES, KeyAddress, PrivacyKey
from sidelight.keys.sealing import SealHeader
from sidelight.times import parse_time

VECTORS = json.loads((Path(__file__).parents[3] / "docs/key-vectors.json").read_text())
ROOT = PrivacyKey.new_root(bytes.fromhex(VECTORS["secret"]))
KEYRING = Keyring((ROOT,))
MINUTE = parse_time("2030-11-04T12:40:00Z") // 60_000_000


def documented_step(key, label):
    """Derive a key as docs/security.md says, without the product's code."""
    return hmac.digest(key, b"sidelight " + label + b"\1", "sha256")


@pytest.mark.parametrize("case", VECTORS["cases"], ids=lambda case: str(case["minute"]))
def test_the_vectors_hold_for_the_code_and_for_the_scheme_as_it_is_documented(case):
    assert documented_step(ROOT.secret, b"root")[:8].hex() == VECTORS["root"] == ROOT.root.hex()
    camera_key = documented_step(ROOT.secret, b"camera porch")
    assert camera_key.hex() == VECTORS["camera_key"]
    key = documented_step(camera_key, b"region window")
    assert key.hex() == VECTORS["region_key"]
    for _ in range(case["rank"]):
        key = documented_step(key, b"coarser")
    for bit in f"{case['minute']:026b}":
        key = documented_step(key, f"time {bit}".encode())
    address = KeyAddress(ROOT.root, "porch", "window", case["minute"])
    assert key.hex() == case["leaf"] == KEYRING.leaf(address, case["rank"]).hex()

    salt, context, plain = (bytes.fromhex(case[name]) for name in ("salt", "context", "plain"))
    documented_cipher = ChaCha20Poly1305(documented_step(key, b"seal " + salt))
    expected = documented_cipher.encrypt(case["number"].to_bytes(12), plain, context)
    cipher = SealHeader(address, salt).cipher_for(KEYRING, case["rank"])
    assert cipher.seal(case["number"], plain, context).hex() == expected.hex() == case["sealed"]


@given(st.integers(0, len(ALL_MINUTES) - 1), st.integers(1, 10**6))
def test_a_span_is_covered_exactly_by_few_keys(start, length):
    span = range(start, min(start + length, len(ALL_MINUTES)))
    parts = [key.minutes for key in KEYRING.narrowed("porch", ["window"], 15, span).keys]
    assert [part.start for part in parts] == [span.start, *(part.stop for part in parts[:-1])]
    assert parts[-1].stop == span.stop
    assert len(parts) <= 40


class Grant(NamedTuple):
    camera: str
    region: str
    rank: int
    minutes: range

    def covers(self, address, rank):
        is_same_place = (address.camera, address.region) == (self.camera, self.region)
        return is_same_place and rank >= self.rank and address.minute in self.minutes


def test_pooled_keys_give_only_what_each_gives_alone():
    grants = [
        Grant("porch", "window", 0, range(MINUTE, MINUTE + 3)),
        Grant("porch", "window", 4, range(MINUTE + 3, MINUTE + 6)),
        Grant("porch", "street", 5, ALL_MINUTES),
        Grant("shed", "street", 0, range(MINUTE + 1, MINUTE + 2)),
    ]
    pool = Keyring()
    for grant in grants:
        pool += KEYRING.narrowed(grant.camera, [grant.region], grant.rank, grant.minutes)

    for camera, region, rank, minute in product(
        ("porch", "shed"), ("window", "street"), (0, 3, 4, 5, 15), range(MINUTE - 1, MINUTE + 8)
    ):
        address = KeyAddress(ROOT.root, camera, region, minute)
        leaf = KEYRING.leaf(address, rank)
        if any(grant.covers(address, rank) for grant in grants):
            assert pool.leaf(address, rank) == leaf
            continue
        assert pool.leaf(address, rank) is None
        # Nor does it help to claim that a key is for another place.
        for key in pool.keys[::7]:
            forged = PrivacyKey(key.root, key.secret, camera, region, rank, key.time)
            assert forged.leaf(address, rank) != leaf
