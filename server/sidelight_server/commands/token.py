"""`sidelight token`."""

import argparse
import sys
from pathlib import Path

from sidelight.errors import SidelightError
from sidelight.names import check_name
from sidelight_server.auth.audit import AuditEntry, AuditLog
from sidelight_server.auth.roles import RoleStore
from sidelight_server.auth.tokens import BuiltInRole, TokenStore, parse_expiry, print_notice
from sidelight_server.config import DEFAULT_DATA, from_flags

_WHO = "(command line)"


def configure(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True)
    add = actions.add_parser("add", help="print a new token; it cannot be shown again")
    listing = actions.add_parser("list", help="show who has a token")
    revoke = actions.add_parser("revoke", help="withdraw a name's tokens, and disconnect it")
    passing = actions.add_parser("pass", help="print what a relay needs to carry some cameras")
    passing.add_argument("names", nargs="+", metavar="CAMERA")
    for action in (add, revoke):
        action.add_argument("name", metavar="NAME")
    add.add_argument("--role", required=True, help=f"{', '.join(BuiltInRole)}, or one of your own")
    add.add_argument("--expires", metavar="WHEN", help="such as 12h or 30d, or an RFC 3339 time")
    for action in (add, listing, revoke, passing):
        action.add_argument("--data", metavar="DIR", help=f"default ./{DEFAULT_DATA}")
        action.add_argument("--config", type=Path, metavar="FILE", help="the server's")


def run(arguments: argparse.Namespace) -> int:
    settings = from_flags(arguments, "data")
    data = Path(settings.data)
    expires = None
    if arguments.action == "add":
        # A command that is refused leaves no new folder behind.
        check_name(arguments.name)
        RoleStore(data, settings.roles).check_known(arguments.role)
        expires = parse_expiry(arguments.expires) if arguments.expires else None
    elif not data.is_dir():
        raise SidelightError(f"there is no data folder at {data}: give it with --data")
    tokens = TokenStore(data, print_notice)
    audit = AuditLog(data, tokens.signing_key)
    if arguments.action == "add":
        print(tokens.add(arguments.name, arguments.role, expires))
        audit.add(
            AuditEntry(action="add_token", who=_WHO, subject=arguments.name, detail=arguments.role)
        )
    elif arguments.action == "revoke":
        print(f"tokens revoked: {tokens.revoke(arguments.name)}", file=sys.stderr)
        audit.add(AuditEntry(action="revoke_token", who=_WHO, subject=arguments.name))
    elif arguments.action == "pass":
        print(tokens.relay_pass(arguments.names))
    else:
        for grant in tokens.records():
            ends = (
                f"  expire{'sd'[grant.has_expired]} {grant.expires:%Y-%m-%d %H:%M}"
                if grant.expires
                else ""
            )
            print(f"{grant.name:24} {grant.role:9} {grant.created:%Y-%m-%d %H:%M}{ends}")
    return 0
