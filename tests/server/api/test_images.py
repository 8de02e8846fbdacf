import base64
import gzip
import http.client

import numpy as np
import pytest

from sidelight import lar
from tests.support.api import Api
from tests.support.pictures import claiming, disc, noise, opened, photo, saved
from tests.support.processes import Server, eventually, spawner


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    with spawner(folder := tmp_path_factory.mktemp("server")) as spawn:
        limits = "[limits]\nupload_megabytes = 3\nupload_megapixels = 2"
        api = Api(Server(folder, spawn).start(config=limits))
        api("PUT", "images/kept", saved(photo()))
        yield api
        assert "Traceback" not in api.server.process.log


def begun(api, name, length):
    connection = http.client.HTTPConnection("127.0.0.1", api.server.port, timeout=60)
    headers = {"Authorization": f"Bearer {api.token}", "Content-Length": str(length)}
    connection.request("PUT", f"/api/v1/images/{name}", headers=headers)
    return connection


def test_an_upload_is_listed_replaced_and_deleted(api):
    first = api("PUT", "images/a.b-c", saved(noise((700, 900, 3))))
    assert (first.status, first.json["width"], first.json["max_error"]) == (201, 900, 0)
    second = api("PUT", "images/a.b-c?bpp=1", saved(photo(), "JPEG"))
    assert (second.status, second.json["max_error"]) == (200, None)
    assert second.json["bytes"] == pytest.approx(400 * 272 / 8, rel=0.03)
    assert api.get("images?limit=1").json["images"] == [second.json]
    assert api("DELETE", "images/a.b-c", token=api.server.viewer).status == 403
    assert [api("DELETE", "images/a.b-c").status for _ in range(2)] == [204, 404]


def test_an_upload_can_insist_on_a_new_name(api):
    only_new = {"If-None-Match": "*"}
    assert api("PUT", "images/fresh", saved(noise((9, 9))), headers=only_new).status == 201
    refused = api("PUT", "images/kept", saved(noise((9, 9))), headers=only_new)
    assert (refused.status, "exists already" in refused.json["detail"]) == (412, True)
    assert api.get("images/kept").json["width"] == 400


def test_further_pages_are_left_out_with_a_warning_unless_one_is_chosen(api):
    data = saved(noise((9, 9)), "TIFF", save_all=True, append_images=[opened(saved(noise((5, 7))))])
    assert "2 pictures" in api("PUT", "images/scan", data).headers["Sidelight-Warning"]
    assert "Sidelight-Warning" not in api("PUT", "images/scan?page=2", data).headers
    assert (api.iiif("scan").pixels == noise((5, 7))).all()


def test_a_lar_file_is_kept_as_it_is(api):
    api("PUT", "images/own", data := lar.encode(photo(), bpp=1))
    assert api.get("images/own/file.lar").body == data


@pytest.mark.parametrize(
    ("path", "make", "status", "cause"),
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
def test_a_bad_upload_is_refused_and_loses_nothing(api, path, make, status, cause):
    answer = api("PUT", f"images/{path}", make())
    assert (answer.status, cause in answer.json["detail"]) == (status, True), answer.json
    assert (api.iiif("kept", "0,0,9,9").pixels == photo()[:9, :9]).all()
    assert not list((api.server.folder / "data/images").glob(".*"))


def test_an_upload_is_refused_before_its_body_if_its_headers_are_enough(api):
    assert begun(api, "big", 10**10).getresponse().status == 413
    packed = {"Content-Encoding": "gzip"}
    assert api("PUT", "images/bomb", gzip.compress(bytes(10**6)), headers=packed).status == 415
    assert api("PUT", "images/mine", b"", token=api.server.viewer).status == 403


def test_an_upload_under_way_shows_and_one_that_is_abandoned_leaves_nothing(api):
    connection = begun(api, "slow", 1000)
    assert eventually(lambda: api.get("images/slow").json.get("state")) == "coding"
    assert api("PUT", "images/slow", b"").status == 409
    connection.close()
    eventually(lambda: api.get("images/slow").status == 404)
    assert not list((api.server.folder / "data/images").glob(".*"))


def test_a_client_decodes_a_region_from_the_ranges_that_are_listed(api):
    plan = api.get("images/kept/layers?region=260,10,100,100").json
    file, spans = bytearray(plan["bytes"]), [(0, plan["head"] - 1)]
    for first, last in spans + [span for layer in plan["layers"] for span in layer["ranges"]]:
        answer = api.get("images/kept/file.lar", headers={"Range": f"bytes={first}-{last}"})
        assert answer.headers["Content-Range"] == f"bytes {first}-{last}/{len(file)}"
        file[first : last + 1] = answer.body
    decoded = lar.Decoder(bytes(file)).decode(0, (260, 10, 100, 100))
    assert (decoded.picture.pixels == photo()[10:110, 260:360]).all()
    assert file.count(0) > len(file) / 2


def test_ranges_follow_http(api):
    def ranged(text, **headers):
        return api.get("images/kept/file.lar", headers={"Range": text, **headers})

    whole = api.get("images/kept/file.lar")
    assert ranged("bytes=-9").body == whole.body[-9:]
    assert ranged("bytes=5-99999999").body == whole.body[5:]
    assert ranged("bytes=99999999-").status == 416
    assert ranged("pages=1").status == ranged("bytes=0-0", **{"If-Range": '"old"'}).status == 200
    assert ranged("bytes=0-0", **{"If-Range": whole.headers["ETag"]}).status == 206
    for query, name in (
        ("level=10", "level"),
        ("region=9", "region"),
        ("region=999,0,1,1", "region"),
    ):
        assert api.get(f"images/kept/layers?{query}").json["parameter"] == name


def test_a_point_selects_an_object(api):
    api("PUT", "images/disc", saved(disc()[0]))
    found = api.get("images/disc/object?x=100&y=100").json
    assert [found[side] for side in ("x", "y", "width", "height")] == [51, 51, 99, 99]
    mask = np.asarray(opened(base64.b64decode(found["mask"]))) > 0
    assert (mask == disc()[1][51:150, 51:150]).mean() > 0.98
    for query, name in (("x=300&y=0", "x"), ("x=0", "y"), ("x=0&y=0&coarseness=11", "coarseness")):
        assert api.get(f"images/disc/object?{query}").json["parameter"] == name


def test_damage_on_the_servers_disk_is_never_passed_off_as_the_picture(api):
    api("PUT", "images/rotten", saved(photo()))
    path = api.server.folder / "data/images/rotten.lar"
    path.write_bytes(path.read_bytes()[:-9000])
    answer = api.iiif("rotten")
    assert (answer.headers["Sidelight-Partial"], answer.headers["ETag"]) == ("damaged", None)
    path.write_bytes(b"gone")
    assert api.iiif("rotten").status == 500
    assert "rotten" not in [image["id"] for image in api.get("images").json["images"]]
    assert api("DELETE", "images/rotten").status == 204
