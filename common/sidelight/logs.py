"""Logs on standard error: plain lines, or one JSON object to a line."""

import argparse
import json
import logging
import sys
from datetime import UTC, datetime

FORMATS = ("plain", "json")
LEVELS = ("debug", "info", "warning", "error")


class _JsonFormatter(logging.Formatter):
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


def report_fatal_error(cause: str) -> None:
    """Why the program ends: a plain line, unless whatever reads the log expects JSON."""
    if any(isinstance(handler.formatter, _JsonFormatter) for handler in logging.root.handlers):
        logging.getLogger("sidelight").error("%s", cause)
    else:
        print(f"sidelight: {cause}", file=sys.stderr)


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--log-format", choices=FORMATS, help="default plain")
    parser.add_argument("--log-level", choices=LEVELS, help="default info")


def set_up(format: str = "plain", level: str = "info") -> None:
    """Libraries say only what is wrong, whatever the level."""
    logging.basicConfig(level=logging.WARNING)
    plain = logging.Formatter("%(asctime)s %(levelname)s %(message)s")
    logging.root.handlers[0].setFormatter(_JsonFormatter() if format == "json" else plain)
    for name in ("sidelight", "sidelight_client", "sidelight_server"):
        logging.getLogger(name).setLevel(level.upper())
