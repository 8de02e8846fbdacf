from dataclasses import replace

import av
import numpy as np
import pytest

from sidelight.media.frame import Colours
from sidelight_server.config import RecordingMode
from sidelight_server.decoder.output import DecodedFrame
from sidelight_server.recording import clips
from sidelight_server.recording.adapt import ViewerAccess
from tests.support.archives import NOON_US, shelved
from tests.support.footage import INTERVAL_US, RATE, carphone, crossing
from tests.support.numbered import number_in, numbers_in, played
from tests.support.pictures import psnr


@pytest.fixture
def store(tmp_path):
    with shelved(tmp_path) as store:
        yield store


def put(store, frames):
    cutter = store.cutter()
    for frame in frames:
        cutter.add(DecodedFrame(frame, RATE, None, 0), None)
    cutter.flush()


def test_a_segment_is_an_ordinary_mp4_of_the_footage(store):
    put(store, [replace(frame, colours=Colours.BT709) for frame in carphone()])
    (path,) = store.files()
    with av.open(path) as container:
        stream = container.streams.video[0]
        assert (stream.codec.name, stream.colorspace, stream.width) == ("h264", Colours.BT709, 176)
    found = played(path.read_bytes())
    assert min(psnr(luma, frame.y) for (_, luma), frame in zip(found, carphone(), strict=True)) > 33
    seconds = int.from_bytes(path.read_bytes().partition(b"prft")[2][8:12])
    assert seconds - 2_208_988_800 == NOON_US // 10**6


def test_frames_keep_their_times_and_only_a_long_gap_is_closed_up(store):
    times = np.cumsum(
        [0, *[33_333] * 40, *[142_857] * 10, 6_000_000, 66_666, 3_600_000_000, 66_666]
    )
    put(store, [replace(carphone()[0], time_us=time_us) for time_us in times.tolist()])
    times[-2:] -= 3_600_000_000 - INTERVAL_US
    assert [round(1e6 * time) for time, _ in played(store.clip())] == times.tolist()


@pytest.mark.parametrize(("first", "stop"), [(0, 60), (7, 8), (15, 30), (14, 47), (59, 900)])
def test_a_clip_has_exactly_the_frames_of_its_span(store, first, stop):
    store.record(range(60))
    found = played(store.clip(NOON_US + first * INTERVAL_US, NOON_US + stop * INTERVAL_US))
    assert ([number_in(luma) for _, luma in found], found[0][0]) == (
        list(range(first, min(stop, 60))),
        0,
    )


def test_the_frame_at_a_time_is_the_one_that_was_showing(store):
    store.record(range(10, 40))
    found = [
        clips.frame_at(store.archive, "porch", NOON_US + round(n * INTERVAL_US), ViewerAccess())
        for n in (9.9, 10, 24.99, 25, 39.9, 40)
    ]
    assert [own and number_in(own.view.frame.y) for own in found] == [None, 10, 24, 25, 39, None]


def test_odd_and_changing_sizes_play_in_one_clip(store):
    frames = [*crossing(5, 221, 219), *crossing(5, 64, 48), *crossing(1, 48, 33)]
    frames = [replace(f, time_us=n * INTERVAL_US) for n, f in enumerate(frames)]
    cutter = store.cutter()
    for number, frame in enumerate(frames):
        cutter.add(DecodedFrame(frame, RATE, None, 0, follows=number % 5 > 0), None)
    cutter.flush()
    assert [luma.shape for _, luma in played(store.clip())] == [(220, 222)] * 5 + [(48, 64)] * 5 + [
        (34, 48)
    ]


def test_on_motion_it_keeps_a_little_before_and_after_and_acknowledges_the_rest(tmp_path):
    with shelved(tmp_path, mode=RecordingMode.MOTION) as store:
        store.record(range(240), moving={70, 71})
        assert numbers_in(store.clip()) == list(range(45, 135))
    times = [verdict.until_us for verdict in store.verdicts]
    assert (times, times[-1]) == (sorted(times), 239 * INTERVAL_US)
    assert all(verdict.is_stored for verdict in store.verdicts)


def test_with_recording_off_all_is_acknowledged_and_nothing_is_written(tmp_path):
    with shelved(tmp_path, mode=RecordingMode.OFF) as store:
        store.record(range(40), moving={3})
    assert (len(store.verdicts), list(store.archive.folder.iterdir())) == (3, [])
