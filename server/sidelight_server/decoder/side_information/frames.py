"""The frames that side information is made from and for, and how their blocks are read and written.

Three layouts of samples are used throughout the decoder:

- A *picture* is three 4:2:0 planes of 8-bit samples, in whole 8x8 blocks.
- *Tiles* are float32 (blocks, 96): a block's 64 luma and 32 chroma samples, centred on mid-grey.
- *Coefficients* are float32 (96, blocks): transformed tiles, so that each band is a row.

A *motion field* is int16 (rows, columns, 2): each block's x and y, in quarter samples.
"""

import threading
from dataclasses import dataclass
from functools import cache
from typing import Protocol, Self

import cv2
import numpy as np
from numpy.typing import NDArray

from sidelight.kernels import estimation
from sidelight.kernels.estimation import MARGIN, MotionField, MotionReference
from sidelight.kernels.native import BANDS, Flags, Floats, Ints
from sidelight.kernels.picture import BlockPicture, Lighting, ModeMap, gather_tiles
from sidelight.media.frame import Plane
from sidelight.wz.bit_planes import Transform, transform_basis

LUMA_SAMPLES = 64  # at the start of a tile
QUARTERS_PER_BLOCK = 32  # the length of a vector that crosses one block
_HALF_SAMPLE_FILTER = np.array([[1, -5, 20, 20, -5, 1]], np.float32) / 32  # H.264's
_BASIS_SCALE = 8192  # of the camera's fixed-point transform
_MAX_POSITION = 3  # Motion is extrapolated to at most two reference intervals past the last one.


class ReferenceFrame:
    """A decoded picture, with the forms of it that motion search needs, each made on first use."""

    def __init__(self, picture: BlockPicture, time_us: int) -> None:
        self.picture = picture
        self.time_us = time_us
        self._quarter_luma: Plane | None = None
        # Luma at the whole, half-right, half-down and centre positions, each with a margin.
        self._phases: NDArray[np.uint8] | None = None
        self._has_half_samples = False
        self._lock = threading.Lock()  # A key frame serves two GOPs, which may run at once.

    @property
    def luma(self) -> Plane:
        return self.picture.planes[0]

    @property
    def quarter_luma(self) -> Plane:
        """Luma at a quarter of the width and height, with a margin, for the coarse search."""
        if self._quarter_luma is None:
            plane = self.luma
            for _ in range(2):  # OpenCV has a fast path for halving.
                half = plane.shape[1] // 2, plane.shape[0] // 2
                plane = np.asarray(cv2.resize(plane, half, interpolation=cv2.INTER_AREA), np.uint8)
            self._quarter_luma = _with_margin(plane)
        return self._quarter_luma

    def relit(self, lighting: Lighting) -> ReferenceFrame:
        """Return this frame with a gain and an offset applied, or itself if they change nothing."""
        picture = lighting.applied_to(self.picture)
        return self if picture is self.picture else ReferenceFrame(picture, self.time_us)

    def search_planes(self, share: float = 1) -> MotionReference:
        """Return luma for the motion kernels, to be read `share` of the way along each vector.

        With a share of 0 only whole samples are read, so the half samples are not computed.
        """
        with self._lock:
            if self._phases is None:
                height, width = self.luma.shape
                self._phases = np.empty((4, height + 2 * MARGIN, width + 2 * MARGIN), np.uint8)
                _with_margin(self.luma, self._phases[0])
            if share and not self._has_half_samples:
                whole, right, down, centre = self._phases
                cv2.filter2D(whole, -1, _HALF_SAMPLE_FILTER, right, anchor=(2, 0))
                cv2.filter2D(whole, -1, _HALF_SAMPLE_FILTER.T, down, anchor=(0, 2))
                cv2.filter2D(right, -1, _HALF_SAMPLE_FILTER.T, centre, anchor=(0, 2))
                self._has_half_samples = True
        return MotionReference(self._phases, share)

    def compensate(self, active: Flags, field: MotionField, blocks: Ints) -> Floats:
        """Return the tiles that the vectors of `blocks` point to. Active blocks overlap."""
        return estimation.compensate(self.search_planes(), self.picture, active, field, blocks)


@dataclass(frozen=True, slots=True, eq=False, kw_only=True)
class WzFrame:
    """A Wyner-Ziv frame that is being decoded, with its references.

    It lies between `before` and `after`, or past both of them if it is extrapolated.
    """

    time_us: int
    before: ReferenceFrame
    after: ReferenceFrame
    earlier: ReferenceFrame | None = None  # the decoded frame that precedes `before`, if any
    later: ReferenceFrame | None = None  # the decoded frame that follows `after`, if any
    modes: ModeMap
    coded: Flags  # (rows, columns): the blocks that the camera did not skip
    blocks: Ints  # the same blocks, by their numbers in raster order
    # The frame so far. Skipped blocks are final, and coded blocks are written as they improve.
    picture: BlockPicture
    boosts: Ints | None = None  # for each coded block, by how many QPs it is finer, if any is
    # For each coded block, whether `before` is the better reference, if the camera has said so.
    prefers_before: Flags | None = None
    is_residual: bool = False  # The camera coded the difference from the initial `picture`.

    @property
    def position(self) -> float:
        """The frame's time on a scale where `before` is 0 and `after` is 1."""
        interval_us = self.after.time_us - self.before.time_us
        if not interval_us:
            return 2  # There is one reference only, and this frame follows it.
        return min((self.time_us - self.before.time_us) / interval_us, _MAX_POSITION)

    @property
    def is_extrapolated(self) -> bool:
        return self.time_us > self.after.time_us


@dataclass(frozen=True, slots=True, eq=False)
class BlockPrediction:
    """A WZ frame's coded blocks as found in each reference, and the vectors that lead there."""

    to_before: MotionField
    to_after: MotionField
    from_before: Floats  # tiles
    from_after: Floats

    @classmethod
    def from_vectors(cls, frame: WzFrame, to_before: MotionField, to_after: MotionField) -> Self:
        """Compensate each reference along its own motion field."""
        from_before = frame.before.compensate(frame.coded, to_before, frame.blocks)
        from_after = frame.after.compensate(frame.coded, to_after, frame.blocks)
        return cls(to_before, to_after, from_before, from_after)

    @classmethod
    def from_linear_motion(cls, frame: WzFrame, field: MotionField) -> Self:
        """Assume constant speed along `field`, which leads from `after` to `before`."""
        to_before = scale_field(field, frame.position)
        to_after = scale_field(field, frame.position - 1)
        return cls.from_vectors(frame, to_before, to_after)


class SideInformationMethod(Protocol):
    """One way of making side information."""

    def __call__(self, frame: WzFrame) -> BlockPrediction:
        """Predict the frame's coded blocks from its references alone."""


def scale_field(field: MotionField, factor: float) -> MotionField:
    return np.asarray(np.rint(field * np.float32(factor)), np.int16)


def block_numbers(flags: Flags) -> Ints:
    """Return the numbers, in raster order, of the blocks that are flagged."""
    return np.flatnonzero(flags).astype(np.int32)


def dilate(flags: Flags, size: int) -> Flags:
    """Grow each flagged element into a square with this side."""
    return cv2.dilate(flags.view(np.uint8), np.ones((size, size), np.uint8)) > 0


def read_tiles(picture: BlockPicture, blocks: Ints) -> Floats:
    tiles = np.empty((len(blocks), BANDS), np.int16)
    gather_tiles(picture, blocks, tiles)
    return tiles.astype(np.float32)


def write_tiles(picture: BlockPicture, blocks: Ints, samples: NDArray[np.uint8]) -> None:
    """Overwrite blocks with tiles of 8-bit samples, such as `to_samples` returns."""
    row, column = np.divmod(blocks, picture.columns)
    luma = samples[:, :LUMA_SAMPLES].reshape(-1, 8, 8)
    chroma = samples[:, LUMA_SAMPLES:].reshape(-1, 4, 2, 4)  # U and V lie side by side.
    for plane, part in zip(picture.planes, (luma, chroma[:, :, 0], chroma[:, :, 1]), strict=True):
        side = part.shape[1]
        plane.reshape(picture.rows, side, picture.columns, side)[row, :, column] = part


def to_samples(tiles: Floats) -> NDArray[np.uint8]:
    """Round tiles to 8-bit samples that are no longer centred. This overwrites its argument."""
    tiles += 128.5
    return np.clip(tiles, 0, 255, out=tiles).astype(np.uint8)


@cache
def transform_matrix(transform: Transform) -> Floats:
    """Return the camera's transform of a whole tile, (96, 96). Its transpose is its inverse."""
    luma, chroma = transform_basis(transform) / _BASIS_SCALE
    matrix = np.zeros((BANDS, BANDS), np.float32)
    matrix[:LUMA_SAMPLES, :LUMA_SAMPLES] = np.kron(luma, luma)
    matrix[LUMA_SAMPLES:, LUMA_SAMPLES:] = np.kron(chroma[:4, :4], chroma)
    return matrix


def _with_margin(plane: Plane, out: Plane | None = None) -> Plane:
    padded = cv2.copyMakeBorder(plane, MARGIN, MARGIN, MARGIN, MARGIN, cv2.BORDER_REPLICATE, out)
    return np.asarray(padded, np.uint8)
