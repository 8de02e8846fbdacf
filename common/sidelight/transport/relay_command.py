"""`sidelight relay`: forwards cameras' datagrams to a server, and makes up for losses so far.

This module holds the flags and the sockets. `datagram.relay` decides what to send.
"""

import argparse
import asyncio
import logging
import math
import os
import signal
import time
from collections.abc import Sequence
from typing import Any

from sidelight import logs, settings
from sidelight.errors import LinkError, SidelightError
from sidelight.protocol.identity import read_pass
from sidelight.transport import udp
from sidelight.transport.address import ServerAddress
from sidelight.transport.datagram.relay import Relay

log = logging.getLogger(__name__)

_PASS_VARIABLE = "SIDELIGHT_PASS"
_REPORT_EVERY_S = 60.0
_RECONNECT_EVERY_S = 5.0  # while the server cannot be reached


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--listen", required=True, metavar="HOST:PORT", help="where cameras send, by UDP"
    )
    parser.add_argument(
        "--server", required=True, metavar="URL", help="udp://, of the server or the next relay"
    )
    parser.add_argument(
        "--pass",
        dest="passes",
        action="append",
        metavar="PASS",
        help=f"from `sidelight token pass CAMERA`; may be repeated, or be in {_PASS_VARIABLE}",
    )
    logs.add_flags(parser)


def run(arguments: argparse.Namespace) -> int:
    logs.set_up(arguments.log_format or "plain", arguments.log_level or "info")
    settings.warn_of_unknown_variables([("", "pass")])
    passes = arguments.passes or os.environ.get(_PASS_VARIABLE, "").split()
    if not passes:
        raise SidelightError(
            f"give --pass or {_PASS_VARIABLE}; `sidelight token pass CAMERA` makes one"
        )
    hop_keys = [key for text in passes for key in read_pass(text)]
    server = ServerAddress.parse(arguments.server, ("udp",))
    udp.UdpOptions.of(server)  # Refuse a bad query before starting.
    host, port = udp.host_and_port(arguments.listen)
    asyncio.run(_RelayServer(hop_keys, server).serve(host, port))
    return 0


class _RelayServer:
    """Runs a `Relay` between a socket for the cameras and one for the server."""

    def __init__(self, hop_keys: Sequence[bytes], server: ServerAddress) -> None:
        self._relay = Relay[Any](hop_keys)
        self._server = server
        self._server_socket: udp.UdpSocket | None = None
        self._timer: asyncio.TimerHandle | None = None

    async def serve(self, host: str, port: int) -> None:
        """Relay until SIGINT or SIGTERM."""
        stop = asyncio.Event()
        for signal_number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(signal_number, stop.set)
        self._camera_socket = await udp.listen(host, port, self._from_camera)
        await self._connect_to_server()
        log.info(
            "listening on UDP port %d of %s, for %s", self._camera_socket.port, host, self._server
        )
        reported_at = time.monotonic()
        stopping = asyncio.create_task(stop.wait())
        while True:
            await asyncio.wait([stopping], timeout=_RECONNECT_EVERY_S)
            if stopping.done():
                break
            if self._server_socket is None or self._server_socket.error:
                await self._connect_to_server()
            if time.monotonic() > reported_at + _REPORT_EVERY_S:
                reported_at = time.monotonic()
                self._log_counts()
        self._log_counts()

    async def _connect_to_server(self) -> None:
        if self._server_socket and self._server_socket.error:
            log.warning("%s: %s", self._server, self._server_socket.error.strerror)
            self._server_socket.close()
        try:
            self._server_socket = await udp.connect(self._server, self._from_server)
        except LinkError as error:
            self._server_socket = None
            log.warning("%s: %s", self._server, error)

    def _from_camera(self, data: bytes, address: Any) -> None:
        self._send_to_server(list(self._relay.from_camera(data, address, time.monotonic())))

    def _from_server(self, data: bytes, _: Any) -> None:
        address = self._relay.from_server(data)
        if address is not None:
            self._camera_socket.send(data, address)

    def _send_to_server(self, datagrams: Sequence[bytes] = ()) -> None:
        """Send these datagrams and any others that are due, and set the timer for the next."""
        now = time.monotonic()
        for data in (*datagrams, *self._relay.outgoing(now)):
            if self._server_socket:
                self._server_socket.send(data)
        if self._timer:
            self._timer.cancel()
        due_at = self._relay.deadline()
        if due_at < math.inf:
            self._timer = asyncio.get_running_loop().call_later(due_at - now, self._send_to_server)

    def _log_counts(self) -> None:
        counts = self._relay.counts
        log.info(
            "datagrams: %d passed on, %d recoded, %d refused",
            counts.passed,
            counts.recoded,
            counts.refused,
        )
