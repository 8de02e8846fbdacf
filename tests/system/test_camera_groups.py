"""Cameras that film one scene and are decoded jointly, in the simulator and on real servers."""

import json
import time
from functools import partial

import pytest

from sidelight.errors import SidelightError
from sidelight_client import Camera, Coding
from sidelight_server import config
from tests.support.footage import psnr, read, write_y4m
from tests.support.processes import Server, eventually
from tests.support.scenes import GROUP, rendered_view, to_and_fro


def node_with_both_cameras(nodes):
    """Return the node whose last two log lines about the cameras say that both have connected."""
    for node in nodes:
        lines = node.process.log.splitlines()
        camera_lines = [line for line in lines if "left" in line or "right" in line]
        connected = {line.split()[3] for line in camera_lines[-2:] if "connected" in line}
        if connected == {"left", "right"}:
            return node
    return None


def joint_frames(node):
    return node.state("right")["stats"]["joint_frames"]


def test_a_reference_view_saves_bytes_in_the_simulator_and_changes_no_pixel(command, tmp_path):
    source = write_y4m(tmp_path / "source.y4m", rendered_view(0.0))
    reference = write_y4m(tmp_path / "reference.y4m", rendered_view(0.3))

    def simulate(*flags):
        """Return the decoded video and the bytes that the camera sent."""
        output = tmp_path / "output.y4m"
        report = tmp_path / "report.json"
        flags = ["--private", "100,40,60,50", "--qp", 22, *flags]
        assert command("simulate", source, "-o", output, "--report", report, *flags).status == 0
        video = output.read_bytes()
        output.unlink()
        return video, json.loads(report.read_text())["bytes_up"]

    separate_video, separate_bytes = simulate()
    joint_video, joint_bytes = simulate("--with", reference)
    assert joint_video == separate_video
    assert joint_bytes < separate_bytes


def test_live_cameras_that_start_at_different_times_are_matched_by_capture_time(own_server):
    server = own_server.start(config=GROUP)
    interval_s = 0.2

    def open_camera(name, gop_size):
        coding = Coding(qp=22, group=gop_size)
        token = server.token(name)
        return Camera(server.ws, name=name, token=token, rate=1 / interval_s, coding=coding)

    with open_camera("left", gop_size=1) as left, open_camera("right", gop_size=3) as right:
        assert left.wait_connected() is True
        assert right.wait_connected() is True
        left_frames = rendered_view(0.3, 20)
        right_frames = rendered_view(0.0, 20)
        started_at = time.monotonic()
        for number in range(20):
            elapsed_s = number * interval_s
            time.sleep(max(started_at + elapsed_s - time.monotonic(), 0))
            left.send(left_frames[number].y, elapsed_s, "gray")
            if number > 3:
                right.send(right_frames[number].y, 1000 + elapsed_s, "gray")
    stats = server.state("right")["stats"]
    assert stats["spared_bits"] > 0.04 * stats["syndrome_bits"] > 0


def test_a_camera_group_moves_to_one_decoder_node_and_to_another_when_that_is_killed(
    tmp_path, spawn, broker
):
    flags = ["--mqtt", broker.start().url, "--role", "decoder"]
    nodes = [Server(tmp_path, spawn).launch(*flags, config=GROUP) for _ in range(3)]
    for node in nodes:
        node.process.says("listening on")
    for name, x in (("left", 0.0), ("right", 0.3)):
        source = write_y4m(tmp_path / f"{name}.y4m", to_and_fro(x))
        nodes[0].camera(name, source, "--loop", url=broker.url)

    for _ in range(2):
        node = eventually(lambda: node_with_both_cameras(nodes))
        eventually(partial(joint_frames, node))
        node.process.kill()
        nodes.remove(node)
    assert psnr(read(node.dump("right"), 1), to_and_fro(0.3)[:1]) > 30


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ('cameras = ["a", "b"]\nreferences = ["c"]', 'the reference "c" is not in its cameras'),
        ('cameras = ["a", "a"]\nreferences = ["a"]', '"a" is listed twice'),
        ('cameras = ["a", "b"]\nreference = "a"', 'did you mean "references"'),
        ('cameras = ["a", "b"]', "references"),
    ],
)
def test_a_mistake_in_a_camera_groups_settings_is_explained(tmp_path, settings, message):
    path = tmp_path / "server.toml"
    path.write_text(f"[groups.yard]\n{settings}")
    with pytest.raises(SidelightError, match=message):
        config.load(path)
