"""Real cameras, relays and a server, over UDP links that lose, repeat and reorder datagrams."""

import json
import random
from itertools import pairwise

import numpy as np
import pytest

from tests.support.footage import carphone, psnr, read, write_y4m
from tests.support.processes import SIDELIGHT, eventually, free_port, sidelight
from tests.support.wireless import LossyUdpProxy, udp_socket

ROBUST = ("--profile", "robust")
FAST = ("--pace", "fast")
CLIP_FRAMES = 33
IP_AND_UDP_HEADER_BYTES = 28


def live_frames(server, name):
    """Wait until a camera has sent the clip and gone offline, and return its decoded frames."""
    eventually(lambda: not server.state(name)["online"] and server.has_frames(name, CLIP_FRAMES))
    return read(server.dump(name))


def total_bytes(datagrams):
    return sum(map(len, datagrams))


def start_relay(server, spawn, camera_name, upstream_url):
    """Start a relay for one camera, and return its process and its port."""
    result = sidelight("token", "pass", camera_name, "--data", server.folder / "data")
    relay_pass = result.stdout.strip()
    port = free_port()
    flags = ["--listen", port, "--server", upstream_url, "--pass", relay_pass]
    relay = spawn(*SIDELIGHT, "relay", *flags)
    relay.says("listening")
    return relay, port


def test_video_gets_through_loss_repeats_and_reordering_with_feedback_or_without(server, clip):
    with (
        LossyUdpProxy(server.port, loss=0.15, replay_chance=0.1) as efficient_link,
        LossyUdpProxy(server.port, loss=0.15, replay_chance=0.1) as small_mtu_link,
        LossyUdpProxy(server.port, loss=0.15, replay_chance=0.1) as fast_link,
    ):
        cameras = {
            "efficient": server.camera("efficient", clip, *FAST, url=efficient_link.url),
            "robust": server.camera("robust", clip, *ROBUST, url=f"{small_mtu_link.url}?mtu=600"),
            "robust-fast": server.camera("robust-fast", clip, *ROBUST, *FAST, url=fast_link.url),
        }
        for name, camera in cameras.items():
            assert camera.wait() == 0, camera.log
            assert psnr(live_frames(server, name)[:CLIP_FRAMES], carphone()) > 30

    small_payload_limit = 600 - IP_AND_UDP_HEADER_BYTES
    assert max(map(len, small_mtu_link.up)) <= small_payload_limit
    assert small_payload_limit < max(map(len, efficient_link.up)) <= 1232
    assert server.state("robust")["stats"]["recovered_symbols"] > 0
    for link in (efficient_link, small_mtu_link, fast_link):
        assert total_bytes(link.down) < total_bytes(link.up)


def test_a_one_way_camera_gets_no_answer_and_its_datagrams_cannot_be_replayed(server, clip):
    with LossyUdpProxy(server.port, loss=0.1) as link:
        flags = [*ROBUST, "--one-way", "--stills-every", 60]
        assert server.camera("one-way", clip, *flags, url=link.url).wait() == 0
        assert psnr(live_frames(server, "one-way"), carphone()) > 30
    assert not link.down
    assert json.load(server.get("/api/v1/images?camera=one-way"))["total"] == 1

    with udp_socket() as replayer, LossyUdpProxy(server.port) as later_link:
        for datagram in link.up:
            replayer.sendto(datagram, ("127.0.0.1", server.port))
        # Once a later camera has been served, the server has read every replayed datagram.
        assert server.camera("later", clip, *FAST, url=later_link.url).wait() == 0
    assert len(read(server.dump("one-way"))) == CLIP_FRAMES


def test_random_datagrams_get_no_answer_and_a_wrong_name_gets_a_short_one(server, clip):
    noise = random.Random(0)
    with udp_socket() as unknown_peer, LossyUdpProxy(server.port) as link:
        for first_byte in range(256):
            datagram = bytes([first_byte]) + noise.randbytes(first_byte)
            unknown_peer.sendto(datagram, ("127.0.0.1", server.port))

        camera = server.camera("wrong-name", clip, url=link.url, token=server.token("right-name"))
        assert camera.wait() == 1
        assert "refused" in camera.log
        assert 0 < total_bytes(link.down) <= total_bytes(link.up)

        unknown_peer.setblocking(False)
        with pytest.raises(BlockingIOError):
            unknown_peer.recv(2000)


def test_every_frame_is_output_when_one_of_two_paths_is_dead(server, clip):
    with LossyUdpProxy(server.port) as good, LossyUdpProxy(server.port, loss=1) as dead:
        flags = [*ROBUST, "--one-way", "--server", dead.url]
        assert server.camera("two-paths", clip, *flags, url=good.url).wait() == 0
        frames = live_frames(server, "two-paths")
    assert psnr(frames, carphone()) > 28
    assert not any(np.array_equal(earlier.y, later.y) for earlier, later in pairwise(frames))
    assert server.state("two-paths")["stats"]["interpolated_frames"] >= 14


def test_a_camera_uses_a_websocket_and_a_broker_at_once(own_server, broker, clip):
    server = own_server.start("--mqtt", broker.start().url)
    camera = server.camera("both", clip, *ROBUST, "--server", broker.url)

    def links():
        return [path["link"] for path in server.state("both")["paths"]]

    eventually(lambda: links() == ["websocket", "mqtt"])
    assert camera.wait() == 0
    assert psnr(live_frames(server, "both"), carphone()) > 31


def test_a_relay_recodes_and_refuses_forgeries_and_a_private_region_stays_masked(
    server, spawn, clip
):
    token = server.token("relayed")
    forged_count = 30
    with LossyUdpProxy(server.port, loss=0.15, seed=1) as second_hop:
        relay, relay_port = start_relay(server, spawn, "relayed", second_hop.url)
        with (
            LossyUdpProxy(relay_port, loss=0.15, replay_chance=0.1) as first_hop,
            udp_socket() as forger,
        ):
            flags = [*ROBUST, "--protect", 0.3, "--private", "48,32,64,64"]
            camera = server.camera("relayed", clip, *flags, url=first_hop.url, token=token)
            eventually(lambda: len(first_hop.up) > forged_count)
            for datagram in first_hop.up[:forged_count]:
                forged = bytearray(datagram)
                forged[20] ^= 1
                forger.sendto(forged, ("127.0.0.1", relay_port))
            assert camera.wait() == 0

    frames = live_frames(server, "relayed")[:CLIP_FRAMES]
    assert max(frame.y[36:92, 52:108].std() for frame in frames) < 3
    error_below_region = frames[-1].y[100:].astype(int) - carphone()[-1].y[100:]
    assert np.abs(error_below_region).mean() < 5

    relay.popen.terminate()
    assert relay.wait() == 0
    summary = relay.log.splitlines()[-1]
    forwarded, recoded, refused = (int(word) for word in summary.split() if word.isdigit())
    assert forwarded > recoded > 0
    assert refused == forged_count


def test_a_robust_cameras_footage_from_an_outage_is_recorded_later(server, tmp_path):
    source = write_y4m(tmp_path / "source.y4m", carphone(60))
    with LossyUdpProxy(server.port) as link:
        camera = server.camera("outage", source, *ROBUST, url=link.url)
        server.has_frames("outage", 5)
        link.loss = 1
        sent_before_outage = len(link.up)
        eventually(lambda: len(link.up) > sent_before_outage + 120)
        link.loss = 0
        assert camera.wait() == 0, camera.log
    recording = tmp_path / "recording.mp4"
    recording.write_bytes(server.get("/api/v1/cameras/outage/clip.mp4").read())
    assert psnr(read(recording), carphone(60)) > 29
