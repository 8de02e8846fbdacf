"""`sidelight audit`."""

import argparse
import sys
from pathlib import Path

from sidelight.errors import SidelightError
from sidelight_server.auth.audit import AuditLog, as_csv
from sidelight_server.auth.tokens import SERVER_KEY_FILE, TokenStore
from sidelight_server.config import DEFAULT_DATA, from_flags


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    parser.epilog = "The status is 1 if the log was tampered with."
    add("--data", metavar="DIR", help=f"default ./{DEFAULT_DATA}")
    add("--config", type=Path, metavar="FILE", help="the server's")
    add("--csv", action="store_true", help="also print every entry")
    add(
        "--anchor",
        metavar="NUMBER:MAC",
        help="from an earlier run, kept elsewhere; it must be there",
    )


def run(arguments: argparse.Namespace) -> int:
    data = Path(from_flags(arguments, "data").data)
    if not (data / SERVER_KEY_FILE).is_file():
        raise SidelightError(f"there is no data folder at {data}: give it with --data")
    log = AuditLog(data, TokenStore(data).signing_key)
    if arguments.csv:
        sys.stdout.writelines(as_csv(log.entries()))
    faults, count, anchor, is_anchored = list(log.faults()), 0, "none", not arguments.anchor
    for entry in log.entries():
        count, anchor = count + 1, f"{entry.number}:{entry.mac}"
        is_anchored = is_anchored or anchor == arguments.anchor.strip()
    faults += ["the anchor's entry is not there"] * (not is_anchored)
    out = sys.stderr if arguments.csv else sys.stdout
    for fault in faults:
        print(f"fault: {fault}", file=out)
    print(f"{count} entries, {len(faults)} faults; the anchor is {anchor}", file=out)
    return 1 if faults else 0
