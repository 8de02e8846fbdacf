"""Runs Schemathesis against a server that it starts: `python -m tests.fuzz.api [its options]`."""

import subprocess
import sys
import tempfile
from pathlib import Path

from tests.support.api import Api
from tests.support.footage import crossing, write_y4m
from tests.support.pictures import photo, saved
from tests.support.processes import Server, eventually, spawner
from tests.support.shapes import tracks_in

ENDLESS_OPERATIONS = "mjpeg", "live"
CHECKS = (
    "not_a_server_error",
    "status_code_conformance",
    "content_type_conformance",
    "response_schema_conformance",
    "unsupported_method",
    "negative_data_rejection",
)
BASE_SETTINGS = """
[checks.not_a_server_error]
expected-statuses = ["2xx", "3xx", "4xx", "503"]  # as for tiles that the camera has yet to send
"""
# The second run names a camera and an image that exist, to get past the 404s.
EXISTING_NAMES = """
[[operations]]
include-method = "DELETE"
enabled = false
[[operations]]
include-path-regex = "/cameras/"
parameters = { "path.name" = "porch" }
[[operations]]
include-path-regex = "/(images|3)/"
parameters = { "path.id" = "plan" }
"""


def run_schemathesis(server, folder, settings):
    """Return its exit status."""
    Api(server)("PUT", "images/plan", saved(photo()))
    (folder / "schemathesis.toml").write_text(settings)
    command = [
        Path(sys.executable).with_name("schemathesis"),
        "run",
        f"{server.url}/api/v1/openapi.json",
        *("--url", server.url),
        *("--checks", ",".join(CHECKS)),
        *("--max-redirects", "0"),
        *("--header", f"Authorization: Bearer {server.tokens.add('root', 'admin')}"),
        *(f"--exclude-operation-id={name}" for name in ENDLESS_OPERATIONS),
        "--continue-on-failure",
        *sys.argv[1:],
    ]
    return subprocess.call(command, cwd=folder, env={"NO_PROXY": "127.0.0.1"})


def main(folder):
    with spawner(folder) as spawn:
        server = Server(folder, spawn).start(dumps=False)
        source = write_y4m(folder / "a.y4m", crossing(30))
        server.camera("porch", source, "--loop", "--private", "8,8,40,40", *tracks_in(folder, 30))
        eventually(lambda: server.get("/api/v1/cameras/porch/clip.mp4").status == 200)
        statuses = [
            run_schemathesis(server, folder, settings)
            for settings in (BASE_SETTINGS, BASE_SETTINGS + EXISTING_NAMES)
        ]
        has_traceback = "Traceback" in server.process.log
        print(server.process.log if has_traceback else "The server logged no traceback.")
    return 1 if any(statuses) or has_traceback else 0


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(main(Path(scratch)))
