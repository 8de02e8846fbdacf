"""The `sidelight image` command, which encodes, decodes, encrypts and describes LAR stills."""

import argparse
import json
import math
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from sidelight.errors import SidelightError
from sidelight.files import atomic_write, check_output_path, read_limited
from sidelight.images.picture import Picture
from sidelight.images.reading import read_picture
from sidelight.images.writing import write_picture
from sidelight.keys import read_keys
from sidelight.keys.hierarchy import start_of_minute
from sidelight.lar.container import MAGIC, LarContainer
from sidelight.lar.decoder import Decoder
from sidelight.lar.encoder import (
    DEFAULT_THRESHOLD,
    DEFAULT_TILE,
    MAX_THREADS,
    ProgressCallback,
    encode,
)
from sidelight.lar.encryption import DEFAULT_CAMERA, encrypt
from sidelight.lar.hiding import embed, extract
from sidelight.lar.layout import LAYERS, TILE_SIDES
from sidelight.lar.pyramid import Criterion
from sidelight.lar.sealing import SealTable
from sidelight.lar.segmentation import DEFAULT_COARSENESS, MAX_COARSENESS, Selection, select
from sidelight.rect import Rect
from sidelight.regions import Region
from sidelight.times import time_argument
from sidelight.units import parse_size

# These are the names of both the flags and the parameters of `encode`.
_QUALITY_OPTIONS = ("bpp", "size", "psnr", "max_error")
_ENCODING_OPTIONS = (*_QUALITY_OPTIONS, "tile", "criterion", "threshold", "threads")

# The help for each file argument, by its placeholder.
_FILE_HELP = {
    "IN": "a picture: PNG, JPEG, TIFF, WebP, GIF, BMP, PPM, JPEG 2000 or LAR",
    "IN.lar": "a LAR file",
    "OUT.lar": "the LAR file to write",
    "OUT.png": "the picture to write; its suffix chooses the format",
}


def configure(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(required=True, metavar="ACTION")

    def add_action(
        name: str,
        action: Callable[[argparse.Namespace], None],
        summary: str,
        source: str,
        output: str | None = None,
    ) -> argparse.ArgumentParser:
        action_parser = actions.add_parser(name, help=summary, description=summary)
        action_parser.set_defaults(
            action=action, output=None, payload_out=None, threads=None, key=[]
        )
        action_parser.add_argument("source", type=Path, metavar=source, help=_FILE_HELP[source])
        if output:
            action_parser.add_argument("output", type=Path, metavar=output, help=_FILE_HELP[output])
        return action_parser

    summary = "compress a picture as LAR; losslessly, unless you set a size or a quality"
    _add_encoding_flags(add_action("encode", _encode, summary, "IN", "OUT.lar"))

    summary = "decode a LAR file, or a part of it, at its full size or smaller"
    _add_decode_flags(add_action("decode", _decode, summary, "IN.lar", "OUT.png"))

    add_action("info", _info, "describe a LAR file and its layers, as JSON", "IN.lar")

    summary = "encrypt some regions of a picture, or all of it but a thumbnail"
    _add_encrypt_flags(add_action("encrypt", _encrypt, summary, "IN", "OUT.lar"))

    summary = "cut out the object around a point, on a transparent background"
    _add_select_flags(add_action("select", _select, summary, "IN.lar", "OUT.png"))

    summary = "encrypt a file, and hide it reversibly in the pixels of a picture"
    embed_parser = add_action("embed", _embed, summary, "IN", "OUT.png")
    _add_payload_flags(embed_parser, "payload", "the file to hide")

    summary = "recover a hidden file, and the exact picture that it was hidden in"
    extract_parser = add_action("extract", _extract, summary, "IN", "OUT.png")
    _add_payload_flags(extract_parser, "payload_out", "where to write the hidden file")


def _add_encoding_flags(parser: argparse.ArgumentParser) -> None:
    quality = parser.add_argument_group(
        "size or quality", "Give at most one of these. Without any, the picture is kept exactly."
    ).add_mutually_exclusive_group()
    quality.add_argument(
        "--size", type=parse_size, metavar="BYTES", help="the largest file size, such as 200k"
    )
    quality.add_argument("--bpp", type=float, metavar="X", help="the most bits for each pixel")
    quality.add_argument("--psnr", type=float, metavar="DB", help="the lowest quality, as PSNR")
    quality.add_argument(
        "--max-error", type=int, metavar="N", help="the most by which any pixel value may change"
    )

    source = parser.add_argument_group("reading the picture")
    source.add_argument(
        "--page",
        type=int,
        metavar="N",
        help="which picture to take from a file that has several; default 1",
    )
    source.add_argument(
        "--bits", type=int, metavar="N", help="how many bits a 16-bit file really uses, such as 12"
    )

    tuning = parser.add_argument_group("tuning and research")
    tuning.add_argument(
        "--tile",
        type=int,
        choices=TILE_SIDES,
        default=DEFAULT_TILE,
        help="the side of a tile, in pixels; smaller tiles let a region be decoded from fewer "
        "bytes, but make the file larger; default %(default)s",
    )
    tuning.add_argument(
        "--criterion",
        choices=list(map(str, Criterion)),
        default=str(Criterion.GRADIENT),
        help="how the quadtree finds edges: by the range of values in any channel, or by the "
        "colour difference in CIELAB; default %(default)s",
    )
    tuning.add_argument(
        "--threshold",
        type=int,
        metavar="N",
        help="the difference above which the quadtree splits a node; default "
        f"{DEFAULT_THRESHOLD} for 8 bits, and more in lossy coding",
    )
    _add_threads_flag(parser)


def _add_decode_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--level",
        type=int,
        default=0,
        metavar="N",
        help="halve the width and height this many times; default 0",
    )
    parser.add_argument(
        "--region",
        metavar="X,Y,W,H",
        help="decode only this rectangle, given in full-size pixels whatever the level",
    )
    _add_key_flag(parser, required=False)
    parser.add_argument(
        "--strict",
        action="store_true",
        help="fail if the file is cut short or damaged, and do not write the best picture left",
    )
    _add_threads_flag(parser)


def _add_encrypt_flags(parser: argparse.ArgumentParser) -> None:
    _add_key_flag(parser, required=True)
    parser.add_argument(
        "--private",
        action="append",
        default=[],
        metavar="[NAME=]SHAPE",
        help='a region to encrypt: X,Y,W,H, a polygon as "X,Y X,Y X,Y", or a mask image; repeat '
        "the flag to give several",
    )
    parser.add_argument(
        "--public-level",
        type=int,
        metavar="N",
        help="without a key, show the picture only at its size halved N times; default: a "
        "thumbnail, or 0 with --private",
    )

    address = parser.add_argument_group(
        "choosing the key", "A grant opens the picture only if it covers this camera and time."
    )
    address.add_argument(
        "--camera",
        default=DEFAULT_CAMERA,
        metavar="NAME",
        help="the camera that the picture belongs to; default %(default)s",
    )
    address.add_argument(
        "--time",
        type=time_argument,
        metavar="TIME",
        help="when it was taken, such as 2030-11-04T12:40:00Z; default: now",
    )
    _add_encoding_flags(parser)

    research = parser.add_argument_group("research on selective encryption")
    research.add_argument(
        "--flat",
        action="store_true",
        help="also encrypt the texture of the public level, so that only its edges stay public",
    )
    research.add_argument(
        "--quadtree-only",
        action="store_true",
        help="encrypt only the quadtree of each level; this is cheap, but merely obscures it",
    )


def _add_select_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--point", type=_parse_point, required=True, metavar="X,Y", help="a pixel of the object"
    )
    parser.add_argument(
        "--coarseness",
        type=int,
        default=DEFAULT_COARSENESS,
        metavar="N",
        help=f"from 0, which selects the least, to {MAX_COARSENESS}; default %(default)s",
    )
    _add_threads_flag(parser)


def _add_payload_flags(parser: argparse.ArgumentParser, dest: str, help: str) -> None:
    parser.add_argument("--payload", dest=dest, type=Path, required=True, metavar="FILE", help=help)
    _add_key_flag(parser, required=True)
    parser.add_argument("--threads", type=_parse_threads, metavar="N", help="has no effect here")


def _add_key_flag(parser: argparse.ArgumentParser, required: bool) -> None:
    parser.add_argument(
        "--key",
        type=Path,
        action="append",
        required=required,
        metavar="FILE",
        help="a key file from `sidelight key`; repeat the flag to give several",
    )


def _add_threads_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--threads",
        type=_parse_threads,
        metavar="N",
        help="how many threads to use; default: one for each core, up to 8",
    )


def _parse_threads(text: str) -> int:
    if not (text.isascii() and text.isdigit() and 0 < int(text) <= MAX_THREADS):
        raise argparse.ArgumentTypeError(f'"{text}" is not a whole number from 1 to {MAX_THREADS}')
    return int(text)


def _parse_point(text: str) -> tuple[int, int]:
    try:
        x, y = map(int, text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f'"{text}" is not X,Y in whole pixels') from None
    return x, y


def run(arguments: argparse.Namespace) -> int:
    """Run an action. Its warnings and errors name the source file, unless they name the output."""
    source = arguments.source
    output = arguments.output
    arguments.keys = read_keys(*arguments.key)
    for path in (output, arguments.payload_out):
        if path:
            check_output_path(path, source, *arguments.key)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_: _warn(source, message)
        try:
            arguments.action(arguments)
        except MemoryError:
            raise SidelightError(f"{source}: there is not enough memory for it") from None
        except SidelightError as error:
            if output and str(error).startswith(f"{output}:"):
                raise
            raise SidelightError(f"{source}: {error}") from error
    return 0


def _encode(arguments: argparse.Namespace) -> None:
    picture = read_picture(arguments.source, arguments.page)
    if arguments.bits is not None:
        picture = Picture(picture.pixels, picture.icc_profile, arguments.bits)
    with _progress_bar("coding") as progress:
        data = encode(picture, progress=progress, **_encoding_options(arguments))
        _write_lar(data, arguments.output)


def _decode(arguments: argparse.Namespace) -> None:
    region = None if arguments.region is None else Rect.parse(arguments.region)
    with _open_decoder(arguments) as decoder, _progress_bar("decoding") as progress:
        decoded = decoder.decode(arguments.level, region, progress=progress)
    is_decrypting = bool(arguments.key and decoder.header.seal_table)
    if decoded.damage and (arguments.strict or is_decrypting):
        raise SidelightError(decoded.damage)
    if arguments.key and decoded.locked and not decoded.opened:
        raise SidelightError(decoded.locked[0])
    if decoded.damage:
        _warn(arguments.source, decoded.damage)
    for cause in decoded.locked:
        _warn(arguments.source, cause)
    write_picture(decoded.picture, arguments.output)


def _info(arguments: argparse.Namespace) -> None:
    with _open_decoder(arguments) as decoder:
        print(json.dumps(describe(decoder.file), indent=2))


def describe(file: LarContainer) -> dict[str, Any]:
    """Say what a file holds and where, for people and for clients that fetch its layers."""
    header = file.header
    seal_table = SealTable.of(header)
    layers = []
    for level in reversed(range(header.layout.top_level)):
        for layer, name in enumerate(LAYERS):
            substreams = header.layout.layer_substreams(level, layer)
            span = file.span(substreams[0], substreams[-1])
            layers.append(
                {
                    "level": level,
                    "layer": name,
                    "tiles": len(substreams),
                    "offset": span.start,
                    "bytes": len(span),
                }
            )
    sealed = [
        {
            "root": address.root.hex(),
            "camera": address.camera,
            "region": address.region,
            "minute": start_of_minute(address.minute).isoformat(),
        }
        for address in (seal_header.address for seal_header in seal_table.headers)
    ]
    return {
        "width": header.width,
        "height": header.height,
        "channels": header.sample_format.channels,
        "bits": header.bits,
        "max_error": None if header.is_lossy else header.sample_format.slack,
        "icc_profile": header.profile_size > 0,
        "tile": header.tile_side,
        "levels": header.layout.top_level,
        "bytes": file.size,
        "public_level": seal_table.public_level,
        "sealed": sealed,
        "layers": layers,
    }


def _encrypt(arguments: argparse.Namespace) -> None:
    """Encrypt a picture. A .lar file is encoded again only if the flags call for that."""
    regions = [Region.parse(text) for text in arguments.private]
    with arguments.source.open("rb") as file:
        lar_data = file.read() if file.peek(len(MAGIC)).startswith(MAGIC) else None
    if lar_data and LarContainer(lar_data).header.seal_table:
        raise SidelightError("it is encrypted already")
    options = {
        "public_level": arguments.public_level,
        "flat": arguments.flat,
        "quadtree_only": arguments.quadtree_only,
        "camera": arguments.camera,
        "taken": None if arguments.time is None else arguments.time / 1e6,
    }
    changes_picture = any(
        getattr(arguments, name) is not None for name in (*_QUALITY_OPTIONS, "bits", "page")
    )
    with _progress_bar("coding") as progress:
        if lar_data and not (regions or changes_picture):
            data = encrypt(lar_data, arguments.keys, **options)
        else:
            picture = read_picture(arguments.source, arguments.page)
            picture = Picture(picture.pixels, picture.icc_profile, arguments.bits or picture.bits)
            options |= _encoding_options(arguments)
            data = encrypt(picture, arguments.keys, regions=regions, progress=progress, **options)
        _write_lar(data, arguments.output)


def _select(arguments: argparse.Namespace) -> None:
    x, y = arguments.point
    with _open_decoder(arguments) as decoder:
        selection = select(decoder, x, y, arguments.coarseness)
        decoded = decoder.decode(region=selection.box)
    if decoded.damage:
        _warn(arguments.source, decoded.damage)
    write_picture(_cut_out(decoded.picture, selection), arguments.output)
    print(selection.box)


def _cut_out(picture: Picture, selection: Selection) -> Picture:
    """Make a picture of the selection's box transparent outside the selection."""
    pixels = np.atleast_3d(picture.pixels)
    y, x = np.indices((picture.height, picture.width), sparse=True)
    is_inside = selection.mask[y >> selection.level, x >> selection.level]
    opacity = pixels[..., -1] if picture.has_alpha else picture.max_value
    alpha = np.where(is_inside, opacity, 0).astype(pixels.dtype)
    with_alpha = np.dstack([pixels[..., : picture.colour_channels], alpha])
    return Picture(with_alpha, picture.icc_profile, picture.bits)


def _embed(arguments: argparse.Namespace) -> None:
    picture = read_picture(arguments.source)
    payload = read_limited(arguments.payload, max(picture.pixels.size, 1 << 20))
    check_output_path(arguments.output, arguments.payload)
    marked = embed(picture, payload, arguments.keys)
    _write_losslessly(marked, arguments.output)
    errors = marked.pixels.astype(np.float32) - picture.pixels
    psnr = 10 * math.log10(picture.max_value**2 / float(np.mean(np.square(errors))))
    bpp = 8 * len(payload) / (picture.width * picture.height)
    print(f"{arguments.output}: {len(payload)} bytes, {bpp:.3f} bit/pixel, {psnr:.1f} dB")


def _extract(arguments: argparse.Namespace) -> None:
    payload, original = extract(read_picture(arguments.source), arguments.keys)
    if arguments.payload_out.resolve() == arguments.output.resolve():
        raise SidelightError("the payload and the original need a file each")
    _write_losslessly(original, arguments.output)
    with atomic_write(arguments.payload_out, is_secret=True) as file:
        file.write(payload)


def _encoding_options(arguments: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in _ENCODING_OPTIONS}


def _open_decoder(arguments: argparse.Namespace) -> Decoder:
    path = arguments.source
    source = BytesIO(path.read_bytes()) if path.is_fifo() else path  # a decoder has to seek
    return Decoder(source, arguments.threads, arguments.keys)


def _write_lar(data: bytes, path: Path) -> None:
    """Write a .lar file, and print its size unless it goes to a pipe or a device."""
    with atomic_write(path) as file:
        file.write(data)
    if path.is_file():
        header = LarContainer(data).header
        bpp = 8 * len(data) / (header.width * header.height)
        print(f"{path}: {header.width}x{header.height}, {len(data)} bytes, {bpp:.3f} bit/pixel")


def _write_losslessly(picture: Picture, path: Path) -> None:
    suffix = path.suffix.lower()
    if suffix == ".lar":
        with atomic_write(path) as file:
            file.write(encode(picture))
    elif suffix in (".png", ".tif", ".tiff"):
        write_picture(picture, path)
    else:
        raise SidelightError(f"{path}: it must end in .png, .tif or .lar, which keep every value")


@contextmanager
def _progress_bar(label: str) -> Iterator[ProgressCallback]:
    """Show a bar once the job has taken two seconds. Each pass of the encoder restarts it."""
    with tqdm(
        desc=label,
        total=1,
        delay=2,
        mininterval=0.2 if sys.stderr.isatty() else 5,
        miniters=0,
        bar_format="{desc}: {percentage:3.0f}%|{bar}| {elapsed}",
    ) as bar:
        yield lambda share: bar.update(share - bar.n)


def _warn(source: Path, message: object) -> None:
    print(f"sidelight: warning: {source}: {message}", file=sys.stderr)
