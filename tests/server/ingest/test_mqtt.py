"""Cameras that connect through a real broker, and the choice of a camera group's host."""

import subprocess
from urllib.parse import quote

from sidelight_server.ingest.mqtt import CameraGroupHosts
from tests.support.footage import carphone, psnr, read
from tests.support.processes import eventually, tool


def test_two_cameras_stream_through_a_broker_with_an_awkward_password(own_server, broker, clip):
    def url_with(password):
        return broker.url.replace("//", f"//me:{password}@")

    password = "s3cr@t/#?: x"
    password_file = broker.folder / "passwords"
    mosquitto_passwd = tool("mosquitto_passwd", package="mosquitto")
    subprocess.run([mosquitto_passwd, "-c", "-b", password_file, "me", password], check=True)
    broker.start(f"password_file {password_file}")
    raw_url = url_with(password) + "/site"
    quoted_url = url_with(quote(password, "")) + "/site"

    own_server.start("--mqtt", raw_url)
    cameras = [
        own_server.camera("a", clip, "--pace", "fast", url=raw_url),
        own_server.camera("b", clip, "--pace", "fast", url=quoted_url),
    ]
    refused = own_server.camera("c", clip, url=url_with("s3cr"))
    assert [camera.wait() for camera in (*cameras, refused)] == [0, 0, 1]
    assert "refused the user or password" in refused.log
    for name in ("a", "b"):
        assert psnr(read(own_server.dump(name)), carphone()) > 32
    assert not any("s3cr" in process.log for process in (*cameras, refused, own_server.process))


def test_both_ends_wait_for_the_broker_and_outlive_it(own_server, broker, clip):
    own_server.start("--mqtt", broker.url)
    camera = own_server.camera("porch", clip, "--loop", url=broker.url)
    camera.says("trying again")
    assert b"disconnected" in own_server.get("/healthz").read()
    broker.start()
    own_server.has_frames("porch")

    broker.process.kill()
    eventually(lambda: not own_server.state("porch")["online"])
    broker.start()
    eventually(lambda: own_server.state("porch")["link"] == "mqtt")

    camera.kill()
    assert eventually(lambda: own_server.state("porch")["reason"]) == "the other end has left"
    assert "Traceback" not in own_server.process.log + camera.log


def test_the_lowest_node_that_still_claims_a_camera_group_hosts_it():
    hosts = CameraGroupHosts()
    hosts.update(b"1", {"yard"}, now=0)
    hosts.update(b"2", {"yard", "hall"}, now=5)
    assert hosts.host_of("yard", now=5) == b"1"
    assert hosts.host_of("yard", now=7) == b"2"  # the first claim has expired
    hosts.update(b"2", set(), now=8)
    assert hosts.host_of("hall", now=8) is None
