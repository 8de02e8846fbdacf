"""The viewer's recordings, its page for admins, and its alarm."""

import re
from dataclasses import replace

from playwright.sync_api import expect

from sidelight_client import Camera
from sidelight_server.auth.tokens import BuiltInRole
from tests.support.numbered import numbered, numbered_file
from tests.support.pictures import keep
from tests.support.processes import eventually

# The number that the playing frame shows; see `tests.support.numbered`.
NUMBER = """video => {
    const pen = new OffscreenCanvas(160, 48).getContext("2d");
    pen.drawImage(video, 0, 0);
    let number = 0;
    for (let bit = 19; bit >= 0; bit--)
        number = 2 * number + (number % 2 ^ (pen.getImageData(8 * bit, 8, 5, 1).data[17] > 125));
    return number;
}"""


def test_the_timeline_plays_and_seeks(page, server, tmp_path):
    source = numbered_file(tmp_path / "a.y4m", range(450))
    assert server.camera("porch", source, "--pace", "fast").wait() == 0
    page.goto(f"{server.url}/#token={server.viewer}")
    page.get_by_role("link", name="Recording").click()
    video, bar = page.locator("video"), page.get_by_role("slider", name="Time")
    eventually(lambda: video.evaluate("video => video.currentTime") > 0.2)
    page.get_by_label("Length of the timeline").select_option("1 minute")
    eventually(lambda: bar.evaluate("bar => bar.querySelector('.footage').offsetWidth") > 300)
    box = bar.locator(".footage").bounding_box()
    page.mouse.click(box["x"] + box["width"] * 2 / 3, box["y"] + 5)
    eventually(lambda: video.evaluate(NUMBER) > 280)
    video.evaluate("video => video.pause()")
    assert abs(video.evaluate(f"video => ({NUMBER})(video) - 15 * video.currentTime") - 300) < 4
    expect(page.locator("#events img")).to_have_js_property("naturalWidth", 160)
    keep(page, "recording")
    page.locator("#events button").click()
    eventually(lambda: 0 < video.evaluate(NUMBER) < 200)
    expect(page.get_by_role("link", name="Download")).to_have_attribute(
        "href", re.compile("clip.mp4")
    )
    expect(page.get_by_role("link", name="Access")).to_be_hidden()

    next(server.folder.glob("data/recordings/porch/*/*")).write_bytes(b"")
    server.get("/api/v1/cameras/porch/clip.mp4")
    expect(page.locator("#alarm")).to_contain_text("frames are lost")
    page.set_viewport_size({"width": 360, "height": 740})
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    keep(page, "phone-recording")


def test_a_dead_source_and_missing_frames_are_shown(page, server):
    with Camera(server.ws, name="barn", token=server.token("barn"), live=False) as camera:
        for number, frame in enumerate(numbered(range(12))):  # two frames, then a gap, and so on
            camera.send_frame(replace(frame, time_us=number // 2 * 11_000_000 + number * 66_666))
        camera.report_no_video("Connection refused")
        page.goto(f"{server.url}/#token={server.viewer}")
        tile = page.locator("[data-name=barn]")
        expect(tile.locator(".state")).to_have_text("No video")
        expect(tile.locator(".notice")).to_contain_text("This picture is from")
        expect(page.locator("#alarm")).to_contain_text("Barn has no video: Connection refused.")
        keep(page, "no-video")
    tile.get_by_role("link", name="Recording").click()
    page.get_by_label("Length of the timeline").select_option("1 day")
    expect(page.locator(".footage.patchy")).to_have_attribute(
        "title", re.compile("^99% .* missing")
    )


def test_an_admin_adds_renames_and_revokes_a_camera(page, server):
    page.context.grant_permissions(["clipboard-read", "clipboard-write"])
    page.goto(f"{server.url}/#token={server.tokens.add('root', BuiltInRole.ADMIN)}")
    page.get_by_role("link", name="Access").click()
    for name, outcome in (("front door", "will not do"), ("gate", "Run this on gate")):
        page.get_by_label("Name", exact=True).fill(name)
        page.keyboard.press("Enter")
        expect(page.locator("#access")).to_contain_text(outcome)
    page.get_by_role("button", name="Copy").click()
    expect(page.get_by_role("button", name="Copied")).to_be_visible()
    assert f"--name gate --server {server.ws}/ --token slc_" in page.evaluate(
        "navigator.clipboard.readText()"
    )
    row = page.locator("[data-holder=gate]")
    page.once("dialog", lambda dialog: dialog.accept("<i>Front gate</i>"))
    row.get_by_role("button", name="Rename").click()
    expect(row).to_contain_text("<i>Front gate</i>")
    keep(page, "access")
    page.set_viewport_size({"width": 360, "height": 740})
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    page.once("dialog", lambda dialog: dialog.accept())
    row.get_by_role("button", name="Revoke").click()
    expect(row).to_be_hidden()
    assert "gate" not in server.tokens.cameras()
