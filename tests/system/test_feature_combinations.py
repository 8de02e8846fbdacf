"""Features that are tested apart elsewhere, used together.

Two more combinations have their own files: `test_bad_links` sends private regions through a relay,
and `test_camera_groups` kills the decoder node of a camera group.
"""

from datetime import datetime, timedelta

import cv2
import numpy as np
import pytest

from sidelight.protocol.video import BoostUpdate, RegionBoost, write_downlink_batch
from sidelight.rect import Rect
from sidelight_client import Camera, Coding, Privacy, Spool
from tests.support.api import Api
from tests.support.cable import Cable
from tests.support.footage import INTERVAL_US, RATE, SimulatedClip, carphone, psnr
from tests.support.numbered import HEIGHT, WIDTH, number_in, numbered, numbers_in, played
from tests.support.processes import PATIENCE_S, eventually
from tests.support.shapes import room, swaying
from tests.support.tls import start_with_tls


def admin_api(server):
    api = Api(server)
    api.token = server.tokens.add("root", "admin")
    return api


def lumas_of(response):
    return [luma for _, luma in played(response.body)]


def test_at_a_fixed_bit_rate_a_boost_takes_its_bits_from_the_rest_of_the_picture():
    frames = carphone(60)
    face = Rect(64, 32, 48, 48)
    below_face = Rect(0, 96, 176, 48)
    bitrate = 120_000
    boost = write_downlink_batch([BoostUpdate((RegionBoost(face, qp=20, lifetime_ms=60_000),))])
    plain = SimulatedClip(frames, bitrate=bitrate)
    boosted = SimulatedClip(frames, extra_downlink=boost, bitrate=bitrate)

    def psnr_after_first_second(clip, region):
        decoded = [frame.crop(region) for frame in clip.frames[15:]]
        originals = [frame.crop(region) for frame in frames[15:]]
        return psnr(decoded, originals)

    def gain_db(region):
        return psnr_after_first_second(boosted, region) - psnr_after_first_second(plain, region)

    assert gain_db(face) > 2
    assert gain_db(below_face) < 0
    assert 8 * boosted.size * RATE / len(frames) == pytest.approx(bitrate, rel=0.15)


@pytest.mark.parametrize("profile", ["efficient", "robust", "wavelet"])
def test_a_private_region_and_a_mask_track_are_recorded_across_changes_of_size(
    server, tmp_path, profile
):
    api = admin_api(server)
    region = np.zeros((HEIGHT, WIDTH), np.uint8)
    region[:16] = 255
    region_path = str(tmp_path / "region.png")
    cv2.imwrite(region_path, region)
    first_mask = swaying(1)[0]
    masks = [np.roll(first_mask, number, axis=1) for number in range(18)]
    with Camera(
        server.ws,
        name=profile,
        token=server.token(profile),
        coding=Coding(profile=profile),
        live=False,
        privacy=Privacy(regions=[region_path]),
    ) as camera:
        for number, frame in enumerate(numbered(range(18))):
            scale = 2 if 6 <= number < 12 else 1
            luma = frame.y.repeat(scale, axis=0).repeat(scale, axis=1)
            camera.send(luma, number * INTERVAL_US / 1e6, "gray", mask=masks[number])

    masked = lumas_of(api.get(f"cameras/{profile}/clip.mp4?masked=true"))
    assert [len(luma) for luma in masked] == [48] * 6 + [96] * 6 + [48] * 6
    assert max(luma[: len(luma) // 4].std() for luma in masked) < 2
    restored = lumas_of(api.get(f"cameras/{profile}/clip.mp4"))
    assert [number_in(cv2.resize(luma, (WIDTH, HEIGHT))) for luma in restored] == list(range(18))

    start = datetime.fromisoformat(api.get(f"cameras/{profile}/timeline").json["spans"][0]["start"])
    for number in (5, 6, 11, 12):  # on each side of each change
        during_frame = start + timedelta(microseconds=number * INTERVAL_US + 9000)
        time = during_frame.isoformat().replace("+00:00", "Z")
        mask = api.get(f"cameras/{profile}/mask.png?time={time}").pixels
        assert not mask[:40].any()
        assert (mask[46:] == masks[number][46:]).all()


@pytest.mark.parametrize("profile", ["efficient", "robust"])
def test_boosts_stills_depth_privacy_and_the_spool_work_through_a_broker_with_tls(
    own_server, broker, tmp_path, profile
):
    broker_url, certificate = start_with_tls(broker)
    server = own_server.start("--mqtt", broker_url, config=f'mqtt_ca_file = "{certificate}"')
    api = admin_api(server)
    token = server.token("porch")
    top_third = {"name": "number", "points": [[0, 0], [1, 0], [1, 0.34], [0, 0.34]]}
    assert api("PUT", "cameras/porch/private", {"regions": [top_third]}).status == 200
    depth = room()[::4, ::4]
    sent_numbers = []

    def send_frames_until(condition):
        def send_and_check():
            number = len(sent_numbers)
            (frame,) = numbered([number])
            camera.send(frame.y, number * INTERVAL_US / 1e6, "gray", depth=depth)
            sent_numbers.append(number)
            return condition()

        eventually(send_and_check)

    with (
        Cable(broker.port) as cable,
        Camera(
            f"mqtts://127.0.0.1:{cable.port}",
            name="porch",
            token=token,
            ca_file=str(certificate),
            coding=Coding(profile=profile, bitrate=300_000),
            spool=Spool(folder=tmp_path),
        ) as camera,
    ):
        assert camera.wait_connected(PATIENCE_S)
        send_frames_until(lambda: camera.frames_done)
        boost = {"x": 0, "y": 16, "width": 32, "height": 32}
        assert api("POST", "cameras/porch/boosts", boost).status == 201

        camera.take_still()
        send_frames_until(lambda: api.get("images?camera=porch").json["images"])
        still = api.iiif("porch:latest")
        assert still.cost > 0
        assert number_in(still.pixels) in sent_numbers

        cable.cut()
        send_frames_until(lambda: camera.spooled)
        cable.restore()
        send_frames_until(lambda: camera.wait_connected(0))
        assert (api.get("cameras/porch/depth.png").pixels[16:] == depth[16:]).all()
        camera.close(PATIENCE_S)

    assert sorted(numbers_in(api.get("cameras/porch/clip.mp4").body)) == sent_numbers
    masked = lumas_of(api.get("cameras/porch/clip.mp4", token=server.viewer))
    assert max(luma[:12].std() for luma in masked) < 2
    assert "Traceback" not in server.process.log
