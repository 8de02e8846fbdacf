import subprocess
from urllib.parse import quote

from tests.support.footage import carphone, psnr, read
from tests.support.processes import eventually, tool


def test_two_cameras_stream_through_a_broker_with_an_awkward_password(own_server, broker, clip):
    password, passwords = "s3cr@t/#?: x", broker.folder / "passwords"
    subprocess.run(
        [tool("mosquitto_passwd", package="mosquitto"), "-c", "-b", passwords, "me", password],
        check=True,
    )
    broker.start(f"password_file {passwords}")
    raw, encoded = (
        broker.url.replace("//", f"//me:{p}@") + "/site" for p in (password, quote(password, ""))
    )
    own_server.start("--mqtt", raw)
    cameras = [
        own_server.camera(n, clip, "--pace", "fast", url=u) for n, u in (("a", raw), ("b", encoded))
    ]
    wrong = own_server.camera("c", clip, url=broker.url.replace("//", "//me:s3cr@"))
    assert [camera.wait() for camera in (*cameras, wrong)] == [0, 0, 1]
    assert "refused the user or password" in wrong.log
    for name in "ab":
        assert psnr(read(own_server.dump(name)), carphone()) > 32
    assert not any("s3cr" in process.log for process in (*cameras, wrong, own_server.process))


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
