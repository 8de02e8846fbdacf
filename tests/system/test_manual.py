"""The manual's examples run, with our own server in place of the one that they name."""

import re
import shlex
import subprocess
from pathlib import Path

import numpy as np
import pytest

from sidelight import cli
from sidelight_client.config import CAMERA_SETTINGS
from sidelight_server import config
from tests.support.footage import crossing, write_video
from tests.support.pictures import photo, saved
from tests.support.processes import PATIENCE_S, eventually, tool
from tests.support.shapes import as_folder, room, swaying

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# These never end, or need a database. They are parsed here, and run by other tests.
ONLY_PARSED = "serve", "relay", "demo", "check --data data --rebuild"


def blocks(language, pages=PAGES):
    for page in pages:
        yield from re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    pictures = [np.dstack([frame.y] * 3) for frame in crossing(3, 640, 360)]
    for name in ("clip", "porch", "gate"):
        write_video(tmp_path / f"{name}.mp4", pictures, preset="ultrafast")
    for name, pixels in (("photo", photo()), ("scan", photo()), ("street", swaying(1)[0] > 1)):
        (tmp_path / f"{name}.png").write_bytes(saved(pixels))
    for name, each in (("colour", pictures), ("masks", swaying(3)), ("depth", [room()] * 3)):
        as_folder(tmp_path / name, each)
    (tmp_path / "report.pdf").write_bytes(b"a report")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_every_link_leads_somewhere():
    def anchors(page):
        titles = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", own.lower()).replace(" ", "-") for own in titles}

    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            assert (goal := page.parent / path if path else page).exists(), (page.name, path)
            assert not anchor or anchor in anchors(goal), (page.name, path, anchor)
    listed = re.findall(r"\(docs/([\w-]+\.md)\)", PAGES[0].read_text())
    assert set(listed) == {page.name for page in PAGES[1:]}


def test_every_flag_that_it_names_exists():
    from tests.released.surface import commands

    known = {line.split()[-1] for line in commands()}
    others = {"--exclude", "--sparse", "--now", "--system-site-packages", "--upgrade", "--version"}
    for page in PAGES:
        assert set(re.findall(r"(?<![\w-])--[a-z][a-z-]+", page.read_text())) - others <= known


def test_every_settings_file_is_read(folder):
    (folder / "token").write_text("a token")
    for text in blocks("toml"):
        (path := folder / "settings.toml").write_text(text)
        if text.startswith("source"):
            assert CAMERA_SETTINGS.load(path, {}).name == "porch"
        else:
            assert config.load(path) != config.Config()


def test_every_python_example_runs(folder, server):
    given = {"URL": server.ws, "TOKEN": server.token("porch"), "SOURCE": "clip.mp4"}
    given |= {"image": photo(), "detect_faces": lambda _: [(5, 5, 40, 40)]}
    for text in blocks("python"):
        exec(text, dict(given))
    assert server.state("porch")["stats"]["frames"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_every_command_runs(page, folder, own_server, command):
    lines = re.sub(r"\\\n\s*", "", "".join(blocks("sh", [page]))).splitlines()
    if not (lines := [own for own in lines if re.match(r"sidelight |curl ", own)]):
        return
    server = own_server.start()
    token, admin = server.token("porch"), server.tokens.add("root", "admin")
    if page.stem == "access":
        server.get("/api/v1/roles/guard", token=admin, method="PUT", data=b"{}")
    elif any("curl" in line for line in lines):
        server.camera("porch", "clip.mp4", "--loop", "--private", "0,0,16,16", token=token)
        eventually(lambda: server.get("/api/v1/cameras/porch/clip.mp4").status == 200)
    output = person = ""
    for line in lines:
        line = line.replace("1204:9f…", output.rpartition(" ")[2].strip())
        words = _filled_in(line, server, admin if line.startswith("curl") else token, person)
        if words[0] == "curl":
            curl = tool("curl", package="curl"), "--noproxy", "*", "--fail-with-body", "-sS"
            done = subprocess.run([*curl, *words[1:]], capture_output=True, timeout=PATIENCE_S)
            assert done.returncode == 0, (line, done)
        elif " ".join(words[1:]).startswith(ONLY_PARSED):
            cli.build_parser(words[1]).parse_args(words[1:])
        else:
            status, output, error = command(*words[1:])
            person = "".join(re.findall(r"slk_\w{20,}", output)[:1]) or person
            # The examples' keys are not this camera's, nor is their day today.
            assert status == 0 or (words[1] == "open" and "no key for" in error), (line, error)


def _filled_in(line, server, token, person):
    here = f"127.0.0.1:{server.port}"
    if line.startswith("sidelight camera ..."):
        line = line.replace("camera", "camera SOURCE", 1)
    identity = "--name porch --token TOKEN" + " --server ws://server:8750" * (
        "--server" not in line
    )
    for pattern, value in (
        (r" \.\.\.(?= |$)", f" {identity}"),
        (r"\$?TOKEN|slc_\.\.\.", token),
        (r"\$SERVER", server.url),
        (r"(?i)server:8750", here),
        (r"device=\w+", "from=127.0.0.1"),
        (r"/dev/video0|picamera2|SOURCE", "clip.mp4"),
        (r"slk_\.\.\.", person),
    ):
        line = re.sub(pattern, value, line)
    return shlex.split(line, comments=True)
