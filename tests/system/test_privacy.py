"""Private regions from a real camera to a real server, and out again with the owner's key."""

import json

import numpy as np
import pytest

from sidelight.keys import Keyring, write_keys
from sidelight.rect import Rect
from sidelight_client import Camera, Coding, Privacy, Spool
from tests.support.api import Api
from tests.support.cable import Cable
from tests.support.footage import read
from tests.support.numbered import number_in, numbered, played
from tests.support.pictures import opened
from tests.support.processes import PATIENCE_S, eventually
from tests.support.sealed import NUMBER_REGION


@pytest.fixture(scope="module")
def api(server):
    api = Api(server)
    api.token = server.tokens.add("root", "admin")
    return api


def numbers(mp4):
    return [
        number_in(luma) if luma[2:14].std() > 5 or luma[8, 8] < 60 else None
        for _, luma in played(mp4)
    ]


def test_only_the_owner_opens_footage_even_across_an_outage(api, tmp_path, command):
    server, key, wrong, frames = (
        api.server,
        tmp_path / "owner",
        tmp_path / "wrong",
        numbered(range(75)),
    )
    write_keys(Keyring.new(), key), write_keys(Keyring.new(), wrong)
    options = {
        "coding": Coding(group=5),
        "spool": Spool(folder=tmp_path),
        "privacy": Privacy(regions=[NUMBER_REGION], key=key),
    }
    with (
        Cable(server.port) as cable,
        Camera(cable.ws, name="own", token=server.token("own"), **options) as camera,
    ):
        camera.wait_connected(), camera.take_still()
        for number, frame in enumerate(frames):
            if number == 28:
                eventually(lambda: camera.frames_done)
                cable.cut()
                eventually(lambda: not camera.wait_connected(0))
            if number == 60:
                cable.is_cut = False
                camera.wait_connected()
            camera.send_frame(frame)
        eventually(lambda: api.get("images?camera=own").json["images"])
        (tmp_path / "a.lar").write_bytes(api.get("images/own:latest/file.lar").body)
        camera.close(PATIENCE_S)
    assert api.get("cameras/own").json["private"] == [
        {"name": "number", "custody": "owner", "restored": False}
    ]
    assert api.iiif("own:latest").pixels[:16].std() < 1
    (clip := tmp_path / "a.mp4").write_bytes(data := api.get("cameras/own/clip.mp4").body)
    assert numbers(data) == [None] * 75
    for first in range(1, len(data), len(data) // 7):
        rest = api.get("cameras/own/clip.mp4", headers={"Range": f"bytes={first}-"})
        assert rest.body == data[first:]

    out = tmp_path / "b.mp4"
    status, _, error = command("open", clip, out, "--key", wrong)
    assert (status, 'no key for "number" of own' in error, out.exists()) == (1, True, False)
    assert command("open", clip, out, "--key", key)[0] == 0
    assert sorted(numbers(out.read_bytes())) == list(range(75))
    assert command("open", tmp_path / "a.lar", tmp_path / "a.png", "--key", key)[0] == 0
    assert np.asarray(opened((tmp_path / "a.png").read_bytes()))[:16, :, 1].max() < 30

    clip.write_bytes(data[:-3] + bytes([data[-3] ^ 1]) + data[-2:])
    status, _, error = command("open", clip, out, "--key", key)
    found = numbers(out.read_bytes())
    assert (status, "does not open" in error, found[0], found[-1]) == (1, True, 0, None)


@pytest.mark.parametrize("profile", ["efficient", "wavelet"])
def test_motion_in_an_outage_opens_though_nothing_before_it_was_recorded(
    own_server, tmp_path, profile
):
    server = own_server.start(config='recording.mode = "motion"\nrecording.fragment_s = 1')
    (api := Api(server)).token = server.tokens.add("root", "admin")
    options = {"coding": Coding(profile=profile, group=4), "spool": Spool(folder=tmp_path)}
    options |= {"privacy": Privacy(regions=[NUMBER_REGION]), "token": server.token("porch")}
    with Cable(server.port) as cable, Camera(cable.ws, name="porch", **options) as camera:
        assert camera.wait_connected(PATIENCE_S)
        for number, frame in enumerate(numbered(range(100))):
            if number == 80:
                eventually(lambda: camera.frames_done > 30)
                cable.cut()
                eventually(lambda: not camera.wait_connected(0))
            frame.y[16:] = np.roll(frame.y[16:], max(number - 80, 0) ** 2, axis=1)
            camera.send_frame(frame)
        cable.is_cut = False
        camera.close(PATIENCE_S)
    found = numbers(api.get("cameras/porch/clip.mp4").body)
    assert (None in found, 20 in found, found[-18:]) == (False, False, list(range(82, 100)))


def test_a_drawn_region_adds_to_the_cameras_own_and_outlives_a_restart_and_a_rotation(
    api, tmp_path
):
    server, token, frames = api.server, api.server.token("yard"), numbered(range(1, 400))
    drawn = {"regions": [{"name": "street", "points": [[0, 0.5], [0.5, 0.5], [0.5, 1], [0, 1]]}]}

    def camera_on(url):
        return Camera(
            url,
            name="yard",
            token=token,
            spool=Spool(folder=tmp_path),
            privacy=Privacy(regions=[NUMBER_REGION]),
        )

    def hides(camera, names):
        camera.send_frame(frames.pop(0)), camera.flush()
        return [own["name"] for own in api.get("cameras/yard").json["private"]] == names

    with camera_on(server.ws) as camera:
        assert camera.send_frame(frames.pop(0))
        for regions, names in (
            (drawn, ["number", "street"]),
            ({"regions": []}, ["number"]),
            (drawn, ["number", "street"]),
        ):
            api("POST", "keys/rotation"), api("PUT", "cameras/yard/private", regions)
            eventually(lambda names=names: hides(camera, names))
    sent, frames = 400 - len(frames), numbered(range(1000, 1010))
    with Cable(server.port) as nowhere:
        nowhere.cut()
        with camera_on(nowhere.ws) as camera:
            for frame in frames:
                camera.send_frame(frame)
    with camera_on(server.ws) as camera:
        assert camera.drain(PATIENCE_S)
    assert sorted(numbers(api.get("cameras/yard/clip.mp4").body)) == [
        *range(1, sent),
        *range(1000, 1010),
    ]
    public = played(api.get("cameras/yard/clip.mp4", token=server.viewer).body)
    assert max(luma[:12].std() for _, luma in public) < 2
    assert sum(luma[28:, :76].std() < 2 for _, luma in public) >= 12
    # Nothing on the server's disk that a player can open has the number in it.
    stored = [
        luma
        for path in server.folder.glob("data/recordings/yard/*/*")
        for _, luma in played(path.read_bytes())
    ]
    assert (
        max(
            luma[:12].std() for luma in (*stored, *(frame.y for frame in read(server.dump("yard"))))
        )
        < 2
    )


def test_the_simulator_writes_what_a_viewer_without_keys_sees(clip, tmp_path, command):
    words = "simulate", clip, "-o", tmp_path / "a.y4m", "--report", tmp_path / "a.json"
    reports = []
    for flags in (("--qp", 36), ("--qp", 36, "--private", "48,32,64,64")):
        assert command(*words, *flags)[0] == 0
        reports.append(json.loads((tmp_path / "a.json").read_text()))
    assert max(frame.crop(Rect(56, 40, 48, 48)).y.std() for frame in read(tmp_path / "a.y4m")) < 2
    assert abs(reports[1]["psnr"] - reports[0]["psnr"]) < 1
    assert 0.8 < reports[1]["bytes_up"] / reports[0]["bytes_up"] < 1.25
