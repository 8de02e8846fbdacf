"""The viewer in headless Chromium. Set SCREENSHOTS to a folder to keep pictures of it."""

import os
import signal

import pytest
from playwright.sync_api import expect

from sidelight_server.auth.tokens import BuiltInRole
from tests.support.footage import sample_path
from tests.support.pictures import keep
from tests.support.processes import SIDELIGHT

PIXELS = "c => c.getContext('2d').getImageData(0, 0, c.width, c.height).data"


@pytest.fixture(scope="module")
def cameras(server, clip):
    server.token("garage")
    server.camera("porch", clip, "--loop")
    assert server.camera("shed", clip, "--pace", "fast", "--group", "4").wait() == 0


def tile(page, name):
    return page.locator(f"[data-name={name}]")


def expect_moving(page, name):
    canvas = tile(page, name).locator("canvas")
    for _ in range(3):
        expect(canvas).not_to_have_attribute("data-time", canvas.get_attribute("data-time") or "-")
        canvas.and_(page.locator("[data-time]")).wait_for()
    assert canvas.evaluate(f"c => new Set(({PIXELS})(c)).size") > 100


def test_signing_in_watching_and_signing_out(page, server, cameras):
    page.goto(server.url)
    page.get_by_label("Token").fill("wrong")
    page.keyboard.press("Enter")
    expect(page.get_by_role("alert").filter(has_text="not valid")).to_be_visible()
    keep(page, "sign-in")
    page.get_by_label("Token").fill(server.viewer)
    page.keyboard.press("Enter")
    expect_moving(page, "porch")
    for figure in ("kbit/s", "fps"):
        expect(tile(page, "porch")).to_contain_text(figure)
    expect(tile(page, "garage")).to_contain_text("Waiting for this camera")
    expect(tile(page, "shed")).to_contain_text("the stream has ended")
    keep(page, "grid")
    page.reload()
    expect_moving(page, "porch")
    page.get_by_role("button", name="Sign out").click()
    expect(page.get_by_label("Token")).to_be_visible()
    page.reload()
    expect(page.get_by_label("Token")).to_be_visible()


def test_the_overlay_tints_some_blocks_and_not_all(page, server, cameras):
    page.goto(f"{server.url}/#token={server.viewer}")
    expect_moving(page, "porch")
    assert "token" not in page.url
    tile(page, "porch").locator(".screen").click()
    expect(tile(page, "garage")).to_be_hidden()
    expect_moving(page, "porch")
    # Both are read in one turn of the page's loop, so they show the same frame.
    changed = page.wait_for_function(f"""() => {{
        const canvas = document.querySelector("[data-name=porch] canvas");
        const [read, toggle] = [{PIXELS}, document.getElementById("overlay")];
        const plain = read(canvas);
        toggle.click();
        const tinted = read(canvas);
        toggle.click();
        return plain.filter((value, at) => value !== tinted[at]).length / (0.75 * plain.length);
    }}""")
    assert 0 < changed.json_value() < 0.75
    page.get_by_role("switch").click()
    keep(page, "overlay")


def test_it_fits_a_phone(page, server, cameras):
    page.set_viewport_size({"width": 360, "height": 740})
    page.emulate_media(color_scheme="light")
    page.goto(f"{server.url}/#token={server.viewer}")
    expect_moving(page, "porch")
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    keep(page, "phone")


def test_it_rides_out_a_restart_and_signs_out_a_revoked_person(page, own_server, clip):
    token = own_server.start().tokens.add("guest", BuiltInRole.VIEWER)
    page.goto(f"{own_server.url}/#token={token}")
    expect(page.get_by_text("No cameras yet")).to_be_visible()
    own_server.camera("porch", clip, "--loop")
    expect_moving(page, "porch")
    own_server.process.kill()
    expect(page.get_by_text("cannot be reached. Trying")).to_be_visible()
    own_server.start()
    expect_moving(page, "porch")
    own_server.tokens.revoke("guest")
    expect(page.get_by_label("Token")).to_be_visible()


@pytest.mark.parametrize(
    ("source", "names"), [([], ["carphone", "street"]), ([sample_path()], ["demo"])]
)
def test_the_demos_link_opens_on_live_video_and_ctrl_c_ends_it(
    page, spawn, tmp_path, source, names
):
    (scratch := tmp_path / "scratch").mkdir()
    demo = spawn(*SIDELIGHT, "demo", *source, env=os.environ | {"TMPDIR": str(scratch)})
    demo.says("#token=")
    page.goto(next(word for word in demo.log.split() if "#token=" in word))
    page.get_by_role("switch").click()
    for name in names:
        expect(tile(page, name)).to_contain_text("kbit/s")
        expect_moving(page, name)
    keep(page, f"demo-{len(names)}")
    demo.popen.send_signal(signal.SIGINT)
    assert demo.wait() == 0
    assert "Traceback" not in demo.log
    assert not list(scratch.iterdir())
