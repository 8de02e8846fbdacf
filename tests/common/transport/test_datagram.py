"""Both ends of a datagram connection and the relays between them, in virtual time."""

import math
import random
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sidelight.errors import ProtocolError
from sidelight.protocol.parser import parse_uplink
from sidelight.transport.datagram.endpoint import ConnectionKeys, DatagramEndpoint
from sidelight.transport.datagram.fec_sender import OutgoingFecBlock
from sidelight.transport.datagram.packets import CodedSymbol, DatagramKind, parse_datagram
from sidelight.transport.datagram.path import AmplificationLimit
from sidelight.transport.datagram.relay import Relay
from sidelight_server.tools.simulation.datagram_link import DatagramConditions, PathOutage
from tests.support.datagram_pair import DatagramPair

KEYS = ConnectionKeys(b"abcd", hop=b"h" * 32, uplink=b"u" * 32, downlink=None)
WINDOWS = [
    [random.Random(9 * window + unit).randbytes(400) for unit in range(9)] for window in range(3)
]
BLOCK = OutgoingFecBlock(substream=0, windows=WINDOWS, span_s=1)
UNITS = BLOCK.units


def send_block(loss=0.2, paths=1):
    """Return the datagrams in which a camera sends BLOCK's coded symbols."""
    camera = DatagramEndpoint(KEYS, paths)
    now = 0.0
    camera.send_fec_block(BLOCK, descriptions=1, loss=loss, now=now)
    datagrams = []
    while not camera.is_flushed:
        now = max(now, camera.deadline(now))
        datagrams += [data for _, data in camera.outgoing(now)]
    return [data for data in datagrams if parse_datagram(data).kind is DatagramKind.SYMBOL]


def receive_units(datagrams):
    """Return the units that a server recovers from these datagrams."""
    server = DatagramEndpoint(KEYS)
    for data in datagrams:
        server.receive(parse_datagram(data), len(data), 0)
    return [unit for payload in server.payloads(math.inf) for unit in parse_uplink(payload).units]


def with_body(data, body, hop_key):
    """Return the datagram with another body, under a new tag."""
    return replace(parse_datagram(data), body=bytes(body)).tagged(hop_key)


def test_order_and_repeats_make_no_difference():
    datagrams = send_block() * 2
    random.Random(0).shuffle(datagrams)
    assert receive_units(datagrams) == UNITS


def test_nothing_of_a_unit_can_be_read_on_the_way():
    traffic = b"".join(send_block())
    assert not any(unit[:12] in traffic for unit in UNITS)


def test_the_first_window_survives_heavy_loss_more_often_than_the_last():
    datagrams = send_block()
    complete_counts = [0, 0, 0]
    for seed in range(40):
        rng = random.Random(seed)
        units = set(receive_units([data for data in datagrams if rng.random() > 0.45]))
        assert units <= set(UNITS)
        for window, window_units in enumerate(WINDOWS):
            if units >= set(window_units):
                complete_counts[window] += 1
    assert complete_counts[0] >= 34 > complete_counts[2] + 10


def test_two_paths_that_each_deliver_too_little_are_enough_together():
    datagrams = send_block(loss=0.05, paths=2)
    delivered = []
    for path in (0, 1):
        on_path = [data for data in datagrams if parse_datagram(data).path == path]
        survivors = [data for number, data in enumerate(on_path) if number % 5 > 1]
        assert receive_units(survivors) != UNITS
        delivered += survivors
    assert receive_units(delivered) == UNITS


def test_a_relay_forwards_no_forgery_and_no_replay():
    relay = Relay([KEYS.hop])
    forwarded = []
    for number, data in enumerate(send_block()):
        forged = with_body(data, parse_datagram(data).body[:-1] + b"!", hop_key=b"x" * 32)
        assert not list(relay.from_camera(forged, "elsewhere", 0))
        if number % 5:
            forwarded += relay.from_camera(data, "camera", 0)
            assert not list(relay.from_camera(data, "elsewhere", 0))
    while (due_at := relay.deadline()) < math.inf:
        forwarded += relay.outgoing(due_at)
    assert len(forwarded) == len(send_block())
    assert receive_units([data for number, data in enumerate(forwarded) if number % 7]) == UNITS


def test_a_dishonest_relay_can_lose_units_but_cannot_change_one():
    datagrams = send_block(loss=0)
    body = parse_datagram(datagrams[4]).body
    datagrams[4] = with_body(datagrams[4], body[:-30] + bytes(30), KEYS.hop)
    assert set() < set(receive_units(datagrams)) < set(UNITS)


@given(st.data())
def test_a_symbol_with_a_damaged_header_is_refused_or_harmless(choices):
    datagrams = send_block()[:12]
    body = bytearray(parse_datagram(datagrams[0]).body)
    for offset in choices.draw(st.lists(st.integers(0, 11), min_size=1, max_size=4)):
        body[offset] = choices.draw(st.integers(0, 255))
    datagrams.insert(0, with_body(datagrams[0], body, KEYS.hop))
    relay = Relay([KEYS.hop])
    forwarded = []
    for data in datagrams:
        forwarded += relay.from_camera(data, "camera", 0)
    assert set(receive_units(datagrams) + receive_units(forwarded)) <= set(UNITS)


def test_a_symbol_that_claims_a_huge_block_is_refused():
    symbol = CodedSymbol.parse(parse_datagram(send_block()[0]).body)
    huge = replace(symbol, layout=replace(symbol.layout, ends=(1 << 20,)))
    with pytest.raises(ProtocolError):
        CodedSymbol.parse(huge.to_bytes())


def test_an_address_is_sent_no_more_than_came_from_it():
    limit = AmplificationLimit()
    limit.count_received("here", 100)
    assert not limit.try_spend("there", 1)
    assert limit.try_spend("here", 60)
    assert not limit.try_spend("here", 60)
    assert limit.try_spend("here", 40)


@pytest.mark.parametrize(
    "conditions",
    [
        DatagramConditions(loss=0.3, jitter_s=0.2, round_trip_s=0.1),
        DatagramConditions(loss=0.2, burst_s=0.2, relays=1),
        DatagramConditions(paths=2, outages=(PathOutage(0, 0.3),), round_trip_s=0.05, uplink=2e5),
    ],
)
def test_messages_arrive_whole_in_order_and_once(conditions):
    pair = DatagramPair(replace(conditions, has_return=True))
    messages = [random.Random(size).randbytes(size) for size in (0, 1, 30_000, 5, 1200, 9000)]
    for message in messages:
        pair.link.camera.send(message)
    assert pair.run(40) == messages


def test_recoding_relays_deliver_more_than_plain_ones():
    conditions = DatagramConditions(loss=0.15, relays=2)
    recoded = DatagramPair(replace(conditions, recodes=True)).goodput(0.08, 12)
    plain = DatagramPair(replace(conditions, recodes=False)).goodput(0.08, 12)
    assert recoded > 0.5 > 2 * plain
