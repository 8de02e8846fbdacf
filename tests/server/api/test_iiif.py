import random
import urllib.request

import numpy as np
import pytest
from iiif_validator import validator
from PIL import Image

from sidelight import lar
from tests.support.api import Api
from tests.support.pictures import PROFILE, noise, opened, photo, psnr, saved

VALIDATOR_INFO = validator.ValidationInfo()
VALIDATOR_IMAGE = "67352ccc-d1b0-11e1-89ae-279075081939"  # a grid of coloured squares
# These formats are optional, and the validator's test of WebP was written for Python 2.
SKIPPED_CHECKS = {"format_jp2", "format_pdf", "format_webp"}
VALIDATOR_CHECKS = validator.TestSuite(VALIDATOR_INFO).list_tests("3.0").keys() - SKIPPED_CHECKS


@pytest.fixture(scope="module")
def api(server):
    api = Api(server)
    colours = np.array(VALIDATOR_INFO.colorInfo, np.uint8).swapaxes(0, 1)
    squares = colours.repeat(100, 0).repeat(100, 1)
    assert api("PUT", f"images/{VALIDATOR_IMAGE}", saved(squares)).status == 201
    assert api("PUT", "images/photo", saved(photo(), icc_profile=PROFILE)).status == 201
    return api


@pytest.mark.parametrize("check", sorted(VALIDATOR_CHECKS))
def test_the_iiif_validator_passes(api, monkeypatch, request, check):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    opener.addheaders = [("Authorization", f"Bearer {api.server.viewer}")]
    urllib.request.install_opener(opener)
    request.addfinalizer(lambda: urllib.request.install_opener(None))
    monkeypatch.setattr(validator, "urlopen", lambda query, timeout: opener.open(query))
    random.seed(check)
    result = validator.ImageAPI(
        VALIDATOR_IMAGE, f"127.0.0.1:{api.server.port}", "iiif/3", version="3.0", debug=False
    )
    validator.TestSuite(VALIDATOR_INFO).run_test(check, result)
    assert result.exception is None


def test_a_region_has_the_exact_pixels_and_the_profile(api):
    expected = photo()[20:97, 33:334]
    response = api.iiif("photo", "33,20,301,77")
    assert (response.pixels == expected).all()
    assert opened(response.body).info["icc_profile"] == PROFILE
    mirrored_and_rotated = api.iiif("photo", "33,20,301,77", rest="!90/color.webp").pixels
    assert (mirrored_and_rotated == np.rot90(expected[:, ::-1], -1)).all()


@pytest.mark.parametrize("size", [(150, 100), (61, 47), (300, 20), (700, 500)])
def test_a_scaled_region_is_where_it_should_be(api, size):
    width, height = size
    expected = Image.fromarray(photo()).resize(size, Image.Resampling.LANCZOS, (33, 21, 334, 222))
    assert psnr(api.iiif("photo", "33,21,301,201", f"^{width},{height}").pixels, expected) > 36


@pytest.mark.parametrize(("channels", "bits"), [(1, 16), (2, 8), (4, 8), (4, 16)])
def test_every_kind_of_picture_comes_in_every_quality_and_format(api, tmp_path, channels, bits):
    picture = lar.Picture(noise((20, 30, channels), bits))
    lar.write_picture(picture, tmp_path / "a.png")
    api("PUT", "images/kind", (tmp_path / "a.png").read_bytes())
    (tmp_path / "b.png").write_bytes(api.iiif("kind").body)
    assert np.array_equal(lar.read_picture(tmp_path / "b.png").pixels, picture.pixels)
    for rest in ("0/default.jpg", "30/gray.png", "!0/bitonal.gif", "45/color.tif", "90/gray.webp"):
        image = opened(api.iiif("kind", size="^31,", rest=rest).body)
        assert np.asarray(image.convert("L")).std() > 5


def test_a_bad_parameter_is_a_problem_that_names_it(api):
    response = api.iiif("photo", "400,0,9,9")
    assert response.status == 400
    assert response.json["parameter"] == "region"
    assert response.json["detail"] == 'region "400,0,9,9" is outside the image of 400x272'
    assert api.iiif("photo", rest="0/default.png?wait=soon").json["parameter"] == "wait"


def test_an_identifier_of_no_image_is_not_found(api):
    for name in ("absent", "..%2Ftokens", "%00", "%ff", "porch:live", "porch:latest", "x" * 300):
        assert api.iiif(name).status == 404


def test_etags_save_the_work_until_the_image_changes(api):
    api("PUT", "images/changing", saved(photo()))
    information = "/iiif/3/changing/info.json"
    picture = "/iiif/3/changing/0,0,9,9/max/0/default.jpg"
    conditions = {}
    for path in (information, picture):
        conditions[path] = {"If-None-Match": api.get(path).headers["ETag"]}
        assert api.get(path, headers=conditions[path]).status == 304
        assert api.get(path, headers=conditions[path], token=None).status == 401

    another_region = "/iiif/3/changing/0,0,9,8/max/0/default.jpg"
    assert api.get(another_region, headers=conditions[picture]).status == 200
    api("PUT", "images/changing", saved(255 - photo()))
    assert api.get(picture, headers=conditions[picture]).status == 200


def test_the_id_is_the_url_that_a_proxy_shows_and_the_listed_sizes_are_served(api):
    headers = {
        "X-Forwarded-Proto": "https",
        "X-Forwarded-Host": "example.org",
        "X-Forwarded-Prefix": "/eyes/",
    }
    information = api.get("/iiif/3/photo/info.json", headers=headers).json
    assert information["id"] == "https://example.org/eyes/iiif/3/photo"
    for size in information["sizes"]:
        pixels = api.iiif("photo", size=f"{size['width']},{size['height']}").pixels
        assert pixels.shape[0] == size["height"]
