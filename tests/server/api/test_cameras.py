import json

import pytest

pytestmark = pytest.mark.usefixtures("porch")

REGION = {"x": 0, "y": 0, "width": 8, "height": 8}


def test_a_boost_may_lapse_before_it_is_answered(api):
    boost = api("POST", "cameras/porch/boosts", REGION | {"seconds": 1e-300}).json
    assert boost["seconds_left"] == 0


def test_a_body_and_a_parameter_take_durations(api):
    boost = api("POST", "cameras/porch/boosts", REGION | {"seconds": "10m"}).json
    assert boost["seconds_left"] == 600
    api("DELETE", f"cameras/porch/boosts/{boost['id']}")
    for text, cause in (("2h", "at most 3600"), ("soon", "such as 90s")):
        response = api("POST", "cameras/porch/boosts", REGION | {"seconds": text})
        assert response.status == 400
        assert cause in response.json["detail"]
    still = api("POST", "cameras/porch/stills").json["id"]
    for text, status in (("10m", 200), ("600", 200), ("11m", 400), ("soon", 400)):
        assert api.iiif(still, rest=f"0/default.png?wait={text}").status == status


def test_cameras_are_listed_with_their_statistics(server):
    server.token("unplugged")
    listing = json.load(server.get("/api/v1/cameras"))
    cameras = {camera["name"]: camera for camera in listing["cameras"]}
    porch = cameras["porch"]
    assert porch["online"] is True
    assert porch["link"] == "websocket"
    assert (porch["width"], porch["height"]) == (176, 144)

    stats = porch["stats"]
    assert stats["frames"] == stats["key_frames"] + stats["wz_frames"]
    assert 8 * stats["bytes_up"] > stats["key_bits"] + stats["syndrome_bits"] > 0
    assert min(stats[name] for name in ("bits_per_second", "frames_per_second", "delay_s")) > 0

    assert not cameras["unplugged"]["online"]
    assert server.get("/api/v1/cameras/unplugged/snapshot.jpg").status == 404
    assert server.get("/api/v1/cameras/nobody").status == 404
