"""Measures masks beside JBIG and a plain chain coder, and depth beside PNG, JPEG-LS and x265.

The input folder has `masks/NAME/` and `depth/NAME/depth/` with PNG files, and Middlebury's pairs as
`stereo/NAME_left.png`, `_right.png` and `_disp.npz`.
"""

import io
import subprocess
import tempfile
import time
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple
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
from tests.benchmarks.harness import paragraphs, table
from tests.support.processes import tool
from tests.support.shapes import as_folder, room, swaying

DISPARITY_STEPS = 4  # for each pixel: disparity is stored in quarter pixels
# The QPs of x265 that set the sizes at which the two codecs are compared.
QPS_AS_GIVEN = 34, 40
QPS_HOLES_FILLED = 24, 32, 40
QPS_FOR_SYNTHESIS = range(14, 24)  # Of these, the one nearest to Sidelight's size is taken.


class RoundTrip(NamedTuple):
    """The lossless coding of a folder. The speeds include reading and writing its PNG files."""

    size: int
    encoded_per_s: float  # pictures
    decoded_per_s: float

    @property
    def speeds_cell(self):
        return f"{self.encoded_per_s:.0f}, {self.decoded_per_s:.0f}"


class CodedDisparity(NamedTuple):
    """The lossy coding of a disparity map."""

    size: int
    decoded: np.ndarray


def round_trip(folder, encode, decode):
    file = io.BytesIO()
    started_at = time.perf_counter()
    count, size = encode(shape.read_folder(folder), file)
    encoded_at = time.perf_counter()
    with tempfile.TemporaryDirectory() as decoded_folder:
        shape.write_folder(decode(io.BytesIO(file.getvalue())), decoded_folder)
        decoded_at = time.perf_counter()
        pairs = zip(shape.read_folder(folder), shape.read_folder(decoded_folder), strict=True)
        for original, decoded in pairs:
            assert np.array_equal(original.samples, decoded.samples)
    return RoundTrip(size, count / (encoded_at - started_at), count / (decoded_at - encoded_at))


def jbig_bytes(mask):
    bitmap = io.BytesIO()
    Image.fromarray(mask == 0).save(bitmap, "PPM")
    command = [tool("pbmtojbg", package="jbigkit-bin"), "-q"]
    return len(subprocess.check_output(command, input=bitmap.getvalue()))


def chain_code_bits(masks):
    """Return the ideal length of the masks' 8-connected differential chain codes.

    Each turn is coded in the context of the one before, with counts that are learned over the whole
    sequence. A contour also pays for its starting point and first direction.
    """
    counts = np.full((8, 8), 0.4)
    bits = 0.0
    for mask in masks:
        foreground = (mask > 0).view(np.uint8)
        contours, _ = cv2.findContours(foreground, cv2.RETR_LIST, cv2.CHAIN_APPROX_NONE)
        for contour in contours:
            points = contour[:, 0]
            step_x, step_y = (np.roll(points, -1, axis=0) - points).T
            directions = np.rint(np.arctan2(step_y, step_x) * 4 / np.pi).astype(int)
            bits += np.log2(mask.size) + 3
            previous_turn = 0
            for turn in np.diff(directions) % 8:
                bits -= np.log2(counts[previous_turn, turn] / counts[previous_turn].sum())
                counts[previous_turn, turn] += 1
                previous_turn = turn
    return bits


def size_with_fewer_references(folder, *, keeps_one):
    """Return the masks' coded size if each has no reference, or only the later of its two."""
    encode = ContourCoder.encode

    def restricted_encode(coder, labels, before, after, eighths):
        if not keeps_one:
            return encode(coder, labels)
        return encode(coder, labels, before if after is NO_CONTOURS else after)

    with mock.patch.object(ContourCoder, "encode", restricted_encode):
        _, size = shape.encode_masks(shape.read_folder(folder), io.BytesIO())
    return size


def masks_row(folder):
    masks = [page.samples for page in shape.read_folder(folder)]
    ours = round_trip(folder, shape.encode_masks, shape.decode_masks)
    with_no_reference = size_with_fewer_references(folder, keeps_one=False)
    with_one_reference = size_with_fewer_references(folder, keeps_one=True)
    return [
        folder.name,
        8 * ours.size // len(masks),
        f"{ours.size / sum(map(jbig_bytes, masks)):.0%}",
        f"{8 * ours.size / chain_code_bits(masks) - 1:+.0%}",
        f"{1 - ours.size / with_no_reference:.1%}",
        f"{1 - ours.size / with_one_reference:.1%}",
        ours.speeds_cell,
    ]


def depth_row(folder):
    maps = [page.array for page in shape.read_folder(folder)]
    ours = round_trip(folder, shape.encode_depth, shape.decode_depth)
    png_size = sum(len(imagecodecs.png_encode(depths, 9)) for depths in maps)
    jpeg_ls_size = sum(len(imagecodecs.jpegls_encode(depths)) for depths in maps)
    return [
        folder.parent.name,
        f"{8 * ours.size / len(maps) / maps[0].size:.2f}",
        f"{ours.size / png_size - 1:+.0%}",
        f"{ours.size / jpeg_ls_size - 1:+.0%}",
        ours.speeds_cell,
    ]


def code_with_x265(disparity, qp):
    height, width = disparity.shape
    padded = np.pad(disparity, [(0, height % 2), (0, width % 2)], "edge").astype(np.uint8)
    encoder = av.CodecContext.create("libx265", "w")
    encoder.height, encoder.width = padded.shape
    encoder.pix_fmt = "gray"
    encoder.time_base = Fraction(1)
    encoder.options = {
        "preset": "veryslow",
        "tune": "psnr",
        "x265-params": f"qp={qp}:ipratio=1:keyint=1:info=0:log-level=none",
    }
    packets = encoder.encode(av.VideoFrame.from_ndarray(padded, "gray")) + encoder.encode(None)
    data = b"".join(map(bytes, packets))

    decoder = av.CodecContext.create("hevc", "r")
    (frame,) = decoder.decode(av.Packet(data)) + decoder.decode(None)
    return CodedDisparity(len(data), frame.to_ndarray()[:height, :width].astype(np.uint16))


class StereoPair:
    """The luma of two rectified views, and the left one's true disparity, with 0 for a hole."""

    def __init__(self, disparity_path):
        stem = str(disparity_path).removesuffix("_disp.npz")
        self.left = cv2.imread(f"{stem}_left.png", cv2.IMREAD_GRAYSCALE)
        self.right = cv2.imread(f"{stem}_right.png", cv2.IMREAD_GRAYSCALE)
        in_pixels = np.nan_to_num(np.load(disparity_path)["arr_0"], posinf=0)
        self.disparity = np.rint(DISPARITY_STEPS * in_pixels).astype(np.uint16)

    def code_with_sidelight(self, disparity, quality):
        data = depth.encode(disparity, quality, self.left)
        return CodedDisparity(len(data), depth.decode(data, disparity.shape))

    def cells(self, original, coded):
        """Return a coded map's size, and the PSNRs of two views that are rendered with it.

        The first is halfway between the cameras, against the view from the `original` map. The
        second is at the right camera, against its picture.
        """
        halfway_db = cv2.PSNR(self._render(original, 0.5), self._render(coded.decoded, 0.5))
        right_db = cv2.PSNR(self.right, self._render(coded.decoded, 1))
        return [coded.size, f"{halfway_db:.1f}, {right_db:.1f}"]

    def _render(self, disparity, position):
        """Return the view from a position between the left camera, at 0, and the right, at 1."""
        inverse_depths = disparity.astype(np.float32)
        shift_x = -position * inverse_depths / DISPARITY_STEPS
        shifts = np.dstack([shift_x, np.zeros_like(shift_x)])
        warped = depth_rendering.forward_warp([self.left], shifts, inverse_depths)
        (luma,) = depth_rendering.fill_disocclusions(warped)
        return luma


def disparity_rows(pair):
    def row(name, original, x265, ours):
        return [name, *pair.cells(original, x265), *pair.cells(original, ours)]

    def row_at_size_of_x265(name, original, qp):
        x265 = code_with_x265(original, qp)
        quality = DepthQuality(bpp=8 * x265.size / original.size)
        return row(name, original, x265, pair.code_with_sidelight(original, quality))

    filled = objects.fill_missing_depths(pair.disparity)
    rows = [row_at_size_of_x265("as given", pair.disparity, qp) for qp in QPS_AS_GIVEN]
    rows += [row_at_size_of_x265("holes filled", filled, qp) for qp in QPS_HOLES_FILLED]

    synthesis = Synthesis(parallax=0.5 / DISPARITY_STEPS, is_disparity=True)
    ours = pair.code_with_sidelight(filled, DepthQuality(synthesis=synthesis))
    candidates = (code_with_x265(filled, qp) for qp in QPS_FOR_SYNTHESIS)
    nearest = min(candidates, key=lambda x265: abs(x265.size - ours.size))
    rows.append(row("holes filled, for synthesis", filled, nearest, ours))
    return rows


def all_tables(folder):
    mask_titles = [
        "masks",
        "bits a mask",
        "of JBIG's",
        "against order 1",
        "saved by references",
        "by the second reference",
        "a second",
    ]
    depth_titles = ["depth", "bit/pixel", "against PNG", "against JPEG-LS", "a second"]
    stereo_rows = []
    for path in sorted(folder.glob("stereo/*_disp.npz")):
        stereo_rows += disparity_rows(StereoPair(path))
    return paragraphs(
        table(mask_titles, map(masks_row, sorted(folder.glob("masks/*")))),
        table(depth_titles, map(depth_row, sorted(folder.glob("depth/*/depth")))),
        table(["disparity", "x265's bytes", "dB", "Sidelight's", "dB"], stereo_rows),
    )


def run(setup):
    if setup.shapes_folder:
        return all_tables(setup.shapes_folder)
    made_up = {"masks/made-up": swaying(40), "depth/made-up/depth": [room()] * 9}
    with tempfile.TemporaryDirectory() as scratch:
        for name, maps in made_up.items():
            path = Path(scratch, name)
            path.parent.mkdir(parents=True)
            as_folder(path, maps)
        return all_tables(Path(scratch))
