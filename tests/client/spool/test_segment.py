"""A segment has every region payload that its wanted frames refer to, and has it once."""

import pytest

from sidelight.coding import Coding
from sidelight.privacy.payload import GopPayload
from sidelight.protocol.recording import StorageAck
from sidelight_client.encoder.interface import LinkState
from sidelight_client.spool.store import SpoolSegmentStore
from sidelight_client.spool.unacknowledged import UnacknowledgedGops
from tests.support.footage import INTERVAL_US
from tests.support.sealed import SESSION_ID, coded_gops
from tests.support.spools import AMPLE


def spool_unstored(store, acks, **coding):
    """Send 21 frames, and spool those that these acks, by frame number, do not call stored."""
    unacknowledged = UnacknowledgedGops(SESSION_ID, store)
    for gop in coded_gops(Coding(group=4, **coding), 21, LinkState):
        unacknowledged.add(gop, is_sent=True, now=0, wall_s=0)
    for number, is_stored in acks.items():
        unacknowledged.acknowledge(StorageAck(number * INTERVAL_US, is_stored), now=0)
    unacknowledged.stop_waiting(now=0)
    unacknowledged.end_segment()


def payload_indices(store):
    """For each wanted GOP, return the places in their region stream of the payloads it brings."""
    indices = []
    for entry in store.entries(store.segments[0]):
        if entry.is_wanted:
            payloads = [reference.data for reference in entry.region_references]
            payloads.append(entry.gop.message.private_regions)
            indices.append([GopPayload.parse(payload, 0).index for payload in payloads])
    return indices


@pytest.mark.parametrize("coding", [{}, {"key_codec": "jpeg"}])
def test_the_payloads_of_gops_that_were_acknowledged_go_along(tmp_path, coding):
    store = SpoolSegmentStore(tmp_path, AMPLE)
    spool_unstored(store, {8: True, 12: False, 16: True}, **coding)
    assert payload_indices(store) == [[0, 1, 2, 3], [4, 5]]


def test_a_full_spool_keeps_the_payloads_of_the_frames_that_it_drops(tmp_path):
    one_segment = SpoolSegmentStore(tmp_path / "one", 10**5)
    spool_unstored(one_segment, {14: True}, profile="low-delay")
    store = SpoolSegmentStore(tmp_path / "spool", 2 * one_segment.report.spool_bytes - 100)
    for _ in range(2):
        spool_unstored(store, {14: True}, profile="low-delay")
    assert store.report.dropped_wz_frames == 4
    assert payload_indices(store) == [list(range(17)), list(range(17, 21))]
