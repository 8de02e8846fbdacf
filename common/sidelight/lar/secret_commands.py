"""The actions of `sidelight image` that need a key."""

import argparse
import math
from pathlib import Path
from typing import Any

import numpy as np

from sidelight.errors import SidelightError
from sidelight.lar import hiding
from sidelight.lar.container import Container
from sidelight.lar.encoder import encode
from sidelight.lar.encryption import encrypt
from sidelight.lar.files import read_picture, write_picture
from sidelight.lar.header import MAGIC
from sidelight.lar.picture import Picture
from sidelight.limits import read_whole
from sidelight.privacy.region import Region
from sidelight.saving import check_output, replacing


def encrypted(a: argparse.Namespace, options: dict[str, Any], is_asked: bool) -> bytes:
    """A .lar file is not coded again unless regions or a quality `is_asked` for."""
    keys, regions = a.keys, list(map(Region.parse, a.private))
    with a.source.open("rb") as file:
        data = file.read() if file.peek(len(MAGIC)).startswith(MAGIC) else b""
    if data and Container(data).header.seals:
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
    payload = read_whole(a.payload, max(picture.pixels.size, 1 << 20))
    check_output(a.output, a.payload)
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
    with replacing(a.payload_out, is_secret=True) as file:
        file.write(payload)


def _write_exactly(picture: Picture, path: Path) -> None:
    if path.suffix.lower() == ".lar":
        with replacing(path) as file:
            file.write(encode(picture))
    elif path.suffix.lower() in (".png", ".tif", ".tiff"):
        write_picture(picture, path)
    else:
        raise SidelightError(f"{path}: it must end in .png, .tif or .lar, which keep every value")
