"""The `sidelight mask` command, which codes folders of object masks losslessly."""

import argparse

from sidelight.shape.archive import decode_masks, encode_masks
from sidelight.shape.commands import add_actions, run_decode, run_encode
from sidelight.shape.contours import DEFAULT_EFFORT, MAX_EFFORT
from sidelight.shape.pages import read_folder


def configure(parser: argparse.ArgumentParser) -> None:
    encode = add_actions(parser, "masks", ".slm")
    encode.add_argument(
        "--effort",
        type=int,
        choices=range(MAX_EFFORT + 1),
        default=DEFAULT_EFFORT,
        help="how long to search for a smaller code of each contour; default %(default)s",
    )


def run(arguments: argparse.Namespace) -> int:
    if arguments.action == "decode":
        run_decode(arguments, decode_masks)
    else:
        pages = read_folder(arguments.folder)
        run_encode(arguments.output, lambda file: encode_masks(pages, file, arguments.effort))
    return 0
