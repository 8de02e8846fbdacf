"""`sidelight serve`."""

import argparse
import asyncio
import os
import signal
from dataclasses import replace
from pathlib import Path

import uvloop

from sidelight_server import config
from sidelight_server.access.tokens import Role
from sidelight_server.decode.options import add_decoder_flags, options_from_flags
from sidelight_server.server import serving


def configure(parser: argparse.ArgumentParser) -> None:
    add, default = parser.add_argument, config.Config()
    add("--data", metavar="DIR", help=f"for keys and tokens; default ./{default.data}")
    add("--listen", metavar="HOST:PORT", help=f"default {default.listen}")
    add("--config", type=Path, metavar="FILE", help="TOML; flags override it")
    add(
        "--mqtt",
        default=os.environ.get("SIDELIGHT_MQTT") or None,
        metavar="URL",
        help="also take cameras from this broker; or set SIDELIGHT_MQTT",
    )
    add("--dump", metavar="DIR", help="append each camera's frames to DIR/NAME.y4m")
    add_decoder_flags(parser)


def run(arguments: argparse.Namespace) -> int:
    settings = config.load(arguments.config) if arguments.config else config.Config()
    flags = {name: getattr(arguments, name) for name in ("data", "listen", "mqtt", "dump")}
    given = {name: value for name, value in flags.items() if value is not None}
    decoder = options_from_flags(arguments, settings.decoder)
    uvloop.run(_serve(replace(settings, decoder=decoder, **given)))
    return 0


async def _serve(settings: config.Config) -> None:
    stop = stop_signal()
    async with serving(settings) as server:
        if all(grant.role is Role.CAMERA for grant in server.tokens.grants()):
            print(
                "Nobody has a token yet, so here is one for an admin. It is shown only once.\n\n"
                f"    {server.url}/#token={server.tokens.add('admin', Role.ADMIN)}\n\n"
                f"Add a camera with: sidelight token add NAME --role camera --data {settings.data}",
                flush=True,
            )
        await stop.wait()


def stop_signal() -> asyncio.Event:
    """An event that Ctrl-C or SIGTERM sets."""
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    return stop
