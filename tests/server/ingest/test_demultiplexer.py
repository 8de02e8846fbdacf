"""Cameras that send datagrams, and the replay windows of one-way cameras."""

import json
from types import SimpleNamespace

import pytest

from sidelight.errors import SidelightError
from sidelight_server.ingest.demultiplexer import ReplayWindowStore
from tests.support.processes import eventually

TOKEN = SimpleNamespace(id="0413e72adbf4", name="beacon")


def test_a_replay_window_resumes_its_capture_session_and_refuses_an_older_one(tmp_path):
    ReplayWindowStore(tmp_path).save(TOKEN, stamp=5, next_blocks=[2, 0, 1])
    store = ReplayWindowStore(tmp_path)
    store.save(TOKEN, stamp=4, next_blocks=[9, 9, 9])
    assert store.next_blocks(TOKEN, stamp=5) == [2, 0, 1]
    assert store.next_blocks(TOKEN, stamp=6) == [0, 0, 0]
    with pytest.raises(SidelightError, match="it is a replay"):
        store.next_blocks(TOKEN, stamp=4)


def test_replay_windows_are_stored_under_their_released_keys(tmp_path):
    ReplayWindowStore(tmp_path).save(TOKEN, stamp=5, next_blocks=[2, 0, 1])
    stored = json.loads((tmp_path / "one-way.json").read_text())
    assert stored["marks"] == {TOKEN.id: {"stamp": 5, "firsts": [2, 0, 1]}}


@pytest.mark.parametrize("is_one_way", [False, True])
def test_datagrams_are_counted_in_the_directions_that_they_take(server, clip, is_one_way):
    name = "one-way" if is_one_way else "two-way"
    flags = ["--profile", "robust", "--one-way"] if is_one_way else []
    assert server.camera(name, clip, *flags, url=f"udp://127.0.0.1:{server.port}").wait() == 0
    server.has_frames(name)
    eventually(lambda: not server.state(name)["online"])
    stats = server.state(name)["stats"]
    assert stats["bytes_up"] > stats["key_bits"] / 8
    assert (stats["bytes_down"] == 0) == is_one_way
