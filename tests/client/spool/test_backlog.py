"""The backlog against a real server. tests/system/test_reconnection.py has it in virtual time."""

from dataclasses import replace

from sidelight_client import Camera, Coding, Spool
from sidelight_client.spool.segment import SpoolEntry, header_record
from tests.support.cable import Cable
from tests.support.numbered import numbered, recorded
from tests.support.processes import PATIENCE_S
from tests.support.spools import records, reopen


def test_damage_that_only_the_server_finds_costs_one_gop_and_is_counted(server, tmp_path):
    options = {"name": "hut", "token": server.token("hut"), "spool": Spool(folder=tmp_path)}
    with Cable(server.port) as nowhere:
        nowhere.cut()
        with Camera(nowhere.ws, coding=Coding(group=4, key_codec="jpeg"), **options) as camera:
            for frame in numbered(range(21)):
                camera.send_frame(frame)
    (path,) = tmp_path.glob("*/*.reel")
    store, entries = reopen(path.parent)
    # The checksums hold, as they do if the memory was at fault before the GOP was written.
    gop = entries[2].gop
    undecodable = replace(gop, message=replace(gop.message, key=b"no JPEG"))
    entries[2] = SpoolEntry(undecodable, is_wanted=True)
    path.write_bytes(header_record(store.segments[0].header) + b"".join(records(entries)))
    path.with_suffix(".parity").unlink()

    with Camera(server.ws, **options) as camera:
        assert camera.drain(PATIENCE_S)
    assert sorted(recorded(server, "hut")) == [*range(5), *range(12, 21)]
    assert camera.dropped == 7
    state = server.state("hut")
    assert state["stats"]["backlog_faults"] == 3
    assert state["stats"]["damaged_spool_frames"] == 7
    assert state["troubles"] == {"frames_lost": "hut has lost 7 frames to damage in its spool"}
