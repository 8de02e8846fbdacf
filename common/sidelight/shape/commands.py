"""What `sidelight mask` and `sidelight depth` share."""

import argparse
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

from sidelight.errors import SidelightError
from sidelight.files import atomic_write, check_output_path
from sidelight.shape.pages import Page, write_folder


def add_actions(parser: argparse.ArgumentParser, what: str) -> argparse.ArgumentParser:
    """Returns the parser of `encode`."""
    actions = parser.add_subparsers(required=True, dest="action", metavar="ACTION")
    encode = actions.add_parser("encode", help=f"a folder of {what} in PNG files, to one file")
    encode.add_argument("folder", type=Path, metavar="FOLDER")
    encode.add_argument("output", type=Path, metavar="OUT")
    decode = actions.add_parser("decode", help="back again, under the same names")
    decode.add_argument("input", type=Path, metavar="IN")
    decode.add_argument("folder", type=Path, metavar="FOLDER")
    decode.add_argument("--force", action="store_true", help="replace files that are there")
    return encode


def encode(a: argparse.Namespace, write: Callable[[IO[bytes]], tuple[int, int]]) -> tuple[int, int]:
    check_output_path(a.output)
    if a.output.suffix.lower() == ".png":
        raise SidelightError(f"{a.output} would not be a PNG file: choose another name")
    with atomic_write(a.output) as file:
        count, size = write(file)
    print(f"{count} in {size} bytes, {8 * size / count:.0f} bits each")
    return count, size


def decode(a: argparse.Namespace, read: Callable[[IO[bytes]], Iterator[Page]]) -> None:
    def pages(file: IO[bytes]) -> Iterator[Page]:
        try:
            yield from read(file)
        except SidelightError as error:
            raise SidelightError(f"{a.input}: {error}") from None

    with a.input.open("rb") as file:
        print(f"{write_folder(pages(file), a.folder, a.force)} in {a.folder}")
