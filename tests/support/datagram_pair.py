"""A simulated connection of datagrams, with no video on it."""

import random

from sidelight.protocol import fec
from sidelight.transport.datagram.fec_sender import OutgoingFecBlock
from sidelight_server.tools.simulation.datagram_link import SimulatedDatagramLink


class DatagramPair:
    def __init__(self, radio):
        self.link, self.now = SimulatedDatagramLink(radio), 0.0
        while not self.link.is_open:
            self.run(0.1)

    def run(self, seconds):
        """What reaches the server in this time."""
        until, came = self.now + seconds, []
        while (due_at := self.link.deadline(self.now)) <= until:
            self.now = max(self.now, due_at)
            came += [payload for payload, is_up in self.link.arrived(self.now) if is_up]
        self.now = until
        return came

    def goodput(self, protect, count, size=48_000):
        """The bytes of the shipments that come whole, for each byte that the camera sends."""
        units, came = [random.Random(0).randbytes(size)], []
        for _ in range(count):
            self.link.camera.send_fec_block(OutgoingFecBlock(0, [units], 1), 1, protect, self.now)
            came += self.run(1)
        whole = sum(fec.read(own)[1] == units for own in came + self.run(3))
        return whole * size / sum(size for _, size in self.link.logs[True])
