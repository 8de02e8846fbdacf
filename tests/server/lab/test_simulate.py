import json

import pytest

from tests.support.footage import carphone, psnr, read
from tests.support.processes import sidelight


def test_a_run_is_repeatable_and_its_report_is_true(tmp_path, clip):
    outputs = []
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        video, report = tmp_path / f"{name}.y4m", tmp_path / f"{name}.json"
        link = "--rtt", 40, "--loss", 0.1, "--seed", seed
        assert sidelight("simulate", clip, "-o", video, "--report", report, *link).returncode == 0
        outputs.append((video.read_bytes(), json.loads(report.read_text())))
    assert outputs[0] == outputs[1] != outputs[2]
    report = outputs[0][1]
    assert report["frames"] == 33
    assert report["psnr_y"] == pytest.approx(psnr(read(tmp_path / "a.y4m"), carphone()), abs=0.001)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--loss", "5"], "0.05 for 5%"),
        (["--qp", "99"], "qp must be"),
        (["--noise-model", "none"], "not a noise model"),
    ],
)
def test_a_mistake_gets_one_line(tmp_path, clip, flags, cause):
    done = sidelight("simulate", clip, "-o", tmp_path / "a.y4m", *flags)
    assert (done.returncode, len(done.stderr.splitlines())) == (1, 1)
    assert cause in done.stderr


def test_the_source_is_never_overwritten(clip):
    assert "would be overwritten" in sidelight("simulate", clip, "-o", clip).stderr
    assert len(read(clip)) == 33
