import os
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import cv2
import numpy as np
import pytest

from sidelight.errors import SidelightError
from sidelight_client.capture import open_source
from tests.support.footage import crossing, psnr, read, write_video, write_y4m
from tests.support.sources import PASSWORD, USER, ip_camera


def pictures(count, width=64, height=48):
    return [cv2.cvtColor(frame.y, cv2.COLOR_GRAY2RGB) for frame in crossing(count, width, height)]


def steps(frames):
    return np.diff([frame.time_us for frame in frames])


@pytest.mark.parametrize(
    ("name", "codec", "pix_fmt"),
    [
        ("a.avi", "mjpeg", "yuvj422p"),
        ("a.mkv", "ffv1", "yuv444p"),
        ("a.mkv", "ffv1", "bgr0"),
        ("a.mp4", "libx264", "yuv420p10le"),
        ("a.y4m", "rawvideo", "yuv422p"),
    ],
)
def test_black_white_and_colour_keep_their_levels(tmp_path, caplog, name, codec, pix_fmt):
    bars = (
        np.repeat([[(0, 0, 0), (255, 255, 255), (200, 30, 60)]], 32, 1)
        .repeat(32, 0)
        .astype(np.uint8)
    )
    (frame,) = read(write_video(tmp_path / name, [bars], codec, pix_fmt))
    assert frame.y[8, 16::32].tolist() == pytest.approx([16, 235, 88], abs=2)
    assert (frame.u.item(8, 40), frame.v.item(8, 40)) == pytest.approx((116, 200), abs=2)
    assert ("10-bit" in caplog.text) == ("10" in pix_fmt)


def test_an_odd_size_is_kept(tmp_path):
    frames = read(write_video(tmp_path / "a.mkv", pictures(3, 61, 47), "ffv1"))
    assert [(f.y.shape, f.u.shape) for f in frames] == [((47, 61), (24, 31))] * 3


@pytest.mark.parametrize("degrees", [90, 180, 270])
def test_a_turned_video_comes_out_upright(tmp_path, degrees):
    plain = read(write_video(tmp_path / "plain.mp4", pictures(1)))[0]
    turned = write_video(
        tmp_path / "a.mp4", pictures(1), prepare=lambda s: s.set_display_rotation(degrees)
    )
    assert np.array_equal(read(turned)[0].y, np.rot90(plain.y, degrees // 90))


def test_a_changing_rate_keeps_its_times(tmp_path):
    times = [0, 33, 67, 100, 233, 367, 500]
    frames = read(write_video(tmp_path / "a.mkv", pictures(7), times_ms=times))
    assert [frame.time_us / 1000 for frame in frames] == pytest.approx(times, abs=8)


def test_joined_streams_change_size_on_a_steady_timeline(tmp_path):
    parts = [
        write_video(
            tmp_path / "a.ts", pictures(6, width), times_ms=[start + 200 * i // 3 for i in range(6)]
        ).read_bytes()
        for start, width in ((500_000, 64), (0, 96), (9_000_000, 96))
    ]
    (path := tmp_path / "all.ts").write_bytes(b"".join(parts))
    frames = read(path)
    assert [frame.width for frame in frames] == [64] * 6 + [96] * 12
    assert steps(frames) == pytest.approx(66_666, abs=3000)


@pytest.mark.parametrize("name", ["a.mkv", "a.y4m"])
def test_a_file_that_is_cut_short_gives_its_whole_frames(tmp_path, name):
    path = write_video(
        tmp_path / name, pictures(10), "ffv1" if "mkv" in name else "rawvideo", g="1"
    )
    whole = read(path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 78 // 100])
    assert np.array_equal([f.y for f in read(path)], [f.y for f in whole[:7]])


@pytest.mark.parametrize("name", ["a.y4m", "a.ts"])
def test_a_pipe_is_read_in_any_format(tmp_path, name):
    path = write_video(tmp_path / name, pictures(5), "rawvideo" if "y4m" in name else "libx264")
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_bytes, args=(path.read_bytes(),)).start()
    assert np.array_equal([f.y for f in read(pipe)], [f.y for f in read(path)])


def test_a_name_with_a_colon_is_still_a_file(tmp_path, monkeypatch):
    write_video(tmp_path / "a.mkv", pictures(2)).rename(tmp_path / "cam:12:30 é.mkv")
    monkeypatch.chdir(tmp_path)
    assert len(read("cam:12:30 é.mkv")) == 2


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "No such file"),
        (b"", "not video|no whole frame"),
        (b"hello\n" * 9, "not video"),
        (
            b"RIFF$\0\0\0WAVEfmt \x10\0\0\0\1\0\1\0@\x1f\0\0@\x1f\0\0\1\0\x08\0data\4\0\0\0abcd",
            "no video in it",
        ),
        (b"YUV4MPEG2 W8 H8 F1:1\n", "no whole frame"),
        (b"YUV4MPEG2 W2 H2 F1:1\n" + b"FRAME\n12345678\n" * 2, "not the size"),
    ],
    ids=range(6),
)
def test_what_is_not_video_is_refused_with_its_name_and_the_cause(tmp_path, content, cause):
    path = tmp_path / "input.bin"
    if content is not None:
        path.write_bytes(content)
    with pytest.raises(SidelightError, match=rf"input\.bin: .*({cause})"):
        read(path)


def test_a_frame_past_the_limit_is_refused_at_once(tmp_path):
    with pytest.raises(SidelightError, match="limit of 8192"):
        read(write_y4m(tmp_path / "a.y4m", crossing(1, 8194, 4)))


@pytest.mark.parametrize("name", ["a.ts", "a.h264"])
def test_a_file_on_a_web_server_has_an_end(tmp_path, name):
    write_video(tmp_path / name, pictures(5))
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as web:
        threading.Thread(target=web.serve_forever, args=(0.02,), daemon=True).start()
        with open_source(f"http://127.0.0.1:{web.server_port}/{name}") as source:
            assert (source.is_live, len(list(source.frames))) == (False, 5)
        web.shutdown()


def test_a_device_that_is_no_camera_is_refused():
    with pytest.raises(SidelightError, match="/dev/null: "):
        read("/dev/null")


@pytest.mark.parametrize("scheme", ["rtsp", "http"])
def test_an_ip_camera_is_read_with_an_awkward_password(scheme):
    sent = crossing(45)
    with ip_camera(sent) as port:
        with open_source(f"{scheme}://{USER}:{PASSWORD}@127.0.0.1:{port}/video") as source:
            assert source.is_live
            assert psnr([next(source.frames) for _ in range(5)], sent[:5]) > 35
        with pytest.raises(SidelightError, match="401") as refusal:
            read(f"{scheme}://{USER}:wrong@one@127.0.0.1:{port}/video")
    assert "wrong" not in str(refusal.value)
