"""Recordings in the viewer: fast, and of a camera with very few frames."""

import time
from itertools import dropwhile

import pytest

from tests.server.web.test_service import NUMBER
from tests.support.archives import lone_frame, shelved
from tests.support.processes import eventually

SECOND_US = 10**6

# Notes the time that the viewer shows, in ms since 1970, whenever the video moves on.
WATCH = """video => {
    window.shown = [];
    video.addEventListener("timeupdate", () => video.readyState && shown.push(+video.dataset.at));
}"""


@pytest.fixture(scope="module")
def store(server):
    with shelved(server.folder / "data") as store:
        yield store


def open_recording(page, server, camera):
    server.token(camera)
    page.goto(f"{server.url}/#token={server.viewer}")
    page.get_by_role("link", name="Recording").click()
    video = page.locator("video")
    eventually(lambda: video.evaluate("video => video.readyState") >= 2)
    return video


def test_slow_frames_and_gaps_play_at_16x_at_their_times_and_never_jump_back(page, server, store):
    start_us = (int(time.time()) - 1800) * SECOND_US
    times_s = [*range(0, 24, 8), *range(600, 656, 8)]
    for number, time_s in enumerate(times_s):
        fragment = lone_frame(number, time_s * SECOND_US, 8 * SECOND_US, 20_000, start_us)
        store.archive.append("gauge", None, fragment)
    video = open_recording(page, server, "gauge")

    # It opens 30 s before the end, which is in the middle of the frame that was captured at 624 s.
    assert video.evaluate(NUMBER) == times_s.index(624)
    assert 624 <= float(video.get_attribute("data-at")) / 1000 - start_us / 1e6 < 632
    assert video.evaluate("video => [video.duration, video.seekable.end(0)]") == [32, 32]

    video.evaluate("video => video.pause()")
    page.get_by_label("Speed").select_option("16")
    box = page.locator("#timeline .footage").first.bounding_box()
    video.evaluate(WATCH)
    page.mouse.click(box["x"] - 5, box["y"] + 5)
    end_ms = start_us / 1000 + 656_000
    eventually(lambda: page.evaluate("shown.at(-1)") == end_ms)
    shown = list(dropwhile(lambda ms: ms > start_us / 1000 + 600_000, page.evaluate("shown")))
    assert shown[0] < start_us / 1000 + 24_000
    assert shown == sorted(shown)
    assert video.evaluate(NUMBER) == len(times_s) - 1
