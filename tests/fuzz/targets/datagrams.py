"""Gives the same datagrams to a relay and to both ends of a connection."""

import random
from itertools import islice

from sidelight.transport.datagram.endpoint import ConnectionKeys, DatagramEndpoint
from sidelight.transport.datagram.fec_sender import OutgoingFecBlock
from sidelight.transport.datagram.packets import DatagramKind, parse_datagram
from sidelight.transport.datagram.relay import Relay
from tests.fuzz.targets import joined, parts_of

KEYS = ConnectionKeys(b"name", hop=bytes(32), uplink=bytes(32), downlink=bytes(32))
MAX_DATAGRAMS = 40  # in one input
PEER = 0


def make_nodes():
    """Return a camera and a server that each have a message to send, and a relay."""
    camera = DatagramEndpoint(KEYS, paths=2)
    server = DatagramEndpoint(KEYS)
    camera.send(b"a message")
    server.send(b"a message")
    return camera, server, Relay([KEYS.hop], salt=b"salt")


def seeds():
    camera, server, relay = make_nodes()
    windows = [[random.Random(size).randbytes(size)] for size in (20, 150, 300)]
    camera.send_fec_block(OutgoingFecBlock(0, windows, span_s=0.1), descriptions=1, loss=0.2, now=0)
    sent = []
    relayed = []
    for tick in range(8):
        now = tick / 10
        for sender, receiver in ((camera, server), (server, camera)):
            for _, data in sender.outgoing(now):
                receiver.receive(parse_datagram(data), len(data), now)
                sent.append(data)
                if len(sent) % 3:  # The relay misses every third, and so has to recode.
                    relayed += relay.from_camera(data, PEER, now)
        relayed += relay.outgoing(now)

    control = [data for data in sent if parse_datagram(data).kind is DatagramKind.CONTROL]
    symbols = [data for data in sent if data not in control]
    pairs = [
        datagrams[start : start + 2]
        for datagrams in (symbols, relayed)
        for start in range(0, len(datagrams), 3)
    ]
    return [joined(datagrams) for datagrams in (sent, sent[::2], relayed, control, *pairs)]


def read(data):
    camera, server, relay = make_nodes()
    datagrams = list(islice(filter(None, parts_of(data)), MAX_DATAGRAMS))
    # Three empty datagrams come much later, so that every timer runs out.
    for tick, received in enumerate(datagrams + [b""] * 3):
        now = tick / 20 if received else tick / 20 + 30
        relayed = [*relay.from_camera(received, PEER, now), *relay.outgoing(now)]
        relay.from_server(received)
        relay.deadline()
        for endpoint in (camera, server):
            for datagram in filter(None, map(parse_datagram, [received, *relayed])):
                endpoint.receive(datagram, len(received), now)
            list(endpoint.payloads(now))
            list(endpoint.outgoing(now))
            endpoint.deadline(now)
