from concurrent.futures import ThreadPoolExecutor

import pytest

from sidelight.errors import SidelightError
from sidelight.protocol.identity import CameraToken
from sidelight_server.access.tokens import Role, Tokens
from tests.support.processes import sidelight


def test_the_files_hold_no_token_and_only_their_owner_reads_them(tmp_path):
    tokens = Tokens(tmp_path)
    camera, person = tokens.add("porch", Role.CAMERA), tokens.add("ana", Role.ADMIN)
    stored, secret = (
        b"".join(p.read_bytes() for p in tmp_path.iterdir()),
        CameraToken.parse(camera).secret,
    )
    assert not any(
        part in stored
        for part in (secret, secret.hex().encode(), camera[4:40].encode(), person[4:].encode())
    )
    assert {path.stat().st_mode & 0o777 for path in tmp_path.iterdir()} == {0o600}


def test_tokens_added_at_the_same_time_are_all_kept(tmp_path):
    with ThreadPoolExecutor(8) as pool:
        made = list(pool.map(lambda n: Tokens(tmp_path).add(f"p{n}", Role.VIEWER), range(16)))
    assert all(map(Tokens(tmp_path).person, made))


def test_damaged_files_are_named_and_never_overwritten(tmp_path):
    Tokens(tmp_path).add("porch", Role.CAMERA)
    (tmp_path / "server.key").rename(tmp_path / "kept")
    with pytest.raises(SidelightError, match=r"server\.key is missing"):
        Tokens(tmp_path)
    (tmp_path / "kept").rename(tmp_path / "server.key")
    (tmp_path / "tokens.json").write_text("{")
    with pytest.raises(SidelightError, match=r"tokens\.json is damaged"):
        Tokens(tmp_path).add("ana", Role.ADMIN)
    assert (tmp_path / "tokens.json").read_text() == "{"


def test_a_running_server_honours_the_command_at_once(server):
    data = "--data", server.folder / "data"
    (token,) = sidelight("token", "add", "ana", "--role", "operator", *data).stdout.splitlines()
    assert server.get("/api/v1/cameras", token=token).status == 200
    assert "operator" in sidelight("token", "list", *data).stdout
    assert sidelight("token", "revoke", "ana", *data).returncode == 0
    assert server.get("/api/v1/cameras", token=token).status == 401
