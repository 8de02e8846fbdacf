"""Stills in headless Chromium: in the viewer, and in OpenSeadragon."""

import os
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.support.api import Api
from tests.support.footage import write_video
from tests.support.pictures import disc, keep, opened, photo, psnr, saved
from tests.support.processes import eventually, free_port, listening

SEADRAGON = Path(sys.prefix, "node_modules/openseadragon/build/openseadragon")
SCENE = photo(1280, 720)


@pytest.fixture(scope="module")
def api(server):
    return Api(server)


def shown(canvas):
    return np.asarray(opened(canvas.screenshot()).convert("RGB"))


def test_dragging_boosts_a_region_and_leads_to_its_exact_pixels(page, api, tmp_path):
    source = write_video(
        tmp_path / "scene.mkv", [SCENE.copy()] * 4, "rawvideo", "yuv420p", [0, 250, 500, 750]
    )
    camera = api.server.camera(
        "gate", source, "--loop", "--scale", "320x180", "--qp", "38", "--group", "2"
    )
    page.goto(f"{api.server.url}/#token={api.server.viewer}")
    expect(page.locator("[data-name=gate][data-state=live]")).to_be_visible()
    box = page.locator("[data-name=gate] .stage").bounding_box()
    page.mouse.move(box["x"] + 0.5 * box["width"], box["y"] + 0.4 * box["height"])
    page.mouse.down()
    page.mouse.move(box["x"] + 0.7 * box["width"], box["y"] + 0.6 * box["height"], steps=3)
    page.mouse.up()
    expect(page.get_by_role("listitem")).to_contain_text(
        re.compile(r"64 . 36 boosted.*[1-9][\d.]* k?B sent")
    )
    (boost,) = api.get("cameras/gate/boosts").json["boosts"]
    assert (boost["x"], boost["y"]) == (160, 72)
    keep(page, "boost")

    page.get_by_role("button", name="Exact pixels").click()
    expect(page.locator("#image-state")).to_contain_text("Exact pixels")
    still = api.get("images/gate:latest").json
    assert still["bytes_held"] < 0.5 * still["bytes"]
    expect(page.locator("#image-cost")).to_contain_text(
        re.compile(r"[1-9][\d.]* kB from the camera")
    )
    keep(page, "exact")

    camera.kill()
    page.get_by_role("button", name="Fit").click()
    expect(page.locator("#image-state")).to_contain_text("The camera is offline")
    keep(page, "offline")
    page.get_by_role("link", name="Stills").click()
    expect(page.locator(".card", has_text="gate")).to_contain_text("% fetched")
    expect(page.get_by_text("Upload images")).to_be_hidden()


def test_uploading_panning_selecting_and_deleting(page, api):
    page.goto(f"{api.server.url}/#token={api.token}")
    page.get_by_role("link", name="Stills").click()
    files = {"<b>red disc.png": saved(disc()[0]), "notes.png": b"no picture"}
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
    middle = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
    page.mouse.move(*middle)
    page.mouse.down()
    page.mouse.move(middle[0] + box["height"] / 4, middle[1], steps=2)  # 50 of the image's pixels
    page.mouse.up()
    eventually(lambda: shown(canvas)[int(box["height"] / 2), int(box["width"] / 2) + 100, 0] > 200)
    page.get_by_role("switch", name="Select").click()
    page.mouse.click(*middle)
    expect(canvas).to_have_attribute("data-selected", "51,51,99,99")
    keep(page, "selection")
    page.set_viewport_size({"width": 360, "height": 740})
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    keep(page, "phone-zoom")
    page.once("dialog", lambda dialog: dialog.accept())
    page.get_by_role("button", name="Delete").click()
    eventually(lambda: api.get("images/b-red-disc").status == 404)


def test_an_upload_replaces_no_photo_when_the_check_of_its_name_fails(page, api):
    api("PUT", "images/holiday", saved(photo()))
    page.goto(f"{api.server.url}/#token={api.token}")
    page.get_by_role("link", name="Stills").click()
    page.route(
        "**/api/v1/images/holiday*",
        lambda route: route.abort() if route.request.method == "GET" else route.continue_(),
    )
    file = {"name": "holiday.png", "mimeType": "image/png", "buffer": saved(disc()[0])}
    page.locator("#upload").set_input_files(file)
    expect(page.locator(".card", has_text="holiday-2")).to_contain_text("300")
    assert (api.iiif("holiday").pixels == photo()).all()
    assert (api.iiif("holiday-2").pixels == disc()[0]).all()
    keep(page, "no-replacing")


def test_openseadragon_on_another_origin_zooms_to_the_pixels(page, api, spawn):
    if not SEADRAGON.is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs: make .venv/node_modules")
    api("PUT", "images/street", saved(SCENE[:701, :1203], compress_level=1))
    spawn(
        sys.executable, "-m", "http.server", port := free_port(), "-b", "127.0.0.1", "-d", SEADRAGON
    )
    eventually(lambda: listening(port))
    page.goto(f"http://127.0.0.1:{port}/")
    page.set_content('<div id="view" style="width: 400px; height: 300px"></div>')
    page.add_script_tag(url="openseadragon.min.js")
    page.evaluate(
        """([url, token]) => {
            window.failures = [];
            window.viewer = OpenSeadragon({
                id: "view", tileSources: url, drawer: "canvas", showNavigationControl: false,
                loadTilesWithAjax: true, ajaxHeaders: { Authorization: `Bearer ${token}` },
            });
            for (const name of ["open-failed", "tile-load-failed"])
                viewer.addHandler(name, (event) => failures.push(event.message));
        }""",
        [f"{api.server.url}/iiif/3/street/info.json", api.server.viewer],
    )
    page.wait_for_function("failures.length || viewer.world.getItemAt(0)?.getFullyLoaded()")
    page.evaluate(
        "(v => v.fitBounds(v.imageToViewportRectangle(803, 401, 400, 300), true))(viewer.viewport)"
    )
    eventually(
        lambda: psnr(shown(page.locator("#view"))[2:-2, 2:-2], SCENE[403:699, 805:1201]) > 39
    )
    assert page.evaluate("failures") == []
    keep(page, "openseadragon")
