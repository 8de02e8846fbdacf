"""`sidelight key`."""

import argparse
from itertools import groupby
from pathlib import Path

from sidelight.errors import SidelightError
from sidelight.files import locked_folder
from sidelight.keys import files
from sidelight.keys.hierarchy import ALL_MINUTES, Keyring, minutes_between, rank_of, start_of_minute
from sidelight.names import check_name
from sidelight.times import time_argument


def configure(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(required=True, metavar="ACTION")
    for name, action, summary in (
        ("new", _new, "make a root key"),
        ("rotate", _rotate, "add a new root to a file; the old ones stay, for old footage"),
        ("person", _person, "make a person's key, and print the public half that grants go to"),
        ("show", _show, "say what key files give, without their secrets"),
        ("grant", _grant, "derive keys that give less"),
    ):
        own = actions.add_parser(name, help=summary, description=summary)
        own.set_defaults(action=action)
        own.add_argument(
            "files", type=Path, nargs="+" if name in ("show", "grant") else 1, metavar="FILE"
        )
    add = own.add_argument
    add("-o", "--output", type=Path, required=True, metavar="OUT", help="a new file")
    add("--camera", metavar="NAME", help='stills that `sidelight image` seals are under "images"')
    add("--region", action="append", default=[], metavar="NAME", help="may be given again")
    add("--level", type=int, default=0, metavar="N", help="stills halved N times; video needs 0")
    add("--flat", action="store_true", help="of that level, the edges without the texture")
    add("--start", type=time_argument, metavar="TIME", help="RFC 3339; default: no start")
    add("--end", type=time_argument, metavar="TIME", help="default: no end")
    add("--to", metavar="PUBLIC_KEY", help="wrap it, so that only this person can use it")


def run(arguments: argparse.Namespace) -> int:
    arguments.action(arguments)
    return 0


def _new(a: argparse.Namespace) -> None:
    files.write_keys(Keyring.new(), _unused(a.files[0]))
    print(f"{a.files[0]}: back it up. What it seals cannot be opened without it")


def _rotate(a: argparse.Namespace) -> None:
    with locked_folder(a.files[0].parent):
        keys = files.read_keys(a.files[0])
        if keys.keys[-1].camera is not None:
            raise SidelightError(f"{a.files[0]}: it holds derived keys; rotate their root's file")
        files.write_keys(keys := keys.rotated(), a.files[0])
    print(f"{a.files[0]}: the new root is {keys.keys[-1].root.hex()}. Back it up again")


def _person(a: argparse.Namespace) -> None:
    print(files.write_person(_unused(a.files[0])))


def _show(a: argparse.Namespace) -> None:
    if len(a.files) == 1 and (public := files.person_in(a.files[0])):
        print(public)
        return
    for (root, camera, region), group in groupby(
        files.read_keys(*a.files).keys, lambda key: (key.root, key.camera, key.region)
    ):
        keys = list(group)
        level, is_flat = divmod(min(key.rank or 0 for key in keys), 2)
        minutes = range(min(k.minutes.start for k in keys), max(k.minutes.stop for k in keys))
        when = "{:%Y-%m-%d %H:%M} to {:%Y-%m-%d %H:%M} UTC".format(
            *map(start_of_minute, (minutes.start, minutes.stop))
        )
        reach = (
            camera or "all cameras",
            region or "all regions",
            f"level {level}{' flat' * is_flat}",
        )
        print(
            f"root {root.hex()}:",
            *(f"{own}," for own in reach),
            "all times" if minutes == ALL_MINUTES else when,
        )


def _grant(a: argparse.Namespace) -> None:
    if not 0 <= a.level <= 7:
        raise SidelightError(f"--level must be from 0 to 7: {a.level}")
    camera, regions = a.camera and check_name(a.camera), map(check_name, a.region)
    narrow = camera, regions, rank_of(a.level, a.flat), minutes_between(a.start, a.end)
    files.write_keys(files.read_keys(*a.files).narrowed(*narrow), _unused(a.output), a.to)


def _unused(path: Path) -> Path:
    if path.is_file():
        raise SidelightError(f"{path} exists, and keys are never overwritten")
    return path
