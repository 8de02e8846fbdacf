"""What a file holds and where, for people and for clients that fetch its layers themselves."""

import argparse
import json
import math
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from sidelight.errors import SidelightError
from sidelight.files import atomic_write, check_output_path, read_limited
from sidelight.images.picture import Picture
from sidelight.images.writing import write_picture
from sidelight.keys import read_keys
from sidelight.keys.hierarchy import start_of_minute
from sidelight.lar import hiding, segmentation
from sidelight.lar.container import MAGIC, LarContainer
from sidelight.lar.decoder import Decoder
from sidelight.lar.encoder import DEFAULT_TILE, THRESHOLD, ProgressCallback, encode
from sidelight.lar.encryption import DEFAULT_CAMERA, encrypt
from sidelight.lar.files import read_picture
from sidelight.lar.layout import LAYERS, TILE_SIDES
from sidelight.lar.pyramid import Criterion
from sidelight.lar.sealing import SealTable
from sidelight.rect import Rect
from sidelight.regions import Region
from sidelight.times import time_argument
from sidelight.units import parse_size


def describe(file: LarContainer) -> dict[str, Any]:
    header, layout, layers = file.header, file.header.layout, []
    seals = SealTable.of(header)
    for level in reversed(range(layout.top_level)):
        for number, name in enumerate(LAYERS):
            substreams = layout.layer_substreams(level, number)
            span = file.span(substreams[0], substreams[-1])
            place = {"offset": span.start, "bytes": len(span)}
            layers.append({"level": level, "layer": name, "tiles": len(substreams), **place})
    return {
        "width": header.width,
        "height": header.height,
        "channels": header.form.channels,
        "bits": header.bits,
        "max_error": None if header.is_lossy else header.form.slack,
        "icc_profile": header.profile_size > 0,
        "tile": header.tile_side,
        "levels": layout.top_level,
        "bytes": file.size,
        "public_level": (seals.sealed_layers + 1) // 2,
        "sealed": [
            {
                "root": own.root.hex(),
                "camera": own.camera,
                "region": own.region,
                "minute": start_of_minute(own.minute).isoformat(),
            }
            for own in (lock.address for lock in seals.headers)
        ],
        "layers": layers,
    }


# MERGED: The actions of `sidelight image` that need a key.


def encrypted(a: argparse.Namespace, options: dict[str, Any], is_asked: bool) -> bytes:
    """A .lar file is not coded again unless regions or a quality `is_asked` for."""
    keys, regions = a.keys, list(map(Region.parse, a.private))
    with a.source.open("rb") as file:
        data = file.read() if file.peek(len(MAGIC)).startswith(MAGIC) else b""
    if data and LarContainer(data).header.seal_table:
        raise SidelightError("it is encrypted already")
    how = {name: getattr(a, name) for name in ("public_level", "flat", "quadtree_only", "camera")}
    how["taken"] = None if a.time is None else a.time / 1e6
    if data and not (regions or is_asked):
        return encrypt(data, keys, **how)
    read = read_picture(a.source, a.page)
    picture = Picture(read.pixels, read.icc_profile, a.bits or read.bits)
    return encrypt(picture, keys, regions=regions, **how, **options)


def embed(a: argparse.Namespace) -> None:
    picture = read_picture(a.source)
    payload = read_limited(a.payload, max(picture.pixels.size, 1 << 20))
    check_output_path(a.output, a.payload)
    marked = hiding.embed(picture, payload, a.keys)
    _write_exactly(marked, a.output)
    error = float(np.mean(np.square(marked.pixels.astype(np.float32) - picture.pixels)))
    psnr = 10 * math.log10(((1 << picture.bits) - 1) ** 2 / error)
    bpp = 8 * len(payload) / (picture.width * picture.height)
    print(f"{a.output}: {len(payload)} bytes, {bpp:.3f} bit/pixel, {psnr:.1f} dB")


def extract(a: argparse.Namespace) -> None:
    payload, original = hiding.extract(read_picture(a.source), a.keys)
    if a.payload_out.resolve() == a.output.resolve():
        raise SidelightError("the payload and the original need a file each")
    _write_exactly(original, a.output)
    with atomic_write(a.payload_out, is_secret=True) as file:
        file.write(payload)


def _write_exactly(picture: Picture, path: Path) -> None:
    if path.suffix.lower() == ".lar":
        with atomic_write(path) as file:
            file.write(encode(picture))
    elif path.suffix.lower() in (".png", ".tif", ".tiff"):
        write_picture(picture, path)
    else:
        raise SidelightError(f"{path}: it must end in .png, .tif or .lar, which keep every value")


# MERGED: `sidelight image`.

_QUALITIES = "bpp", "size", "psnr", "max_error"


def configure(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(required=True, metavar="ACTION")

    def action(run: object, summary: str, source: str, output: str = "") -> argparse.ArgumentParser:
        own = actions.add_parser(run.__name__.lstrip("_"), help=summary, description=summary)  # type: ignore[attr-defined]
        own.set_defaults(action=run, output=None, threads=None, key=[])
        own.add_argument("source", type=Path, metavar=source)
        if output:
            own.add_argument("output", type=Path, metavar=output)
            own.add_argument("--threads", type=_count, metavar="N", help="default: one a core")
        return own

    def keyed(own: argparse.ArgumentParser, is_needed: bool = True) -> argparse.ArgumentParser:
        words = "from `sidelight key`; may be given again"
        own.add_argument(
            "--key", type=Path, action="append", required=is_needed, metavar="FILE", help=words
        )
        return own

    _add_coding_flags(
        action(_encode, "code a picture; lossless unless told otherwise", "IN", "OUT.lar")
    )

    add = keyed(
        action(_decode, "decode a picture, or part of one", "IN.lar", "OUT.png"), False
    ).add_argument
    add("--level", type=int, default=0, metavar="N", help="halve it this many times")
    add("--region", metavar="X,Y,W,H", help="in the whole picture's pixels, at any level")
    add("--strict", action="store_true", help="fail if a layer is missing or damaged")

    own = keyed(action(_encrypt, "seal a picture's fine layers, or regions of it", "IN", "OUT.lar"))
    add = own.add_argument
    add("--public-level", type=int, metavar="N", help="default: a thumbnail, or 0 with --private")
    add("--flat", action="store_true", help="seal that level's texture too")
    add("--quadtree-only", action="store_true", help="the cheap mode, which only obscures")
    add(
        "--private",
        action="append",
        default=[],
        metavar="[NAME=]SHAPE",
        help="X,Y,W,H, a polygon or a mask",
    )
    add("--camera", default=DEFAULT_CAMERA, metavar="NAME", help="whose keys; default %(default)s")
    add("--time", type=time_argument, metavar="TIME", help="whose keys, in RFC 3339; default: now")
    _add_coding_flags(own)

    add = keyed(action(embed, "hide a file in a picture", "IN", "OUT.png")).add_argument
    add("--payload", type=Path, required=True, metavar="FILE", help="the file to hide")
    add = keyed(
        action(extract, "get back that file and the original", "IN", "OUT.png")
    ).add_argument
    add("--payload", dest="payload_out", type=Path, required=True, metavar="FILE", help="to write")

    add = action(_select, "cut out the object around a point", "IN.lar", "OUT.png").add_argument
    add("--point", type=_point, required=True, metavar="X,Y", help="in the picture's pixels")
    coarseness = f"0 to {segmentation.MAX_COARSENESS}; default %(default)s"
    add(
        "--coarseness",
        type=int,
        default=segmentation.DEFAULT_COARSENESS,
        metavar="N",
        help=coarseness,
    )

    action(_info, "describe a file and its layers, as JSON", "IN.lar")


def _add_coding_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_mutually_exclusive_group().add_argument
    add("--bpp", type=float, metavar="X", help="at most this many bits a pixel")
    add("--size", type=parse_size, metavar="BYTES", help="at most this size, such as 200k")
    add("--psnr", type=float, metavar="DB", help="at least this quality")
    add("--max-error", type=int, metavar="N", help="no value is off by more than this")
    add = parser.add_argument
    add("--page", type=int, metavar="N", help="of a file with several pictures, counted from 1")
    add("--bits", type=int, metavar="N", help="how many bits of a 16-bit file are in use")
    add("--tile", type=int, choices=TILE_SIDES, default=DEFAULT_TILE, help="default %(default)s")
    add(
        "--criterion", choices=list(map(str, Criterion)), default="gradient", help="of the quadtree"
    )
    add("--threshold", type=int, metavar="N", help=f"of the quadtree; default {THRESHOLD} or more")


def run(arguments: argparse.Namespace) -> int:
    source, output = arguments.source, arguments.output
    arguments.keys = read_keys(*arguments.key)
    for path in filter(None, (output, getattr(arguments, "payload_out", None))):
        check_output_path(path, source, *arguments.key)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_: _warn(source, message)
        try:
            arguments.action(arguments)
        except MemoryError:
            raise SidelightError(f"{source}: there is not enough memory for it") from None
        except SidelightError as error:
            named = output and str(error).startswith(f"{output}:")
            raise SidelightError(str(error) if named else f"{source}: {error}") from error
    return 0


def _encode(a: argparse.Namespace) -> None:
    picture = read_picture(a.source, a.page)
    if a.bits is not None:
        picture = Picture(picture.pixels, picture.icc_profile, a.bits)
    with _progress("coding") as progress:
        _save(encode(picture, progress=progress, **_options(a)), a.output)


def _encrypt(a: argparse.Namespace) -> None:
    is_asked = any(getattr(a, name) is not None for name in (*_QUALITIES, "bits", "page"))
    with _progress("coding") as progress:
        _save(encrypted(a, _options(a) | {"progress": progress}, is_asked), a.output)


def _options(a: argparse.Namespace) -> dict[str, Any]:
    return {
        name: getattr(a, name)
        for name in (*_QUALITIES, "tile", "criterion", "threshold", "threads")
    }


def _save(data: bytes, output: Path) -> None:
    with atomic_write(output) as file:
        file.write(data)
    if output.is_file():
        _, _, width, height = LarContainer(data).header.layout.bounds(0)
        bpp = 8 * len(data) / (width * height)
        print(f"{output}: {width}x{height}, {len(data)} bytes, {bpp:.3f} bit/pixel")


def _decode(a: argparse.Namespace) -> None:
    region = None if a.region is None else Rect.parse(a.region)
    with _open(a) as decoder, _progress("decoding") as progress:
        decoded = decoder.decode(a.level, region, progress=progress)
    if decoded.damage and (a.strict or (a.key and decoder.header.seal_table)):
        raise SidelightError(decoded.damage)
    if a.key and decoded.locked and not decoded.opened:
        raise SidelightError(decoded.locked[0])
    for lack in filter(None, (decoded.damage, *decoded.locked)):
        _warn(a.source, lack)
    write_picture(decoded.picture, a.output)


def _select(a: argparse.Namespace) -> None:
    with _open(a) as decoder:
        found = segmentation.select(decoder, a.point[0], a.point[1], a.coarseness)
        decoded = decoder.decode(0, found.box)
    if decoded.damage:
        _warn(a.source, decoded.damage)
    picture, (y, x) = decoded.picture, np.indices(found.box[:1:-1], sparse=True)
    pixels, inside = np.atleast_3d(picture.pixels), found.mask[y >> found.level, x >> found.level]
    colours = pixels[..., : 1 if picture.channels < 3 else 3]
    alpha = inside * (pixels[..., -1] if picture.channels % 2 == 0 else (1 << picture.bits) - 1)
    cut_out = np.dstack([colours, alpha.astype(pixels.dtype)])
    write_picture(Picture(cut_out, picture.icc_profile, picture.bits), a.output)
    print(found.box)


def _info(a: argparse.Namespace) -> None:
    with _open(a) as decoder:
        print(json.dumps(describe(decoder.file), indent=2))


def _open(a: argparse.Namespace) -> Decoder:
    return Decoder(
        BytesIO(a.source.read_bytes()) if a.source.is_fifo() else a.source, a.threads, a.keys
    )


@contextmanager
def _progress(doing: str) -> Iterator[ProgressCallback]:
    """A bar, once the job has taken two seconds. Each pass of a search for a target restarts it."""
    form, every = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}", 0.2 if sys.stderr.isatty() else 5
    with tqdm(desc=doing, total=1, delay=2, mininterval=every, miniters=0, bar_format=form) as bar:
        yield lambda share: bar.update(share - bar.n)


def _warn(source: Path, message: object) -> None:
    print(f"sidelight: warning: {source}: {message}", file=sys.stderr)


def _count(text: str) -> int:
    if not (text.isascii() and text.isdigit() and 0 < int(text) <= 256):
        raise argparse.ArgumentTypeError(f'"{text}" is not a whole number from 1 to 256')
    return int(text)


def _point(text: str) -> tuple[int, int]:
    try:
        x, y = map(int, text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f'"{text}" is not X,Y in whole pixels') from None
    return x, y
