"""No request takes a real server past its memory, its quota or the room that footage needs."""

import os
import subprocess
import zlib
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path

import numpy as np
import pytest

from sidelight import lar
from sidelight.lar.container import assemble
from sidelight_client import Camera
from tests.support.api import Api
from tests.support.pictures import noise, photo, png_of, saved
from tests.support.processes import PATIENCE_S, Server, spawner, tool

SETTINGS = """
[limits]
work_megabytes = 256
images_gigabytes = 0.001
[recording]
free_megabytes = 1
"""


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    """A server with 1 GB of memory, whose footage, uploads and stills share a disk of 8 MB."""
    unshare = tool("unshare", package="util-linux")
    if subprocess.run([unshare, "-rm", "true"]).returncode:
        pytest.skip("needs user namespaces")
    with spawner(folder := tmp_path_factory.mktemp("limits")) as spawn:
        server = Server(folder, spawn)
        (disk := folder / "disk").mkdir()
        names = "recordings", "images", "stills"
        for name in names:
            (folder / "data" / name).symlink_to(disk / name)
        script = f"mount -t tmpfs -o size=8m none {disk} && (cd {disk} && mkdir {' '.join(names)})"
        through = unshare, "-rm", "sh", "-c", f'{script} && ulimit -d 976562 && exec "$@"', "-"
        api = Api(server.start(config=SETTINGS, through=through, dumps=False))
        api.disk = Path(f"/proc/{server.process.popen.pid}/root{disk}")
        assert api("PUT", "images/kept", saved(photo())).status == 201
        yield api
        assert "Traceback" not in server.process.log
        assert not list(api.disk.glob("images/.*"))


def blank_png(side, bits=1):
    return png_of(side, side, zlib.compress(bytes(side * (1 + side * bits // 8)), 1), bits)


def with_a_vast_substream():
    """A .lar file of 32x32 pixels whose checksums are right, with 1 MB for one layer of a tile."""
    header = lar.Decoder(lar.encode(noise((32, 32)), tile=32)).header
    return assemble(header, None, [b""] * (header.substream_count - 1) + [bytes(10**6)])


@pytest.mark.parametrize(
    ("make", "status", "cause"),
    [
        (lambda: png_of(31600, 31600, zlib.compress(bytes(999)), 8, 6), 413, "31600x31600 needs"),
        (lambda: png_of(900, 900, zlib.compress(bytes(9010))), 422, "1% of its 900x900 pixels"),
        (lambda: blank_png(11_000), 413, "needs more than the 192 MB"),
        (lambda: saved(np.zeros((3200, 3200), np.uint8), "WEBP", method=0), 413, "3200x3200 needs"),
        (with_a_vast_substream, 422, "damaged"),
    ],
)
def test_an_upload_that_unpacks_to_too_much_or_too_little_is_refused(api, make, status, cause):
    answer = api("PUT", "images/kept", make())
    assert (answer.status, cause in answer.json["detail"]) == (status, True), answer.json
    assert (api.iiif("kept", "0,0,9,9").pixels == photo()[:9, :9]).all()


def test_an_answer_is_given_up_to_the_stated_size_and_refused_past_the_memory(api):
    area = api.get("/iiif/3/kept/info.json").json["maxArea"]
    height, width, _ = api.iiif("kept", size="^!9999,9999", rest="0/default.tif").pixels.shape
    assert 0.99 * area < width * height <= area
    assert api.iiif("kept", size="^10000,", rest="10/default.jpg").status == 400
    refused = api.iiif("kept", size="^!9999,9999", rest="0/default.webp")
    assert (refused.status, "work_megabytes" in refused.json["detail"]) == (400, True)


def test_uploads_stay_within_their_quota(api):
    body = saved(noise((700, 700)))
    assert api("PUT", "images/first", body).status == 201
    refused = api("PUT", "images/second", body)
    assert (refused.status, "quota of 0.001 GB" in refused.json["detail"]) == (507, True)
    assert api("PUT", "images/first", body).status == 200
    assert api("DELETE", "images/first").status == 204
    assert api("PUT", "images/second", body).status == 201
    assert api("DELETE", "images/second").status == 204


def test_no_upload_displaces_footage_and_stills_stop_halfway_into_the_reserve(api):
    def leave_free(size):
        status = os.statvfs(api.disk)
        with (api.disk / "filler").open("ab") as filler:
            filler.write(bytes(status.f_bavail * status.f_frsize - size))

    def take_still(camera):
        with ThreadPoolExecutor(1) as pool:
            answer = pool.submit(api, "POST", "cameras/gate/stills")
            while not wait([answer], 0.2).done:
                camera.send(photo(), layout="rgb")
        return answer.result()

    options = {"name": "gate", "token": api.server.token("gate"), "rate": 5, "scale": (64, 64)}
    with Camera(api.server.ws, **options) as camera:
        camera.wait_connected()
        for _ in range(3):
            camera.send(photo(), layout="rgb")
        assert camera.drain(PATIENCE_S)
        footage = set(api.disk.glob("recordings/gate/*/*.mp4"))
        still = take_still(camera).json["id"]
        try:
            leave_free(1_150_000)
            grows_when_coded = saved(photo(), "JPEG", quality=50)
            for body in (bytes(500_000), iter([bytes(100_000)] * 5), grows_when_coded):
                refused = api("PUT", "images/late", body)
                assert (refused.status, "recordings" in refused.json["detail"]) == (507, True)
            assert footage and all(path.exists() for path in footage)
            assert api.get("/healthz").json["status"] == "ok"

            # From here the filler takes the reserve, which health may rightly report at any moment.
            # A still may go halfway into the reserve, or a disk full of footage would take none.
            leave_free(1_050_000)
            assert api("DELETE", f"images/{take_still(camera).json['id']}").status == 204
            leave_free(520_000)
            assert api.iiif(still).headers["Sidelight-Partial"] == "no-room"
            assert api.get(f"images/{still}/file.lar").status == 507
            leave_free(450_000)
            assert api("DELETE", f"images/{still}").status == 204
            assert take_still(camera).status == 507
        finally:
            (api.disk / "filler").unlink()
    assert api.get("/healthz").json.get("troubles", []) in ([], ["disk_full"])
