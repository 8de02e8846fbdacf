"""The `sidelight depth` command, which codes folders of depth maps."""

import argparse
import logging
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from sidelight.errors import SidelightError
from sidelight.files import list_pictures
from sidelight.shape.archive import decode_depth, encode_depth
from sidelight.shape.commands import add_actions, run_decode, run_encode
from sidelight.shape.depth import DEFAULT_TOLERANCE, DepthQuality, Synthesis
from sidelight.shape.pages import read_folder

log = logging.getLogger(__name__)

_WARN_ABOVE = 1.1  # times the target rate


def configure(parser: argparse.ArgumentParser) -> None:
    encode = add_actions(parser, "depth maps", ".sld")
    quality = encode.add_argument_group(
        "size or quality",
        'Give at most one of these. Without any, the maps are kept exactly. A depth of 0 means "no '
        'reading", and is always kept.',
    )
    quality.add_argument(
        "--max-error",
        type=int,
        default=0,
        metavar="N",
        help="the most by which any depth may change",
    )
    quality.add_argument(
        "--bpp", type=float, metavar="X", help="the bits to aim for, for each pixel"
    )

    synthesis = encode.add_argument_group(
        "research on view synthesis",
        "Allow any error that would not show in a view that is rendered from the depth. This "
        "needs --pictures and --parallax, in place of a size or a quality.",
    )
    synthesis.add_argument(
        "--pictures",
        type=Path,
        metavar="FOLDER",
        help="a folder with the camera's picture for each depth map, as PNG or JPEG",
    )
    synthesis.add_argument(
        "--parallax",
        type=float,
        metavar="X",
        help="in the rendered view, a pixel at depth v moves sideways by X / v pixels",
    )
    synthesis.add_argument(
        "--disparity",
        action="store_true",
        help="the maps hold disparities, so a pixel of value v moves by X * v pixels",
    )
    synthesis.add_argument(
        "--tolerance",
        type=float,
        default=DEFAULT_TOLERANCE,
        metavar="LEVELS",
        help="by how many levels the rendered view's luma may change; default %(default)g",
    )


def run(arguments: argparse.Namespace) -> int:
    if arguments.action == "decode":
        run_decode(arguments, decode_depth)
    else:
        _encode(arguments)
    return 0


def _encode(arguments: argparse.Namespace) -> None:
    if (arguments.pictures is None) != (arguments.parallax is None):
        raise SidelightError("--pictures and --parallax go together")
    synthesis = None
    lumas = None
    if arguments.pictures:
        synthesis = Synthesis(
            parallax=arguments.parallax,
            is_disparity=arguments.disparity,
            tolerance=arguments.tolerance,
        )
        lumas = _read_lumas(arguments.pictures)
    quality = DepthQuality(max_error=arguments.max_error, bpp=arguments.bpp, synthesis=synthesis)
    pages = read_folder(arguments.folder)
    first = next(pages)
    totals = run_encode(
        arguments.output, lambda file: encode_depth(chain([first], pages), file, quality, lumas)
    )
    bpp = 8 * totals.size / totals.pages / first.samples.size
    if quality.bpp and bpp > _WARN_ABOVE * quality.bpp:
        log.warning(
            'it came to %.3g bit/pixel, as the places with "no reading" are kept exactly', bpp
        )


def _read_lumas(folder: Path) -> Iterator[NDArray[np.uint8]]:
    for path in list_pictures(folder, [".png", ".jpg", ".jpeg"]):
        try:
            with Image.open(path, formats=["PNG", "JPEG"]) as image:
                if image.mode == "I;16":
                    yield (np.asarray(image) >> 8).astype(np.uint8)
                else:
                    yield np.asarray(image.convert("L"))
        except OSError, SyntaxError, ValueError, Image.DecompressionBombError:
            raise SidelightError(f"{path} cannot be read as a picture") from None
