"""The `encode` and `decode` actions, which `sidelight mask` and `sidelight depth` share."""

import argparse
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

from sidelight.errors import SidelightError
from sidelight.files import atomic_write, check_output_path
from sidelight.shape.archive import ArchiveTotals
from sidelight.shape.pages import Page, write_folder


def add_actions(
    parser: argparse.ArgumentParser, subject: str, suffix: str
) -> argparse.ArgumentParser:
    """Add both actions for `subject`, such as "masks", and return the parser of `encode`."""
    actions = parser.add_subparsers(required=True, dest="action", metavar="ACTION")

    summary = f"compress a folder of {subject} into one file"
    encode = actions.add_parser("encode", help=summary, description=summary)
    encode.add_argument(
        "folder", type=Path, metavar="FOLDER", help="a folder of PNG files, all of one size"
    )
    encode.add_argument(
        "output", type=Path, metavar="OUT", help=f"the file to write, usually named *{suffix}"
    )

    summary = f"write the {subject} of such a file back as PNG files, under their old names"
    decode = actions.add_parser("decode", help=summary, description=summary)
    decode.add_argument("input", type=Path, metavar="IN", help="a file that `encode` wrote")
    decode.add_argument("folder", type=Path, metavar="FOLDER", help="the folder to write them to")
    decode.add_argument(
        "--force", action="store_true", help="replace files of the same names that differ"
    )
    return encode


def run_encode(output: Path, encode: Callable[[IO[bytes]], ArchiveTotals]) -> ArchiveTotals:
    """Have `encode` write the output file, and print its size."""
    check_output_path(output)
    if output.suffix.lower() == ".png":
        raise SidelightError(f"{output} would not be a PNG file: choose another name")
    with atomic_write(output) as file:
        totals = encode(file)
    bits_each = 8 * totals.size / totals.pages
    print(f"{totals.pages} in {totals.size} bytes, {bits_each:.0f} bits each")
    return totals


def run_decode(
    arguments: argparse.Namespace, decode: Callable[[IO[bytes]], Iterator[Page]]
) -> None:
    """Write what `decode` reads from the input file to the folder."""

    def pages(file: IO[bytes]) -> Iterator[Page]:
        # Only the errors in reading name the input file, and not those in writing.
        try:
            yield from decode(file)
        except SidelightError as error:
            raise SidelightError(f"{arguments.input}: {error}") from None

    with arguments.input.open("rb") as file:
        count = write_folder(pages(file), arguments.folder, may_replace=arguments.force)
    print(f"{count} in {arguments.folder}")
