"""An API node and two decoder nodes, on a broker and PostgreSQL.

`make bench ONLY=faults` puts such a cluster through many more faults.
"""

import random

import numpy as np
import pytest

from sidelight_client import Camera
from tests.support.api import Api, live_socket, split_live_message
from tests.support.numbered import number_in, numbers_in
from tests.support.processes import PATIENCE_S, Server, eventually, open_url, spawner
from tests.support.site import Site


@pytest.fixture(scope="module")
def site(tmp_path_factory, postgres):
    folder = tmp_path_factory.mktemp("site")
    with spawner(folder) as spawn:
        site = Site(folder, spawn, random.Random(0), decoders=2, postgres=postgres)
        with site.cable:
            site.wait_until_live()
            yield site
        assert not [path for path in folder.glob("*.log") if "Traceback" in path.read_text()]


def test_the_api_node_lists_shows_and_boosts_cameras_that_are_on_decoder_nodes(site):
    api = Api(site.api)
    assert {site.decoder_of(name) for name in site.cameras} == set(site.decoders)
    listed = [(camera["name"], camera["link"]) for camera in api.get("cameras").json["cameras"]]
    assert listed == [("fragile", "mqtt"), ("steady", "mqtt")]
    assert api.get("cameras/steady/snapshot.jpg").pixels.shape == (48, 160, 3)
    assert api.get("cameras/steady/snapshot.jpg", token=None).status == 401
    boost = api("POST", "cameras/steady/boosts", {"x": 0, "y": 16, "width": 32, "height": 32}).json
    assert site.decoder_of("steady").state("steady")["boosts"][0]["id"] == boost["id"]


def test_the_api_node_takes_a_still_and_fetches_a_region_of_it(site):
    api = Api(site.api)
    still = api("POST", "cameras/steady/stills").json
    region = api.iiif(still["id"], "0,0,160,16")
    assert region.cost > 0
    assert number_in(region.pixels[..., 1]) > 0
    assert api.get(f"/iiif/3/{still['id']}/info.json").json["id"].startswith(site.api.url)
    assert api.get("images").json["images"][0]["bytes_held"] > still["bytes_held"]


def test_the_api_node_serves_live_video_by_hls_mjpeg_and_websocket(site):
    api = Api(site.api)
    playlist_url = api.get("cameras/steady/hls-link").json["url"]
    base_url = playlist_url.rpartition("/")[0]
    playlist = open_url(playlist_url).read().decode()
    init_name = playlist.partition('URI="')[2].partition('"')[0]
    newest_name = playlist.split()[-1]
    mp4 = b"".join(open_url(f"{base_url}/{name}").read() for name in (init_name, newest_name))
    assert (np.diff(numbers_in(mp4)) == 1).all()

    assert site.api.get("/api/v1/cameras/steady/stream.mjpg").read(9) == b"--frame\r\n"

    with live_socket(site.api, "steady", Authorization=f"Bearer {api.token}") as socket:
        for _ in range(6):
            message = socket.recv(PATIENCE_S)
            socket.send("next")
    header, _ = split_live_message(message)
    assert header["width"] == 160


def test_the_api_node_is_degraded_while_a_camera_on_a_decoder_node_has_no_video(site):
    with Camera(site.broker.url, name="blind", token=site.api.token("blind")) as camera:
        camera.report_no_video("the lens is gone")
        eventually(lambda: "no_video" in site.api.health().get("troubles", []))
        listed = Api(site.api).get("cameras").json
        assert "blind has no video: the lens is gone" in listed["troubles"]
        assert listed["cameras"][0]["state"] == "no-video"
        assert site.api.health()["status"] == "degraded"
    site.api.tokens.revoke("blind")


def test_roles_and_private_regions_apply_through_the_api_node(site):
    api = Api(site.api)
    admin = site.api.tokens.add("root", "admin")
    api("PUT", "roles/small", {"resolution": 80}, token=admin)
    lower_half = {"name": "low", "points": [[0, 0.5], [1, 0.5], [1, 1], [0, 1]]}
    api("PUT", "cameras/steady/private", {"regions": [lower_half]}, token=admin)
    eventually(lambda: api.get("cameras/steady").json["private"])

    path = "cameras/steady/snapshot.jpg"
    restored = api.get(path, token=admin)
    role_preview = api.get(path, token=admin, headers={"Sidelight-As-Role": "small"})
    masked = api.get(path)
    assert restored.pixels[32:, :, 1].std() > 15
    assert masked.pixels[32:, :, 1].std() < 3
    assert role_preview.pixels.shape == (24, 80, 3)
    assert role_preview.headers["Sidelight-Unmasked"] is None
    entries = api.get("audit", token=admin).json["entries"]
    assert [entry["who"] for entry in entries if entry["action"] == "unmask"] == ["root"]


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
    assert totals["lost"] == 0
    assert totals["doubled"] == 0
    assert totals["acknowledged"] > 10 * totals["damaged"] > 0


def test_a_full_decoder_node_leaves_new_cameras_to_the_others(tmp_path, spawn, broker, clip):
    flags = ["--mqtt", broker.start().url, "--role", "decoder"]
    small = Server(tmp_path, spawn).launch(*flags, config="[limits]\ncameras = 1")
    large = Server(tmp_path, spawn).launch(*flags, config="[limits]\ncameras = 2")
    small.process.says("listening on")
    large.process.says("listening on")

    names = ["a", "b", "c"]
    for name in names:
        small.camera(name, clip, "--loop", "--qp", "45", url=broker.url)
    eventually(lambda: all(small.state(name)["online"] for name in names))
    assert small.process.log.count("connected from") == 1
    assert large.process.log.count("connected from") == 2
