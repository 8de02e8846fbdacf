"""Private regions from a real camera to a real server, and out again with the owner's key."""

import json
from functools import partial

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


def admin_api(server):
    api = Api(server)
    api.token = server.tokens.add("root", "admin")
    return api


@pytest.fixture(scope="module")
def api(server):
    return admin_api(server)


def visible_number(luma):
    """Return a frame's number, or None if it is masked. Only zero is both flat and dark."""
    is_masked = luma[2:14].std() <= 5 and luma[8, 8] >= 60
    return None if is_masked else number_in(luma)


def visible_numbers(mp4):
    return [visible_number(luma) for _, luma in played(mp4)]


def number_is_masked_in_all(lumas):
    return max(luma[:12].std() for luma in lumas) < 2


def send(camera, frames):
    for frame in frames:
        camera.send_frame(frame)


def cut_link(cable, camera):
    """Cut the link, and wait until the camera has noticed."""
    cable.cut()
    eventually(lambda: not camera.wait_connected(0))


def test_only_the_owners_key_opens_footage_and_stills_even_across_an_outage(api, tmp_path, command):
    server = api.server
    owner_key = tmp_path / "owner.key"
    wrong_key = tmp_path / "wrong.key"
    write_keys(Keyring.new(), owner_key)
    write_keys(Keyring.new(), wrong_key)
    frames = numbered(range(75))
    still = tmp_path / "still.lar"
    with (
        Cable(server.port) as cable,
        Camera(
            cable.ws,
            name="home",
            token=server.token("home"),
            coding=Coding(group=5),
            spool=Spool(folder=tmp_path),
            privacy=Privacy(regions=[NUMBER_REGION], key=owner_key),
        ) as camera,
    ):
        camera.wait_connected()
        camera.take_still()
        send(camera, frames[:28])
        eventually(lambda: camera.frames_done)
        cut_link(cable, camera)
        send(camera, frames[28:60])
        cable.restore()
        camera.wait_connected()
        send(camera, frames[60:])
        eventually(lambda: api.get("images?camera=home").json["images"])
        still.write_bytes(api.get("images/home:latest/file.lar").body)
        camera.close(PATIENCE_S)

    # The server cannot restore the region, even for an admin.
    regions = api.get("cameras/home").json["private"]
    assert regions == [{"name": "number", "custody": "owner", "restored": False}]
    assert api.iiif("home:latest").pixels[:16].std() < 1
    mp4 = api.get("cameras/home/clip.mp4").body
    assert visible_numbers(mp4) == [None] * 75
    for offset in range(1, len(mp4), len(mp4) // 7):
        tail = api.get("cameras/home/clip.mp4", headers={"Range": f"bytes={offset}-"})
        assert tail.body == mp4[offset:]

    # Another key opens nothing.
    clip = tmp_path / "clip.mp4"
    clip.write_bytes(mp4)
    restored_clip = tmp_path / "restored.mp4"
    result = command("open", clip, restored_clip, "--key", wrong_key)
    assert result.status == 1
    assert 'no key for "number" of home' in result.stderr
    assert not restored_clip.exists()

    # The owner's key opens the clip and the still.
    assert command("open", clip, restored_clip, "--key", owner_key).status == 0
    assert sorted(visible_numbers(restored_clip.read_bytes())) == list(range(75))
    restored_still = tmp_path / "restored.png"
    assert command("open", still, restored_still, "--key", owner_key).status == 0
    assert np.asarray(opened(restored_still.read_bytes()))[:16, :, 1].max() < 30

    # Damage at the end of the clip is reported, and the start is still restored.
    damaged = bytearray(mp4)
    damaged[-3] ^= 1
    clip.write_bytes(damaged)
    result = command("open", clip, restored_clip, "--key", owner_key)
    assert result.status == 1
    assert "does not open" in result.stderr
    numbers = visible_numbers(restored_clip.read_bytes())
    assert numbers[0] == 0
    assert numbers[-1] is None


@pytest.mark.parametrize("profile", ["efficient", "wavelet"])
def test_motion_during_an_outage_is_restored_though_nothing_before_it_was_recorded(
    own_server, tmp_path, profile
):
    server = own_server.start(config='recording.mode = "motion"\nrecording.fragment_s = 1')
    api = admin_api(server)
    frames = numbered(range(100))
    still_frames = frames[:80]
    moving_frames = frames[80:]
    for index, frame in enumerate(moving_frames):
        frame.y[16:] = np.roll(frame.y[16:], index**2, axis=1)

    with (
        Cable(server.port) as cable,
        Camera(
            cable.ws,
            name="porch",
            token=server.token("porch"),
            coding=Coding(profile=profile, group=4),
            spool=Spool(folder=tmp_path),
            privacy=Privacy(regions=[NUMBER_REGION]),
        ) as camera,
    ):
        assert camera.wait_connected(PATIENCE_S)
        send(camera, still_frames)
        eventually(lambda: camera.frames_done > 30)
        cut_link(cable, camera)
        send(camera, moving_frames)
        cable.restore()
        camera.close(PATIENCE_S)
    numbers = visible_numbers(api.get("cameras/porch/clip.mp4").body)
    assert None not in numbers
    assert 20 not in numbers
    assert numbers[-18:] == list(range(82, 100))


def test_a_drawn_region_adds_to_the_cameras_and_survives_a_restart_and_a_key_rotation(
    api, tmp_path
):
    server = api.server
    token = server.token("yard")
    street = {"name": "street", "points": [[0, 0.5], [0.5, 0.5], [0.5, 1], [0, 1]]}
    unsent = numbered(range(1, 400))

    def open_camera(url):
        privacy = Privacy(regions=[NUMBER_REGION])
        return Camera(url, name="yard", token=token, spool=Spool(folder=tmp_path), privacy=privacy)

    def next_frame_has_regions(camera, names):
        camera.send_frame(unsent.pop(0))
        camera.flush()
        return [region["name"] for region in api.get("cameras/yard").json["private"]] == names

    with open_camera(server.ws) as camera:
        assert camera.send_frame(unsent.pop(0))
        for drawn, names in (
            ([street], ["number", "street"]),
            ([], ["number"]),
            ([street], ["number", "street"]),
        ):
            api("POST", "keys/rotation")
            api("PUT", "cameras/yard/private", {"regions": drawn})
            eventually(partial(next_frame_has_regions, camera, names))
    live_numbers = range(1, 400 - len(unsent))

    # The camera restarts with no link, so it has to remember the drawn region.
    spooled_numbers = range(1000, 1010)
    with Cable(server.port) as cable:
        cable.cut()
        with open_camera(cable.ws) as camera:
            send(camera, numbered(spooled_numbers))
    with open_camera(server.ws) as camera:
        assert camera.drain(PATIENCE_S)

    restored = visible_numbers(api.get("cameras/yard/clip.mp4").body)
    assert sorted(restored) == [*live_numbers, *spooled_numbers]
    for_viewer = api.get("cameras/yard/clip.mp4", token=server.viewer).body
    masked = [luma for _, luma in played(for_viewer)]
    assert number_is_masked_in_all(masked)
    with_street_masked = [luma for luma in masked if luma[28:, :76].std() < 2]
    assert len(with_street_masked) >= 12

    # Nothing on the server's disk that a player can open has the number in it.
    on_disk = [frame.y for frame in read(server.dump("yard"))]
    for path in server.folder.glob("data/recordings/yard/*/*"):
        on_disk += [luma for _, luma in played(path.read_bytes())]
    assert number_is_masked_in_all(on_disk)


def test_the_simulator_writes_what_a_viewer_without_keys_sees(clip, tmp_path, command):
    output = tmp_path / "output.y4m"
    report = tmp_path / "report.json"

    def simulate(*flags):
        assert command("simulate", clip, "-o", output, "--report", report, *flags).status == 0
        return json.loads(report.read_text())

    plain = simulate("--qp", 36)
    private = simulate("--qp", 36, "--private", "48,32,64,64")
    inside_region = Rect(56, 40, 48, 48)
    assert max(frame.crop(inside_region).y.std() for frame in read(output)) < 2
    assert abs(private["psnr"] - plain["psnr"]) < 1
    assert 0.8 < private["bytes_up"] / plain["bytes_up"] < 1.25
