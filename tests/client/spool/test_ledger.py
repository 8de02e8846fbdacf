from dataclasses import replace

import pytest

from sidelight.coding import Coding
from sidelight.protocol.recording import StorageAck
from sidelight_client.encoder.interface import LinkState
from sidelight_client.encoder.wyner_ziv import WynerZivEncoder
from sidelight_client.spool.segment import SpoolEntry, SpoolSegmentHeader
from sidelight_client.spool.store import SpoolSegmentStore
from sidelight_client.spool.unacknowledged import ACK_DEADLINE_S, UnacknowledgedGops
from tests.support.footage import INTERVAL_US, RATE
from tests.support.numbered import numbered


def groups_of(count=21, **coding):
    encoder = WynerZivEncoder(Coding(**{"group": 4} | coding), RATE, live=True)
    return [group for frame in numbered(range(count)) for group in encoder.push(frame, LinkState())]


class Notes(list):
    """What is spooled: "|" for a reel, and each last frame's number, in brackets if unwanted."""

    def begin(self, label):
        self.append("|")

    def add(self, entry):
        number = entry.gop.time_us // INTERVAL_US
        self.append(number if entry.is_wanted else [number])

    def end(self):
        pass


def ledger_of(groups):
    ledger = UnacknowledgedGops(1, notes := Notes())
    for group in groups:
        ledger.add(group, True, 0, 0)
    return ledger, notes


def hear(ledger, *verdicts):
    for number, is_kept in verdicts:
        ledger.hear(StorageAck(number * INTERVAL_US, is_kept), 0)


def test_nothing_is_spooled_while_all_is_kept():
    ledger, notes = ledger_of(groups_of())
    hear(ledger, (6, True), (20, True))
    assert (notes, ledger.is_settled, ledger.frames_kept) == ([], True, 21)


def test_a_group_that_is_partly_kept_is_spooled_after_the_keys_that_it_leans_on():
    ledger, notes = ledger_of(groups_of())
    hear(ledger, (9, True), (10, False), (17, True))
    ledger.give_up(0)
    assert (notes, ledger.frames_kept) == (["|", [0], [4], [8], 12, [16], 20], 13)


@pytest.mark.parametrize(
    ("coding", "spooled"),
    [
        ({"key_codec": "jpeg"}, ["|", [0], [8], 12]),
        ({"profile": "low-delay"}, ["|", [0], [4], [8], [9], [10], 11, 12]),
    ],
)
def test_only_what_is_leaned_on_is_repeated(coding, spooled):
    ledger, notes = ledger_of(groups_of(13, **coding))
    hear(ledger, (10, True), (12, False))
    assert notes == spooled


def test_a_server_that_gives_no_verdict_does_not_fill_the_cameras_memory():
    ledger, notes = ledger_of(groups_of(5))
    ledger.tick(ACK_DEADLINE_S - 1)
    assert not notes
    ledger.tick(ACK_DEADLINE_S)
    assert (notes, ledger.is_settled) == (["|", 0, 4], True)


def test_a_chain_ends_once_it_is_long_and_its_first_key_is_paid_for():
    first, second = groups_of(5)
    second = replace(second, message=replace(second.message, key=bytes(first.size // 10)))
    for seconds, is_long in ((0.1, False), (1, True)):
        later = [replace(second, time_us=round(n * seconds * 1e6)) for n in range(1, 590)]
        ledger, _ = ledger_of([first, *later])
        ledger.hear(StorageAck(10**9, True), 0)
        assert ledger.is_chain_long(second) == is_long
    ledger, _ = ledger_of([first, replace(second, time_us=10**8)])
    ledger.hear(StorageAck(10**9, True), 0)
    assert not ledger.is_chain_long(second)


def shelve(shelf, groups):
    shelf.begin(SpoolSegmentHeader(7, groups[0].format, 0, 1.0, 2.0))
    for group in groups:
        shelf.add(SpoolEntry(group, True))
    shelf.end()


def test_a_reel_of_live_video_is_sent_without_deadlines(tmp_path):
    live = [replace(own, format=replace(own.format, live=True)) for own in groups_of()]
    shelve(shelf := SpoolSegmentStore(tmp_path, 10**9), live)
    assert {entry.gop.format.live for entry in shelf.entries(shelf.segments[0])} == {False}


def test_a_full_spool_drops_wyner_ziv_frames_first_and_the_oldest_first(tmp_path):
    shelve(probe := SpoolSegmentStore(tmp_path / "probe", 10**5), groups := groups_of())
    shelf, seen = SpoolSegmentStore(tmp_path / "spool", round(4.2 * probe.report.spool_bytes)), []
    for count in range(1, 20):
        shelve(shelf, groups)
        report, thick = shelf.report, [bool(reel.wz_frames) for reel in shelf.segments]
        assert thick == sorted(thick)
        assert (
            report.spool_frames + report.dropped_wz_frames + report.dropped_key_frames == 21 * count
        )
        assert (
            sum(path.stat().st_size for path in shelf.segments[0].path.parent.iterdir())
            == report.spool_bytes
            <= 4.2 * probe.report.spool_bytes
        )
        if report.dropped_key_frames and not any(seen):
            assert sum(thick) == 1
        seen.append(report.dropped_key_frames)
    assert seen[3] == 0 < seen[-1]
    assert shelf.segments[-1].path.stem.endswith("19")


def test_a_reel_that_a_crash_cut_short_is_good_up_to_there(tmp_path):
    shelve(shelf := SpoolSegmentStore(tmp_path, 10**9), groups := groups_of())
    (rival := SpoolSegmentStore(tmp_path, 10**9)).load()
    assert not rival.segments
    for own in (shelf, rival):
        own.close()
    path = shelf.segments[0].path
    path.with_suffix(".parity").unlink()
    path.write_bytes(path.read_bytes()[:-5])
    (tmp_path / "0000000007.reel").write_bytes(b"")
    (again := SpoolSegmentStore(tmp_path, 10**9)).load()
    (reel,) = again.segments
    for entry, group in zip(again.entries(reel), groups[:-1], strict=True):
        assert entry.gop.message == group.with_independent_modes().message
        assert all(
            a is b or (a.planes == b.planes).all()
            for a, b in zip(entry.gop.layers, group.layers, strict=True)
        )
    assert (reel.header.session_id, again.report.spool_frames, len(list(tmp_path.iterdir()))) == (
        7,
        17,
        1,
    )
    assert again.damaged_frames == 4
