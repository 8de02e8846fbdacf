"""A simulated connection of datagrams, with no video on it."""

import random

from sidelight.protocol.parser import parse_uplink
from sidelight.transport.datagram.fec_sender import OutgoingFecBlock
from sidelight_server.tools.simulation.datagram_link import SimulatedDatagramLink


class DatagramPair:
    """Both ends of an open connection, and their clock."""

    def __init__(self, conditions):
        self.link = SimulatedDatagramLink(conditions)
        self.now = 0.0
        while not self.link.is_open:
            self.run(0.1)

    def run(self, seconds):
        """Return the payloads that reach the server in this time."""
        end = self.now + seconds
        received = []
        while (due_at := self.link.deadline(self.now)) <= end:
            self.now = max(self.now, due_at)
            received += [payload for payload, is_up in self.link.arrived(self.now) if is_up]
        self.now = end
        return received

    def goodput(self, protect, count, size=48_000):
        """Return the bytes of FEC blocks that arrive whole, for each byte that the camera sends."""
        units = [random.Random(0).randbytes(size)]
        received = []
        for _ in range(count):
            self.link.camera.send_fec_block(OutgoingFecBlock(0, [units], 1), 1, protect, self.now)
            received += self.run(1)
        received += self.run(3)
        whole = [payload for payload in received if parse_uplink(payload).units == units]
        return len(whole) * size / self.link.up.size
