"""A UDP forwarder on loopback that loses, repeats and reorders what it carries."""

import contextlib
import random
import select
import socket
import threading


def udp_socket():
    """Return a socket on a free port of the loopback interface."""
    bound = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    bound.bind(("127.0.0.1", 0))
    return bound


class LossyUdpProxy:
    """Forwards between a camera and a local port. `up` and `down` keep what came from each side.

    `replay_chance` is the chance that an old datagram follows one, as a late arrival or a replay.
    """

    def __init__(self, port, loss=0.0, replay_chance=0.0, seed=0):
        self.loss = loss
        self.up = []
        self.down = []
        self._replay_chance = replay_chance
        self._random = random.Random(seed)
        self._camera_side = udp_socket()
        self._server_side = udp_socket()
        self._server_address = ("127.0.0.1", port)
        self.url = f"udp://127.0.0.1:{self._camera_side.getsockname()[1]}"
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join()

    def _run(self):
        camera_address = None
        with self._camera_side, self._server_side:
            while not self._stop.is_set():
                readable, _, _ = select.select([self._camera_side, self._server_side], [], [], 0.05)
                for source in readable:
                    data, address = source.recvfrom(1 << 16)
                    if source is self._camera_side:
                        camera_address = address
                        self._forward(data, self.up, self._server_side, self._server_address)
                    else:
                        self._forward(data, self.down, self._camera_side, camera_address)

    def _forward(self, data, log, sink, address):
        log.append(data)
        datagrams = [data] if self._random.random() >= self.loss else []
        if self._random.random() < self._replay_chance:
            datagrams.append(self._random.choice(log[-40:]))
        for datagram in datagrams:
            with contextlib.suppress(OSError):
                sink.sendto(datagram, address)
