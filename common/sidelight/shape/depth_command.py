"""`sidelight depth`."""

import argparse
import logging
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from sidelight import files
from sidelight.errors import SidelightError
from sidelight.shape import (
    DepthQuality,
    Synthesis,
    commands,
    decode_depth,
    encode_depth,
    read_folder,
)
from sidelight.shape.depth import DEFAULT_TOLERANCE

log = logging.getLogger(__name__)

_OVERSHOOT = 1.1


def configure(parser: argparse.ArgumentParser) -> None:
    encode = commands.add_actions(parser, "depth maps")
    add = encode.add_argument
    add("--max-error", type=int, default=0, metavar="N", help="default 0, which is lossless")
    add("--bpp", type=float, metavar="X", help="bits a pixel")
    about = "Allow any error that would not show in a view that is rendered from the depth."
    add = encode.add_argument_group("synthesis", about).add_argument
    add("--pictures", type=Path, metavar="FOLDER", help="one for each depth map")
    add("--parallax", type=float, metavar="X", help="a sample v moves by X / v pixels")
    add("--disparity", action="store_true", help="by X times v instead")
    levels = f"of luma, that may go wrong; default {DEFAULT_TOLERANCE:g}"
    add("--tolerance", type=float, default=DEFAULT_TOLERANCE, metavar="LEVELS", help=levels)


def run(arguments: argparse.Namespace) -> int:
    if (a := arguments).action == "decode":
        commands.decode(a, decode_depth)
        return 0
    if (a.pictures is None) != (a.parallax is None):
        raise SidelightError("--pictures and --parallax go together")
    synthesis = a.pictures and Synthesis(
        parallax=a.parallax, is_disparity=a.disparity, tolerance=a.tolerance
    )
    quality, pages = (
        DepthQuality(max_error=a.max_error, bpp=a.bpp, synthesis=synthesis),
        read_folder(a.folder),
    )
    first, lumas = next(pages), a.pictures and _lumas(a.pictures)
    count, size = commands.encode(
        a, lambda file: encode_depth(chain([first], pages), file, quality, lumas)
    )
    if a.bpp and (bpp := 8 * size / count / first.samples.size) > _OVERSHOOT * a.bpp:
        log.warning(
            'it came to %.3g bit/pixel, as the places with "no reading" are kept exactly', bpp
        )
    return 0


def _lumas(folder: Path) -> Iterator[NDArray[np.uint8]]:
    for path in files.list_pictures(folder, [".png", ".jpg", ".jpeg"]):
        try:
            with Image.open(path, formats=["PNG", "JPEG"]) as image:
                is_deep = image.mode == "I;16"
                yield (
                    (np.asarray(image) >> 8).astype(np.uint8)
                    if is_deep
                    else np.asarray(image.convert("L"))
                )
        except (OSError, SyntaxError, ValueError, Image.DecompressionBombError):
            raise SidelightError(f"{path} cannot be read as a picture") from None
