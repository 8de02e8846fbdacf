import pytest

from sidelight_server.auth.tokens import TokenStore
from tests.support.processes import sidelight


def test_a_running_server_honours_the_command_at_once(server):
    data = ["--data", server.folder / "data"]
    (token,) = sidelight("token", "add", "ana", "--role", "operator", *data).stdout.splitlines()
    assert server.get("/api/v1/cameras", token=token).status == 200
    assert "operator" in sidelight("token", "list", *data).stdout
    assert sidelight("token", "revoke", "ana", *data).returncode == 0
    assert server.get("/api/v1/cameras", token=token).status == 401


def test_a_command_that_makes_a_data_folder_says_where(tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    result = command("token", "add", "ana", "--role", "viewer")
    assert result.status == 0
    assert f"made a new data folder at {tmp_path / 'data'}" in result.stderr
    assert TokenStore(tmp_path / "data").find_person(result.stdout)
    assert command("token", "add", "ben", "--role", "viewer").stderr == ""

    (tmp_path / "empty").mkdir()
    assert "made a new data folder" in command("token", "list", "--data", "empty").stderr
    (tmp_path / "footage/recordings").mkdir(parents=True)
    assert "made a new server.key" in command("check", "--data", "footage").stderr


@pytest.mark.parametrize(
    "words", ["ana --role veiwer", "../ana --role viewer", "ana --role viewer --expires soon"]
)
def test_a_token_that_is_refused_makes_no_folder(tmp_path, command, words):
    assert command("token", "add", *words.split(), "--data", tmp_path / "data").status == 1
    assert not (tmp_path / "data").exists()
