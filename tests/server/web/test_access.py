from playwright.sync_api import expect

from sidelight_server.auth.tokens import BuiltInRole
from tests.support.pictures import keep
from tests.support.viewer import (
    PHONE_WIDTH,
    accept_next_dialog,
    page_width,
    sign_in,
    use_phone_screen,
)


def test_an_admin_adds_renames_and_revokes_a_camera(page, server):
    page.context.grant_permissions(["clipboard-read", "clipboard-write"])
    sign_in(page, server, server.tokens.add("root", BuiltInRole.ADMIN))
    page.get_by_role("link", name="Access").click()
    for name, outcome in (("front door", "will not do"), ("gate", "Run this on gate")):
        page.get_by_label("Name", exact=True).fill(name)
        page.keyboard.press("Enter")
        expect(page.locator("#access")).to_contain_text(outcome)
    page.get_by_role("button", name="Copy").click()
    expect(page.get_by_role("button", name="Copied")).to_be_visible()
    copied = page.evaluate("navigator.clipboard.readText()")
    assert f"--name gate --server {server.ws}/ --token slc_" in copied

    row = page.locator("[data-holder=gate]")
    accept_next_dialog(page, "<i>Front gate</i>")
    row.get_by_role("button", name="Rename").click()
    expect(row).to_contain_text("<i>Front gate</i>")
    keep(page, "access")
    use_phone_screen(page)
    assert page_width(page) == PHONE_WIDTH

    accept_next_dialog(page)
    row.get_by_role("button", name="Revoke").click()
    expect(row).to_be_hidden()
    assert "gate" not in server.tokens.camera_titles()
