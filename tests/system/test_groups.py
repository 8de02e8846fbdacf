"""Real cameras on one scene."""

import json
import time

import pytest

from sidelight.errors import SidelightError
from sidelight_client import Camera, Coding
from sidelight_server import config
from tests.support.footage import psnr, read, write_y4m
from tests.support.processes import Server, eventually
from tests.support.scenes import GROUP, rendered_view, to_and_fro


def test_the_simulator_decodes_with_another_view_and_hides_as_before(command, tmp_path):
    own, other = (write_y4m(tmp_path / f"{x}.y4m", rendered_view(x)) for x in (0.0, 0.3))
    sizes = []
    for name, flags in (("alone", ()), ("joint", ("--with", other))):
        out = "-o", tmp_path / f"{name}.y4m", "--report", tmp_path / "a.json"
        assert (
            command("simulate", own, *out, "--private", "100,40,60,50", "--qp", 22, *flags)[0] == 0
        )
        sizes.append(json.loads((tmp_path / "a.json").read_text())["bytes_up"])
    assert (tmp_path / "joint.y4m").read_bytes() == (tmp_path / "alone.y4m").read_bytes()
    assert sizes[1] < sizes[0]


def test_live_cameras_that_start_apart_are_matched_by_the_time_of_capture(own_server):
    server, step_s = own_server.start(config=GROUP), 0.2
    left, right = (
        Camera(
            server.ws,
            name=name,
            token=server.token(name),
            rate=1 / step_s,
            coding=Coding(qp=22, group=group),
        )
        for name, group in (("left", 1), ("right", 3))
    )
    with left, right:
        assert left.wait_connected() == right.wait_connected() is True
        pairs, began = (
            zip(rendered_view(0.3, 20), rendered_view(0.0, 20), strict=True),
            time.monotonic(),
        )
        for number, (first, second) in enumerate(pairs):
            time.sleep(max(began + number * step_s - time.monotonic(), 0))
            left.send(first.y, number * step_s, "gray")
            if number > 3:
                right.send(second.y, 1000 + number * step_s, "gray")
    stats = server.state("right")["stats"]
    assert stats["spared_bits"] > 0.04 * stats["syndrome_bits"] > 0


def test_a_group_gathers_on_one_decoder_and_again_when_that_is_lost(tmp_path, spawn, broker):
    flags = "--mqtt", broker.start().url, "--role", "decoder"
    nodes = [Server(tmp_path, spawn).launch(*flags, config=GROUP) for _ in range(3)]
    for node in nodes:
        node.process.says("listening on")
    for name, x in (("left", 0.0), ("right", 0.3)):
        source = write_y4m(tmp_path / f"{name}.y4m", to_and_fro(x))
        nodes[0].camera(name, source, "--loop", url=broker.url)

    def host():
        for node in nodes:
            last = [
                line for line in node.process.log.splitlines() if "left" in line or "right" in line
            ]
            if {line.split()[3] for line in last[-2:] if "connected" in line} == {"left", "right"}:
                return node
        return None

    for _ in range(2):
        node = eventually(host)
        eventually(lambda node=node: node.state("right")["stats"]["joint_frames"])
        node.process.kill()
        nodes.remove(node)
    assert psnr(read(node.dump("right"), 1), to_and_fro(0.3)[:1]) > 30


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ('cameras = ["a", "b"]\nreferences = ["c"]', 'the reference "c" is not in its cameras'),
        ('cameras = ["a", "a"]\nreferences = ["a"]', '"a" is listed twice'),
        ('cameras = ["a", "b"]\nreference = "a"', 'did you mean "references"'),
        ('cameras = ["a", "b"]', "references"),
    ],
)
def test_a_wrong_group_is_named(tmp_path, text, complaint):
    (path := tmp_path / "server.toml").write_text(f"[groups.yard]\n{text}")
    with pytest.raises(SidelightError, match=complaint):
        config.load(path)
