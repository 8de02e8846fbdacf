"""`sidelight mask`."""

import argparse

from sidelight.shape import commands, decode_masks, encode_masks, read_folder
from sidelight.shape.contours import DEFAULT_EFFORT, MAX_EFFORT


def configure(parser: argparse.ArgumentParser) -> None:
    add = commands.add_actions(parser, "masks").add_argument
    efforts = f"how hard to search for each contour's parameters; default {DEFAULT_EFFORT}"
    add("--effort", type=int, choices=range(MAX_EFFORT + 1), default=DEFAULT_EFFORT, help=efforts)


def run(arguments: argparse.Namespace) -> int:
    if arguments.action == "decode":
        commands.decode(arguments, decode_masks)
    else:
        pages = read_folder(arguments.folder)
        commands.encode(arguments, lambda file: encode_masks(pages, file, arguments.effort))
    return 0
