"""Video from `sidelight camera` to `sidelight serve`, as real processes."""

import json
import signal
import subprocess
import sys

import pytest

from tests.support.footage import carphone, crossing, psnr, read
from tests.support.processes import SIDELIGHT, eventually, free_port, open_url, sidelight
from tests.support.sources import PASSWORD, USER, ip_camera
from tests.support.tls import start_with_tls

FAST = ("--pace", "fast")
TLS_SETTINGS = """
mqtt_ca_file = "certificate.pem"
[tls]
certificate = "certificate.pem"
key = "key.pem"
"""


def test_cameras_of_different_profiles_stream_at_once(server, clip):
    profiles = ["efficient", "low-delay", "classic", "wavelet"]
    cameras = {name: server.camera(name, clip, *FAST, "--profile", name) for name in profiles}
    for name, camera in cameras.items():
        assert camera.wait() == 0
        assert psnr(read(server.dump(name)), carphone()) > 31


def test_standard_input_is_streamed_and_the_simulator_counts_the_same_bytes(server, clip, tmp_path):
    with clip.open("rb") as pipe:
        assert server.camera("piped", "-", *FAST, stdin=pipe).wait() == 0
    assert psnr(read(server.dump("piped")), carphone()) > 32

    report = tmp_path / "report.json"
    sidelight("simulate", clip, *FAST, "-o", tmp_path / "output.y4m", "--report", report)
    real_bytes = server.state("piped")["stats"]["bytes_up"]
    simulated_bytes = json.loads(report.read_text())["bytes_up"]
    assert real_bytes == pytest.approx(simulated_bytes, rel=0.05)


@pytest.mark.parametrize("scheme", ["rtsp", "http"])
def test_a_source_that_starts_late_and_then_disconnects_is_opened_again(server, scheme):
    port = free_port()
    camera = server.camera(scheme, f"{scheme}://{USER}:{PASSWORD}@127.0.0.1:{port}/video")
    camera.says("trying again")
    with ip_camera(crossing(45), port):
        server.has_frames(scheme, 60)  # more than one connection to the source delivers
        camera.popen.terminate()
        assert camera.wait() == 130
    assert camera.log.count("connected to") == 1
    assert "p@ss" not in camera.log
    assert "p%40ss" not in camera.log
    assert eventually(lambda: server.state(scheme)["reason"]) == "the stream has ended"


def test_the_tls_certificate_is_verified_by_websocket_and_by_mqtt(own_server, broker, clip):
    broker_url, certificate = start_with_tls(broker)
    server = own_server.start("--mqtt", broker_url, config=TLS_SETTINGS)
    websocket_url = server.ws.replace("ws", "wss")
    for url in (websocket_url, broker_url):
        server.camera("without-ca", clip, url=url).says("certificate verify failed")
        camera = server.camera("with-ca", clip, *FAST, "--ca-file", certificate, url=url)
        assert camera.wait() == 0
    assert len(read(server.dump("with-ca"))) == 2 * 33


def test_only_the_first_start_prints_a_sign_in_link(spawn, tmp_path):
    port = free_port()
    command = [*SIDELIGHT, "serve", "--data", tmp_path / "data", "--listen", port]
    first = spawn(*command)
    first.says("#token=")
    link = next(word for word in first.log.split() if "#token=" in word)
    url, token = link.split("#token=")
    assert json.load(open_url(f"{url}api/v1/session", token))["role"] == "admin"

    concurrent = spawn(*command)
    assert concurrent.wait() == 1
    assert concurrent.log == f"sidelight: cannot listen on {port}: Address already in use\n"

    first.popen.send_signal(signal.SIGINT)
    assert first.wait() == 0
    second = spawn(*command)
    second.says("listening")
    assert open_url(f"{url}api/v1/session", token).status == 200
    assert "token=" not in second.log


def test_a_camera_imports_neither_the_server_nor_its_dependencies(server, clip):
    script = "import sys, sidelight.cli; assert not sidelight.cli.main(); print(*sys.modules)"
    identity = ["--name", "small", "--token", server.token("small"), "--server", server.ws]
    command = [sys.executable, "-c", script, "camera", clip, *identity, *FAST]
    modules = set(subprocess.check_output(command, text=True).split())
    assert "sidelight_client" in modules
    assert not modules & {"cv2", "aiohttp", "msgspec", "sidelight_server"}
