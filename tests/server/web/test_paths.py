import re

from playwright.sync_api import expect

from tests.support.pictures import keep
from tests.support.wireless import LossyUdpProxy


def test_the_viewer_shows_each_path_and_what_was_recovered(page, server, clip):
    with LossyUdpProxy(server.port, loss=0.25) as first, LossyUdpProxy(server.port) as second:
        flags = "--profile", "robust", "--loop", "--server", second.url
        camera = server.camera("mast", clip, *flags, url=first.url)
        page.goto(f"{server.url}/#token={server.viewer}")
        paths = page.locator(".paths li")
        expect(paths.first).to_contain_text(re.compile(r"Path 1, UDP[1-4]\d% lost"))
        expect(paths.last).to_contain_text("Path 2, UDP0% lost")
        expect(page.locator(".recovery")).to_contain_text("missing packets recovered")
        second.loss = 1
        expect(paths.last).to_contain_text("silent")
        keep(page, "paths")
        camera.kill()
