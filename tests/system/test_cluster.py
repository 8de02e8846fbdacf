"""An API node and two decoders, on a broker and PostgreSQL. `make bench ONLY=faults` does more."""

import json
import random

import numpy as np
import pytest
from websockets.sync.client import connect

from sidelight_client import Camera
from tests.support.api import Api
from tests.support.numbered import number_in, numbers_in
from tests.support.processes import PATIENCE_S, Server, eventually, open_url, spawner
from tests.support.site import Site


@pytest.fixture(scope="module")
def site(tmp_path_factory, postgres):
    with spawner(folder := tmp_path_factory.mktemp("site")) as spawn:
        site = Site(folder, spawn, random.Random(0), decoders=2, postgres=postgres)
        with site.cable:
            site.wait_until_live()
            yield site
        assert not [path for path in folder.glob("*.log") if "Traceback" in path.read_text()]


def test_the_api_node_shows_and_steers_cameras_that_are_on_decoders(site):
    api = Api(site.api)
    assert {site.decoder_of(name) for name in site.cameras} == set(site.decoders)
    assert [(c["name"], c["link"]) for c in api.get("cameras").json["cameras"]] == [
        ("fragile", "mqtt"),
        ("steady", "mqtt"),
    ]
    assert api.get("cameras/steady/snapshot.jpg").pixels.shape == (48, 160, 3)
    assert api.get("cameras/steady/snapshot.jpg", token=None).status == 401
    boost = api("POST", "cameras/steady/boosts", {"x": 0, "y": 16, "width": 32, "height": 32}).json
    assert site.decoder_of("steady").state("steady")["boosts"][0]["id"] == boost["id"]

    still = api("POST", "cameras/steady/stills").json
    region = api.iiif(still["id"], "0,0,160,16")
    assert (region.cost > 0, number_in(region.pixels[..., 1]) > 0) == (True, True)
    assert api.get(f"/iiif/3/{still['id']}/info.json").json["id"].startswith(site.api.url)
    assert api.get("images").json["images"][0]["bytes_held"] > still["bytes_held"]

    link = api.get("cameras/steady/hls-link").json["url"]
    playlist = open_url(link).read().decode()
    names = playlist.partition('URI="')[2].partition('"')[0], playlist.split()[-1]
    assert (
        np.diff(
            numbers_in(b"".join(open_url(link.rpartition("/")[0] + "/" + n).read() for n in names))
        )
        == 1
    ).all()
    assert site.api.get("/api/v1/cameras/steady/stream.mjpg").read(9) == b"--frame\r\n"
    headers = {"Authorization": f"Bearer {api.token}"}
    with connect(
        f"{site.api.ws}/api/v1/cameras/steady/live", additional_headers=headers, proxy=None
    ) as socket:
        for _ in range(6):
            message = socket.recv(PATIENCE_S)
            socket.send("next")
    assert json.loads(message[4 : 4 + int.from_bytes(message[:4])])["width"] == 160


def test_the_api_node_is_degraded_while_a_decoders_camera_has_no_video(site):
    def health():
        return json.load(open_url(f"{site.api.url}/healthz"))

    token = site.api.token("blind")
    with Camera(site.broker.url, name="blind", token=token) as camera:
        camera.report_no_video("the lens is gone")
        eventually(lambda: "no_video" in health().get("troubles", []))
        listed = Api(site.api).get("cameras").json
        assert "blind has no video: the lens is gone" in listed["troubles"]
        assert (listed["cameras"][0]["state"], health()["status"]) == ("no-video", "degraded")
    site.api.tokens.revoke("blind")


def test_roles_and_private_regions_hold_through_the_api_node(site):
    api = Api(site.api)
    admin = {"token": site.api.tokens.add("root", "admin")}
    api("PUT", "roles/small", {"resolution": 80}, **admin)
    drawn = {"regions": [{"name": "low", "points": [[0, 0.5], [1, 0.5], [1, 1], [0, 1]]}]}
    api("PUT", "cameras/steady/private", drawn, **admin)
    eventually(lambda: api.get("cameras/steady").json["private"])
    path = "cameras/steady/snapshot.jpg"
    restored, tried = (
        api.get(path, **admin, headers=own) for own in ({}, {"Sidelight-As-Role": "small"})
    )
    assert restored.pixels[32:, :, 1].std() > 15 > 3 > api.get(path).pixels[32:, :, 1].std()
    assert (tried.pixels.shape, tried.headers["Sidelight-Unmasked"]) == ((24, 80, 3), None)
    entries = api.get("audit", **admin).json["entries"]
    assert [own["who"] for own in entries if own["action"] == "unmask"] == ["root"]


def test_no_acknowledged_frame_is_lost_or_doubled_whatever_fails(site):
    site.kill_a_decoder()
    site.wait_until_live()
    assert "the server is gone" in site.cameras["steady"][0].log
    for fault in site.faults[1:]:
        fault()
        if fault in (site.kill_the_broker, site.cut_the_link):
            site.wait_until_live()
    site.wait_until_live()
    totals = site.stop_and_count_frames()
    assert (totals["lost"], totals["doubled"]) == (0, 0)
    assert totals["acknowledged"] > 10 * totals["damaged"] > 0


def test_a_full_decoder_leaves_new_cameras_to_the_others(tmp_path, spawn, broker, clip):
    flags, names = ("--mqtt", broker.start().url, "--role", "decoder"), "abc"
    small, large = (
        Server(tmp_path, spawn).launch(*flags, config=f"[limits]\ncameras = {n}") for n in (1, 2)
    )
    for node in (small, large):
        node.process.says("listening on")
    for name in names:
        small.camera(name, clip, "--loop", "--qp", "45", url=broker.url)
    eventually(lambda: all(small.state(name)["online"] for name in names))
    assert [node.process.log.count("connected from") for node in (small, large)] == [1, 2]
