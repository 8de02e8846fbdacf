"""The manual's links and examples work. A test server stands in for the one that they name."""

import re
import shlex
import subprocess
from pathlib import Path

import numpy as np
import pytest

from sidelight import cli
from sidelight_client.config import CAMERA_SETTINGS
from sidelight_server import config
from tests.released import surface
from tests.support.footage import crossing, write_video
from tests.support.pictures import photo, saved
from tests.support.processes import PATIENCE_S, eventually, tool
from tests.support.shapes import as_folder, room, swaying

ROOT = Path(__file__).parents[2]
README = ROOT / "README.md"
DOCS = sorted(ROOT.glob("docs/*.md"))
PAGES = [README, *DOCS]
# These commands never end, or need a database. They are parsed here, and run by other tests.
ONLY_PARSED = ("serve", "relay", "demo", "check --data data --rebuild")
# The manual names these too, though no subcommand has them. Most belong to other programs.
OTHER_FLAGS = {"--exclude", "--sparse", "--now", "--system-site-packages", "--upgrade", "--version"}


def code_blocks(language, pages=PAGES):
    for page in pages:
        yield from re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def anchors(page):
    """Return the anchors that GitHub makes of a page's headings."""
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def example_commands(page):
    """Return a page's `sidelight` and `curl` commands, with continued lines joined."""
    script = re.sub(r"\\\n\s*", "", "".join(code_blocks("sh", [page])))
    return [line for line in script.splitlines() if line.startswith(("sidelight ", "curl "))]


def fill_placeholders(line, server, token, public_key):
    """Return the words of an example, with this test's values in place of its placeholders."""
    if line.startswith("sidelight camera ..."):
        line = line.replace("camera", "camera SOURCE", 1)
    identity = "--name porch --token TOKEN"
    if "--server" not in line:
        identity += " --server ws://server:8750"
    replacements = {  # in order, since the first brings in more placeholders
        r" \.\.\.(?= |$)": f" {identity}",
        r"\$?TOKEN|slc_\.\.\.": token,
        r"\$SERVER": server.url,
        r"(?i)server:8750": f"127.0.0.1:{server.port}",
        r"device=\w+": "from=127.0.0.1",
        r"/dev/video0|picamera2|SOURCE": "clip.mp4",
        r"slk_\.\.\.": public_key,
    }
    for pattern, value in replacements.items():
        line = re.sub(pattern, value, line)
    return shlex.split(line, comments=True)


def run_curl(arguments):
    curl = [tool("curl", package="curl"), "--noproxy", "*", "--fail-with-body", "-sS"]
    return subprocess.run([*curl, *arguments], capture_output=True, timeout=PATIENCE_S)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Change to a folder that holds every file that the examples read."""
    pictures = [np.dstack([frame.y] * 3) for frame in crossing(3, 640, 360)]
    for name in ("clip", "porch", "gate"):
        write_video(tmp_path / f"{name}.mp4", pictures, preset="ultrafast")
    (tmp_path / "photo.png").write_bytes(saved(photo()))
    (tmp_path / "scan.png").write_bytes(saved(photo()))
    (tmp_path / "street.png").write_bytes(saved(swaying(1)[0] > 1))
    (tmp_path / "report.pdf").write_bytes(b"a report")
    as_folder(tmp_path / "colour", pictures)
    as_folder(tmp_path / "masks", swaying(3))
    as_folder(tmp_path / "depth", [room()] * 3)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_every_link_leads_to_a_file_and_a_heading_that_exist():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            if anchor:
                assert anchor in anchors(target), (page.name, path, anchor)


def test_the_readme_links_to_every_page():
    linked = re.findall(r"\(docs/([\w-]+\.md)\)", README.read_text())
    assert set(linked) == {page.name for page in DOCS}


def test_every_flag_that_the_manual_names_exists():
    existing = {line.split()[-1] for line in surface.commands()}
    for page in PAGES:
        named = set(re.findall(r"(?<![\w-])--[a-z][a-z-]+", page.read_text()))
        assert named - OTHER_FLAGS <= existing, page.name


def test_every_settings_file_loads(folder):
    (folder / "token").write_text("a token")
    path = folder / "settings.toml"
    for text in code_blocks("toml"):
        path.write_text(text)
        is_for_a_camera = text.startswith("source")
        if is_for_a_camera:
            assert CAMERA_SETTINGS.load(path, {}).name == "porch"
        else:
            assert config.load(path) != config.Config()


def test_every_python_example_runs(folder, server):
    placeholders = {
        "URL": server.ws,
        "TOKEN": server.token("porch"),
        "SOURCE": "clip.mp4",
        "image": photo(),
        "detect_faces": lambda _: [(5, 5, 40, 40)],
    }
    for example in code_blocks("python"):
        exec(example, dict(placeholders))
    assert server.state("porch")["stats"]["frames"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_every_command_runs(page, folder, own_server, command):
    lines = example_commands(page)
    if not lines:
        return
    server = own_server.start()
    camera_token = server.token("porch")
    admin_token = server.tokens.add("root", "admin")
    if page.stem == "access":
        server.get("/api/v1/roles/guard", token=admin_token, method="PUT", data=b"{}")
    elif any("curl" in line for line in lines):
        server.camera("porch", "clip.mp4", "--loop", "--private", "0,0,16,16", token=camera_token)
        eventually(lambda: server.get("/api/v1/cameras/porch/clip.mp4").status == 200)

    # Some examples use what an earlier one printed: the audit log's head, or a person's key.
    last_word_printed = ""
    public_key = ""
    for example in lines:
        line = example.replace("1204:9f…", last_word_printed)
        token = admin_token if line.startswith("curl") else camera_token
        program, *arguments = fill_placeholders(line, server, token, public_key)
        if program == "curl":
            result = run_curl(arguments)
            assert result.returncode == 0, (line, result)
        elif " ".join(arguments).startswith(ONLY_PARSED):
            cli.build_parser(arguments[0]).parse_args(arguments)
        else:
            result = command(*arguments)
            # The examples' keys are not this camera's, nor is their day today.
            lacks_a_key = arguments[0] == "open" and "no key for" in result.stderr
            assert result.status == 0 or lacks_a_key, (line, result.stderr)
            last_word_printed = result.stdout.rpartition(" ")[2].strip()
            if match := re.search(r"slk_\w{20,}", result.stdout):
                public_key = match[0]
