from dataclasses import replace

import pytest

from sidelight.protocol.recording import StorageAck
from sidelight_client.spool.unacknowledged import ACK_DEADLINE_S, UnacknowledgedGops
from tests.support.footage import INTERVAL_US
from tests.support.spools import numbered_gops

ALL_STORED = StorageAck(10**9, is_stored=True)


class LoggingSpool:
    """Logs "|" for a segment, and each entry's last frame number, in brackets if it is unwanted."""

    def __init__(self):
        self.log = []

    def begin_segment(self, header):
        self.log.append("|")

    def append(self, entry):
        number = entry.gop.time_us // INTERVAL_US
        self.log.append(number if entry.is_wanted else [number])

    def end_segment(self):
        pass


def sent(gops, **options):
    """Return the holder of these GOPs, all sent at time 0, and the log of its spool."""
    spool = LoggingSpool()
    unacknowledged = UnacknowledgedGops(1, spool, **options)
    for gop in gops:
        unacknowledged.add(gop, is_sent=True, now=0, wall_s=0)
    return unacknowledged, spool.log


def acknowledge(unacknowledged, acks):
    """Apply acks, given as whether the frames are stored, by the number of the last of them."""
    for number, is_stored in acks.items():
        unacknowledged.acknowledge(StorageAck(number * INTERVAL_US, is_stored), now=0)


def test_nothing_is_spooled_while_all_is_stored():
    unacknowledged, spooled = sent(numbered_gops(live=True))
    acknowledge(unacknowledged, {6: True, 20: True})
    assert spooled == []
    assert unacknowledged.is_empty
    assert unacknowledged.frames_stored == 21


def test_a_gop_that_is_partly_stored_is_spooled_after_the_key_frames_that_it_refers_to():
    unacknowledged, spooled = sent(numbered_gops(live=True))
    acknowledge(unacknowledged, {9: True, 10: False, 17: True})
    unacknowledged.stop_waiting(now=0)
    assert spooled == ["|", [0], [4], [8], 12, [16], 20]
    assert unacknowledged.frames_stored == 13


@pytest.mark.parametrize(
    ("coding", "expected"),
    [
        ({"key_codec": "jpeg"}, ["|", [0], [8], 12]),
        ({"profile": "low-delay"}, ["|", [0], [4], [8], [9], [10], 11, 12]),
    ],
)
def test_only_what_is_referred_to_is_repeated(coding, expected):
    unacknowledged, spooled = sent(numbered_gops(13, live=True, **coding))
    acknowledge(unacknowledged, {10: True, 12: False})
    assert spooled == expected


def test_a_server_that_sends_no_ack_does_not_fill_the_cameras_memory():
    unacknowledged, spooled = sent(numbered_gops(5, live=True))
    unacknowledged.release_due(ACK_DEADLINE_S - 1)
    assert not spooled
    unacknowledged.release_due(ACK_DEADLINE_S)
    assert spooled == ["|", 0, 4]
    assert unacknowledged.is_empty


def test_past_the_limit_in_bytes_the_oldest_gop_is_spooled_at_once():
    first, second = numbered_gops(5, live=True)
    unacknowledged, spooled = sent([first, second], max_bytes=first.size + second.size - 1)
    assert spooled == ["|", 0]
    assert not unacknowledged.is_empty


def test_an_idr_frame_is_due_once_the_last_is_old_and_a_small_share_of_the_bytes():
    first, second = numbered_gops(5, live=True)
    second = replace(second, message=replace(second.message, key=bytes(first.size // 10)))
    for gop_s, is_due in ((0.1, False), (1, True)):
        later = [replace(second, time_us=round(n * gop_s * 1e6)) for n in range(1, 590)]
        unacknowledged, _ = sent([first, *later])
        unacknowledged.acknowledge(ALL_STORED, now=0)
        assert unacknowledged.is_idr_due(second) == is_due
    unacknowledged, _ = sent([first, replace(second, time_us=10**8)])
    unacknowledged.acknowledge(ALL_STORED, now=0)
    assert not unacknowledged.is_idr_due(second)
