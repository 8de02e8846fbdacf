import pytest

from sidelight.kernels.picture import Lighting
from sidelight.keys import Keyring
from sidelight.keys.sealing import SealHeader
from sidelight.privacy.payload import (
    GopPayload,
    RegionGeometry,
    RegionPayload,
    RegionUpdate,
    starts_region_stream,
)
from sidelight.rect import Rect

GEOMETRY = RegionGeometry(frame=Rect(0, 0, 64, 48), box=Rect(2, 4, 16, 8))
REGION = RegionPayload(
    span_us=400_000,
    geometry=GEOMETRY,
    updates=[
        RegionUpdate(0, None, b"first picture"),
        RegionUpdate(133, None, b"", Lighting(3, -2)),
        RegionUpdate(400, None, b"second"),
    ],
)


def test_only_the_first_payload_of_a_region_stream_has_seal_headers():
    header = SealHeader.new(Keyring.new().for_sealing("porch"), "window", minute=5)
    first = GopPayload(1000, 0, (b"abc",), (header,))
    second = GopPayload(2000, 1, (b"de",))
    for payload in (first, second):
        assert GopPayload.parse(payload.to_bytes(), payload.until_us) == payload
    assert starts_region_stream(first.to_bytes())
    assert not starts_region_stream(second.to_bytes())


def test_only_the_first_payload_of_a_region_states_its_geometry():
    assert RegionPayload.parse(REGION.to_bytes(is_first=True), geometry=None) == REGION
    assert RegionPayload.parse(REGION.to_bytes(is_first=False), GEOMETRY) == REGION


def test_a_payload_with_a_byte_too_few_or_too_many_is_refused():
    data = REGION.to_bytes(is_first=False)
    for wrong in (data[:-1], data + b"\0"):
        with pytest.raises(ValueError, match="do not fill it"):
            RegionPayload.parse(wrong, GEOMETRY)
