"""The `sidelight key` command, which makes, rotates, describes and narrows key files."""

import argparse
from collections.abc import Callable, Sequence
from itertools import groupby
from operator import attrgetter
from pathlib import Path

from sidelight.errors import SidelightError
from sidelight.files import locked_folder
from sidelight.keys.files import read_keys, read_public_key, write_keys, write_person
from sidelight.keys.hierarchy import (
    ALL_MINUTES,
    RANKS,
    Keyring,
    PrivacyKey,
    format_minutes,
    minutes_between,
    rank_of,
)
from sidelight.names import check_name
from sidelight.times import time_argument

_MAX_LEVEL = RANKS // 2 - 1  # each level has two ranks


def configure(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(required=True, metavar="ACTION")

    def add_action(
        name: str, action: Callable[[argparse.Namespace], None], summary: str
    ) -> argparse.ArgumentParser:
        action_parser = actions.add_parser(name, help=summary, description=summary)
        action_parser.set_defaults(action=action)
        return action_parser

    new = add_action("new", _new, "make a root key, from which all other keys are derived")
    new.add_argument("file", type=Path, metavar="FILE", help="the key file to create")

    show = add_action("show", _show, "list what key files can open, without printing any secret")
    show.add_argument("files", type=Path, nargs="+", metavar="FILE", help="key files or grants")

    grant = add_action("grant", _grant, "derive keys for only some cameras, regions or times")
    _configure_grant(grant)

    person = add_action(
        "person", _person, "make a personal key, and print its public half for `grant --to`"
    )
    person.add_argument("file", type=Path, metavar="FILE", help="the key file to create")

    rotate = add_action(
        "rotate", _rotate, "add a new root key to a file; the old ones stay, to open old footage"
    )
    rotate.add_argument("file", type=Path, metavar="FILE", help="the root key file to change")


def _configure_grant(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files", type=Path, nargs="+", metavar="FILE", help="the key files to derive from"
    )
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="OUT", help="the key file to create"
    )
    parser.add_argument(
        "--to",
        metavar="PUBLIC_KEY",
        help="encrypt the file to this key from `sidelight key person`, so that nobody else can "
        "use it",
    )

    scope = parser.add_argument_group(
        "what the keys open", "A limit on time or detail needs --camera and --region too."
    )
    scope.add_argument(
        "--camera",
        metavar="NAME",
        help='only this camera; stills from `sidelight image encrypt` belong to "images"',
    )
    scope.add_argument(
        "--region",
        action="append",
        default=[],
        metavar="NAME",
        help="only this private region; repeat the flag to give several",
    )
    scope.add_argument(
        "--start",
        type=time_argument,
        metavar="TIME",
        help="only from this time on, such as 2030-11-04T12:40:00Z; default: no limit",
    )
    scope.add_argument(
        "--end", type=time_argument, metavar="TIME", help="only up to this time; default: no limit"
    )

    detail = parser.add_argument_group("limits on the detail of stills")
    detail.add_argument(
        "--level",
        type=int,
        default=0,
        metavar="N",
        help="open stills only at their size halved N times; default 0, which video needs",
    )
    detail.add_argument(
        "--flat", action="store_true", help="at that level, open the edges but not the texture"
    )


def run(arguments: argparse.Namespace) -> int:
    arguments.action(arguments)
    return 0


def _new(arguments: argparse.Namespace) -> None:
    _check_absent(arguments.file)
    write_keys(Keyring.new(), arguments.file)
    print(f"{arguments.file}: back it up. What it seals cannot be opened without it")


def _rotate(arguments: argparse.Namespace) -> None:
    path = arguments.file
    with locked_folder(path.parent):
        keyring = read_keys(path)
        if keyring.keys[-1].camera is not None:
            raise SidelightError(f"{path}: it holds derived keys; rotate their root's file")
        keyring = keyring.rotated()
        write_keys(keyring, path)
    print(f"{path}: the new root is {keyring.keys[-1].root.hex()}. Back it up again")


def _person(arguments: argparse.Namespace) -> None:
    _check_absent(arguments.file)
    print(write_person(arguments.file))


def _show(arguments: argparse.Namespace) -> None:
    paths = arguments.files
    if len(paths) == 1 and (public_key := read_public_key(paths[0])):
        print(public_key)
        return
    for _, keys in groupby(read_keys(*paths).keys, attrgetter("root", "camera", "region")):
        print(_describe(list(keys)))


def _describe(keys: Sequence[PrivacyKey]) -> str:
    """Return one line on keys that share their root, camera and region."""
    camera = keys[0].camera or "all cameras"
    region = keys[0].region or "all regions"
    finest_rank = min(key.rank or 0 for key in keys)
    level, is_flat = divmod(finest_rank, 2)
    detail = f"level {level} flat" if is_flat else f"level {level}"
    minutes = range(min(key.minutes.start for key in keys), max(key.minutes.stop for key in keys))
    times = "all times" if minutes == ALL_MINUTES else format_minutes(minutes)
    return f"root {keys[0].root.hex()}: {camera}, {region}, {detail}, {times}"


def _grant(arguments: argparse.Namespace) -> None:
    if not 0 <= arguments.level <= _MAX_LEVEL:
        raise SidelightError(f"--level must be from 0 to {_MAX_LEVEL}: {arguments.level}")
    if arguments.camera:
        check_name(arguments.camera)
    minutes = minutes_between(arguments.start, arguments.end)
    keys = read_keys(*arguments.files).narrowed(
        camera=arguments.camera,
        regions=[check_name(region) for region in arguments.region],
        rank=rank_of(arguments.level, is_flat=arguments.flat),
        minutes=minutes,
    )
    _check_absent(arguments.output)
    write_keys(keys, arguments.output, to=arguments.to)


def _check_absent(path: Path) -> None:
    if path.is_file():
        raise SidelightError(f"{path} exists, and keys are never overwritten")
