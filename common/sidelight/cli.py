"""The `sidelight` command. Each side adds its subcommands through entry points, and only the one
that is asked for gets imported.
"""

import argparse
import gc
import os
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import metadata
from typing import Any

from sidelight import logs
from sidelight.allocator import keep_freed_memory
from sidelight.errors import SidelightError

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
SUMMARIES = {name: summary for part in COMMANDS.values() for name, summary in part.items()}
INTERRUPTED = 130


def main(words: Sequence[str] | None = None) -> int:
    # The matrices here are small: BLAS threads would only spin, and cameras have threads already.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    keep_freed_memory()
    words = sys.argv[1:] if words is None else words
    logs.set_up()
    try:
        with _lasting_objects():
            arguments = _parser(words[0] if words else "").parse_args(words or ["--help"])
        # Not before: an import can swallow the exception, and until now there is nothing to tidy.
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
def _lasting_objects() -> Iterator[None]:
    """What imports make lives to the end, so the garbage collector need never look at it."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


class _UnabbreviatedParser(argparse.ArgumentParser):
    """Flags are spelt in full, or a new one could break a script that had shortened another."""

    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)


def _parser(chosen: str) -> argparse.ArgumentParser:
    package = metadata.distribution("sidelight")
    lists = (
        f"{title}:\n" + "".join(f"  {name:10}{summary}\n" for name, summary in part.items())
        for title, part in COMMANDS.items()
    )
    parser = _UnabbreviatedParser(
        prog="sidelight",
        usage="sidelight COMMAND ...",
        description=f"{package.metadata['Summary']}.\n\n" + "\n".join(lists),
        epilog="`sidelight COMMAND --help` describes each.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=package.version)
    commands = parser.add_subparsers(
        prog="sidelight", required=True, metavar="COMMAND", help=argparse.SUPPRESS
    )
    for name, summary in SUMMARIES.items():
        command = commands.add_parser(name, description=f"{summary[0].upper()}{summary[1:]}.")
        if name == chosen:
            try:
                module = package.entry_points.select(group="sidelight.commands")[name].load()
            except ModuleNotFoundError as error:
                raise SidelightError(
                    f'"{name}" needs {error.name}: install Sidelight with its [server] extra'
                ) from error
            module.configure(command)
            command.set_defaults(run=module.run)
    return parser
