"""A reel has every bundle that its wanted frames' private regions lean on, and has it once."""

import pytest

from sidelight.coding import Coding
from sidelight.privacy.payload import GopPayload
from sidelight.protocol.recording import StorageAck
from sidelight_client.encoder.interface import LinkState
from sidelight_client.spool.store import SpoolSegmentStore
from sidelight_client.spool.unacknowledged import UnacknowledgedGops
from tests.support.footage import INTERVAL_US
from tests.support.sealed import SESSION_ID, coded_gops


def spool(shelf, verdicts, **coding):
    ledger = UnacknowledgedGops(SESSION_ID, shelf)
    for group in coded_gops(Coding(group=4, **coding), 21, LinkState):
        ledger.add(group, True, 0, 0)
    for number, is_kept in verdicts:
        ledger.hear(StorageAck(number * INTERVAL_US, is_kept), 0)
    ledger.give_up(0)
    ledger.end_reel()


def indices(shelf):
    """For each wanted group, the places in their strip of the bundles that it brings."""
    return [
        [
            GopPayload.parse(data, 0).index
            for data in (*(b.data for b in leaned), group.message.private_regions)
        ]
        for group, is_wanted, leaned in shelf.entries(shelf.segments[0])
        if is_wanted
    ]


@pytest.mark.parametrize("coding", [{}, {"key_codec": "jpeg"}])
def test_those_of_groups_that_were_acknowledged_go_along(tmp_path, coding):
    spool(
        shelf := SpoolSegmentStore(tmp_path, 10**9), [(8, True), (12, False), (16, True)], **coding
    )
    assert indices(shelf) == [[0, 1, 2, 3], [4, 5]]


def test_a_full_spool_keeps_those_of_the_frames_that_it_drops(tmp_path):
    spool(probe := SpoolSegmentStore(tmp_path / "probe", 10**5), [(14, True)], profile="low-delay")
    shelf = SpoolSegmentStore(tmp_path / "spool", 2 * probe.report.spool_bytes - 100)
    for _ in range(2):
        spool(shelf, [(14, True)], profile="low-delay")
    assert shelf.report.dropped_wz_frames == 4
    assert indices(shelf) == [list(range(17)), list(range(17, 21))]
