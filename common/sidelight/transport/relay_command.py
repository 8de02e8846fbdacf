"""`sidelight relay`."""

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
_LOOK_UP_EVERY_S = 5.0  # while the server cannot be reached


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--listen", required=True, metavar="HOST:PORT", help="where cameras send, by UDP")
    add("--server", required=True, metavar="URL", help="udp://, of the server or the next relay")
    passes = f"from `sidelight token pass CAMERA`; may be repeated, or be in {_PASS_VARIABLE}"
    add("--pass", dest="passes", action="append", metavar="PASS", help=passes)
    logs.add_flags(parser)


def run(arguments: argparse.Namespace) -> int:
    a = arguments
    logs.set_up(a.log_format or "plain", a.log_level or "info")
    settings.warn_of_unknown_variables([("", "pass")])
    if not (passes := a.passes or os.environ.get(_PASS_VARIABLE, "").split()):
        raise SidelightError(
            f"give --pass or {_PASS_VARIABLE}; `sidelight token pass CAMERA` makes one"
        )
    keys, server = (
        [key for own in passes for key in read_pass(own)],
        ServerAddress.parse(a.server, ("udp",)),
    )
    udp.UdpOptions.of(server)
    asyncio.run(_RelayServer(keys, server).serve(*udp.host_and_port(a.listen)))
    return 0


class _RelayServer:
    def __init__(self, hop_keys: Sequence[bytes], server: ServerAddress) -> None:
        self._relay, self._server = Relay[Any](hop_keys), server
        self._onward: udp.UdpSocket | None = None
        self._timer: asyncio.TimerHandle | None = None

    async def serve(self, host: str, port: int) -> None:
        loop, stop = asyncio.get_running_loop(), asyncio.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            loop.add_signal_handler(number, stop.set)
        self._cameras = await udp.listen(host, port, self._from_camera)
        await self._reach_server()
        log.info("listening on UDP port %d of %s, for %s", self._cameras.port, host, self._server)
        reported_at, stopping = time.monotonic(), asyncio.create_task(stop.wait())
        while not (await asyncio.wait([stopping], timeout=_LOOK_UP_EVERY_S))[0]:
            if self._onward is None or self._onward.error:
                await self._reach_server()
            if time.monotonic() > reported_at + _REPORT_EVERY_S:
                reported_at = time.monotonic()
                self._report()
        self._report()

    async def _reach_server(self) -> None:
        if self._onward and self._onward.error:
            log.warning("%s: %s", self._server, self._onward.error.strerror)
            self._onward.close()
        try:
            self._onward = await udp.connect(self._server, self._from_server)
        except LinkError as error:
            self._onward = None
            log.warning("%s: %s", self._server, error)

    def _from_camera(self, data: bytes, where: Any) -> None:
        self._pass_on([*self._relay.from_camera(data, where, time.monotonic())])

    def _from_server(self, data: bytes, _: Any) -> None:
        if (where := self._relay.from_server(data)) is not None:
            self._cameras.send(data, where)

    def _pass_on(self, datagrams: Sequence[bytes] = ()) -> None:
        now = time.monotonic()
        for data in (*datagrams, *self._relay.outgoing(now)):
            if self._onward:
                self._onward.send(data)
        if self._timer:
            self._timer.cancel()
        if (due_at := self._relay.deadline()) < math.inf:
            self._timer = asyncio.get_running_loop().call_later(due_at - now, self._pass_on)

    def _report(self) -> None:
        counts = (self._relay.counts[name] for name in ("passed", "recoded", "refused"))
        log.info("datagrams: %d passed on, %d recoded, %d refused", *counts)
