import av
import numpy as np
import pytest

from sidelight.errors import SidelightError
from sidelight.media.frame import Frame
from sidelight.media.y4m import Writer
from tests.support.footage import RATE, crossing, read, write_y4m


def append(path, frames):
    writer = Writer(path, append=True)
    for frame in frames:
        writer.write(frame, RATE)
    writer.close()


def test_ffmpeg_reads_what_is_written_at_an_odd_size(tmp_path):
    frames = crossing(3, 45, 31)
    with av.open(write_y4m(tmp_path / "a.y4m", frames)) as container:
        assert container.streams.video[0].average_rate == RATE
        lumas = [
            np.frombuffer(decoded.planes[0], np.uint8).reshape(31, -1)[:, :45]
            for decoded in container.decode()
        ]
    assert np.array_equal(lumas, [frame.y for frame in frames])


def test_appending_drops_a_truncated_frame_and_scales_to_the_size_of_the_file(tmp_path):
    path = tmp_path / "a.y4m"
    frames = crossing(3)
    append(path, frames)
    path.write_bytes(path.read_bytes()[:-100])
    append(path, [frames[2], *crossing(1, 64, 48)])
    stored = read(path)
    assert [(frame.width, frame.height) for frame in stored] == [(160, 96)] * 4
    assert (stored[2].y == frames[2].y).all()


def test_frames_at_a_changing_rate_play_for_as_long_as_they_took(tmp_path):
    times_us = [*range(0, 1_000_000, 33_333), *range(1_100_000, 3_000_000, 133_333)]
    planes = crossing(1, 16, 16)[0].planes
    frames = [Frame(*planes, time_us) for time_us in times_us]
    stored = read(write_y4m(tmp_path / "a.y4m", frames))
    assert stored[-1].time_us == pytest.approx(times_us[-1], rel=0.02)


def test_a_file_that_sidelight_did_not_write_is_not_touched(tmp_path):
    path = tmp_path / "a.y4m"
    path.write_text("notes")
    with pytest.raises(SidelightError, match="not written by Sidelight"):
        append(path, crossing(1))
    assert path.read_text() == "notes"
