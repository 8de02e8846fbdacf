import shutil

import pytest

from sidelight import lar
from sidelight_server.auth.tokens import TokenStore
from sidelight_server.storage import lock_data_folder
from tests.support.archives import shelved
from tests.support.pictures import photo


@pytest.fixture
def data(tmp_path):
    TokenStore(folder := tmp_path / "data")
    with shelved(folder) as store:
        store.record(range(40))
        store.record(range(50, 90))
    (folder / "images").mkdir()
    (folder / "images/plan.lar").write_bytes(lar.encode(photo()[:40, :40]))
    return folder


def test_a_sound_folder_passes_and_each_fault_is_named(data, command):
    assert command("check", "--data", data)[:2] == (0, "checked: 2 segments, 80 frames, 0 faults\n")
    first, second = sorted(data.glob("recordings/*/*/*"))
    first.rename(first.with_name("moved.mp4"))
    for path in (second, data / "images/plan.lar", data / "tokens.json"):
        path.write_bytes(path.read_bytes()[:-9] if path.exists() else b"{")
    status, said, _ = command("check", "--data", data)
    assert (status, said.count("fault: ")) == (1, 5)
    for cause in (
        "No such file",
        "moved.mp4: it is not in",
        "10 of its 40",
        "plan.lar",
        "tokens.json is damaged",
    ):
        assert cause in said


@pytest.mark.parametrize("harm", ["missing", "damaged"])
def test_the_catalogue_is_rebuilt_from_a_copy_of_the_files(data, tmp_path, command, harm):
    copy = shutil.copytree(data, tmp_path / "copy", ignore=shutil.ignore_patterns("catalogue*"))
    if harm == "damaged":
        (copy / "catalogue.sqlite").write_bytes(b"rubbish" * 999)
        status, _, errors = command("check", "--data", copy)
        assert (status, "`sidelight check --rebuild`" in errors) == (1, True)
        assert "set aside" in command("check", "--data", copy, "--rebuild")[1]
    assert command("check", "--data", copy)[:2] == (0, "checked: 2 segments, 80 frames, 0 faults\n")
    with shelved(copy) as store:
        assert store.numbers() == [*range(40), *range(50, 90)]


def test_it_will_not_rebuild_under_a_server_or_make_a_folder(data, tmp_path, command):
    with lock_data_folder(data):
        assert "a server is using it" in command("check", "--data", data, "--rebuild")[2]
        assert command("check", "--data", data)[0] == 0
    assert "no data folder" in command("check", "--data", tmp_path / "typo")[2]
    assert not (tmp_path / "typo").exists()
