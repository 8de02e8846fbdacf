"""The `sidelight` command.

Each subcommand is a module with `configure(parser)` and `run(arguments)`, found through the entry
points in pyproject.toml. Only the one that is asked for is imported, so a camera starts quickly and
needs none of the server's dependencies.
"""

import argparse
import gc
import os
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from importlib import metadata
from typing import Any

from sidelight import logs
from sidelight.allocator import keep_freed_memory
from sidelight.errors import SidelightError

# The subcommands with their summaries, under the headings of `sidelight --help`.
COMMANDS = {
    "to begin with": {
        "demo": "start a server and a camera, and print a link to live video",
        "serve": "run the server",
        "token": "add, list and revoke the tokens of cameras and people",
        "camera": "encode a source and stream it to a server",
    },
    "files": {
        "image": "code and decode LAR still images",
        "mask": "code and decode folders of object masks, losslessly",
        "depth": "code and decode folders of depth maps",
    },
    "private regions": {
        "key": "make, rotate and hand on the keys of private regions and stills",
        "open": "restore the private regions of an exported clip or still",
    },
    "running a site": {
        "check": "verify a data folder, and rebuild its catalogue of recordings",
        "audit": "verify or print the log of who saw what",
        "relay": "pass cameras' datagrams on, and make up for those that were lost",
    },
    "experiments": {
        "simulate": "run the encoder and the decoder over a simulated link",
        "fit": "fit the decoder's noise model to footage",
    },
}
SUMMARIES = {name: summary for commands in COMMANDS.values() for name, summary in commands.items()}
INTERRUPTED = 130  # the exit status after Ctrl-C or SIGTERM


def main(words: Sequence[str] | None = None, *, owns_process: bool = True) -> int:
    """Run a command line, and return its exit status.

    A caller that goes on running afterwards passes `owns_process=False`, and keeps its garbage
    collector and its handler of SIGTERM as they are.
    """
    # The matrices here are small: BLAS threads would only spin, and cameras have threads already.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    keep_freed_memory()
    logs.set_up()
    if words is None:
        words = sys.argv[1:]
    command_name = words[0] if words else ""
    try:
        with _freezing_new_objects() if owns_process else nullcontext():
            arguments = build_parser(command_name).parse_args(words or ["--help"])
        if owns_process:
            # From here SIGTERM acts as Ctrl-C does. Any earlier, an import could swallow the
            # exception, and there was nothing to clean up.
            signal.signal(signal.SIGTERM, signal.default_int_handler)
        return int(arguments.run(arguments))
    except KeyboardInterrupt:
        return INTERRUPTED
    except SidelightError as error:
        cause = str(error)
    except OSError as error:
        cause = f"{error.filename}: {error.strerror}" if error.filename else str(error)
    logs.report_fatal_error(cause)
    return 1


@contextmanager
def _freezing_new_objects() -> Iterator[None]:
    """Keep the garbage collector from ever scanning what imports create, which lives to the end."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


class _UnabbreviatedParser(argparse.ArgumentParser):
    """Takes flags only in full, so that a new flag cannot break a script that shortened another."""

    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)


def build_parser(command_name: str) -> argparse.ArgumentParser:
    """Return a parser that lists every subcommand, and has the flags of this one alone."""
    package = metadata.distribution("sidelight")
    parser = _UnabbreviatedParser(
        prog="sidelight",
        usage="sidelight COMMAND ...",
        description=f"{package.metadata['Summary']}.\n\n{_command_list()}",
        epilog="`sidelight COMMAND --help` describes each.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=package.version)
    subparsers = parser.add_subparsers(
        prog="sidelight", required=True, metavar="COMMAND", help=argparse.SUPPRESS
    )
    for name, summary in SUMMARIES.items():
        subparser = subparsers.add_parser(name, description=f"{summary[0].upper()}{summary[1:]}.")
        if name == command_name:
            module = _import_command(package, name)
            module.configure(subparser)
            subparser.set_defaults(run=module.run)
    return parser


_parser = build_parser  # the name that tests/released calls it by


def _command_list() -> str:
    paragraphs = []
    for heading, commands in COMMANDS.items():
        lines = [f"  {name:10}{summary}\n" for name, summary in commands.items()]
        paragraphs.append(f"{heading}:\n{''.join(lines)}")
    return "\n".join(paragraphs)


def _import_command(package: metadata.Distribution, name: str) -> Any:
    try:
        return package.entry_points.select(group="sidelight.commands")[name].load()
    except ModuleNotFoundError as error:
        raise SidelightError(
            f'"{name}" needs {error.name}: install Sidelight with its [server] extra'
        ) from error
