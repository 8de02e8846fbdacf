"""The server's commands: `serve`, and those that work on its data folder, even while it runs.

This module holds what the commands on the data folder share.
"""

import argparse
import sys
from pathlib import Path

from sidelight.errors import SidelightError
from sidelight_server import config


class NoDataFolderError(SidelightError):
    """A command that creates nothing was pointed at a place that has no data folder."""

    def __init__(self, data: Path) -> None:
        super().__init__(f"there is no data folder at {data}: give it with --data")


def add_data_folder_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--data", metavar="DIR", help=f"the server's data folder; default ./{config.DEFAULT_DATA}"
    )
    parser.add_argument(
        "--config", type=Path, metavar="FILE", help="the server's settings file, if it has one"
    )


def load_config(arguments: argparse.Namespace, database: str | None = None) -> config.Config:
    """Return the server's settings, under the flags of `add_data_folder_flags`."""
    settings = config.load(arguments.config, data=arguments.data, database=database)
    config.SERVER_SETTINGS.warn_of_unknown_variables()
    return settings


def print_notice(sentence: str) -> None:
    """Print to standard error, which leaves standard output to the token or the report."""
    print(f"sidelight: {sentence}", file=sys.stderr)
