"""`sidelight token`."""

import argparse
import sys
from pathlib import Path

from sidelight.errors import SidelightError
from sidelight_server.access.tokens import Role, Tokens
from sidelight_server.config import DEFAULT_DATA


def configure(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True)
    add = actions.add_parser("add", help="print a new token; it cannot be shown again")
    listing = actions.add_parser("list", help="show who has a token")
    revoke = actions.add_parser("revoke", help="withdraw a name's tokens, and disconnect it")
    for action in (add, revoke):
        action.add_argument("name", metavar="NAME")
    add.add_argument("--role", required=True, choices=[role.value for role in Role])
    for action in (add, listing, revoke):
        action.add_argument("--data", type=Path, default=DEFAULT_DATA, metavar="DIR")


def run(arguments: argparse.Namespace) -> int:
    if arguments.action != "add" and not arguments.data.is_dir():
        raise SidelightError(f"there is no data folder at {arguments.data}: give it with --data")
    tokens = Tokens(arguments.data)
    if arguments.action == "add":
        print(tokens.add(arguments.name, Role(arguments.role)))
    elif arguments.action == "revoke":
        print(f"tokens revoked: {tokens.revoke(arguments.name)}", file=sys.stderr)
    else:
        for grant in tokens.grants():
            print(f"{grant.name:24} {grant.role:9} {grant.created:%Y-%m-%d %H:%M}")
    return 0
