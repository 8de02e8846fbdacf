from playwright.sync_api import expect

from tests.support.pictures import disc, keep, photo, saved
from tests.support.viewer import sign_in


def abort_if_get(route):
    if route.request.method == "GET":
        route.abort()
    else:
        route.continue_()


def test_an_upload_replaces_no_photo_when_the_check_of_its_name_fails(page, api):
    disc_pixels, _ = disc()
    api("PUT", "images/holiday", saved(photo()))
    sign_in(page, api.server, api.token)
    page.get_by_role("link", name="Stills").click()
    page.route("**/api/v1/images/holiday*", abort_if_get)
    file = {"name": "holiday.png", "mimeType": "image/png", "buffer": saved(disc_pixels)}
    page.locator("#upload").set_input_files(file)
    expect(page.locator(".card", has_text="holiday-2")).to_contain_text("300")
    assert (api.iiif("holiday").pixels == photo()).all()
    assert (api.iiif("holiday-2").pixels == disc_pixels).all()
    keep(page, "no-replacing")
