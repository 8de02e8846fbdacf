"""Masks beside JBIG and a plain chain coder, and depth beside PNG, JPEG-LS and x265.

The folder has `masks/NAME/` and `depth/NAME/depth/` with PNG files, and Middlebury's pairs as
`stereo/NAME_left.png`, `_right.png` and `_disp.npz`.
"""

import io
import subprocess
import tempfile
import time
from fractions import Fraction
from pathlib import Path
from unittest import mock

import av
import cv2
import imagecodecs
import numpy as np
from PIL import Image

from sidelight import shape
from sidelight.kernels.shapes import NO_CONTOURS
from sidelight.shape import DepthQuality, Synthesis, depth, objects
from sidelight.shape.contours import ContourCoder
from sidelight_server.decoder.multiview import depth_rendering
from tests.benchmarks.curves import table
from tests.support.processes import tool
from tests.support.shapes import as_folder, room, swaying

QUARTERS = 4  # of a pixel, in which disparity is stored


def there_and_back(folder, encode, decode):
    """Bytes, and pictures a second each way, with the reading and writing of PNG files."""
    began = time.perf_counter()
    count, size = encode(shape.read_folder(folder), file := io.BytesIO())
    between = time.perf_counter()
    with tempfile.TemporaryDirectory() as out:
        shape.write_folder(decode(io.BytesIO(file.getvalue())), out)
        speeds = count / (between - began), count / (time.perf_counter() - between)
        pairs = zip(shape.read_folder(folder), shape.read_folder(out), strict=True)
        assert all((a.samples == b.samples).all() for a, b in pairs)
    return size, "{:.0f}, {:.0f}".format(*speeds)


def jbig(mask):
    Image.fromarray(mask == 0).save(file := io.BytesIO(), "PPM")
    return len(
        subprocess.check_output(
            [tool("pbmtojbg", package="jbigkit-bin"), "-q"], input=file.getvalue()
        )
    )


def chain_bits(masks):
    """The ideal length of 8-connected differential chain codes, each turn in the context of the
    last, learned over the whole sequence. A contour also pays for where it starts.
    """
    counts, bits = np.full((8, 8), 0.4), 0.0
    for mask in masks:
        for contour in cv2.findContours(
            (mask > 0).view(np.uint8), cv2.RETR_LIST, cv2.CHAIN_APPROX_NONE
        )[0]:
            x, y = (np.roll(contour[:, 0], -1, axis=0) - contour[:, 0]).T
            turns, last = np.diff(np.rint(np.arctan2(y, x) * 4 / np.pi).astype(int)) % 8, 0
            bits += np.log2(mask.size) + 3
            for turn in turns:
                bits -= np.log2(counts[last, turn] / counts[last].sum())
                counts[last, turn], last = counts[last, turn] + 1, turn
    return bits


def masks_row(folder):
    masks, encode = [page.samples for page in shape.read_folder(folder)], ContourCoder.encode
    size, speeds = there_and_back(folder, shape.encode_masks, shape.decode_masks)
    others = []
    for keep in (
        lambda *_: (),
        lambda before, after, *_: (after if after is not NO_CONTOURS else before,),
    ):
        with mock.patch.object(
            ContourCoder, "encode", lambda c, m, *ends, keep=keep: encode(c, m, *keep(*ends))
        ):
            others.append(shape.encode_masks(shape.read_folder(folder), io.BytesIO())[1])
    ratios = f"{size / sum(map(jbig, masks)):.0%}", f"{8 * size / chain_bits(masks) - 1:+.0%}"
    return [
        folder.name,
        8 * size // len(masks),
        *ratios,
        *(f"{1 - size / own:.1%}" for own in others),
        speeds,
    ]


def depth_row(folder):
    maps = [page.array for page in shape.read_folder(folder)]
    size, speeds = there_and_back(folder, shape.encode_depth, shape.decode_depth)
    peers = (
        sum(len(imagecodecs.png_encode(own, 9)) for own in maps),
        sum(len(imagecodecs.jpegls_encode(own)) for own in maps),
    )
    return [
        folder.parent.name,
        f"{8 * size / len(maps) / maps[0].size:.2f}",
        *(f"{size / own - 1:+.0%}" for own in peers),
        speeds,
    ]


def x265(disparity, qp):
    encoder, decoder = av.CodecContext.create("libx265", "w"), av.CodecContext.create("hevc", "r")
    even = np.pad(disparity, [(0, side % 2) for side in disparity.shape], "edge").astype(np.uint8)
    (encoder.height, encoder.width), encoder.pix_fmt, encoder.time_base = (
        even.shape,
        "gray",
        Fraction(1),
    )
    own = f"qp={qp}:ipratio=1:keyint=1:info=0:log-level=none"
    encoder.options = {"preset": "veryslow", "tune": "psnr", "x265-params": own}
    data = b"".join(
        map(bytes, encoder.encode(av.VideoFrame.from_ndarray(even, "gray")) + encoder.encode(None))
    )
    (frame,) = decoder.decode(av.Packet(data)) + decoder.decode(None)
    return len(data), frame.to_ndarray()[: disparity.shape[0], : disparity.shape[1]].astype(
        np.uint16
    )


def lossy_rows(path):
    left, right = (
        cv2.imread(str(path).replace("_disp.npz", f"_{side}.png"), 0) for side in ("left", "right")
    )
    given = np.rint(QUARTERS * np.nan_to_num(np.load(path)["arr_0"], posinf=0)).astype(np.uint16)

    def view(disparity, share):
        own = disparity.astype(np.float32)
        return depth_rendering.fill_disocclusions(
            depth_rendering.forward_warp([left], np.dstack([-share * own / QUARTERS, 0 * own]), own)
        )[0]

    def quality(true, decoded):
        halfway = cv2.PSNR(view(true, 0.5), view(decoded, 0.5))
        return f"{halfway:.1f}, {cv2.PSNR(right, view(decoded, 1)):.1f}"

    def ours(true, **options):
        data = depth.encode(true, DepthQuality(**options), left)
        return len(data), quality(true, depth.decode(data, true.shape))

    dense, rows = objects.fill_missing_depths(given), []
    for name, true, qps in (("as given", given, (34, 40)), ("holes filled", dense, (24, 32, 40))):
        for size, decoded in (x265(true, qp) for qp in qps):
            rows.append([name, size, quality(true, decoded), *ours(true, bpp=8 * size / true.size)])
    size, own = ours(dense, synthesis=Synthesis(parallax=0.5 / QUARTERS, is_disparity=True))
    their_size, decoded = min(
        (x265(dense, qp) for qp in range(14, 24)), key=lambda found: abs(found[0] - size)
    )
    return [*rows, ["holes filled, for synthesis", their_size, quality(dense, decoded), size, own]]


def run(data, output):
    with tempfile.TemporaryDirectory() as scratch:
        if data is None:
            for folder, maps in (
                ("masks/made-up", swaying(40)),
                ("depth/made-up/depth", [room()] * 9),
            ):
                (path := Path(scratch, folder)).parent.mkdir(parents=True)
                as_folder(path, maps)
        data = data or Path(scratch)
        heads = (
            "bits a mask",
            "of JBIG's",
            "against order 1",
            "saved by references",
            "by the second",
            "a second",
        )
        lossy = [row for path in sorted(data.glob("stereo/*_disp.npz")) for row in lossy_rows(path)]
        tables = (
            (["masks", *heads], map(masks_row, sorted(data.glob("masks/*")))),
            (
                ["depth", "bit/pixel", "against PNG", "against JPEG-LS", "a second"],
                map(depth_row, sorted(data.glob("depth/*/depth"))),
            ),
            (["disparity", "x265's bytes", "dB", "Sidelight's", "dB"], lossy),
        )
        return "\n\n".join(table(*own) for own in tables)
