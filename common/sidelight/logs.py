"""Logging to standard error, as plain lines or as one JSON object to a line."""

import argparse
import json
import logging
import sys
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Literal, get_args

from sidelight.settings import FlagGroup, Settings, setting

type LogFormat = Literal["plain", "json"]
type LogLevel = Literal["debug", "info", "warning", "error"]

LOG_FLAGS = FlagGroup("logging")


@dataclass(frozen=True, kw_only=True)
class LogConfig:
    """The `[log]` section of the camera's and the server's settings."""

    format: LogFormat = setting(
        default="plain",
        flag="--log-format",
        choices=get_args(LogFormat.__value__),
        help="plain lines (the default), or one JSON object to a line",
        group=LOG_FLAGS,
    )
    level: LogLevel = setting(
        default="info",
        flag="--log-level",
        choices=get_args(LogLevel.__value__),
        help="the least severe messages to log; default info",
        group=LOG_FLAGS,
    )


class _JsonFormatter(logging.Formatter):
    """Formats each record as one line of JSON."""

    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
        }
        if record.exc_info:
            entry["exception"] = self.formatException(record.exc_info)
        return json.dumps(entry)


def add_flags(parser: argparse.ArgumentParser) -> None:
    """Add --log-format and --log-level to a command that has no other settings."""
    Settings(LogConfig, section="log").add_flags(parser)


def set_up(format: str = "plain", level: str = "info") -> None:
    """Set the format, and Sidelight's own level. Libraries always log warnings and errors only."""
    logging.basicConfig(level=logging.WARNING)
    if format == "json":
        formatter: logging.Formatter = _JsonFormatter()
    else:
        formatter = logging.Formatter("%(asctime)s %(levelname)s %(message)s")
    logging.root.handlers[0].setFormatter(formatter)
    for package in ("sidelight", "sidelight_client", "sidelight_server"):
        logging.getLogger(package).setLevel(level.upper())


def report_fatal_error(cause: str) -> None:
    """Say why the program ends: as a plain line, unless the log's reader expects JSON."""
    if any(isinstance(handler.formatter, _JsonFormatter) for handler in logging.root.handlers):
        logging.getLogger("sidelight").error("%s", cause)
    else:
        print(f"sidelight: {cause}", file=sys.stderr)
