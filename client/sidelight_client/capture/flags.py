"""The flags that choose and shape a source's frames, for the camera and the simulator."""

import argparse

from sidelight_client.capture.pictures import Deinterlace
from sidelight_client.capture.rate import parse_rate
from sidelight_client.capture.view import Flip, View, parse_crop


def add_picture_flags(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("picture", "These are applied in this order.")
    add = group.add_argument
    add("--fps", type=parse_rate, metavar="RATE", help="at most this rate, such as 5 or 1/60")
    add(
        "--deinterlace",
        choices=[mode.value for mode in Deinterlace],
        default=Deinterlace.AUTO.value,
        help="default auto: frames that are flagged as interlaced",
    )
    add("--rotate", type=int, choices=(0, 90, 180, 270), default=0, help="degrees clockwise")
    add("--flip", choices=[flip.value for flip in Flip], help="horizontal swaps left and right")
    add("--crop", type=parse_crop, metavar="X,Y,W,H", help="keep only this part, in pixels")
    return group


def view_from_flags(flags: argparse.Namespace) -> View:
    return View(flags.rotate, flags.flip and Flip(flags.flip), flags.crop)
