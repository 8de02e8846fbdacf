import shutil

import pytest

from sidelight import lar
from sidelight_server.auth.tokens import TokenStore
from sidelight_server.storage import lock_data_folder
from tests.support.archives import open_archive
from tests.support.pictures import photo

NO_FAULTS = "checked: 2 segments, 80 frames, 0 faults\n"


@pytest.fixture
def data(tmp_path):
    """Return a data folder with a key, two segments and an upload."""
    folder = tmp_path / "data"
    TokenStore(folder)
    with open_archive(folder) as store:
        store.record(range(40))
        store.record(range(50, 90))
    (folder / "images").mkdir()
    (folder / "images/plan.lar").write_bytes(lar.encode(photo()[:40, :40]))
    return folder


def test_an_intact_folder_passes_and_each_fault_is_named(data, command):
    result = command("check", "--data", data)
    assert (result.status, result.stdout) == (0, NO_FAULTS)

    first, second = sorted(data.glob("recordings/*/*/*"))
    first.rename(first.with_name("moved.mp4"))
    for path in (second, data / "images/plan.lar"):
        path.write_bytes(path.read_bytes()[:-9])
    (data / "tokens.json").write_text("{")

    result = command("check", "--data", data)
    assert result.status == 1
    assert result.stdout.count("fault: ") == 5
    assert "No such file" in result.stdout
    assert "moved.mp4: it is not in" in result.stdout
    assert "10 of its 40" in result.stdout
    assert "plan.lar" in result.stdout
    assert "tokens.json is damaged" in result.stdout


@pytest.mark.parametrize("catalogue", ["missing", "damaged"])
def test_the_catalogue_is_rebuilt_from_a_copy_of_the_files(data, tmp_path, command, catalogue):
    copy = shutil.copytree(data, tmp_path / "copy", ignore=shutil.ignore_patterns("catalogue*"))
    if catalogue == "damaged":
        (copy / "catalogue.sqlite").write_bytes(b"rubbish" * 999)
        result = command("check", "--data", copy)
        assert result.status == 1
        assert "`sidelight check --rebuild`" in result.stderr
        assert "set aside" in command("check", "--data", copy, "--rebuild").stdout

    result = command("check", "--data", copy)
    assert (result.status, result.stdout) == (0, NO_FAULTS)
    with open_archive(copy) as store:
        assert store.numbers() == [*range(40), *range(50, 90)]


def test_a_running_server_allows_a_check_but_no_rebuild(data, command):
    with lock_data_folder(data):
        assert "a server is using it" in command("check", "--data", data, "--rebuild").stderr
        assert command("check", "--data", data).status == 0


def test_a_check_makes_no_data_folder(tmp_path, command):
    assert "no data folder" in command("check", "--data", tmp_path / "typo").stderr
    assert not (tmp_path / "typo").exists()
