"""Signing in and watching. No picture outlives the identity that asked for it."""

import json
import os
import signal

import pytest
from playwright.sync_api import expect

from sidelight_server.auth.tokens import BuiltInRole
from tests.support.footage import sample_path
from tests.support.pictures import keep
from tests.support.processes import SIDELIGHT, eventually
from tests.support.viewer import (
    PHONE_WIDTH,
    SPREAD_IN_MIDDLE,
    page_width,
    sign_in,
    tile,
    use_phone_screen,
)

PIXELS = "canvas => canvas.getContext('2d').getImageData(0, 0, canvas.width, canvas.height).data"
# This gives the share of the colour values that the overlay changes. Both pictures are read in one
# turn of the page's event loop, so they show the same frame.
TINTED_SHARE = f"""() => {{
    const canvas = document.querySelector("[data-name=porch] canvas");
    const readPixels = {PIXELS};
    const toggle = document.getElementById("overlay");
    const plain = readPixels(canvas);
    toggle.click();
    const tinted = readPixels(canvas);
    toggle.click();
    return plain.filter((value, index) => value !== tinted[index]).length / (0.75 * plain.length);
}}"""
HAS_ANY_PICTURE = """() => Boolean(document.querySelector("#footage").currentTime)
    || document.querySelector("#picture").width > 0
    || document.querySelector("#grid canvas[data-time]") !== null"""


def expect_moving(page, camera):
    canvas = tile(page, camera).locator("canvas")
    for _ in range(3):
        expect(canvas).not_to_have_attribute("data-time", canvas.get_attribute("data-time") or "-")
        canvas.and_(page.locator("[data-time]")).wait_for()
    assert canvas.evaluate(f"canvas => new Set(({PIXELS})(canvas)).size") > 100


@pytest.fixture(scope="module")
def cameras(server, clip):
    """One camera that has never connected, one that is live, and one that has ended."""
    server.token("garage")
    server.camera("porch", clip, "--loop")
    assert server.camera("shed", clip, "--pace", "fast", "--group", "4").wait() == 0


def test_a_person_signs_in_watches_and_signs_out(page, server, cameras):
    page.goto(server.url)
    page.get_by_label("Token").fill("wrong")
    page.keyboard.press("Enter")
    expect(page.get_by_role("alert").filter(has_text="not valid")).to_be_visible()
    keep(page, "sign-in")

    page.get_by_label("Token").fill(server.viewer)
    page.keyboard.press("Enter")
    expect_moving(page, "porch")
    for unit in ("kbit/s", "fps"):
        expect(tile(page, "porch")).to_contain_text(unit)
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
    sign_in(page, server)
    expect_moving(page, "porch")
    assert "token" not in page.url
    tile(page, "porch").locator(".screen").click()
    expect(tile(page, "garage")).to_be_hidden()
    expect_moving(page, "porch")
    assert 0 < page.wait_for_function(TINTED_SHARE).json_value() < 0.75
    page.get_by_role("switch").click()
    keep(page, "overlay")


def test_the_grid_fits_a_phone(page, server, cameras):
    use_phone_screen(page)
    page.emulate_media(color_scheme="light")
    sign_in(page, server)
    expect_moving(page, "porch")
    assert page_width(page) == PHONE_WIDTH
    keep(page, "phone")


def test_the_page_survives_a_restart_and_signs_out_a_revoked_person(page, own_server, clip):
    server = own_server.start()
    sign_in(page, server, server.tokens.add("guest", BuiltInRole.VIEWER))
    expect(page.get_by_text("No cameras yet")).to_be_visible()
    server.camera("porch", clip, "--loop")
    expect_moving(page, "porch")
    server.process.kill()
    expect(page.get_by_text("cannot be reached. Trying")).to_be_visible()
    server.start()
    expect_moving(page, "porch")
    server.tokens.revoke("guest")
    expect(page.get_by_label("Token")).to_be_visible()


@pytest.mark.parametrize(
    ("source", "names"), [([], ["carphone", "street"]), ([sample_path()], ["demo"])]
)
def test_the_demos_link_opens_on_live_video_and_ctrl_c_ends_it(
    page, spawn, tmp_path, source, names
):
    scratch = tmp_path / "scratch"
    scratch.mkdir()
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


@pytest.fixture(scope="module")
def admin(server, clip):
    """An admin's token, on a server whose camera "hall" has a private region."""
    server.camera("hall", clip, "--loop", "--private", "face=48,32,80,80")
    server.has_frames("hall")
    return server.tokens.add("root", "admin")


def expect_face(page, is_restored):
    hall = tile(page, "hall")
    expect(hall.locator(".private")).to_contain_text("shown to you" if is_restored else "(hidden)")
    hall.scroll_into_view_if_needed()
    # The first frame counts: it must not be the last identity's, however briefly.
    spread = hall.locator("canvas[data-time]").evaluate(SPREAD_IN_MIDDLE)
    assert (spread > 40) == is_restored


def replace_cookie(page, server, token):
    """Sign the browser in, without the page's knowledge."""
    page.request.post(f"{server.url}/api/v1/session", data={"token": token})


def put_role(server, admin, name, **definition):
    body = json.dumps(definition).encode()
    server.get(f"/api/v1/roles/{name}", token=admin, method="PUT", data=body)


def test_a_viewers_link_in_an_admins_tab_masks_the_picture_in_every_tab(browser, server, admin):
    with browser.new_context(viewport={"width": 480, "height": 640}) as context:
        first = context.new_page()
        sign_in(first, server, admin)
        expect_face(first, is_restored=True)
        second = context.new_page()
        second.goto(server.url)
        expect_face(second, is_restored=True)
        sign_in(first, server, server.viewer)
        for page in (first, second):
            expect(page.locator("#who")).to_have_text("vera")
            expect_face(page, is_restored=False)


def test_a_recording_stops_when_something_else_changes_the_cookie(page, server, admin):
    eventually(lambda: server.get("/api/v1/cameras/hall/clip.mp4").status == 200)
    put_role(server, admin, "live", history="none")
    replace_cookie(page, server, admin)
    page.goto(f"{server.url}/#recording=hall")
    eventually(lambda: page.evaluate(HAS_ANY_PICTURE))
    replace_cookie(page, server, server.tokens.add("lil", "live"))
    expect(page.locator("#who")).to_have_text("lil")
    assert not page.evaluate(HAS_ANY_PICTURE)


def test_a_still_goes_when_its_role_loses_the_camera(page, server, admin):
    put_role(server, admin, "guest", cameras=["hall"])
    still = json.load(server.get("/api/v1/cameras/hall/stills", method="POST"))["id"]
    replace_cookie(page, server, server.tokens.add("gil", "guest"))
    page.goto(f"{server.url}/#image={still}")
    eventually(lambda: page.evaluate(HAS_ANY_PICTURE) and page.locator("#image-cost").inner_text())
    put_role(server, admin, "guest", cameras=[])
    expect(page.locator("#image-name")).to_be_empty()
    expect(page.locator("#image-state")).to_contain_text("there is no image")
    assert not page.evaluate(HAS_ANY_PICTURE)
