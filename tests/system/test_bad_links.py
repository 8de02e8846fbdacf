"""Real cameras, relays and a server, with real UDP that is lost on the way."""

import json
import random
from itertools import pairwise

import numpy as np
import pytest

from tests.support.footage import carphone, psnr, read, write_y4m
from tests.support.processes import SIDELIGHT, eventually, free_port, sidelight
from tests.support.wireless import LossyUdpProxy, udp_socket

ROBUST = "--profile", "robust"


def frames_of(server, name, count=33):
    eventually(lambda: not server.state(name)["online"] and server.has_frames(name, count))
    return read(server.dump(name))


def relay_for(server, spawn, name, port):
    permit = sidelight("token", "pass", name, "--data", server.folder / "data").stdout.strip()
    own = free_port()
    flags = "--listen", own, "--server", f"udp://127.0.0.1:{port}", "--pass", permit
    (relay := spawn(*SIDELIGHT, "relay", *flags)).says("listening")
    return relay, own


def test_every_profile_gets_through_loss_repeats_and_disorder(server, clip):
    with (
        LossyUdpProxy(server.port, loss=0.15, mischief=0.1) as first,
        LossyUdpProxy(server.port, loss=0.15, mischief=0.1) as second,
        LossyUdpProxy(server.port, loss=0.15, mischief=0.1) as third,
    ):
        cameras = {
            "asked": server.camera("asked", clip, "--pace", "fast", url=first.url),
            "robust": server.camera("robust", clip, *ROBUST, url=f"{second.url}?mtu=600"),
            "unhurried": server.camera("unhurried", clip, *ROBUST, "--pace", "fast", url=third.url),
        }
        for name, camera in cameras.items():
            assert camera.wait() == 0, camera.log
            assert psnr(frames_of(server, name)[:33], carphone()) > 30
    assert max(map(len, second.up)) <= 600 - 28 < max(map(len, first.up)) <= 1232
    assert server.state("robust")["stats"]["recovered_symbols"] > 0
    for link in (first, second, third):
        assert sum(map(len, link.down)) < sum(map(len, link.up))


def test_a_one_way_camera_is_never_answered_and_cannot_be_played_again(server, clip):
    with LossyUdpProxy(server.port, loss=0.1) as link:
        flags = *ROBUST, "--one-way", "--stills-every", 60
        assert server.camera("beacon", clip, *flags, url=link.url).wait() == 0
        assert psnr(frames_of(server, "beacon"), carphone()) > 30
    assert not link.down
    assert json.load(server.get("/api/v1/images?camera=beacon"))["total"] == 1
    with udp_socket() as eavesdropper, LossyUdpProxy(server.port) as other:
        for data in link.up:
            eavesdropper.sendto(data, ("127.0.0.1", server.port))
        assert server.camera("witness", clip, "--pace", "fast", url=other.url).wait() == 0
    assert len(read(server.dump("beacon"))) == 33


def test_a_stranger_gets_no_answer_and_a_wrong_name_a_short_one(server, clip):
    noise = random.Random(0)
    with udp_socket() as stranger, LossyUdpProxy(server.port) as link:
        for first in range(256):
            stranger.sendto(bytes([first]) + noise.randbytes(first), ("127.0.0.1", server.port))
        camera = server.camera("liar", clip, url=link.url, token=server.token("honest"))
        assert camera.wait() == 1
        assert "refused" in camera.log
        assert 0 < sum(map(len, link.down)) <= sum(map(len, link.up))
        stranger.setblocking(False)
        with pytest.raises(BlockingIOError):
            stranger.recv(2000)


def test_with_one_of_two_paths_dead_every_frame_is_shown(server, clip):
    with LossyUdpProxy(server.port) as good, LossyUdpProxy(server.port, loss=1) as dead:
        flags = *ROBUST, "--one-way", "--server", dead.url
        assert server.camera("halved", clip, *flags, url=good.url).wait() == 0
        frames = frames_of(server, "halved")
    assert psnr(frames, carphone()) > 28
    assert not any(np.array_equal(a.y, b.y) for a, b in pairwise(frames))
    assert server.state("halved")["stats"]["interpolated_frames"] >= 14


def test_datagrams_go_by_websocket_and_broker_at_once(own_server, broker, clip):
    own_server.start("--mqtt", broker.start().url)
    camera = own_server.camera("both", clip, *ROBUST, "--server", broker.url)
    links = lambda: [path["link"] for path in own_server.state("both")["paths"]]  # noqa: E731
    eventually(lambda: links() == ["websocket", "mqtt"])
    assert camera.wait() == 0
    assert psnr(frames_of(own_server, "both"), carphone()) > 31


def test_a_private_region_stays_hidden_through_a_relay_that_recodes(server, spawn, clip):
    token = server.token("relayed")
    with LossyUdpProxy(server.port, loss=0.15, seed=1) as last:
        relay, port = relay_for(server, spawn, "relayed", int(last.url.rsplit(":")[-1]))
        with LossyUdpProxy(port, loss=0.15, mischief=0.1) as first, udp_socket() as forger:
            flags = *ROBUST, "--protect", 0.3, "--private", "48,32,64,64"
            camera = server.camera("relayed", clip, *flags, url=first.url, token=token)
            eventually(lambda: len(first.up) > 30)
            for data in first.up[:30]:
                forger.sendto(data[:20] + bytes([data[20] ^ 1]) + data[21:], ("127.0.0.1", port))
            assert camera.wait() == 0
    frames = frames_of(server, "relayed")[:33]
    assert max(frame.y[36:92, 52:108].std() for frame in frames) < 3
    assert np.abs(frames[-1].y[100:].astype(int) - carphone()[-1].y[100:]).mean() < 5
    relay.popen.terminate()
    assert relay.wait() == 0
    passed, recoded, refused = (int(w) for w in relay.log.splitlines()[-1].split() if w.isdigit())
    assert (passed > recoded > 0, refused) == (True, 30)


def test_what_an_outage_kept_from_a_robust_camera_is_recorded_later(server, tmp_path):
    source = write_y4m(tmp_path / "a.y4m", carphone(60))
    with LossyUdpProxy(server.port) as link:
        camera = server.camera("patient", source, *ROBUST, url=link.url)
        server.has_frames("patient", 5)
        link.loss, before = 1, len(link.up)
        eventually(lambda: len(link.up) > before + 120)
        link.loss = 0
        assert camera.wait() == 0, camera.log
    (recorded := tmp_path / "a.mp4").write_bytes(
        server.get("/api/v1/cameras/patient/clip.mp4").read()
    )
    assert psnr(read(recorded), carphone(60)) > 29
