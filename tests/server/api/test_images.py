import gzip
import http.client

import pytest

from sidelight import lar
from tests.support.api import configured_api
from tests.support.pictures import claiming, noise, opened, photo, saved
from tests.support.processes import eventually

CONFIG = """
[limits]
upload_megabytes = 3
upload_megapixels = 2
"""


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    with configured_api(tmp_path_factory.mktemp("server"), CONFIG) as api:
        api("PUT", "images/kept", saved(photo()))
        yield api


def begin_upload(api, name, length):
    """Send an upload's headers, and none of its body."""
    connection = http.client.HTTPConnection("127.0.0.1", api.server.port, timeout=60)
    headers = {"Authorization": f"Bearer {api.token}", "Content-Length": str(length)}
    connection.request("PUT", f"/api/v1/images/{name}", headers=headers)
    return connection


def temporary_files(api):
    return list((api.server.folder / "data/images").glob(".*"))


def test_an_upload_is_listed_replaced_and_deleted(api):
    first = api("PUT", "images/a.b-c", saved(noise((700, 900, 3))))
    assert first.status == 201
    assert first.json["width"] == 900
    assert first.json["max_error"] == 0

    second = api("PUT", "images/a.b-c?bpp=1", saved(photo(), "JPEG"))
    assert second.status == 200
    assert second.json["max_error"] is None
    assert second.json["bytes"] == pytest.approx(400 * 272 / 8, rel=0.03)
    assert api.get("images?limit=1").json["images"] == [second.json]

    assert api("DELETE", "images/a.b-c", token=api.server.viewer).status == 403
    assert api("DELETE", "images/a.b-c").status == 204
    assert api("DELETE", "images/a.b-c").status == 404


def test_an_upload_can_insist_on_a_new_name(api):
    only_new = {"If-None-Match": "*"}
    assert api("PUT", "images/fresh", saved(noise((9, 9))), headers=only_new).status == 201
    refused = api("PUT", "images/kept", saved(noise((9, 9))), headers=only_new)
    assert refused.status == 412
    assert "exists already" in refused.json["detail"]
    assert api.get("images/kept").json["width"] == 400


def test_further_pages_are_left_out_with_a_warning_unless_one_is_chosen(api):
    second_page = opened(saved(noise((5, 7))))
    data = saved(noise((9, 9)), "TIFF", save_all=True, append_images=[second_page])
    assert "2 pictures" in api("PUT", "images/scan", data).headers["Sidelight-Warning"]
    assert "Sidelight-Warning" not in api("PUT", "images/scan?page=2", data).headers
    assert (api.iiif("scan").pixels == noise((5, 7))).all()


def test_a_lar_file_is_stored_as_it_is(api):
    data = lar.encode(photo(), bpp=1)
    api("PUT", "images/encoded", data)
    assert api.get("images/encoded/file.lar").body == data


@pytest.mark.parametrize(
    ("path", "make_body", "status", "cause"),
    [
        ("kept", lambda: b"<svg/>", 415, "not an image"),
        ("kept", lambda: b"", 415, "not an image"),
        ("kept", lambda: claiming(2000, 1001), 413, "2000x1001 is over the limit of 2 megapixels"),
        ("kept", lambda: iter([bytes(10**6)] * 4), 413, "limit of 3 MB"),
        ("kept", lambda: saved(photo())[:5000], 422, "damaged"),
        ("kept", lambda: lar.encode(photo())[:-1], 422, "cut short or damaged"),
        ("kept?bpp=0.0001", lambda: saved(photo()), 422, "does not fit"),
        ("kept?bpp=nan", lambda: b"", 400, "bpp"),
        ("..%2Fkept", lambda: b"", 400, "id"),
        ("porch:live", lambda: b"", 400, "id"),
    ],
)
def test_a_bad_upload_is_refused_and_loses_nothing(api, path, make_body, status, cause):
    response = api("PUT", f"images/{path}", make_body())
    assert response.status == status, response.json
    assert cause in response.json["detail"]
    assert (api.iiif("kept", "0,0,9,9").pixels == photo()[:9, :9]).all()
    assert not temporary_files(api)


def test_an_upload_is_refused_before_its_body_if_its_headers_are_enough(api):
    assert begin_upload(api, "big", 10**10).getresponse().status == 413
    compressed = {"Content-Encoding": "gzip"}
    assert api("PUT", "images/bomb", gzip.compress(bytes(10**6)), headers=compressed).status == 415
    assert api("PUT", "images/mine", b"", token=api.server.viewer).status == 403


def test_an_upload_under_way_is_visible_and_one_that_is_abandoned_leaves_nothing(api):
    connection = begin_upload(api, "slow", 1000)
    assert eventually(lambda: api.get("images/slow").json.get("state")) == "coding"
    assert api("PUT", "images/slow", b"").status == 409
    connection.close()
    eventually(lambda: api.get("images/slow").status == 404)
    assert not temporary_files(api)


def test_damage_on_the_servers_disk_is_never_passed_off_as_the_picture(api):
    api("PUT", "images/rotten", saved(photo()))
    path = api.server.folder / "data/images/rotten.lar"
    path.write_bytes(path.read_bytes()[:-9000])
    response = api.iiif("rotten")
    assert response.headers["Sidelight-Partial"] == "damaged"
    assert "ETag" not in response.headers

    path.write_bytes(b"gone")
    assert api.iiif("rotten").status == 500
    assert "rotten" not in [image["id"] for image in api.get("images").json["images"]]
    assert api("DELETE", "images/rotten").status == 204
