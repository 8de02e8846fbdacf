"""`sidelight serve`: read the settings, and run the server until it is told to stop."""

import argparse
import asyncio
import logging
import signal

import uvloop

from sidelight import logs
from sidelight.settings import add_config_flag
from sidelight_server.auth.tokens import BuiltInRole
from sidelight_server.config import SERVER_SETTINGS, Config, NodeRole, ignored_settings
from sidelight_server.server import RunningServer, serving

log = logging.getLogger(__name__)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [--data DIR] [--listen HOST:PORT] [--config FILE] [options]"
    parser.epilog = (
        "The --config file has more settings than there are flags. Each can also be given in a "
        "variable, such as SIDELIGHT_RECORDING_DAYS."
    )
    logs.LOG_FLAGS.add_to(parser)  # before the groups that fewer people need
    add_config_flag(parser)
    SERVER_SETTINGS.add_flags(parser)


def run(arguments: argparse.Namespace) -> int:
    # Logging is set up before the settings are checked, so that errors have its format.
    values = SERVER_SETTINGS.read(arguments.config, vars(arguments))
    logs.set_up(**values["log"])
    config = SERVER_SETTINGS.build(values)
    SERVER_SETTINGS.warn_of_unknown_variables()
    for warning in ignored_settings(config):
        log.warning("%s", warning)
    uvloop.run(_serve(config))
    return 0


async def _serve(config: Config) -> None:
    stop = stop_signal()
    async with serving(config) as server:
        if config.role is not NodeRole.DECODER and not _has_people(server):
            _print_first_admin_link(server, config)
        await stop.wait()


def _has_people(server: RunningServer) -> bool:
    return any(not record.is_camera for record in server.tokens.records())


def _print_first_admin_link(server: RunningServer, config: Config) -> None:
    token = server.tokens.add("admin", BuiltInRole.ADMIN)
    print(
        "Nobody has a token yet, so here is one for an admin. It is shown only once.\n\n"
        f"    {server.url}/#token={token}\n\n"
        f"Add a camera with: sidelight token add NAME --role camera --data {config.data}",
        flush=True,
    )


def stop_signal() -> asyncio.Event:
    """Return an event that Ctrl-C or SIGTERM sets."""
    stop = asyncio.Event()
    for signal_number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(signal_number, stop.set)
    return stop
