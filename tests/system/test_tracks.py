"""Depth and masks beside real cameras' video, and the view between two cameras."""

from datetime import datetime, timedelta

import numpy as np
import pytest

from sidelight.errors import SidelightError
from sidelight_client import Camera
from tests.support.api import Api
from tests.support.cable import Cable
from tests.support.footage import INTERVAL_US, crossing, write_y4m
from tests.support.processes import Server, eventually, spawner
from tests.support.scenes import GROUP, depths, rendered_view
from tests.support.shapes import as_folder, room, swaying

ROLES = """
roles.small.resolution = 40
roles.slow.frame_rate = 1
roles.one.cameras = ["left"]
"""


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    with spawner(folder := tmp_path_factory.mktemp("tracks")) as spawn:
        yield Api(server := Server(folder, spawn).start(config=ROLES + GROUP))
        assert "Traceback" not in server.process.log


def recorded(api, name, track, count, **request):
    start = datetime.fromisoformat(api.get(f"cameras/{name}/timeline").json["spans"][0]["start"])
    times = (start + timedelta(microseconds=INTERVAL_US * n + 9000) for n in range(count))
    return [
        api.get(f"cameras/{name}/{track}.png?time={own.isoformat()[:-6]}Z", **request).pixels
        for own in times
    ]


@pytest.mark.parametrize("profile", ["efficient", "wavelet", "robust"])
def test_tracks_from_folders_are_recorded_and_served_exactly(api, tmp_path, profile):
    maps, masks = [room(shift=n) for n in range(12)], swaying(12)
    pictures = as_folder(tmp_path / "colour", [frame.y for frame in crossing(12, 320, 240)])
    flags = (
        "--depth",
        as_folder(tmp_path / "depth", maps),
        "--masks",
        as_folder(tmp_path / "masks", masks),
    )
    assert (
        api.server.camera(profile, pictures, *flags, "--profile", profile, "--pace", "fast").wait()
        == 0
    )
    for track, given in (("depth", maps), ("mask", masks)):
        found = recorded(api, profile, track, 12)
        assert [(own.dtype, own.tolist()) for own in found] == [
            (own.dtype, own.tolist()) for own in given
        ]
        assert (api.get(f"cameras/{profile}/{track}.png").pixels == given[-1]).all()
    assert len(api.get(f"cameras/{profile}/clip.mp4").body.split(b"uuid")) == 1


def test_regions_and_roles_hold_for_tracks(api, tmp_path):
    maps, source = (
        [room(shift=n) for n in range(20)],
        write_y4m(tmp_path / "a.y4m", crossing(20, 320, 240)),
    )
    flags = (
        "--depth",
        as_folder(tmp_path / "depth", maps),
        "--private",
        "101,80,60,50",
        "--pace",
        "fast",
    )
    assert api.server.camera("shy", source, *flags).wait() == 0
    admin, small, slow = (
        {"token": api.server.tokens.add(own, own)} for own in ("admin", "small", "slow")
    )
    whole = api.get("cameras/shy/depth.png", **admin).pixels
    assert not whole[40:65, 50:81].any()
    assert (whole[68:] == maps[-1][68:]).all()
    assert (api.get("cameras/shy/depth.png", **small).pixels == whole[::4, ::4]).all()
    assert len({own.tobytes() for own in recorded(api, "shy", "depth", 20, **slow)}) == 2
    assert api.get("cameras/shy/mask.png").json["detail"] == "shy has no mask"


def test_tracks_from_python_outlast_an_outage(api):
    maps = [room(shift=n) for n in range(30)]
    with Cable(api.server.port) as cable:
        with Camera(cable.ws, name="api", token=api.server.token("api")) as camera:
            camera.wait_connected()
            for number, frame in enumerate(crossing(30)):
                if number == 10:
                    cable.cut()
                camera.send(frame.y, number * INTERVAL_US / 1e6, "gray", depth=maps[number])
            with pytest.raises(SidelightError, match="the depth must hold whole numbers"):
                camera.send(frame.y, 9, "gray", depth=maps[0] / 1000)
            cable.is_cut = False
            assert camera.drain(60)
        assert all(map(np.array_equal, recorded(api, "api", "depth", 30), maps))


def test_the_view_between_two_cameras_is_near_what_a_third_would_see(api, tmp_path):
    for name, x in (("left", -0.25), ("right", 0.25)):
        source = write_y4m(tmp_path / f"{name}.y4m", rendered_view(x, 1))
        flags = "--depth", as_folder(tmp_path / name, depths(x, 1)), "--qp", 12
        assert api.server.camera(name, source, *flags).wait() == 0

    def error(path):
        return np.abs(api.get(f"cameras/{path}").pixels.mean(axis=2) - truth).mean()

    assert (
        api.server.camera(
            "middle", write_y4m(tmp_path / "a.y4m", rendered_view(0.0, 1)), "--qp", 12
        ).wait()
        == 0
    )
    truth = api.get("cameras/middle/snapshot.jpg").pixels.mean(axis=2)
    eventually(lambda: api.get("cameras/left/between.jpg?towards=right").status == 200)
    assert error("left/between.jpg?towards=right") < 0.35 * error("left/snapshot.jpg")
    assert api.get("cameras/left/between.jpg?towards=middle").status == 409
    assert (
        api.get(
            "cameras/left/between.jpg?towards=right", token=api.server.tokens.add("o", "one")
        ).status
        == 404
    )
    small = api.get(
        "cameras/left/between.jpg?towards=right", token=api.server.tokens.add("s", "small")
    )
    assert small.status == 409 or max(small.pixels.shape) <= 64
