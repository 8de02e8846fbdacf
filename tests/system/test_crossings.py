"""Features that users will meet together. `test_bad_links` has private regions through a relay,
and `test_groups` a group whose decoder is lost.
"""

from datetime import datetime, timedelta

import cv2
import numpy as np
import pytest

from sidelight.protocol import video
from sidelight.protocol.video import BoostUpdate, RegionBoost
from sidelight.rect import Rect
from sidelight_client import Camera, Coding, Privacy, Spool
from tests.support.api import Api
from tests.support.cable import Cable
from tests.support.footage import INTERVAL_US, RATE, SimulatedClip, carphone, psnr
from tests.support.numbered import number_in, numbered, numbers_in, played
from tests.support.processes import PATIENCE_S, eventually
from tests.support.shapes import room, swaying
from tests.support.tls import secured

FACE = Rect(64, 32, 48, 48)


def test_under_a_bit_rate_a_boost_is_paid_for_by_the_rest_of_the_picture():
    frames, rest = carphone(60), Rect(0, 96, 176, 48)
    boosts = video.write_downlink_batch([BoostUpdate((RegionBoost(FACE, 20, 60_000),))])
    plain, boosted = (SimulatedClip(frames, down=own, bitrate=120_000) for own in (None, boosts))

    def gain(part):
        before, after = (
            psnr(*([f.crop(part) for f in each[15:]] for each in (own.frames, frames)))
            for own in (plain, boosted)
        )
        return after - before

    assert gain(FACE) > 2 > 0 > gain(rest)
    assert 8 * boosted.size * RATE / len(frames) == pytest.approx(120_000, rel=0.15)


@pytest.mark.parametrize("profile", ["efficient", "robust", "wavelet"])
def test_the_size_changes_while_recording_with_a_private_mask_and_a_mask_track(
    server, tmp_path, profile
):
    (api := Api(server)).token = server.tokens.add("root", "admin")
    hidden, mask = np.zeros((48, 160), np.uint8), swaying(1)[0]
    hidden[:16] = 255
    cv2.imwrite(str(tmp_path / "hidden.png"), hidden)
    options = {"privacy": Privacy(regions=[str(tmp_path / "hidden.png")]), "live": False}
    options |= {"coding": Coding(profile=profile), "token": server.token(profile)}
    with Camera(server.ws, name=profile, **options) as camera:
        for number, frame in enumerate(numbered(range(18))):
            times = 2 if 6 <= number < 12 else 1
            luma = frame.y.repeat(times, 0).repeat(times, 1)
            camera.send(luma, number * INTERVAL_US / 1e6, "gray", mask=np.roll(mask, number, 1))
    public, restored = (
        [luma for _, luma in played(api.get(f"cameras/{profile}/clip.mp4{query}").body)]
        for query in ("?masked=true", "")
    )
    assert [len(luma) for luma in public] == [48] * 6 + [96] * 6 + [48] * 6
    assert max(luma[: len(luma) // 4].std() for luma in public) < 2
    assert [number_in(cv2.resize(luma, (160, 48))) for luma in restored] == list(range(18))
    start = datetime.fromisoformat(api.get(f"cameras/{profile}/timeline").json["spans"][0]["start"])
    for number in (5, 6, 11, 12):
        time = (start + timedelta(microseconds=number * INTERVAL_US + 9000)).isoformat()[:-6]
        found = api.get(f"cameras/{profile}/mask.png?time={time}Z").pixels
        assert not found[:40].any()
        assert (found[46:] == np.roll(mask, number, 1)[46:]).all()


@pytest.mark.parametrize("profile", ["efficient", "robust"])
def test_everything_goes_through_a_broker_with_tls(own_server, broker, tmp_path, profile):
    url, certificate = secured(broker)
    server = own_server.start("--mqtt", url, config=f'mqtt_ca_file = "{certificate}"')
    (api := Api(server)).token = server.tokens.add("root", "admin")
    drawn = {"regions": [{"name": "number", "points": [[0, 0], [1, 0], [1, 0.34], [0, 0.34]]}]}
    token = server.token("porch")
    assert api("PUT", "cameras/porch/private", drawn).status == 200
    options = {"coding": Coding(profile=profile, bitrate=300_000), "spool": Spool(folder=tmp_path)}
    depth, sent = room()[::4, ::4], []

    def film():
        (frame,) = numbered([len(sent)])
        camera.send(frame.y, len(sent) * INTERVAL_US / 1e6, "gray", depth=depth)
        sent.append(len(sent))

    with (
        Cable(broker.port) as cable,
        Camera(
            f"mqtts://127.0.0.1:{cable.port}",
            name="porch",
            token=token,
            ca_file=str(certificate),
            **options,
        ) as camera,
    ):
        assert camera.wait_connected(PATIENCE_S)
        eventually(lambda: film() or camera.frames_done)
        assert (
            api("POST", "cameras/porch/boosts", {"x": 0, "y": 16, "width": 32, "height": 32}).status
            == 201
        )
        camera.take_still()
        eventually(lambda: film() or api.get("images?camera=porch").json["images"])
        still = api.iiif("porch:latest")
        assert (still.cost > 0, number_in(still.pixels) in sent) == (True, True)
        cable.cut()
        eventually(lambda: film() or camera.spooled)
        cable.is_cut = False
        eventually(lambda: film() or camera.wait_connected(0))
        assert (api.get("cameras/porch/depth.png").pixels[16:] == depth[16:]).all()
        camera.close(PATIENCE_S)
    assert sorted(numbers_in(api.get("cameras/porch/clip.mp4").body)) == sent
    public = played(api.get("cameras/porch/clip.mp4", token=server.viewer).body)
    assert max(luma[:12].std() for _, luma in public) < 2
    assert "Traceback" not in server.process.log
