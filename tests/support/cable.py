"""A TCP proxy on loopback that a test can slow down or cut, as it might a network cable."""

import contextlib
import socket
import threading
import time

# A slowed link forwards about a packet at a time, so that its data does not come in bursts.
_PACKET_BYTES = 1400
_BUFFER_BYTES = 1 << 16


class Cable:
    """Forwards the connections that it accepts on `self.port` to another local port.

    `uplink` limits the rate towards that port, in bits a second. It may be changed at any time.
    """

    def __init__(self, port, uplink=None):
        self.uplink = uplink
        self.is_cut = False
        self._server_address = ("127.0.0.1", port)
        self._sockets = []
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self.ws = f"ws://127.0.0.1:{self.port}"
        threading.Thread(target=self._accept_connections, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.cut()
        _close(self._listener)

    def cut(self):
        """End every connection, and refuse new ones until `restore` is called."""
        self.is_cut = True
        sockets = self._sockets
        self._sockets = []
        _close(*sockets)

    def restore(self):
        """Accept connections again."""
        self.is_cut = False

    def _accept_connections(self):
        with contextlib.suppress(OSError):  # raised when the listener is closed
            while True:
                client, _ = self._listener.accept()
                server = socket.socket()
                if self.is_cut or server.connect_ex(self._server_address) != 0:
                    _close(client, server)
                    continue
                self._sockets += [client, server]
                self._start_forwarding(client, server, is_uplink=True)
                self._start_forwarding(server, client, is_uplink=False)

    def _start_forwarding(self, source, sink, is_uplink):
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        threading.Thread(target=self._forward, args=(source, sink, is_uplink), daemon=True).start()

    def _forward(self, source, sink, is_uplink):
        with contextlib.suppress(OSError):
            while data := source.recv(_PACKET_BYTES if self.uplink else _BUFFER_BYTES):
                if is_uplink and self.uplink:
                    time.sleep(8 * len(data) / self.uplink)
                sink.sendall(data)
        _close(source, sink)


def _close(*sockets):
    for connection in sockets:
        with contextlib.suppress(OSError):
            connection.shutdown(socket.SHUT_RDWR)  # wakes any thread that is blocked on it
        connection.close()
