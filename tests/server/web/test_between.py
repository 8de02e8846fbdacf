import statistics

from playwright.sync_api import expect

from tests.support.footage import write_y4m
from tests.support.pictures import keep
from tests.support.processes import eventually
from tests.support.scenes import GROUP, depths, to_and_fro
from tests.support.shapes import as_folder
from tests.support.viewer import sign_in, tile

SCENE_TIMES_US = """[...document.querySelectorAll('#grid .tile:not([hidden]) canvas')]
    .map(canvas => Number(canvas.dataset.scene))"""
# This gives the most by which red exceeds blue in any pixel. Near things in a depth map are red.
MAX_REDNESS = """canvas => {
    const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
    let redness = 0;
    for (let red = 0; red < data.length; red += 4)
        redness = Math.max(redness, data[red] - data[red + 2]);
    return redness;
}"""


def start_camera(server, folder, name, x, *flags):
    """Start a camera at a place in the scene, with depth maps that go to and fro as it does."""
    maps = depths(x, 20)
    order = [*range(20), *range(18, 0, -1)]
    depth_folder = as_folder(folder / name, [maps[number] for number in order])
    source = write_y4m(folder / f"{name}.y4m", to_and_fro(x))
    server.camera(name, source, "--loop", "--depth", depth_folder, *flags)


def test_a_group_plays_in_step_with_its_saving_its_depth_and_the_view_between(
    page, own_server, tmp_path
):
    server = own_server.start(config=GROUP)
    server.token("elsewhere")
    start_camera(server, tmp_path, "left", 0.0, "--group", 2)
    start_camera(server, tmp_path, "right", 0.3)
    sign_in(page, server)
    page.get_by_role("link", name="Group yard").first.click()
    left = tile(page, "left")
    expect(tile(page, "elsewhere")).to_be_hidden()
    expect(left).to_contain_text("This is a reference")
    expect(tile(page, "right")).to_contain_text("Joint decoding has saved")

    differences_us = []

    def is_in_step():
        left_us, right_us = page.evaluate(SCENE_TIMES_US)
        differences_us.append(abs(left_us - right_us))
        return len(differences_us) > 30 and statistics.median(differences_us[-30:]) < 150_000

    eventually(is_in_step)

    for position in ("0.2", "0.9"):
        page.get_by_role("slider", name="Viewpoint").fill(position)
        expect(page.locator("#between-picture")).to_have_attribute("data-position", position)

    assert left.locator("canvas").evaluate(MAX_REDNESS) < 150
    left.get_by_label("Track").select_option("Depth")
    eventually(lambda: left.locator("canvas").evaluate(MAX_REDNESS) > 180)
    keep(page, "group")
