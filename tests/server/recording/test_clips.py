from dataclasses import replace

import av
import numpy as np
import pytest

from sidelight.media.frame import Colours
from sidelight_server.config import RecordingMode
from sidelight_server.decoder.output import DecodedFrame, FrameContinuity
from sidelight_server.recording import archive, catalogue, clips
from sidelight_server.recording.adapt import ViewerAccess
from sidelight_server.recording.archive import FootageGoneError
from sidelight_server.recording.catalogue import ALL_TIME
from tests.support.archives import MINUTE_US, NOON_US, open_archive
from tests.support.footage import INTERVAL_US, RATE, carphone, crossing
from tests.support.numbered import number_in, numbers_in, played
from tests.support.pictures import psnr

NTP_EPOCH_S = 2_208_988_800  # from 1900 to 1970


@pytest.fixture
def store(tmp_path):
    with open_archive(tmp_path) as store:
        yield store


def record_decoded(store, decoded_frames):
    segmenter = store.segmenter()
    for decoded in decoded_frames:
        segmenter.add(decoded, None)
    segmenter.flush()


def record_frames(store, frames):
    record_decoded(store, [DecodedFrame(frame, RATE) for frame in frames])


def test_a_segment_is_an_ordinary_mp4_of_the_footage(store):
    record_frames(store, [replace(frame, colours=Colours.BT709) for frame in carphone()])
    (path,) = store.files()
    with av.open(path) as container:
        stream = container.streams.video[0]
        assert stream.codec_context.codec.name == "h264"
        assert stream.codec_context.colorspace == Colours.BT709
        assert stream.codec_context.width == 176
    data = path.read_bytes()
    for (_, luma), frame in zip(played(data), carphone(), strict=True):
        assert psnr(luma, frame.y) > 33
    capture_time_box = data.partition(b"prft")[2]
    assert int.from_bytes(capture_time_box[8:12]) - NTP_EPOCH_S == NOON_US // 10**6


def test_frames_keep_their_times_and_only_a_long_gap_is_closed_up(store):
    hour_us = 3_600_000_000
    steps_us = [0, *[33_333] * 40, *[142_857] * 10, 6_000_000, 66_666, hour_us, 66_666]
    times_us = np.cumsum(steps_us)
    record_frames(store, [replace(carphone()[0], time_us=time_us) for time_us in times_us.tolist()])
    times_us[-2:] -= hour_us - INTERVAL_US
    assert [round(1e6 * seconds) for seconds, _ in played(store.clip())] == times_us.tolist()


@pytest.mark.parametrize(("first", "stop"), [(0, 60), (7, 8), (15, 30), (14, 47), (59, 900)])
def test_a_clip_has_exactly_the_frames_of_its_span(store, first, stop):
    store.record(range(60))
    frames = played(store.clip(NOON_US + first * INTERVAL_US, NOON_US + stop * INTERVAL_US))
    assert [number_in(luma) for _, luma in frames] == list(range(first, min(stop, 60)))
    first_time_s, _ = frames[0]
    assert first_time_s == 0


def test_the_frame_at_a_time_is_the_one_that_was_showing(store):
    def number_at(intervals):
        time_us = NOON_US + round(intervals * INTERVAL_US)
        recorded = clips.frame_at(store.archive, "porch", time_us, ViewerAccess())
        return number_in(recorded.view.frame.y) if recorded else None

    store.record(range(10, 40))
    numbers = [number_at(intervals) for intervals in (9.9, 10, 24.99, 25, 39.9, 40)]
    assert numbers == [None, 10, 24, 25, 39, None]


def test_odd_and_changing_sizes_play_in_one_clip(store):
    frames = [*crossing(5, 221, 219), *crossing(5, 64, 48), *crossing(1, 48, 33)]
    decoded_frames = [
        DecodedFrame(
            replace(frame, time_us=number * INTERVAL_US),
            RATE,
            continuity=FrameContinuity(follows_previous=number % 5 > 0),
        )
        for number, frame in enumerate(frames)
    ]
    record_decoded(store, decoded_frames)
    shapes = [luma.shape for _, luma in played(store.clip())]
    assert shapes == [(220, 222)] * 5 + [(48, 64)] * 5 + [(34, 48)]


@pytest.mark.parametrize("expired_minutes", [3, 5, 6])
def test_a_stream_that_retention_overtakes_fails(store, monkeypatch, expired_minutes):
    monkeypatch.setattr(archive, "SEGMENTS_PER_LISTING", 2)
    monkeypatch.setattr(catalogue, "PAGE_ROWS", 2)
    store.add_minutes(range(6))
    chunks = clips.stream_clip(store.archive, "porch", *ALL_TIME, ViewerAccess())
    next(chunks)
    store.archive.expire(NOON_US + expired_minutes * MINUTE_US)
    with pytest.raises(FootageGoneError):
        list(chunks)


def test_on_motion_a_little_before_and_after_is_kept_and_the_rest_is_acknowledged(tmp_path):
    with open_archive(tmp_path, mode=RecordingMode.MOTION) as store:
        store.record(range(240), moving={70, 71})
        assert numbers_in(store.clip()) == list(range(45, 135))
    times_us = [ack.until_us for ack in store.acks]
    assert times_us == sorted(times_us)
    assert times_us[-1] == 239 * INTERVAL_US
    assert all(ack.is_stored for ack in store.acks)


def test_with_recording_off_all_is_acknowledged_and_nothing_is_written(tmp_path):
    with open_archive(tmp_path, mode=RecordingMode.OFF) as store:
        store.record(range(40), moving={3})
    assert len(store.acks) == 3
    assert list(store.archive.folder.iterdir()) == []
