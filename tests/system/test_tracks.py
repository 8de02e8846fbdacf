"""Depth and mask tracks beside real cameras' video, and views synthesised between cameras."""

from datetime import datetime, timedelta

import numpy as np
import pytest

from sidelight.errors import SidelightError
from sidelight_client import Camera
from tests.support.api import configured_api
from tests.support.cable import Cable
from tests.support.footage import INTERVAL_US, crossing, write_y4m
from tests.support.processes import PATIENCE_S, eventually
from tests.support.scenes import GROUP, depths, rendered_view
from tests.support.shapes import as_folder, room, swaying

ROLES = """
roles.small.resolution = 40
roles.slow.frame_rate = 1
roles.left-only.cameras = ["left"]
"""


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    with configured_api(tmp_path_factory.mktemp("tracks"), ROLES + GROUP) as api:
        yield api


def token_with_role(api, role):
    return api.server.tokens.add(role, role)


def depth_maps(count):
    return [room(shift=number) for number in range(count)]


def recorded_track(api, name, track, count, **request):
    """Return the recorded depth map or mask of each of a camera's first frames."""
    start = datetime.fromisoformat(api.get(f"cameras/{name}/timeline").json["spans"][0]["start"])
    pictures = []
    for number in range(count):
        during_frame = start + timedelta(microseconds=number * INTERVAL_US + 9000)
        time = during_frame.isoformat().replace("+00:00", "Z")
        pictures.append(api.get(f"cameras/{name}/{track}.png?time={time}", **request).pixels)
    return pictures


@pytest.mark.parametrize("profile", ["efficient", "wavelet", "robust"])
def test_tracks_from_folders_are_recorded_and_served_exactly(api, tmp_path, profile):
    tracks = {"depth": depth_maps(12), "mask": swaying(12)}
    source = as_folder(tmp_path / "colour", [frame.y for frame in crossing(12, 320, 240)])
    flags = ["--profile", profile, "--pace", "fast"]
    flags += ["--depth", as_folder(tmp_path / "depth", tracks["depth"])]
    flags += ["--masks", as_folder(tmp_path / "masks", tracks["mask"])]
    assert api.server.camera(profile, source, *flags).wait() == 0

    for track, originals in tracks.items():
        served = recorded_track(api, profile, track, 12)
        for picture, original in zip(served, originals, strict=True):
            np.testing.assert_array_equal(picture, original, strict=True)
        live = api.get(f"cameras/{profile}/{track}.png").pixels
        assert (live == originals[-1]).all()
    # A clip leaves out the boxes in which the recording holds its tracks.
    assert b"uuid" not in api.get(f"cameras/{profile}/clip.mp4").body


def test_private_regions_and_roles_apply_to_tracks(api, tmp_path):
    maps = depth_maps(20)
    source = write_y4m(tmp_path / "source.y4m", crossing(20, 320, 240))
    depth_folder = as_folder(tmp_path / "depth", maps)
    flags = ["--depth", depth_folder, "--private", "101,80,60,50", "--pace", "fast"]
    assert api.server.camera("hall", source, *flags).wait() == 0

    full_size = api.get("cameras/hall/depth.png", token=token_with_role(api, "admin")).pixels
    assert not full_size[40:65, 50:81].any()
    assert (full_size[68:] == maps[-1][68:]).all()
    reduced = api.get("cameras/hall/depth.png", token=token_with_role(api, "small")).pixels
    assert (reduced == full_size[::4, ::4]).all()
    one_a_second = recorded_track(api, "hall", "depth", 20, token=token_with_role(api, "slow"))
    assert len({picture.tobytes() for picture in one_a_second}) == 2
    assert api.get("cameras/hall/mask.png").json["detail"] == "hall has no mask"


def test_tracks_sent_from_python_survive_an_outage(api):
    maps = depth_maps(30)
    with Cable(api.server.port) as cable:
        with Camera(cable.ws, name="python", token=api.server.token("python")) as camera:
            camera.wait_connected()
            for number, frame in enumerate(crossing(30)):
                if number == 10:
                    cable.cut()
                camera.send(frame.y, number * INTERVAL_US / 1e6, "gray", depth=maps[number])
            with pytest.raises(SidelightError, match="the depth must hold whole numbers"):
                camera.send(frame.y, 9, "gray", depth=maps[0] / 1000)
            cable.restore()
            assert camera.drain(PATIENCE_S)
        assert all(
            map(np.array_equal, recorded_track(api, "python", "depth", 30), maps, strict=True)
        )


def test_the_view_between_two_cameras_is_close_to_what_a_third_camera_there_sees(api, tmp_path):
    def send_one_frame(name, x, *flags):
        source = write_y4m(tmp_path / f"{name}.y4m", rendered_view(x, 1))
        assert api.server.camera(name, source, "--qp", 12, *flags).wait() == 0

    def grey_picture(path):
        return api.get(path).pixels.mean(axis=2)

    for name, x in (("left", -0.25), ("right", 0.25)):
        send_one_frame(name, x, "--depth", as_folder(tmp_path / name, depths(x, 1)))
    send_one_frame("middle", 0.0)
    true_view = grey_picture("cameras/middle/snapshot.jpg")

    between = "cameras/left/between.jpg?towards=right"
    eventually(lambda: api.get(between).status == 200)
    synthesis_error = np.abs(grey_picture(between) - true_view).mean()
    left_view_error = np.abs(grey_picture("cameras/left/snapshot.jpg") - true_view).mean()
    assert synthesis_error < 0.35 * left_view_error

    assert api.get("cameras/left/between.jpg?towards=middle").status == 409
    assert api.get(between, token=token_with_role(api, "left-only")).status == 404
    reduced = api.get(between, token=token_with_role(api, "small"))
    assert reduced.status == 409 or max(reduced.pixels.shape) <= 64
