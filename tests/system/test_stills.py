"""Stills and boosts, between real cameras and a real server."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest
from PIL import Image

from sidelight import lar
from sidelight.protocol.parser import parse_downlink, serialize
from sidelight.protocol.stills import Cause, FetchStillReply, StillMessage, StillOffer
from sidelight_client import Camera, Coding, Stills
from tests.support.api import Api
from tests.support.footage import read
from tests.support.pictures import photo, psnr
from tests.support.processes import eventually
from tests.support.raw_camera import RawCamera

SCENE = photo(960, 540)
PLATE = "400,200,215,120"  # an IIIF region, which is a twentieth of the scene
PLATE_PIXELS = SCENE[200:320, 400:615]
CORNER = "0,0,200,200"
CORNER_PIXELS = SCENE[:200, :200]


@pytest.fixture(scope="module")
def api(server):
    return Api(server)


@contextmanager
def streaming_camera(server, name, url=None, token=None, **still_options):
    """Run a camera that sends a small video of the scene, and takes stills at its full size."""
    stop = threading.Event()
    camera = Camera(
        url or server.ws,
        name=name,
        token=token or server.token(name),
        rate=5,
        coding=Coding(qp=38, group=2),
        scale=(240, 240),
        stills=Stills(**still_options),
    )

    def stream():
        with camera:
            while not stop.wait(0.2):
                camera.send(SCENE, layout="rgb")

    def is_live():
        state = server.state(name)
        return state["stats"]["frames"] and state["online"]

    with ThreadPoolExecutor(1) as pool:
        streaming = pool.submit(stream)
        try:
            eventually(is_live)
            yield camera
        finally:
            stop.set()
        streaming.result()
    eventually(lambda: not server.state(name)["online"])


def take_still(api, name):
    response = api("POST", f"cameras/{name}/stills")
    assert response.status == 201, response.json
    return response.json


def still_bytes_received(api, name):
    return api.server.state(name)["stats"]["still_bytes"]


def test_a_region_of_a_still_is_lossless_and_its_bytes_cross_the_link_once(api):
    with streaming_camera(api.server, "gate"):
        still = take_still(api, "gate")
        assert still["width"] == 960
        assert api.server.state("gate")["width"] == 240
        pushed_bytes = still_bytes_received(api, "gate")
        assert still["bytes_held"] < pushed_bytes < 0.03 * still["bytes"]
        thumbnail = api.iiif(still["id"], size="120,")
        assert thumbnail.cost == 0
        assert thumbnail.headers["Sidelight-Partial"] is None

        with ThreadPoolExecutor(4) as pool:
            responses = list(pool.map(lambda _: api.iiif(still["id"], PLATE), range(4)))
        assert all((response.pixels == PLATE_PIXELS).all() for response in responses)
        costs = [response.cost for response in responses]
        assert len([cost for cost in costs if cost > 0]) == 1
        fetched_bytes = still_bytes_received(api, "gate") - pushed_bytes
        assert sum(costs) == pytest.approx(fetched_bytes, abs=30)
        assert fetched_bytes < 0.15 * still["bytes"]

        assert (lar.decode(api.get("images/gate:latest/file.lar").body).pixels == SCENE).all()
        assert api.get(f"images/{still['id']}").json["bytes_held"] == still["bytes"]
        assert still_bytes_received(api, "gate") < 1.02 * still["bytes"]


def test_while_its_camera_is_offline_a_still_is_served_from_what_is_stored(own_server, tmp_path):
    server = own_server.start()
    api = Api(server)
    token = server.token("gate")
    with streaming_camera(server, "gate", token=token, folder=tmp_path / "card"):
        still_id = take_still(api, "gate")["id"]
        unfetched = api.iiif(still_id, PLATE, rest="0/default.png?pull=false")
        assert unfetched.headers["Sidelight-Partial"] == "not-fetched"
        assert api.iiif(still_id, PLATE).cost
    server.process.kill()
    server.start()

    plate = api.iiif(still_id, PLATE)
    assert (plate.pixels == PLATE_PIXELS).all()
    assert plate.headers["ETag"]

    corner = api.iiif(still_id, CORNER)
    assert corner.headers["Sidelight-Partial"] == "camera-offline"
    assert corner.headers["Sidelight-Level"] == "3"
    assert corner.headers["ETag"] is None
    assert corner.headers["Cache-Control"] == "no-store"
    assert 25 < psnr(corner.pixels, CORNER_PIXELS) < 50

    assert api.get(f"images/{still_id}/file.lar").status == 503
    partial_file = api.get(f"images/{still_id}/file.lar?pull=false").body
    assert lar.Decoder(partial_file).decode().whole_from == 3
    assert api("POST", "cameras/gate/stills").json["detail"] == "gate is offline"

    with streaming_camera(server, "gate", token=token, folder=tmp_path / "card"):
        assert (api.iiif(still_id, CORNER).pixels == CORNER_PIXELS).all()
    assert api.get("images").json["total"] == 1


def test_a_still_that_the_camera_has_dropped_is_marked_and_not_asked_for_again(api):
    with streaming_camera(api.server, "shed", store_size=1_000_000):
        dropped = take_still(api, "shed")
        kept = take_still(api, "shed")
        first_response = api.iiif(dropped["id"], PLATE)
        second_response = api.iiif(dropped["id"], PLATE)
        assert first_response.headers["Sidelight-Partial"] == "dropped-by-camera"
        assert second_response.headers["Sidelight-Partial"] == "dropped-by-camera"
        assert first_response.cost > 0
        assert second_response.cost == 0
        assert api.get(f"images/{dropped['id']}/file.lar").status == 410
        assert (api.iiif(kept["id"], PLATE).pixels == PLATE_PIXELS).all()


def test_a_camera_with_stills_turned_off_refuses_to_take_one(api):
    with streaming_camera(api.server, "no-stills", enabled=False):
        response = api("POST", "cameras/no-stills/stills")
        assert response.status == 409
        assert "turned off" in response.json["detail"]


def test_stills_come_through_a_broker_and_only_the_newest_are_kept(own_server, broker):
    server = own_server.start("--mqtt", broker.start().url, config="[stills]\nkeep = 2")
    api = Api(server)
    with streaming_camera(server, "far", url=broker.url):
        _, second, third = [take_still(api, "far")["id"] for _ in range(3)]
        assert (api.iiif(third, PLATE).pixels == PLATE_PIXELS).all()
    listed = [image["id"] for image in api.get("images?camera=far").json["images"]]
    assert listed == [third, second]
    assert len(list((server.folder / "data/stills/far").iterdir())) == 4


def test_the_command_takes_stills_at_full_size_and_sends_them_before_it_ends(api, clip):
    flags = ["--pace", "fast", "--scale", "88x88", "--stills-every", "60", "--key-codec", "lar"]
    assert api.server.camera("brief", clip, *flags).wait() == 0
    (still,) = api.get("images?camera=brief").json["images"]
    assert still["width"] == 176
    assert still["cause"] == "timer"
    assert read(api.server.dump("brief"))[-1].width == 88


def test_a_boost_sharpens_its_region_of_the_live_picture_and_then_expires(api):
    boosts = "cameras/yard/boosts"
    request = {"x": 96, "y": 48, "width": 64, "height": 900, "qp": 8, "seconds": 600}
    original = np.asarray(Image.fromarray(SCENE).resize((240, 134), Image.Resampling.BOX))
    inside_boost = np.s_[48:, 96:160]
    outside_boost = np.s_[:, :64]
    with streaming_camera(api.server, "yard"):
        before = api.iiif("yard:live").pixels
        assert before.shape == (134, 240, 3)

        def gain_db(region):
            now = api.iiif("yard:live").pixels
            return psnr(now[region], original[region]) - psnr(before[region], original[region])

        boost = api("POST", boosts, request).json
        assert boost["height"] == 134 - 48  # clipped to the picture
        eventually(lambda: gain_db(inside_boost) > 5)
        assert abs(gain_db(outside_boost)) < 1
        assert api.server.state("yard")["boosts"][0]["bytes"] > 500
        assert api("DELETE", f"{boosts}/{boost['id']}").status == 204
        assert api("DELETE", f"{boosts}/{boost['id']}").status == 404

        assert api("POST", boosts, request | {"seconds": 0.01}).status == 201
        eventually(lambda: not api.get(boosts).json["boosts"])

        # A camera has at most eight boosts at once.
        assert [api("POST", boosts, request).status for _ in range(9)] == [201] * 8 + [409]
        for mistake, reason in (
            ({"x": 240}, "outside the picture"),
            ({"qp": 0}, "qp"),
            ({"second": 1}, "second"),
        ):
            response = api("POST", boosts, request | mistake)
            assert response.status == 400
            assert reason in response.json["detail"]


@pytest.mark.parametrize(
    ("reply", "reason"),
    [
        pytest.param(b"x" * 99, "not the size that was asked for", id="too short"),
        pytest.param(b"x" * 100, "not a LAR picture", id="not LAR"),
        pytest.param(
            lar.encode(SCENE[:4, :4]).ljust(100)[:100],
            "does not agree with its offer",
            id="another picture",
        ),
        pytest.param(None, "out of turn", id="never offered"),
    ],
)
def test_a_camera_that_sends_a_false_still_is_disconnected_and_told_why(api, reply, reason):
    with RawCamera(api.server, "faulty") as camera:
        if reply:
            offer = StillOffer(id=1, cause=Cause.TIMER, age_ms=0, size=5000, coarse_size=100)
            camera.send(serialize(offer))
            while not isinstance(parse_downlink(camera.receive()), StillMessage):
                pass
        camera.send(serialize(FetchStillReply(reply or b"")))
        assert reason in camera.reason()
    assert not api.get("images?camera=faulty").json["images"]
