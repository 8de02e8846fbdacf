"""Both ends and the relays between them, in virtual time."""

import math
import random
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sidelight.errors import ProtocolError
from sidelight.protocol import fec
from sidelight.transport.datagram import packets
from sidelight.transport.datagram.endpoint import ConnectionKeys, DatagramEndpoint
from sidelight.transport.datagram.fec_sender import OutgoingFecBlock
from sidelight.transport.datagram.packets import CodedSymbol, DatagramKind
from sidelight.transport.datagram.path import AmplificationLimit
from sidelight.transport.datagram.relay import Relay
from sidelight_server.tools.simulation.datagram_link import DatagramConditions, PathOutage
from tests.support.datagram_pair import DatagramPair

KEYS = ConnectionKeys(b"abcd", b"h" * 32, b"u" * 32, None)
WINDOWS = [[random.Random(9 * w + n).randbytes(400) for n in range(9)] for w in range(3)]
UNITS = OutgoingFecBlock(0, WINDOWS, 1).units


def sent(loss=0.2, paths=1):
    camera, now, datagrams = DatagramEndpoint(KEYS, paths), 0.0, []
    camera.send_fec_block(OutgoingFecBlock(0, WINDOWS, 1), 1, loss, now)
    while not camera.is_flushed:
        now = max(now, camera.deadline(now))
        datagrams += [data for _, data in camera.outgoing(now)]
    return [data for data in datagrams if packets.parse_datagram(data).kind is DatagramKind.SYMBOL]


def received(datagrams):
    server = DatagramEndpoint(KEYS)
    for data in datagrams:
        server.receive(packets.parse_datagram(data), len(data), 0)
    return [unit for payload in server.payloads(math.inf) for unit in fec.read(payload)[1]]


def test_order_and_repeats_make_no_difference():
    datagrams = sent() * 2
    random.Random(0).shuffle(datagrams)
    assert received(datagrams) == UNITS


def test_nothing_of_a_unit_can_be_read_on_the_way():
    assert not any(unit[:12] in b"".join(sent()) for unit in UNITS)


def test_the_first_window_outlives_the_last():
    datagrams, whole = sent(), [0, 0, 0]
    for seed in range(40):
        chance = random.Random(seed)
        units = received([data for data in datagrams if chance.random() > 0.45])
        assert set(units) <= set(UNITS)
        whole = [n + (set(own) <= set(units)) for n, own in zip(whole, WINDOWS, strict=True)]
    assert whole[0] >= 34 > whole[2] + 10


def test_two_paths_that_each_bring_too_little_are_enough_together():
    datagrams = sent(loss=0.05, paths=2)
    halves = [[d for d in datagrams if packets.parse_datagram(d).path == path] for path in (0, 1)]
    halves = [[d for n, d in enumerate(half) if n % 5 > 1] for half in halves]
    assert UNITS not in map(received, halves)
    assert received(halves[0] + halves[1]) == UNITS


def test_a_relay_passes_no_forgery_and_no_replay():
    relay, onward = Relay([KEYS.hop]), []
    for number, data in enumerate(sent()):
        forged = replace(
            packets.parse_datagram(data), body=packets.parse_datagram(data).body[:-1] + b"!"
        ).tagged(b"x" * 32)
        assert not list(relay.from_camera(forged, "stranger", 0))
        if number % 5:
            onward += relay.from_camera(data, "camera", 0)
            assert not list(relay.from_camera(data, "stranger", 0))
    while (due_at := relay.deadline()) < math.inf:
        onward += relay.outgoing(due_at)
    assert len(onward) == len(sent())
    assert received([data for number, data in enumerate(onward) if number % 7]) == UNITS


def test_a_relay_that_lies_loses_units_but_cannot_change_one():
    datagrams = sent(loss=0)
    true = packets.parse_datagram(datagrams[4])
    datagrams[4] = replace(true, body=true.body[:-30] + bytes(30)).tagged(KEYS.hop)
    assert set() < set(received(datagrams)) < set(UNITS)


@given(st.data())
def test_a_damaged_piece_is_refused_or_harmless(data):
    datagrams = sent()[:12]
    body = bytearray(packets.parse_datagram(datagrams[0]).body)
    for at in data.draw(st.lists(st.integers(0, 11), min_size=1, max_size=4)):
        body[at] = data.draw(st.integers(0, 255))
    damaged = replace(packets.parse_datagram(datagrams[0]), body=bytes(body)).tagged(KEYS.hop)
    relay = Relay([KEYS.hop])
    onward = [o for own in (damaged, *datagrams) for o in relay.from_camera(own, 0, 0)]
    assert set(received([damaged, *datagrams]) + received(onward)) <= set(UNITS)


def test_a_piece_that_claims_a_huge_shipment_is_refused():
    piece = CodedSymbol.parse(packets.parse_datagram(sent()[0]).body)
    with pytest.raises(ProtocolError):
        CodedSymbol.parse(replace(piece, layout=replace(piece.layout, ends=(1 << 20,))).to_bytes())


def test_an_address_is_sent_no_more_than_came_from_it():
    credit = AmplificationLimit()
    credit.count_received("here", 100)
    spent = [
        credit.try_spend(*own) for own in (("there", 1), ("here", 60), ("here", 60), ("here", 40))
    ]
    assert spent == [False, True, False, True]


@pytest.mark.parametrize(
    "radio",
    [
        DatagramConditions(loss=0.3, jitter_s=0.2, round_trip_s=0.1),
        DatagramConditions(loss=0.2, burst_s=0.2, relays=1),
        DatagramConditions(paths=2, outages=(PathOutage(0, 0.3),), round_trip_s=0.05, uplink=2e5),
    ],
)
def test_messages_arrive_whole_in_order_and_once(radio):
    wires = DatagramPair(replace(radio, has_return=True))
    messages = [random.Random(size).randbytes(size) for size in (0, 1, 30_000, 5, 1200, 9000)]
    for message in messages:
        wires.link.send(message, True, wires.now)
    assert wires.run(40) == messages


def test_recoding_relays_deliver_more_than_plain_ones():
    radio = DatagramConditions(loss=0.15, relays=2)
    recoded, plain = (
        DatagramPair(replace(radio, recodes=r)).goodput(0.08, 12) for r in (True, False)
    )
    assert recoded > 0.5 > 2 * plain
