"""The viewer's tests run it in headless Chromium. Set SCREENSHOTS to a folder to keep pictures."""

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.api import Api
from tests.support.processes import tool

# With these, the browser can reach nothing but this machine.
CHROMIUM_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]

expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    path = tool("chromium", "chromium-browser", "google-chrome", package="chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=CHROMIUM_FLAGS)


@pytest.fixture
def page(browser):
    """A page that fails its test if a script throws, or breaks the content security policy."""
    page = browser.new_page(viewport={"width": 1360, "height": 800}, color_scheme="dark")
    errors = []

    def on_console(message):
        if "Content Security" in message.text:
            errors.append(message.text)

    page.on("pageerror", errors.append)
    page.on("console", on_console)
    yield page
    page.close()
    assert not errors


@pytest.fixture(scope="module")
def api(server):
    return Api(server)
