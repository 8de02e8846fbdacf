import base64

import numpy as np
import pytest

from sidelight import lar
from tests.support.api import Api
from tests.support.pictures import disc, opened, photo, saved


@pytest.fixture(scope="module")
def api(server):
    api = Api(server)
    api("PUT", "images/photo", saved(photo()))
    return api


def get_range(api, byte_range, if_range=None):
    headers = {"Range": byte_range}
    if if_range:
        headers["If-Range"] = if_range
    return api.get("images/photo/file.lar", headers=headers)


def test_a_client_decodes_a_region_from_the_ranges_that_are_listed(api):
    listing = api.get("images/photo/layers?region=260,10,100,100").json
    file = bytearray(listing["bytes"])
    ranges = [(0, listing["head"] - 1)]
    for layer in listing["layers"]:
        ranges += layer["ranges"]
    for first, last in ranges:
        response = get_range(api, f"bytes={first}-{last}")
        assert response.headers["Content-Range"] == f"bytes {first}-{last}/{len(file)}"
        file[first : last + 1] = response.body
    decoded = lar.Decoder(bytes(file)).decode(0, (260, 10, 100, 100))
    assert (decoded.picture.pixels == photo()[10:110, 260:360]).all()
    assert file.count(0) > len(file) / 2


def test_ranges_of_the_file_follow_http(api):
    whole = api.get("images/photo/file.lar")
    assert get_range(api, "bytes=-9").body == whole.body[-9:]
    assert get_range(api, "bytes=5-99999999").body == whole.body[5:]
    assert get_range(api, "bytes=99999999-").status == 416
    assert get_range(api, "pages=1").status == 200
    assert get_range(api, "bytes=0-0", if_range='"old"').status == 200
    assert get_range(api, "bytes=0-0", if_range=whole.headers["ETag"]).status == 206


@pytest.mark.parametrize(
    ("query", "parameter"),
    [("level=10", "level"), ("region=9", "region"), ("region=999,0,1,1", "region")],
)
def test_a_bad_level_or_region_is_named(api, query, parameter):
    assert api.get(f"images/photo/layers?{query}").json["parameter"] == parameter


def test_a_point_selects_an_object(api):
    pixels, true_mask = disc()
    api("PUT", "images/disc", saved(pixels))
    found = api.get("images/disc/object?x=100&y=100").json
    assert [found[side] for side in ("x", "y", "width", "height")] == [51, 51, 99, 99]
    mask = np.asarray(opened(base64.b64decode(found["mask"]))) > 0
    assert (mask == true_mask[51:150, 51:150]).mean() > 0.98
    for query, name in (("x=300&y=0", "x"), ("x=0", "y"), ("x=0&y=0&coarseness=11", "coarseness")):
        assert api.get(f"images/disc/object?{query}").json["parameter"] == name
