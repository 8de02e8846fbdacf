import re
from dataclasses import replace

from playwright.sync_api import expect

from sidelight_client import Camera
from tests.support.numbered import numbered
from tests.support.pictures import keep
from tests.support.viewer import sign_in, tile
from tests.support.wireless import LossyUdpProxy


def test_a_tile_shows_each_path_and_what_was_recovered(page, server, clip):
    with LossyUdpProxy(server.port, loss=0.25) as first, LossyUdpProxy(server.port) as second:
        flags = ["--profile", "robust", "--loop", "--server", second.url]
        camera = server.camera("mast", clip, *flags, url=first.url)
        sign_in(page, server)
        mast = tile(page, "mast")
        paths = mast.locator(".paths li")
        expect(paths.first).to_contain_text(re.compile(r"Path 1, UDP[1-4]\d% lost"))
        expect(paths.last).to_contain_text("Path 2, UDP0% lost")
        expect(mast.locator(".recovery")).to_contain_text("missing packets recovered")
        second.loss = 1
        expect(paths.last).to_contain_text("silent")
        keep(page, "paths")
        camera.kill()


def test_a_dead_source_and_missing_frames_are_shown(page, server):
    barn = tile(page, "barn")
    with Camera(server.ws, name="barn", token=server.token("barn"), live=False) as camera:
        for number, frame in enumerate(numbered(range(12))):
            gaps_us = number // 2 * 11_000_000  # there is one after every two frames
            camera.send_frame(replace(frame, time_us=gaps_us + number * 66_666))
        camera.report_no_video("Connection refused")
        sign_in(page, server)
        expect(barn.locator(".state")).to_have_text("No video")
        expect(barn.locator(".notice")).to_contain_text("This picture is from")
        expect(page.locator("#alarm")).to_contain_text("Barn has no video: Connection refused.")
        keep(page, "no-video")
    barn.get_by_role("link", name="Recording").click()
    page.get_by_label("Length of the timeline").select_option("1 day")
    patchy = page.locator(".footage.patchy")
    expect(patchy).to_have_attribute("title", re.compile("^99% .* missing"))
