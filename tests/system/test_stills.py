"""Stills and boosts, between real cameras and a real server."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest
from PIL import Image

from sidelight import lar
from sidelight.protocol import stills
from sidelight.protocol.stills import Cause, FetchStillReply, StillOffer
from sidelight_client import Camera, Coding, Stills
from tests.support.api import Api
from tests.support.footage import read
from tests.support.pictures import photo, psnr
from tests.support.processes import PATIENCE_S, eventually
from tests.support.raw_camera import RawCamera

SCENE = photo(960, 540)
PLATE = "400,200,215,120"  # a twentieth of it
PLATE_PIXELS = SCENE[200:320, 400:615]


@pytest.fixture(scope="module")
def api(server):
    return Api(server)


@contextmanager
def watching(server, name, url=None, token=None, **options):
    """A camera that sends a small video of the scene."""
    stop = threading.Event()
    camera = Camera(
        url or server.ws,
        name=name,
        token=token or server.token(name),
        rate=5,
        coding=Coding(qp=38, group=2),
        scale=(240, 240),
        stills=Stills(**options),
    )

    def film():
        with camera:
            while not stop.wait(0.2):
                camera.send(SCENE, layout="rgb")

    with ThreadPoolExecutor(1) as pool:
        filming = pool.submit(film)
        try:
            eventually(
                lambda: server.state(name)["stats"]["frames"] and server.state(name)["online"]
            )
            yield camera
        finally:
            stop.set()
        filming.result()
    eventually(lambda: not server.state(name)["online"])


def take(api, name):
    answer = api("POST", f"cameras/{name}/stills")
    assert answer.status == 201, answer.json
    return answer.json


def still_bytes(api, name):
    return api.server.state(name)["stats"]["still_bytes"]


def test_a_region_comes_exact_and_only_it_crosses_the_link_once(api):
    with watching(api.server, "gate"):
        still = take(api, "gate")
        assert (still["width"], api.server.state("gate")["width"]) == (960, 240)
        pushed = still_bytes(api, "gate")
        assert still["bytes_held"] < pushed < 0.03 * still["bytes"]
        thumbnail = api.iiif(still["id"], size="120,")
        assert (thumbnail.cost, thumbnail.headers["Sidelight-Partial"]) == (0, None)

        with ThreadPoolExecutor(4) as pool:
            answers = list(pool.map(lambda _: api.iiif(still["id"], PLATE), range(4)))
        assert all((answer.pixels == PLATE_PIXELS).all() for answer in answers)
        assert sorted(answer.cost > 0 for answer in answers) == [False, False, False, True]
        moved = still_bytes(api, "gate") - pushed
        assert sum(answer.cost for answer in answers) == pytest.approx(moved, abs=30)
        assert moved < 0.15 * still["bytes"]

        assert (lar.decode(api.get("images/gate:latest/file.lar").body).pixels == SCENE).all()
        assert api.get(f"images/{still['id']}").json["bytes_held"] == still["bytes"]
        assert still_bytes(api, "gate") < 1.02 * still["bytes"]


def test_without_its_camera_a_still_is_the_best_held_and_says_so(own_server, tmp_path):
    api, token = Api(own_server.start()), own_server.token("gate")
    with watching(own_server, "gate", token=token, folder=tmp_path / "card"):
        name = take(api, "gate")["id"]
        assert (
            api.iiif(name, PLATE, rest="0/default.png?pull=false").headers["Sidelight-Partial"]
            == "not-fetched"
        )
        assert api.iiif(name, PLATE).cost
    own_server.process.kill()
    own_server.start()
    held, rest = api.iiif(name, PLATE), api.iiif(name, "0,0,200,200")
    assert (held.pixels == PLATE_PIXELS).all()
    assert held.headers["ETag"]
    said = [
        rest.headers[own]
        for own in ("Sidelight-Partial", "Sidelight-Level", "ETag", "Cache-Control")
    ]
    assert said == ["camera-offline", "3", None, "no-store"]
    assert 25 < psnr(rest.pixels, SCENE[:200, :200]) < 50
    assert api.get(f"images/{name}/file.lar").status == 503
    assert lar.Decoder(api.get(f"images/{name}/file.lar?pull=false").body).decode().whole_from == 3
    assert api("POST", "cameras/gate/stills").json["detail"] == "gate is offline"

    with watching(own_server, "gate", token=token, folder=tmp_path / "card"):
        assert (api.iiif(name, "0,0,200,200").pixels == SCENE[:200, :200]).all()
    assert api.get("images").json["total"] == 1


def test_a_still_that_the_camera_has_dropped_says_so_and_is_not_asked_for_again(api):
    with watching(api.server, "shed", store_size=1_000_000):
        first, second = take(api, "shed"), take(api, "shed")
        answers = [api.iiif(first["id"], PLATE) for _ in range(2)]
        assert [a.headers["Sidelight-Partial"] for a in answers] == ["dropped-by-camera"] * 2
        assert answers[0].cost > answers[1].cost == 0
        assert api.get(f"images/{first['id']}/file.lar").status == 410
        assert (api.iiif(second["id"], PLATE).pixels == PLATE_PIXELS).all()


def test_a_camera_may_refuse(api):
    with watching(api.server, "shy", enabled=False):
        answer = api("POST", "cameras/shy/stills")
        assert (answer.status, "turned off" in answer.json["detail"]) == (409, True)


def test_stills_come_through_a_broker_and_the_oldest_make_way(own_server, broker):
    api = Api(own_server.start("--mqtt", broker.start().url, config="[stills]\nkeep = 2"))
    with watching(own_server, "far", url=broker.url):
        names = [take(api, "far")["id"] for _ in range(3)]
        assert (api.iiif(names[2], PLATE).pixels == PLATE_PIXELS).all()
    assert [image["id"] for image in api.get("images?camera=far").json["images"]] == names[:0:-1]
    assert len(list((own_server.folder / "data/stills/far").iterdir())) == 4


def test_the_command_takes_stills_at_full_size_and_sends_them_before_it_ends(api, clip):
    flags = "--pace", "fast", "--scale", "88x88", "--stills-every", "60", "--key-codec", "lar"
    assert api.server.camera("brief", clip, *flags).wait() == 0
    (still,) = api.get("images?camera=brief").json["images"]
    assert (still["width"], still["cause"], read(api.server.dump("brief"))[-1].width) == (
        176,
        "timer",
        88,
    )


def test_a_boost_sharpens_the_live_picture_and_then_lapses(api):
    with watching(api.server, "yard"):
        before = api.iiif("yard:live").pixels
        assert before.shape == (134, 240, 3)
        wanted = {"x": 96, "y": 48, "width": 64, "height": 900, "qp": 8, "seconds": 600}
        boost = api("POST", "cameras/yard/boosts", wanted).json
        assert boost["height"] == 134 - 48
        truth = np.asarray(Image.fromarray(SCENE).resize((240, 134), Image.Resampling.BOX))

        def gain(now, where):
            return psnr(now[where], truth[where]) - psnr(before[where], truth[where])

        eventually(lambda: gain(api.iiif("yard:live").pixels, np.s_[48:, 96:160]) > 5)
        assert abs(gain(api.iiif("yard:live").pixels, np.s_[:, :64])) < 1
        assert api.server.state("yard")["boosts"][0]["bytes"] > 500
        assert [api("DELETE", f"cameras/yard/boosts/{boost['id']}").status for _ in "ab"] == [
            204,
            404,
        ]

        statuses = [api("POST", "cameras/yard/boosts", wanted | {"seconds": 0.01}).status]
        eventually(lambda: not api.get("cameras/yard/boosts").json["boosts"])
        statuses += [api("POST", "cameras/yard/boosts", wanted).status for _ in range(9)]
        assert statuses == [201] * 9 + [409]
        for change, cause in (
            ({"x": 240}, "outside the picture"),
            ({"qp": 0}, "qp"),
            ({"second": 1}, "second"),
        ):
            answer = api("POST", "cameras/yard/boosts", wanted | change)
            assert (answer.status, cause in answer.json["detail"]) == (400, True)


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (b"x" * 99, "not the size that was asked for"),
        (b"x" * 100, "not a LAR picture"),
        (lar.encode(SCENE[:4, :4]).ljust(100)[:100], "does not agree with its offer"),
        (None, "out of turn"),
    ],
    ids=range(4),
)
def test_a_camera_that_sends_a_false_still_is_told_why_it_is_cut_off(api, answer, cause):
    with RawCamera(api.server, "liar") as camera:
        if answer:
            camera.send(stills.write(StillOffer(1, Cause.TIMER, 0, 5000, 100)))
            while not stills.is_about_stills(
                camera.ciphers.incoming.open(camera.socket.recv(PATIENCE_S))
            ):
                pass
        camera.send(stills.write(FetchStillReply(answer or b"")))
        assert cause in camera.reason()
    assert not api.get("images?camera=liar").json["images"]
