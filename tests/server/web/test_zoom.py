"""Zooming into stills and uploads: in the viewer, and in OpenSeadragon."""

import os
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.support.footage import write_video
from tests.support.pictures import disc, keep, opened, photo, psnr, saved
from tests.support.processes import eventually, free_port, listening
from tests.support.viewer import (
    PHONE_WIDTH,
    accept_next_dialog,
    page_width,
    point_in,
    sign_in,
    use_phone_screen,
)

OPENSEADRAGON_FOLDER = Path(sys.prefix, "node_modules/openseadragon/build/openseadragon")
START_OPENSEADRAGON = """([url, token]) => {
    window.failures = [];
    window.viewer = OpenSeadragon({
        id: "view", tileSources: url, drawer: "canvas", showNavigationControl: false,
        loadTilesWithAjax: true, ajaxHeaders: { Authorization: `Bearer ${token}` },
    });
    for (const name of ["open-failed", "tile-load-failed"])
        viewer.addHandler(name, (event) => failures.push(event.message));
}"""
ZOOM_OPENSEADRAGON = """region => {
    viewer.viewport.fitBounds(viewer.viewport.imageToViewportRectangle(...region), true);
}"""
SCENE = photo(1280, 720)


def screenshot(element):
    return np.asarray(opened(element.screenshot()).convert("RGB"))


def drag(page, start, end, steps):
    page.mouse.move(*start)
    page.mouse.down()
    page.mouse.move(*end, steps=steps)
    page.mouse.up()


def test_dragging_boosts_a_region_and_leads_to_its_exact_pixels(page, api, tmp_path):
    source = write_video(
        tmp_path / "scene.mkv", [SCENE.copy()] * 4, "rawvideo", "yuv420p", [0, 250, 500, 750]
    )
    flags = ["--loop", "--scale", "320x180", "--qp", "38", "--group", "2"]
    camera = api.server.camera("gate", source, *flags)
    sign_in(page, api.server)
    expect(page.locator("[data-name=gate][data-state=live]")).to_be_visible()
    box = page.locator("[data-name=gate] .stage").bounding_box()
    drag(page, point_in(box, 0.5, 0.4), point_in(box, 0.7, 0.6), steps=3)
    boost_row = page.get_by_role("listitem")
    expect(boost_row).to_contain_text(re.compile(r"64 . 36 boosted.*[1-9][\d.]* k?B sent"))
    (boost,) = api.get("cameras/gate/boosts").json["boosts"]
    assert (boost["x"], boost["y"]) == (160, 72)
    keep(page, "boost")

    page.get_by_role("button", name="Exact pixels").click()
    expect(page.locator("#image-state")).to_contain_text("Exact pixels")
    still = api.get("images/gate:latest").json
    assert still["bytes_held"] < 0.5 * still["bytes"]
    cost = page.locator("#image-cost")
    expect(cost).to_contain_text(re.compile(r"[1-9][\d.]* kB from the camera"))
    keep(page, "exact")

    camera.kill()
    page.get_by_role("button", name="Fit").click()
    expect(page.locator("#image-state")).to_contain_text("The camera is offline")
    keep(page, "offline")
    page.get_by_role("link", name="Stills").click()
    expect(page.locator(".card", has_text="gate")).to_contain_text("% fetched")
    expect(page.get_by_text("Upload images")).to_be_hidden()


def test_an_image_is_uploaded_panned_selected_in_and_deleted(page, api):
    sign_in(page, api.server, api.token)
    page.get_by_role("link", name="Stills").click()
    disc_pixels, _ = disc()
    files = {"<b>red disc.png": saved(disc_pixels), "notes.png": b"no picture"}
    page.locator("#upload").set_input_files(
        [{"name": name, "mimeType": "image/png", "buffer": data} for name, data in files.items()]
    )
    expect(page.locator("#upload-state")).to_contain_text("notes.png: the upload is refused")
    card = page.locator(".card", has_text="b-red-disc")
    expect(card.locator("img")).to_have_js_property("naturalWidth", 300)
    keep(page, "gallery")

    card.click()
    expect(page.locator("#image-state")).to_contain_text("Exact pixels")
    canvas = page.locator("#picture")
    box = canvas.bounding_box()
    centre_x, centre_y = point_in(box, 0.5, 0.5)
    fifty_image_pixels = box["height"] / 4
    drag(page, (centre_x, centre_y), (centre_x + fifty_image_pixels, centre_y), steps=2)
    row = int(box["height"] / 2)
    column = int(box["width"] / 2) + 100
    eventually(lambda: screenshot(canvas)[row, column, 0] > 200)

    page.get_by_role("switch", name="Select").click()
    page.mouse.click(centre_x, centre_y)
    expect(canvas).to_have_attribute("data-selected", "51,51,99,99")
    keep(page, "selection")
    use_phone_screen(page)
    assert page_width(page) == PHONE_WIDTH
    keep(page, "phone-zoom")

    accept_next_dialog(page)
    page.get_by_role("button", name="Delete").click()
    eventually(lambda: api.get("images/b-red-disc").status == 404)


def test_openseadragon_on_another_origin_zooms_to_the_pixels(page, api, spawn):
    if not OPENSEADRAGON_FOLDER.is_dir():
        give_up = pytest.fail if os.environ.get("CI") else pytest.skip
        give_up("needs: make .venv/node_modules")
    api("PUT", "images/street", saved(SCENE[:701, :1203], compress_level=1))
    port = free_port()
    spawn(sys.executable, "-m", "http.server", port, "-b", "127.0.0.1", "-d", OPENSEADRAGON_FOLDER)
    eventually(lambda: listening(port))
    page.goto(f"http://127.0.0.1:{port}/")
    page.set_content('<div id="view" style="width: 400px; height: 300px"></div>')
    page.add_script_tag(url="openseadragon.min.js")
    information_url = f"{api.server.url}/iiif/3/street/info.json"
    page.evaluate(START_OPENSEADRAGON, [information_url, api.server.viewer])
    page.wait_for_function("failures.length || viewer.world.getItemAt(0)?.getFullyLoaded()")

    page.evaluate(ZOOM_OPENSEADRAGON, [803, 401, 400, 300])
    expected = SCENE[403:699, 805:1201]  # without two pixels at each edge
    eventually(lambda: psnr(screenshot(page.locator("#view"))[2:-2, 2:-2], expected) > 39)
    assert page.evaluate("failures") == []
    keep(page, "openseadragon")
