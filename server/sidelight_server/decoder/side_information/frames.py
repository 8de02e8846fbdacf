"""Between pictures and coefficients, in floating point.

Tiles are (blocks, 96), centred on mid-grey. Coefficients are (96, blocks), so a band is a row.
"""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Protocol

import cv2
import numpy as np
from numpy.typing import NDArray

from sidelight.kernels import motion
from sidelight.kernels.motion import MARGIN, MotionField, MotionReference, MotionSearchSettings
from sidelight.kernels.native import BANDS, Flags, Floats, Ints
from sidelight.kernels.picture import BlockPicture, Lighting, ModeMap, gather_tiles
from sidelight.media.frame import Plane
from sidelight.wz.quantiser import Transform, transform_basis
from sidelight_server.decoder.multiview import depth_rendering
from sidelight_server.decoder.multiview.depth_rendering import fit_parallax


@cache
def transform_matrix(transform: Transform) -> Floats:
    """The camera's transform of a whole tile. Its transpose undoes it."""
    luma, chroma = transform_basis(transform) / 8192
    whole = np.zeros((BANDS, BANDS), np.float32)
    whole[:64, :64] = np.kron(luma, luma)
    whole[64:, 64:] = np.kron(chroma[:4, :4], chroma)
    return whole


def read_tiles(picture: BlockPicture, blocks: Ints) -> Floats:
    tiles = np.empty((len(blocks), BANDS), np.int16)
    gather_tiles(picture, blocks, tiles)
    return tiles.astype(np.float32)


def inverse_transform(coefficients: Floats, transform: Transform) -> NDArray[np.uint8]:
    """8-bit tiles, no longer centred."""
    tiles = coefficients.T @ transform_matrix(transform)
    tiles += 128.5
    return np.clip(tiles, 0, 255, out=tiles).astype(np.uint8)


def write_tiles(picture: BlockPicture, blocks: Ints, tiles: NDArray[np.uint8]) -> None:
    row, column = np.divmod(blocks, picture.columns)
    chroma = tiles[:, 64:].reshape(-1, 4, 2, 4)
    parts = tiles[:, :64].reshape(-1, 8, 8), chroma[:, :, 0], chroma[:, :, 1]
    for plane, part in zip(picture.planes, parts, strict=True):
        side = part.shape[1]
        plane.reshape(picture.rows, side, picture.columns, side)[row, :, column] = part


# MERGED: A decoded picture, with the forms of it that motion search needs, each made on first use.

_HALF_SAMPLE = np.array([[1, -5, 20, 20, -5, 1]], np.float32) / 32  # H.264's filter


def _with_margin(plane: Plane, out: Plane | None = None) -> Plane:
    padded = cv2.copyMakeBorder(plane, MARGIN, MARGIN, MARGIN, MARGIN, cv2.BORDER_REPLICATE, out)
    return np.asarray(padded, np.uint8)


class ReferenceFrame:
    def __init__(self, picture: BlockPicture, time_us: int) -> None:
        self.picture, self.time_us = picture, time_us
        self._phases: NDArray[np.uint8] | None = None
        self._small: Plane | None = None
        self._filtered = False
        self._lock = threading.Lock()  # a key frame serves two groups, which may run at once

    @property
    def luma(self) -> Plane:
        return self.picture.planes[0]

    @property
    def quarter_luma(self) -> Plane:
        """Luma at a quarter the size, with a margin."""
        if self._small is None:
            plane = self.luma
            for _ in range(2):  # halving has a fast path of its own
                half = plane.shape[1] // 2, plane.shape[0] // 2
                plane = np.asarray(cv2.resize(plane, half, interpolation=cv2.INTER_AREA), np.uint8)
            self._small = _with_margin(plane)
        return self._small

    def relit(self, lighting: Lighting) -> "ReferenceFrame":
        picture = lighting.applied_to(self.picture)
        return self if picture is self.picture else ReferenceFrame(picture, self.time_us)

    def search_planes(self, share: float = 1) -> MotionReference:
        """Luma, to be read `share` of the way along each vector."""
        with self._lock:
            if self._phases is None:
                height, width = self.luma.shape
                self._phases = np.empty((4, height + 2 * MARGIN, width + 2 * MARGIN), np.uint8)
                _with_margin(self.luma, self._phases[0])
            if share and not self._filtered:
                whole, right, down, centre = self._phases
                cv2.filter2D(whole, -1, _HALF_SAMPLE, right, anchor=(2, 0))
                cv2.filter2D(whole, -1, _HALF_SAMPLE.T, down, anchor=(0, 2))
                cv2.filter2D(right, -1, _HALF_SAMPLE.T, centre, anchor=(0, 2))
                self._filtered = True
        return MotionReference(self._phases, share)


# MERGED: A neighbouring camera's sight of a gap, and the vectors that lead into it.

_REACH = 16  # of the coarse search, in fours of samples
_TEXTURED = 3.0  # the spread of luma in a block whose vector means something
_FIRST = MotionSearchSettings(outer=1, inner=0, smoothness=4, passes=2)
_AGAIN = MotionSearchSettings(outer=1, inner=1, smoothness=8, passes=1)


class ReferenceView:
    """`theirs` is the neighbour's frames at the times of our `own` two references, and `now` its
    frame at the gap's time. All are in our geometry and exposure already, but for parallax.

    Fields start at our coded blocks, in the gap.
    """

    def __init__(
        self,
        own: tuple[ReferenceFrame, ReferenceFrame],
        theirs: tuple[ReferenceFrame, ReferenceFrame],
        now: ReferenceFrame,
        coded: Flags,
        position: float,
        nearnesses: Callable[[], tuple[Floats | None, Floats | None]] = lambda: (None, None),
    ) -> None:
        self._nearnesses = nearnesses  # of their later frame and their present one
        self.own, self.theirs, self.now = own, theirs, now
        self._coded, self._share = coded, np.float32(min(position, 1))

    @cached_property
    def _near(self) -> Flags:
        return cv2.dilate(self._coded.view(np.uint8), np.ones((5, 5), np.uint8)) > 0

    @cached_property
    def disparities(self) -> list[MotionField]:
        """From each of our references to theirs. These start in the references."""
        return [_search(*pair, self._near) for pair in zip(self.own, self.theirs, strict=True)]

    @cached_property
    def _motions(self) -> list[MotionField]:
        """From their present frame to their others. These start in that frame."""
        reached = self._near | _reached(self._near, self.disparities[0])
        return [_search(self.now, other, reached) for other in self.theirs]

    @cached_property
    def to_now(self) -> MotionField:
        """Each block keeps the disparity that it had in the references, wherever it was there."""
        field = self._mixed(self.disparities)
        steps = [carried(own, field) for own in self._motions]
        return self._mixed([carried(*pair) for pair in zip(self.disparities, steps, strict=True)])

    @cached_property
    def to_theirs(self) -> list[MotionField]:
        return [self.to_now + carried(own, self.to_now) for own in self._motions]

    @cached_property
    def to_own(self) -> list[MotionField]:
        """Across to their frame, along their motion, and back."""
        both = zip(self.to_theirs, self.disparities, strict=True)
        return [there - carried(back, there - self.to_now) for there, back in both]

    @cached_property
    def rendered(self) -> BlockPicture | None:
        """Their present frame as we would see it, if they have a depth track that explains the
        disparities that were found at our later reference.
        """
        then, now = self._nearnesses()
        if then is None or now is None:
            return None
        back = _search(self.theirs[1], self.own[1], self._near).astype(np.float32) / np.float32(4)
        luma = self.theirs[1].luma.reshape(len(back), 8, -1, 8)
        shifts_for = fit_parallax(
            then[4::8, 4::8], back, self._near & (luma.std(axis=(1, 3)) > _TEXTURED)
        )
        if shifts_for is None:
            return None
        return BlockPicture(
            *depth_rendering.fill_disocclusions(
                depth_rendering.forward_warp(self.now.picture.planes, shifts_for(now), now)
            )
        )

    def refine(self, target: ReferenceFrame) -> None:
        """Search their frames again, for ours as far as it is decoded (Ouaret, section 5.4)."""

        def again(source: ReferenceFrame, start: MotionField, *hints: MotionField) -> MotionField:
            ends = target.search_planes(0), source.search_planes()
            return motion.search_fine(*ends, self._coded, start, list(hints), _AGAIN)[0]

        to_theirs, _ = self.to_theirs, self.to_own  # both follow from the first `to_now`
        coarse = motion.search_coarse(
            target.quarter_luma, self.now.quarter_luma, self._coded, _REACH
        )
        self.to_now = again(self.now, self.to_now, coarse, *self.disparities)
        self.to_theirs = [
            again(source, start, self.to_now + carried(step, self.to_now))
            for source, start, step in zip(self.theirs, to_theirs, self._motions, strict=True)
        ]

    def _mixed(self, fields: list[MotionField]) -> MotionField:
        return np.asarray(np.rint(fields[0] + self._share * (fields[1] - fields[0])), np.int16)


def carried(values: MotionField, step: MotionField) -> MotionField:
    """For each block, the value at the block that its step leads to."""
    return np.asarray(values[_ends(step)])


def _ends(step: MotionField) -> tuple[np.ndarray, np.ndarray]:
    rows, columns = step.shape[:2]
    row, column = np.ogrid[:rows, :columns]
    moves = (step + 16) >> 5
    return (row + moves[..., 1]).clip(0, rows - 1), (column + moves[..., 0]).clip(0, columns - 1)


def _reached(blocks: Flags, step: MotionField) -> Flags:
    reached, (row, column) = np.zeros_like(blocks), _ends(step)
    reached[row[blocks], column[blocks]] = True
    return reached


def _search(start: ReferenceFrame, end: ReferenceFrame, active: Flags) -> MotionField:
    coarse = motion.search_coarse(start.quarter_luma, end.quarter_luma, active, _REACH)
    return motion.search_fine(
        start.search_planes(0), end.search_planes(), active, coarse, [], _FIRST
    )[0]


# MERGED: What a side-information method is given, and what it gives back.


@dataclass(frozen=True, slots=True, eq=False)
class WzFrame:
    """A frame to estimate. It lies between its references, or past both if it is extrapolated."""

    time_us: int
    before: ReferenceFrame
    after: ReferenceFrame
    earlier: ReferenceFrame | None  # the known frames beyond the references, if any
    later: ReferenceFrame | None
    modes: ModeMap
    coded: Flags  # (rows, columns)
    blocks: Ints  # the numbers of the coded blocks
    picture: (
        BlockPicture  # the frame so far: skipped blocks are final, and coded ones are written in
    )
    finer: Ints | None = None  # by how many QPs each coded block is boosted, if any is
    prefers_before: Flags | None = None  # for each coded block, if the camera has said
    is_residual: bool = False  # what is coded is its difference from `picture` as it is at first
    views: tuple[ReferenceView, ...] = ()

    @property
    def position(self) -> float:
        """0 at `before` and 1 at `after`."""
        span = self.after.time_us - self.before.time_us
        return min((self.time_us - self.before.time_us) / span, 3) if span else 2

    @property
    def is_extrapolated(self) -> bool:
        return self.time_us > self.after.time_us


@dataclass(frozen=True, slots=True, eq=False)
class BlockPrediction:
    """The coded blocks as found in each reference, and the vectors that lead there."""

    to_before: MotionField
    to_after: MotionField
    from_before: Floats  # tiles
    from_after: Floats

    @classmethod
    def along(
        cls, gap: WzFrame, to_before: MotionField, to_after: MotionField
    ) -> "BlockPrediction":
        from_before, from_after = (
            motion.compensate(
                reference.search_planes(), reference.picture, gap.coded, field, gap.blocks
            )
            for reference, field in ((gap.before, to_before), (gap.after, to_after))
        )
        return cls(to_before, to_after, from_before, from_after)

    @classmethod
    def straight(cls, gap: WzFrame, field: MotionField) -> "BlockPrediction":
        """For steady motion along `field`, which leads from `after` to `before`."""
        return cls.along(gap, scaled(field, gap.position), scaled(field, gap.position - 1))


class SideInformationMethod(Protocol):
    def __call__(self, gap: WzFrame) -> BlockPrediction:
        """Predict the gap's coded blocks from its references alone."""


def scaled(field: MotionField, factor: float) -> MotionField:
    return np.asarray(np.rint(field * np.float32(factor)), np.int16)
