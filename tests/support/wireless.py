"""A UDP forwarder on loopback that loses, repeats and reorders what it carries."""

import contextlib
import random
import select
import socket
import threading


def udp_socket():
    own = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    own.bind(("127.0.0.1", 0))
    return own


class LossyUdpProxy:
    """Towards a port. It keeps what came from either side, in `up` and `down`."""

    def __init__(self, port, loss=0.0, mischief=0.0, seed=0):
        self.loss, self.up, self.down = loss, [], []
        self._mischief, self._random = mischief, random.Random(seed)
        self._near, self._far, self._target = udp_socket(), udp_socket(), ("127.0.0.1", port)
        self.url = f"udp://127.0.0.1:{self._near.getsockname()[1]}"
        self._stop, self._thread = threading.Event(), threading.Thread(target=self._carry)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join()

    def _carry(self):
        camera = None
        with self._near, self._far:
            while not self._stop.is_set():
                for source in select.select([self._near, self._far], [], [], 0.05)[0]:
                    data, sender = source.recvfrom(1 << 16)
                    if source is self._near:
                        camera = sender
                        self._pass(data, self.up, self._far, self._target)
                    else:
                        self._pass(data, self.down, self._near, camera)

    def _pass(self, data, log, sink, address):
        log.append(data)
        copies = [data] * (self._random.random() >= self.loss)
        if self._random.random() < self._mischief:  # an old one: a late arrival, or a replay
            copies.append(self._random.choice(log[-40:]))
        for own in copies:
            with contextlib.suppress(OSError):
                sink.sendto(own, address)
