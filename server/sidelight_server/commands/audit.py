"""`sidelight audit`: verify the audit log, and print it if asked.

An *anchor* is the number and the MAC of the last entry. Someone who keeps it elsewhere can later
show that the whole log was not rolled back to an earlier state, which the log cannot show itself.
"""

import argparse
import sys
from pathlib import Path

from sidelight_server.auth.audit import AuditLog, as_csv
from sidelight_server.auth.tokens import SERVER_KEY_FILE, TokenStore
from sidelight_server.commands import NoDataFolderError, add_data_folder_flags, load_config


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "The exit status is 1 if the log was tampered with."
    add_data_folder_flags(parser)
    parser.add_argument("--csv", action="store_true", help="also print every entry, as CSV")
    parser.add_argument(
        "--anchor",
        metavar="NUMBER:MAC",
        help="check that the log still has this entry, which an earlier run printed",
    )


def run(arguments: argparse.Namespace) -> int:
    data = Path(load_config(arguments).data)
    if not (data / SERVER_KEY_FILE).is_file():
        raise NoDataFolderError(data)
    audit_log = AuditLog(data, TokenStore(data).signing_key)
    if arguments.csv:
        sys.stdout.writelines(as_csv(audit_log.entries()))

    faults = list(audit_log.faults())
    entry_count = 0
    last_anchor = "none"
    is_anchor_missing = bool(arguments.anchor)
    for entry in audit_log.entries():
        entry_count += 1
        last_anchor = f"{entry.number}:{entry.mac}"
        if is_anchor_missing and last_anchor == arguments.anchor.strip():
            is_anchor_missing = False
    if is_anchor_missing:
        faults.append("the anchor's entry is not there")

    report = sys.stderr if arguments.csv else sys.stdout
    for fault in faults:
        print(f"fault: {fault}", file=report)
    print(f"{entry_count} entries, {len(faults)} faults; the anchor is {last_anchor}", file=report)
    return 1 if faults else 0
