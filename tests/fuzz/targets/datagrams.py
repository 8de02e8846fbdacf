"""A relay and both ends of a connection, each given the same datagrams."""

import random
from itertools import islice

from sidelight.transport.datagram import packets
from sidelight.transport.datagram.endpoint import ConnectionKeys, DatagramEndpoint
from sidelight.transport.datagram.fec_sender import OutgoingFecBlock
from sidelight.transport.datagram.relay import Relay
from tests.fuzz.targets import joined, parts_of

_KEYS = ConnectionKeys(b"name", bytes(32), bytes(32), bytes(32))


def _ends():
    camera, server = DatagramEndpoint(_KEYS, 2), DatagramEndpoint(_KEYS)
    for end in (camera, server):
        end.send(b"a message")
    return camera, server


def seeds():
    (camera, server), relay, sent, recoded = _ends(), Relay([_KEYS.hop], b"salt"), [], []
    windows = [[random.Random(size).randbytes(size)] for size in (20, 150, 300)]
    camera.send_fec_block(OutgoingFecBlock(0, windows, 0.1), 1, 0.2, 0)
    for tick in range(8):
        for source, sink in ((camera, server), (server, camera)):
            for _, data in source.outgoing(now := tick / 10):
                sink.receive(packets.parse_datagram(data), len(data), now)
                sent.append(data)
                recoded += relay.from_camera(data, 0, now) if len(sent) % 3 else ()
        recoded += relay.outgoing(now)
    talk = [own for own in sent if packets.parse_datagram(own).kind is packets.DatagramKind.CONTROL]
    shipped = [own for own in sent if own not in talk]
    short = [own[at : at + 2] for own in (shipped, recoded) for at in range(0, len(own), 3)]
    return [joined(own) for own in (sent, sent[::2], recoded, talk, *short)]


def read(data):
    ends, relay = _ends(), Relay([_KEYS.hop], b"salt")
    for tick, own in enumerate([*islice(filter(None, parts_of(data)), 40), *[b""] * 3]):
        now = tick / 20 + 30 * (not own)
        onward = [*relay.from_camera(own, 0, now), *relay.outgoing(now)]
        relay.from_server(own)
        relay.deadline()
        for end in ends:
            for datagram in filter(None, map(packets.parse_datagram, [own, *onward])):
                end.receive(datagram, len(own), now)
            list(end.payloads(now))
            list(end.outgoing(now))
            end.deadline(now)
