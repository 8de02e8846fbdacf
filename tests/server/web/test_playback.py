import re
import time
from itertools import dropwhile

from playwright.sync_api import expect

from tests.support.archives import lone_frame, open_archive
from tests.support.numbered import numbered_file
from tests.support.pictures import keep
from tests.support.processes import eventually
from tests.support.viewer import PHONE_WIDTH, page_width, sign_in, tile, use_phone_screen

SECOND_US = 10**6

# This gives the number that the playing frame shows; see `tests.support.numbered`.
FRAME_NUMBER = """video => {
    const context = new OffscreenCanvas(160, 48).getContext("2d");
    context.drawImage(video, 0, 0);
    let number = 0;
    for (let bit = 19; bit >= 0; bit--) {
        const isSet = context.getImageData(8 * bit, 8, 5, 1).data[17] > 125;
        number = 2 * number + (number % 2 ^ isSet);
    }
    return number;
}"""
# This keeps the time that the viewer shows, in ms since 1970, whenever the video moves on.
RECORD_POSITIONS = """video => {
    window.positions = [];
    video.addEventListener("timeupdate", () => {
        if (video.readyState) positions.push(Number(video.dataset.at));
    });
}"""


def open_recording(page, server, camera):
    """Open a camera's recording, and return the video element."""
    sign_in(page, server)
    tile(page, camera).get_by_role("link", name="Recording").click()
    return page.locator("video")


def test_the_timeline_plays_and_seeks(page, server, tmp_path):
    source = numbered_file(tmp_path / "a.y4m", range(450))
    assert server.camera("porch", source, "--pace", "fast").wait() == 0
    video = open_recording(page, server, "porch")
    eventually(lambda: video.evaluate("video => video.currentTime") > 0.2)

    bar = page.get_by_role("slider", name="Time")
    page.get_by_label("Length of the timeline").select_option("1 minute")
    eventually(lambda: bar.evaluate("bar => bar.querySelector('.footage').offsetWidth") > 300)
    box = bar.locator(".footage").bounding_box()
    page.mouse.click(box["x"] + box["width"] * 2 / 3, box["y"] + 5)
    eventually(lambda: video.evaluate(FRAME_NUMBER) > 280)
    video.evaluate("video => video.pause()")
    first_of_clip = video.evaluate(f"video => ({FRAME_NUMBER})(video) - 15 * video.currentTime")
    assert abs(first_of_clip - 300) < 4

    expect(page.locator("#events img")).to_have_js_property("naturalWidth", 160)
    keep(page, "recording")
    page.locator("#events button").click()
    eventually(lambda: 0 < video.evaluate(FRAME_NUMBER) < 200)
    download = page.get_by_role("link", name="Download")
    expect(download).to_have_attribute("href", re.compile("clip.mp4"))
    expect(page.get_by_role("link", name="Access")).to_be_hidden()

    next(server.folder.glob("data/recordings/porch/*/*")).write_bytes(b"")
    server.get("/api/v1/cameras/porch/clip.mp4")
    expect(page.locator("#alarm")).to_contain_text("frames are lost")
    use_phone_screen(page)
    assert page_width(page) == PHONE_WIDTH
    keep(page, "phone-recording")


def test_slow_frames_and_gaps_play_at_16x_at_their_times_and_never_jump_back(page, server):
    start_s = int(time.time()) - 1800
    times_s = [*range(0, 24, 8), *range(600, 656, 8)]
    with open_archive(server.folder / "data") as store:
        for number, time_s in enumerate(times_s):
            fragment = lone_frame(
                number, time_s * SECOND_US, 8 * SECOND_US, 20_000, start_s * SECOND_US
            )
            store.archive.append("gauge", None, fragment)
    server.token("gauge")
    video = open_recording(page, server, "gauge")
    eventually(lambda: video.evaluate("video => video.readyState") >= 2)

    # It opens 30 s before the end, which is in the middle of the frame that was captured at 624 s.
    assert video.evaluate(FRAME_NUMBER) == times_s.index(624)
    assert 624 <= float(video.get_attribute("data-at")) / 1000 - start_s < 632
    assert video.evaluate("video => [video.duration, video.seekable.end(0)]") == [32, 32]

    video.evaluate("video => video.pause()")
    page.get_by_label("Speed").select_option("16")
    box = page.locator("#timeline .footage").first.bounding_box()
    video.evaluate(RECORD_POSITIONS)
    page.mouse.click(box["x"] - 5, box["y"] + 5)
    eventually(lambda: page.evaluate("positions.at(-1)") == 1000 * (start_s + 656))
    positions_s = [position_ms / 1000 - start_s for position_ms in page.evaluate("positions")]
    since_seek_s = list(dropwhile(lambda position_s: position_s > 600, positions_s))
    assert since_seek_s[0] < 24
    assert since_seek_s == sorted(since_seek_s)
    assert video.evaluate(FRAME_NUMBER) == len(times_s) - 1
