from concurrent.futures import ThreadPoolExecutor

import pytest

from sidelight.errors import SidelightError
from sidelight.protocol.identity import CameraToken
from sidelight_server.auth.tokens import BuiltInRole, TokenStore
from tests.support.processes import SIDELIGHT, sidelight


def test_the_files_hold_no_token_and_only_their_owner_reads_them(tmp_path):
    tokens = TokenStore(tmp_path)
    camera, person = tokens.add("porch", BuiltInRole.CAMERA), tokens.add("ana", BuiltInRole.ADMIN)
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
        made = list(
            pool.map(lambda n: TokenStore(tmp_path).add(f"p{n}", BuiltInRole.VIEWER), range(16))
        )
    assert all(map(TokenStore(tmp_path).find_person, made))


def test_damaged_files_are_named_and_never_overwritten(tmp_path):
    TokenStore(tmp_path).add("porch", BuiltInRole.CAMERA)
    (tmp_path / "server.key").rename(tmp_path / "kept")
    with pytest.raises(SidelightError, match=r"server\.key is missing"):
        TokenStore(tmp_path)
    (tmp_path / "kept").rename(tmp_path / "server.key")
    (tmp_path / "tokens.json").write_text("{")
    with pytest.raises(SidelightError, match=r"tokens\.json is damaged"):
        TokenStore(tmp_path).add("ana", BuiltInRole.ADMIN)
    assert (tmp_path / "tokens.json").read_text() == "{"


def test_a_running_server_honours_the_command_at_once(server):
    data = "--data", server.folder / "data"
    (token,) = sidelight("token", "add", "ana", "--role", "operator", *data).stdout.splitlines()
    assert server.get("/api/v1/cameras", token=token).status == 200
    assert "operator" in sidelight("token", "list", *data).stdout
    assert sidelight("token", "revoke", "ana", *data).returncode == 0
    assert server.get("/api/v1/cameras", token=token).status == 401


def test_a_command_that_makes_a_data_folder_says_where(tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    status, token, said = command("token", "add", "ana", "--role", "viewer")
    assert status == 0
    assert f"made a new data folder at {tmp_path / 'data'}" in said
    assert TokenStore(tmp_path / "data").find_person(token)
    assert command("token", "add", "ben", "--role", "viewer")[2] == ""

    (tmp_path / "empty").mkdir()
    assert "made a new data folder" in command("token", "list", "--data", "empty")[2]
    (tmp_path / "footage/recordings").mkdir(parents=True)
    assert "made a new server.key" in command("check", "--data", "footage")[2]


@pytest.mark.parametrize(
    "words", ["ana --role veiwer", "../ana --role viewer", "ana --role viewer --expires soon"]
)
def test_a_token_that_is_refused_makes_no_folder(tmp_path, command, words):
    assert command("token", "add", *words.split(), "--data", tmp_path / "data")[0] == 1
    assert not (tmp_path / "data").exists()


def test_a_server_that_makes_its_data_folder_says_where(tmp_path, spawn):
    server = spawn(*SIDELIGHT, "serve", "--listen", "127.0.0.1:0", cwd=tmp_path)
    server.says(f"made a new data folder at {tmp_path / 'data'}")
