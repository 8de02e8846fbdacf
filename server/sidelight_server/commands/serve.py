"""`sidelight serve`."""

import argparse
import asyncio
import logging
import signal
from dataclasses import replace
from pathlib import Path

import uvloop

from sidelight import logs
from sidelight_server import config
from sidelight_server.auth.tokens import BuiltInRole
from sidelight_server.config import NodeRole, RecordingMode, ignored_settings
from sidelight_server.decoder.options import add_decoder_flags, options_from_flags
from sidelight_server.server import serving

log = logging.getLogger(__name__)


def configure(parser: argparse.ArgumentParser) -> None:
    add, default = parser.add_argument, config.Config()
    parser.epilog = "Every setting can also be in the environment, as SIDELIGHT_RECORDING_DAYS."
    add("--data", metavar="DIR", help=f"for keys, tokens and footage; default ./{default.data}")
    add("--listen", metavar="HOST:PORT", help=f"default {default.listen}")
    add("--config", type=Path, metavar="FILE", help="TOML; the environment and flags override it")
    add("--mqtt", metavar="URL", help="also take cameras from this broker")
    add(
        "--recording-mode",
        type=RecordingMode,
        choices=list(RecordingMode),
        help=f"default {default.recording.mode}",
    )
    add("--dump", metavar="DIR", help="append each camera's frames to DIR/NAME.y4m")
    logs.add_flags(parser)
    add = parser.add_argument_group("more than one machine").add_argument
    add("--role", type=NodeRole, choices=list(NodeRole), help=f"default {default.role}")
    add("--database", metavar="URL", help="postgresql://...; the default is SQLite, in --data")
    add("--advertise", metavar="URL", help="where API nodes reach this decoder")
    add_decoder_flags(parser)


def run(arguments: argparse.Namespace) -> int:
    a = arguments
    settings = config.load_with_flags(
        a, "data", "listen", "mqtt", "dump", "role", "database", "advertise"
    )
    logs.set_up(a.log_format or settings.log.format, a.log_level or settings.log.level)
    recording = replace(settings.recording, mode=a.recording_mode or settings.recording.mode)
    decoder = options_from_flags(a, settings.decoder)
    settings = replace(settings, recording=recording, decoder=decoder)
    config.warn_of_unknown_variables()
    for warning in ignored_settings(settings):
        log.warning("%s", warning)
    uvloop.run(_serve(settings))
    return 0


async def _serve(settings: config.Config) -> None:
    stop = stop_signal()
    async with serving(settings) as server:
        shows_link = settings.role is not NodeRole.DECODER
        if shows_link and all(grant.is_camera for grant in server.tokens.records()):
            print(
                "Nobody has a token yet, so here is one for an admin. It is shown only once.\n\n"
                f"    {server.url}/#token={server.tokens.add('admin', BuiltInRole.ADMIN)}\n\n"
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
