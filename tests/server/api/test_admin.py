import json
from functools import partial

from sidelight_server.auth.tokens import BuiltInRole
from tests.support.numbered import numbers_in
from tests.support.processes import SIDELIGHT, eventually


def test_an_admin_adds_renames_and_revokes_a_camera_whose_footage_stays(
    api, numbered_source, spawn
):
    as_admin = partial(api, token=api.server.tokens.add("root", BuiltInRole.ADMIN))
    assert api("POST", "tokens", {"name": "gate", "role": "admin"}).status == 403
    assert as_admin("POST", "tokens", {"name": "../x", "role": "camera"}).status == 400

    issued = as_admin("POST", "tokens", {"name": "gate", "role": "camera"}).json
    command = issued["command"].replace("sidelight", " ".join(SIDELIGHT), 1)
    command = command.replace("/dev/video0", f"{numbered_source} --loop --log-format json")
    camera = spawn("sh", "-c", f"exec {command}")
    eventually(lambda: api.get("cameras/gate/timeline").json["spans"])

    title = "Caf\u00e9 <b>"
    assert as_admin("PATCH", f"tokens/{issued['id']}", {"title": title}).status == 200
    assert api.server.state("gate")["title"] == title
    listing = as_admin("GET", "tokens")
    assert issued["token"].encode() not in listing.body

    assert as_admin("DELETE", f"tokens/{issued['id']}").status == 204
    assert camera.wait() == 1
    log_lines = [json.loads(line) for line in camera.log.splitlines()]
    assert log_lines[0]["level"] == "info"
    assert log_lines[-1]["level"] == "error"
    assert "revoked" in log_lines[-1]["message"]
    assert numbers_in(api.get("cameras/gate/clip.mp4").body)[0] == 0

    (last_admin,) = (token for token in listing.json["tokens"] if token["role"] == "admin")
    assert as_admin("DELETE", f"tokens/{last_admin['id']}").status == 409
