"""Helpers for the tests that drive the viewer in a browser."""

PHONE_WIDTH = 360  # CSS pixels

# This gives how far apart the green values are in the middle of a canvas, which is next to nothing
# where a region is masked; or null before the first frame.
SPREAD_IN_MIDDLE = """canvas => {
    const side = canvas.width >> 3;
    const { data } = canvas.getContext("2d").getImageData(3.5 * side, 2.5 * side, side, side);
    const greens = data.filter((_, n) => n % 4 == 1);
    return canvas.dataset.time ? Math.max(...greens) - Math.min(...greens) : null;
}"""


def sign_in(page, server, token=None):
    """Open the viewer with a sign-in link, by default as the server's viewer."""
    page.goto(f"{server.url}/#token={token or server.viewer}")


def tile(page, camera):
    return page.locator(f"[data-name={camera}]")


def use_phone_screen(page):
    page.set_viewport_size({"width": PHONE_WIDTH, "height": 740})


def page_width(page):
    """Return the page's width, which is more than the screen's if it scrolls sideways."""
    return page.evaluate("document.documentElement.scrollWidth")


def point_in(box, x, y):
    """Return the page coordinates of a point that is given in shares of a bounding box."""
    return box["x"] + x * box["width"], box["y"] + y * box["height"]


def accept_next_dialog(page, text=None):
    page.once("dialog", lambda dialog: dialog.accept(text))
