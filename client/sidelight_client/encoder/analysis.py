"""What the camera finds out about frames before it codes them, and the buffer that they wait in.

The camera searches for no motion. From a small sample of each frame's blocks it measures the noise,
the share of the picture that moves, the change of exposure and scene cuts. From the noise it sets
the threshold under which a block counts as unchanged, and is skipped.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

from sidelight.coding import Coding
from sidelight.errors import SidelightError
from sidelight.kernels.native import Flags
from sidelight.kernels.picture import (
    MAX_ENERGY,
    MAX_GAIN,
    MAX_OFFSET,
    UNCHANGED,
    BlockPicture,
    BlockSampler,
    FrameStatistics,
    Lighting,
    ModeMap,
    block_grid,
    choose_modes,
)
from sidelight.media.frame import Frame, check_size
from sidelight.protocol.video import BoostUpdate, StreamFormat
from sidelight.rect import Rect
from sidelight.wz.bit_planes import BoostedArea, Transform, step_of, transform_basis

# These energies are mean squared differences of a block's luma from the frame before.
# A cut changes most blocks by over 20 levels, and by many times more than the frame before did.
_CUT_ENERGY = 20.0**2
_CUT_RATIO = 8
_MOVING_ENERGY = 8.0**2  # above the noise
_MAX_NOISE = 10.0**2  # more than this is taken for motion
_NOISE_AVERAGE_FRAMES = 8

# Relighting is worth its bytes only if it leaves less than this share of the typical error.
_MAX_ERROR_AFTER_RELIGHTING = 0.7

# A block is skipped if its error's energy above a floor in each band sums to under a limit. The
# floor, in steps squared, is low in a calm picture, so that faint things are seen, and rises with
# the picture's activity. It never falls to where the sensor's noise would reach it.
_MIN_SKIP_FLOOR = 0.08
_MAX_SKIP_FLOOR = 0.2
_ACTIVITY_MARGIN = 15.0
_NOISE_MARGIN = 10.0
_SKIP_LIMIT = 4.0  # times the floor
_NOISE_LIMIT = 0.7  # times the floor that noise sets


@dataclass(frozen=True, slots=True)
class NoiseLevel:
    """How much the picture changes from frame to frame where nothing happens, in luma squared."""

    variance: float = 0.0  # of what is plainly the sensor's noise
    activity: float = 0.0  # how much the median block changes, for whatever reason


@dataclass(frozen=True, slots=True, eq=False)
class AnalysedFrame:
    """A picture with the statistics of a sample of its blocks."""

    picture: BlockPicture
    statistics: FrameStatistics

    def lighting_for(self, reference: AnalysedFrame) -> Lighting:
        """Return the lighting that gives the reference this frame's exposure, if it is worth it."""
        gain, shift, error_left = self.statistics.light_from(reference.statistics)
        if error_left >= _MAX_ERROR_AFTER_RELIGHTING:
            return UNCHANGED
        lighting = Lighting(gain=round(128 * gain), offset=round(4 * shift))
        is_in_range = -128 <= lighting.gain <= MAX_GAIN and abs(lighting.offset) <= MAX_OFFSET
        return lighting if is_in_range else UNCHANGED


class FrameAnalyser:
    """Measures noise, motion and scene cuts in successive pictures of one size."""

    def __init__(self, grid: tuple[int, int], masked_blocks: Flags | None = None) -> None:
        self.is_cut = False  # whether the latest picture begins a new scene
        self.motion = 0.0  # the share of the latest picture's blocks that changed
        self.noise_level = NoiseLevel()
        self._sampler = BlockSampler(grid, masked_blocks)
        self._last_median = math.inf
        self._frame_count = 0

    def analyse(self, picture: BlockPicture) -> AnalysedFrame:
        statistics = self._sampler(picture, _MOVING_ENERGY + 3 * self.noise_level.variance)
        if self._frame_count:
            self.motion = statistics.moving
            self.is_cut = statistics.median > max(_CUT_ENERGY, _CUT_RATIO * self._last_median)
            self._last_median = statistics.median
            if not self.is_cut:
                self._update_noise_level(statistics)
        self._frame_count += 1
        return AnalysedFrame(picture, statistics)

    def _update_noise_level(self, statistics: FrameStatistics) -> None:
        # Noise changes all blocks about equally, and motion does not. So the further apart the
        # quiet blocks and the median one are, the less of either counts as noise.
        spread = statistics.median - statistics.quiet
        variance = min(max(statistics.quiet - spread / 2, 0) / 2, _MAX_NOISE)
        weight = 1 / min(self._frame_count, _NOISE_AVERAGE_FRAMES)
        old = self.noise_level
        self.noise_level = NoiseLevel(
            variance=old.variance + weight * (variance - old.variance),
            activity=old.activity + weight * (statistics.median - old.activity),
        )


def choose_block_modes(
    picture: BlockPicture,
    before: BlockPicture,
    after: BlockPicture,
    qp: int,
    noise_level: NoiseLevel,
    boosts: Sequence[BoostedArea] = (),
) -> ModeMap:
    """Skip each block that matches the references' mean, or one of them, closely for this QP."""
    step_squared = step_of(qp) ** 2
    activity_floor = max(_ACTIVITY_MARGIN * noise_level.activity, _MIN_SKIP_FLOOR * step_squared)
    activity_floor = min(activity_floor, _MAX_SKIP_FLOOR * step_squared)
    noise_floor = _NOISE_MARGIN * noise_level.variance
    floor = max(activity_floor, noise_floor)
    limit = max(_SKIP_LIMIT * activity_floor, _NOISE_LIMIT * noise_floor)
    modes = choose_modes(
        picture,
        before,
        after,
        transform_basis(Transform.DCT8),
        floor=min(round(64 * floor), MAX_ENERGY),  # coefficients are in eighths
        limit=min(round(64 * limit), MAX_ENERGY),
    )
    # The finest boost comes last, so that it wins where boosts overlap.
    for blocks, finer in sorted(boosts, key=lambda boost: boost.finer):
        modes[blocks.slices] = choose_block_modes(
            picture.part(blocks), before.part(blocks), after.part(blocks), qp - finer, noise_level
        )
    return modes


@dataclass(frozen=True, slots=True)
class BoostsInForce:
    """The server's latest boosts. Their lifetimes run on the frames' clock."""

    update: BoostUpdate | None = None
    received_us: int = 0  # the time of the first frame after they came

    def areas(self, since_us: int, qp: int, grid: tuple[int, int]) -> tuple[BoostedArea, ...]:
        """Return those that last beyond `since_us` and ask for a finer QP than this."""
        if self.update is None:
            return ()
        rows, columns = grid
        areas = []
        for boost in self.update.boosts:
            # H.264 has one QP for each macroblock, so the region is grown to whole ones.
            blocks = boost.region.halved(4).doubled().intersection(Rect(0, 0, columns, rows))
            has_expired = since_us >= self.received_us + 1000 * boost.lifetime_ms
            if not has_expired and blocks.area and boost.qp < qp:
                areas.append(BoostedArea(blocks, qp - boost.qp))
        return tuple(areas)


@dataclass(frozen=True, slots=True)
class RawGop:
    """The frames of a GOP that is ready to be coded."""

    format: StreamFormat
    frames: Sequence[AnalysedFrame]
    time_offsets_us: tuple[int, ...]  # as in the Gop message
    time_us: int  # of the last frame
    duration_us: int
    noise_level: NoiseLevel
    boosts: BoostsInForce

    @property
    def grid(self) -> tuple[int, int]:
        return self.frames[0].picture.grid

    def boosted_areas(self, qp: int) -> tuple[BoostedArea, ...]:
        """Return the areas to code more finely than `qp`. A GOP is boosted whole, or not at all."""
        return self.boosts.areas(self.time_us - self.duration_us, qp, self.grid)


class GopBuffer:
    """Analyses an encoder's frames, and holds them until the encoder ends their GOP.

    For each frame, call `admit`, then `start_stream` if `needs_new_stream`, then `analyse` and
    `append`. The GOP may be taken between any two of those, and must be before `start_stream`.
    """

    def __init__(self, coding: Coding, rate: Fraction, live: bool) -> None:
        self.rate = rate  # of the next stream
        self.masked_blocks: Flags | None = None  # of the next stream
        self.is_idr_requested = False
        self.analyser = FrameAnalyser((1, 1))  # replaced once the frames' size is known
        self.frames: list[AnalysedFrame] = []
        self._coding = coding
        self._live = live
        self._format: StreamFormat | None = None
        self._time_offsets_us: list[int] = []
        self._last_time_us: int | None = None
        self._boosts = BoostsInForce()

    def admit(self, frame: Frame, boosts: BoostUpdate | None) -> None:
        """Check the frame's time, and start the lifetime of boosts that are new."""
        earliest_us = 0 if self._last_time_us is None else self._last_time_us + 1
        if frame.time_us < earliest_us:
            raise SidelightError("each frame's time must be later than the last, from 0 on")
        if boosts is not self._boosts.update:
            self._boosts = BoostsInForce(boosts, frame.time_us)

    def needs_new_stream(self, frame: Frame) -> bool:
        return self._format is None or not self._format.describes(frame) or self.is_idr_requested

    def start_stream(self, frame: Frame) -> StreamFormat:
        """Begin a stream of frames like this one, and return its format."""
        self.is_idr_requested = False
        check_size(frame.width, frame.height)
        self._format = StreamFormat(
            width=frame.width,
            height=frame.height,
            rate=self.rate,
            profile=self._coding.profile,
            key_codec=self._coding.key_codec,
            live=self._live,
            colours=frame.colours,
        )
        self.analyser = FrameAnalyser(block_grid(frame.width, frame.height), self.masked_blocks)
        return self._format

    def analyse(self, frame: Frame) -> AnalysedFrame:
        return self.analyser.analyse(BlockPicture.of(frame))

    def append(self, frame: AnalysedFrame, time_us: int) -> None:
        assert self._format
        elapsed_us = time_us - (self._last_time_us or 0)
        self.frames.append(frame)
        self._time_offsets_us.append(elapsed_us - self._format.interval_us)
        self._last_time_us = time_us

    def take(self) -> RawGop:
        """Remove the frames, of which there must be at least one, and return them as a GOP."""
        assert self._format
        assert self._last_time_us is not None
        gop = RawGop(
            format=self._format,
            frames=self.frames,
            time_offsets_us=tuple(self._time_offsets_us),
            time_us=self._last_time_us,
            duration_us=sum(self._time_offsets_us) + len(self.frames) * self._format.interval_us,
            noise_level=self.analyser.noise_level,
            boosts=self._boosts,
        )
        self.frames = []
        self._time_offsets_us = []
        return gop
