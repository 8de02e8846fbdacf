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
MEMORY_KIB = 10**9 // 1024
FOLDERS_ON_SMALL_DISK = ("recordings", "images", "stills")


def small_disk_of(server):
    """Return the disk's path. It is mounted in the server's namespace, which /proc leads to."""
    return Path(f"/proc/{server.process.popen.pid}/root{server.folder}/disk")


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    """Run a server with 1 GB of memory, whose footage, uploads and stills share an 8 MB disk."""
    unshare = tool("unshare", package="util-linux")
    if subprocess.run([unshare, "-rm", "true"]).returncode != 0:
        pytest.skip("needs user namespaces")
    folder = tmp_path_factory.mktemp("limits")
    with spawner(folder) as spawn:
        server = Server(folder, spawn)
        disk = folder / "disk"
        disk.mkdir()
        steps = [f"mount -t tmpfs -o size=8m none {disk}"]
        for name in FOLDERS_ON_SMALL_DISK:
            (folder / "data" / name).symlink_to(disk / name)
            steps.append(f"mkdir {disk / name}")
        steps += [f"ulimit -d {MEMORY_KIB}", 'exec "$@"']
        with_limits = [unshare, "-rm", "sh", "-c", " && ".join(steps), "-"]
        server.start(config=SETTINGS, through=with_limits, dumps=False)

        api = Api(server)
        assert api("PUT", "images/kept", saved(photo())).status == 201
        yield api
        assert "Traceback" not in server.process.log
        assert not list(small_disk_of(server).glob("images/.*"))  # no temporary file is left


def png_that_claims_a_huge_size():
    return png_of(31600, 31600, zlib.compress(bytes(999)), bits=8, colour_type=6)


def png_with_few_of_its_rows():
    return png_of(900, 900, zlib.compress(bytes(9010)))


def huge_blank_png():
    side = 11_000
    row_bytes = 1 + side // 8  # a filter byte, and one bit for each pixel
    return png_of(side, side, zlib.compress(bytes(side * row_bytes), level=1), bits=1)


def large_blank_webp():
    return saved(np.zeros((3200, 3200), np.uint8), "WEBP", method=0)


def lar_with_a_huge_substream():
    """Return a .lar file of 32x32 pixels, with good checksums and 1 MB for one layer of a tile."""
    header = lar.Decoder(lar.encode(noise((32, 32)), tile=32)).header
    substreams = [b""] * (header.substream_count - 1) + [bytes(10**6)]
    return assemble(header, None, substreams)


def assert_refused(response, status, reason):
    assert response.status == status, response.body
    assert reason in response.json["detail"]


@pytest.mark.parametrize(
    ("make_file", "status", "reason"),
    [
        (png_that_claims_a_huge_size, 413, "31600x31600 needs"),
        (png_with_few_of_its_rows, 422, "1% of its 900x900 pixels"),
        (huge_blank_png, 413, "needs more than the 192 MB"),
        (large_blank_webp, 413, "3200x3200 needs"),
        (lar_with_a_huge_substream, 422, "damaged"),
    ],
)
def test_an_upload_that_unpacks_to_too_much_or_too_little_is_refused(
    api, make_file, status, reason
):
    assert_refused(api("PUT", "images/kept", make_file()), status, reason)
    assert (api.iiif("kept", "0,0,9,9").pixels == photo()[:9, :9]).all()


def test_an_image_is_served_up_to_the_advertised_area_if_its_format_fits_in_memory(api):
    max_area = api.get("/iiif/3/kept/info.json").json["maxArea"]
    height, width, _ = api.iiif("kept", size="^!9999,9999", rest="0/default.tif").pixels.shape
    assert 0.99 * max_area < width * height <= max_area
    assert api.iiif("kept", size="^10000,", rest="10/default.jpg").status == 400
    as_webp = api.iiif("kept", size="^!9999,9999", rest="0/default.webp")
    assert_refused(as_webp, 400, "work_megabytes")


def test_uploads_stay_within_their_quota(api):
    body = saved(noise((700, 700)))
    assert api("PUT", "images/first", body).status == 201
    assert_refused(api("PUT", "images/second", body), 507, "quota of 0.001 GB")
    assert api("PUT", "images/first", body).status == 200
    assert api("DELETE", "images/first").status == 204
    assert api("PUT", "images/second", body).status == 201
    assert api("DELETE", "images/second").status == 204


def test_no_upload_displaces_footage_and_stills_stop_halfway_into_the_reserve(api):
    disk = small_disk_of(api.server)
    filler = disk / "filler"

    def leave_free(free_bytes):
        status = os.statvfs(disk)
        with filler.open("ab") as file:
            file.write(bytes(status.f_bavail * status.f_frsize - free_bytes))

    def take_still(camera):
        """Ask for a still, and send frames until the camera has taken one of them."""
        with ThreadPoolExecutor(1) as pool:
            response = pool.submit(api, "POST", "cameras/gate/stills")
            while not wait([response], timeout=0.2).done:
                camera.send(photo(), layout="rgb")
        return response.result()

    token = api.server.token("gate")
    with Camera(api.server.ws, name="gate", token=token, rate=5, scale=(64, 64)) as camera:
        camera.wait_connected()
        for _ in range(3):
            camera.send(photo(), layout="rgb")
        assert camera.drain(PATIENCE_S)
        segments = set(disk.glob("recordings/gate/*/*.mp4"))
        first_still = take_still(camera).json["id"]
        try:
            leave_free(1_150_000)
            with_a_length = bytes(500_000)
            chunked = iter([bytes(100_000)] * 5)
            grows_when_coded = saved(photo(), "JPEG", quality=50)
            for body in (with_a_length, chunked, grows_when_coded):
                assert_refused(api("PUT", "images/late", body), 507, "recordings")
            assert segments
            assert all(path.exists() for path in segments)
            assert api.get("/healthz").json["status"] == "ok"

            # From here the filler takes the reserve, which health may rightly report at any moment.
            # A still may go halfway into the reserve, or a disk full of footage would take none.
            leave_free(1_050_000)
            second_still = take_still(camera).json["id"]
            assert api("DELETE", f"images/{second_still}").status == 204

            leave_free(520_000)
            assert api.iiif(first_still).headers["Sidelight-Partial"] == "no-room"
            assert api.get(f"images/{first_still}/file.lar").status == 507

            leave_free(450_000)
            assert api("DELETE", f"images/{first_still}").status == 204
            assert take_still(camera).status == 507
        finally:
            filler.unlink()
    assert api.get("/healthz").json.get("troubles", []) in ([], ["disk_full"])
