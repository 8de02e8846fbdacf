import json

import pytest

from tests.support.footage import carphone, psnr, read
from tests.support.numbered import number_in, numbered_file
from tests.support.processes import sidelight


def simulate(source, video, *flags):
    """Run the command, and return its report."""
    report = video.with_suffix(".json")
    assert sidelight("simulate", source, "-o", video, "--report", report, *flags).returncode == 0
    return json.loads(report.read_text())


def test_a_run_is_repeatable_and_its_report_is_true(tmp_path, clip):
    outputs = []
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        video = tmp_path / f"{name}.y4m"
        report = simulate(clip, video, "--rtt", 40, "--loss", 0.1, "--seed", seed)
        outputs.append((video.read_bytes(), report))
    assert outputs[0] == outputs[1] != outputs[2]
    _, report = outputs[0]
    assert report["frames"] == 33
    assert report["spooled_frames"] == report["backlog_bytes"] == 0
    assert report["psnr_y"] == pytest.approx(psnr(read(tmp_path / "a.y4m"), carphone()), abs=0.001)


def test_what_a_slow_link_cannot_take_is_spooled_and_still_reaches_the_output(tmp_path):
    source = numbered_file(tmp_path / "numbered.y4m", range(300))
    video = tmp_path / "out.y4m"
    report = simulate(source, video, "--uplink", "5k", "--profile", "low-delay", "--group", 1)
    assert [number_in(frame.y) for frame in read(video)] == list(range(300))
    assert report["frames"] == 300
    assert report["dropped_frames"] == 0
    assert report["spooled_frames"] > 0
    assert 0 < report["backlog_bytes"] < report["bytes_up"] + report["bytes_down"]
    assert report["delivery_seconds"] > report["seconds"]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--loss", "5"], "0.05 for 5%"),
        (["--qp", "99"], "qp must be"),
        (["--noise-model", "none"], "not a noise model"),
    ],
)
def test_a_mistake_gets_one_line(tmp_path, clip, flags, cause):
    result = sidelight("simulate", clip, "-o", tmp_path / "a.y4m", *flags)
    assert result.returncode == 1
    assert len(result.stderr.splitlines()) == 1
    assert cause in result.stderr


def test_the_source_is_never_overwritten(clip):
    assert "would be overwritten" in sidelight("simulate", clip, "-o", clip).stderr
    assert len(read(clip)) == 33
