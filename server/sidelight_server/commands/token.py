"""`sidelight token`: add, list and revoke tokens, and make passes for relays."""

import argparse
import sys
from pathlib import Path

from sidelight.names import check_name
from sidelight_server.auth.audit import AuditEntry, AuditLog
from sidelight_server.auth.roles import RoleStore
from sidelight_server.auth.tokens import BuiltInRole, TokenRecord, TokenStore, parse_expiry
from sidelight_server.commands import (
    NoDataFolderError,
    add_data_folder_flags,
    load_config,
    print_notice,
)
from sidelight_server.config import Config

_AUDIT_NAME = "(command line)"  # who did it, in the audit log
_TIME_FORMAT = "%Y-%m-%d %H:%M"


def configure(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True)

    add = actions.add_parser("add", help="make a token and print it; it cannot be shown again")
    add.add_argument("name", metavar="NAME", help="the camera or the person that it is for")
    add.add_argument(
        "--role",
        required=True,
        help=f"what the token allows: {', '.join(BuiltInRole)}, or a role that you have defined",
    )
    add.add_argument(
        "--expires",
        metavar="WHEN",
        help="a duration such as 12h or 30d, or an RFC 3339 time; default: never",
    )

    listing = actions.add_parser("list", help="show who has a token")

    revoke = actions.add_parser(
        "revoke", help="withdraw all the tokens of a camera or a person, and disconnect them"
    )
    revoke.add_argument("name", metavar="NAME", help="the camera or the person")

    relay_pass = actions.add_parser(
        "pass", help="print the pass that `sidelight relay` needs to carry some cameras"
    )
    relay_pass.add_argument("names", nargs="+", metavar="CAMERA", help="the cameras to carry")

    for action in (add, listing, revoke, relay_pass):
        add_data_folder_flags(action)


def run(arguments: argparse.Namespace) -> int:
    config = load_config(arguments)
    data = Path(config.data)
    if arguments.action == "add":
        _add(config, arguments.name, arguments.role, arguments.expires)
        return 0

    if not data.is_dir():
        raise NoDataFolderError(data)
    tokens = TokenStore(data, on_new_key=print_notice)
    match arguments.action:
        case "list":
            for record in tokens.records():
                print(_describe(record))
        case "revoke":
            print(f"tokens revoked: {tokens.revoke(arguments.name)}", file=sys.stderr)
            entry = AuditEntry(action="revoke_token", who=_AUDIT_NAME, subject=arguments.name)
            AuditLog(data, tokens.signing_key).add(entry)
        case "pass":
            print(tokens.relay_pass(arguments.names))
    return 0


def _add(config: Config, name: str, role: str, expiry: str | None) -> None:
    data = Path(config.data)
    # Everything is checked first, so that a refused command leaves no new folder behind.
    check_name(name)
    RoleStore(data, config.roles).check_known(role)
    expires = parse_expiry(expiry) if expiry else None

    tokens = TokenStore(data, on_new_key=print_notice)
    print(tokens.add(name, role, expires))
    entry = AuditEntry(action="add_token", who=_AUDIT_NAME, subject=name, detail=role)
    AuditLog(data, tokens.signing_key).add(entry)


def _describe(record: TokenRecord) -> str:
    line = f"{record.name:24} {record.role:9} {record.created:{_TIME_FORMAT}}"
    if record.expires:
        verb = "expired" if record.has_expired else "expires"
        line += f"  {verb} {record.expires:{_TIME_FORMAT}}"
    return line
