from playwright.sync_api import expect

from tests.support.pictures import keep
from tests.support.processes import eventually
from tests.support.viewer import SPREAD_IN_MIDDLE, accept_next_dialog, point_in, sign_in

FACE_CORNERS = [(0.3, 0.15), (0.7, 0.2), (0.68, 0.75), (0.5, 0.85), (0.3, 0.7)]


def submit_role(page, definition):
    page.get_by_label("What it may do").fill(definition)
    page.keyboard.press("Enter")


def test_an_admin_masks_a_region_and_sees_what_a_role_would(page, server, clip):
    server.camera("porch", clip, "--loop")
    sign_in(page, server, server.tokens.add("root", "admin"))
    canvas = page.locator("#grid canvas")
    expect(page.locator(".state")).to_have_text("Live")
    page.get_by_role("button", name="Hide a region").click()
    box = page.locator(".drawn").bounding_box()
    for x, y in FACE_CORNERS:
        page.mouse.click(*point_in(box, x, y))
    page.get_by_label("The region's name").fill("face")
    keep(page, "drawing")
    page.get_by_role("button", name="Hide it").click()
    expect(page.locator(".private")).to_contain_text("face (shown to you")
    eventually(lambda: b"frames" in server.get("/api/v1/cameras/porch/timeline").read())

    page.get_by_role("link", name="Access").click()
    page.get_by_label("Role to set").fill("guest")
    submit_role(page, '{"hours": ["<b>noon"]}')
    expect(page.locator("#role-fault")).to_contain_text('"<b>noon" is not hours')
    submit_role(page, '{"resolution": 90, "export": false}')
    expect(page.locator("#roles")).to_contain_text("90")
    expect(page.locator("#entries")).to_contain_text("draw regions porch")
    keep(page, "roles")

    page.get_by_label("View as").select_option("guest")
    expect(page.locator("#role-preview")).to_contain_text("guest")
    expect(page.locator(".private")).to_contain_text("face (hidden)")
    eventually(lambda: canvas.evaluate(SPREAD_IN_MIDDLE) in range(8))
    assert canvas.evaluate("canvas => canvas.width") == 88
    for name in ("Access", "Hide a region", "HLS"):
        expect(page.get_by_text(name, exact=True)).to_be_hidden()
    keep(page, "view-as")
    page.get_by_role("link", name="Recording").click()
    slide_url = eventually(lambda: page.locator("video").get_attribute("poster"))
    assert page.request.get(f"{server.url}/{slide_url}").ok

    page.get_by_label("View as").select_option("")
    expect(page.locator("#role-preview")).to_be_empty()
    page.locator("#to-cameras").click()
    eventually(lambda: (canvas.evaluate(SPREAD_IN_MIDDLE) or 0) > 40)
    accept_next_dialog(page)
    page.get_by_role("button", name="Stop hiding face").click()
    expect(page.locator(".private")).to_be_empty()
