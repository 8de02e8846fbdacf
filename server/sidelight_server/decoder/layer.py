"""Decodes the coded blocks of one layer, a stage of bands at a time.

A *layer* is those WZ frames of a GOP that do not reference each other. Their coded blocks are
decoded together, so that they share codewords and round trips. A *stage* is a range of band
classes, from low frequencies to high.

`decode_layer` is the loop over the stages, for every profile. It works on a `LayerEstimate`, which
holds what is known and predicted about the blocks. It gets its bits from a `SyndromeSource`, which
either requests them over the feedback channel (`slepian_wolf`), or has received them in advance
(`robust.feedback_free`).

Conventions for arrays:

- Coefficients are float32 (96, blocks), over all the layer's frames. They are measured in *units*,
  and a unit is the layer's finest quantiser step.
- A boosted block is magnified by as much as its step is finer. All other code can then treat it
  like any other block.
- A *distribution* is a mixture of two logistics for each coefficient, as (5, bands, blocks): the
  first component's weight, both means, and both scales.
"""

import enum
from collections.abc import Generator, Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from sidelight.kernels.estimation import mean_within
from sidelight.kernels.native import BANDS, Flags, Floats, Ints
from sidelight.protocol.video import BitsRequest, LayerHeader
from sidelight.wz.bit_planes import (
    Quantiser,
    StageLayout,
    Transform,
    band_classes,
    bin_edges,
    boosted_qps,
)
from sidelight_server.decoder.side_information.discover import refine_motion
from sidelight_server.decoder.side_information.frames import (
    BlockPrediction,
    SideInformationMethod,
    WzFrame,
    read_tiles,
    to_samples,
    transform_matrix,
    write_tiles,
)

# A coroutine that returns T. It yields each request for bits, and is sent the camera's reply, or
# None if there is no time left to wait for one.
type Requesting[T] = Generator[BitsRequest, bytes | None, T]

ALL_BANDS = np.arange(BANDS, dtype=np.int32)

# The ridge in the choice between the two references, in units squared. Where they differ by less
# than this, they keep about equal weights.
_REFERENCE_RIDGE = 1.0
# A block whose decoded bands were predicted with this squared error, in units, keeps half of its
# predicted detail. One value is for the target of a new motion search, and the other for display.
_HALF_DETAIL_FOR_SEARCH = 4.0
_HALF_DETAIL_FOR_DISPLAY = 40.0
_MIN_PROBABILITY = 1e-7  # of a bin, so that its logarithm is finite


class LayerOutcome(enum.IntEnum):
    """How much of what the camera coded for a layer went into its frames."""

    PREDICTED = 0  # None of it did, or only the coarse bands.
    PARTIAL = 1
    COMPLETE = 2


class Reconstruction(enum.Enum):
    """How a layer's frames get their last values, once no more stages will be decoded."""

    # Every band is estimated again, by the network that sees all the decoded bins.
    FINAL_NETWORK = enum.auto()
    # Undecoded bands take the noise model's mean, given the decoded bands.
    MODEL_MEAN = enum.auto()
    # Undecoded bands take the side information.
    SIDE_INFORMATION = enum.auto()
    # The same, but faded where it has proved wrong, or cannot be checked.
    FADED_SIDE_INFORMATION = enum.auto()


class Stage(NamedTuple):
    """One range of band classes, and how its bits are laid out in codewords."""

    number: int
    classes: range
    layout: StageLayout


class SyndromeSource(Protocol):
    """Supplies the bits of one layer, and narrows the layer's estimate with them."""

    def stages(self) -> Iterator[Stage]:
        """Yield each stage that is worth trying. The next may depend on how the last one went."""

    def decode_stage(self, stage: Stage, distribution: Floats) -> Requesting[bool]:
        """Decode the stage's bins, and return whether its bands may now count as known."""

    @property
    def wants_refinement(self) -> bool:
        """Whether to search for motion again, after the stage that has just been decoded."""

    def finish(self) -> Reconstruction:
        """Account for the layer after its last stage, and choose how to reconstruct it."""

    @property
    def outcome(self) -> LayerOutcome:
        """How fully the layer was decoded. It is valid after `finish`."""


class DistributionModel(Protocol):
    """The noise model, as the stage loop sees it."""

    def predict(self, estimate: LayerEstimate, bands: Ints, *, final: bool = False) -> Floats:
        """Return the distribution of these bands. `final` says that all bins are decoded."""


def decode_layer(
    estimate: LayerEstimate, source: SyndromeSource, model: DistributionModel
) -> Requesting[LayerOutcome]:
    """Decode a layer's coded blocks, and write them into its frames' pictures."""
    for stage in source.stages():
        bands = stage.layout.bands
        distribution = model.predict(estimate, bands)
        is_decoded = yield from source.decode_stage(stage, distribution)
        if is_decoded:
            estimate.reconstruct(bands, distribution)
            if source.wants_refinement:
                estimate.refine_side_information()
    _reconstruct_frames(estimate, source.finish(), model)
    return source.outcome


def _reconstruct_frames(
    estimate: LayerEstimate, method: Reconstruction, model: DistributionModel
) -> None:
    if method is Reconstruction.FINAL_NETWORK:
        estimate.reconstruct(ALL_BANDS, model.predict(estimate, ALL_BANDS, final=True))
    elif method is Reconstruction.MODEL_MEAN:
        undecoded = ALL_BANDS[~estimate.known_bands]
        if 0 < len(undecoded) < BANDS:
            estimate.reconstruct(undecoded, model.predict(estimate, undecoded))
    estimate.write_frames(fade=method is Reconstruction.FADED_SIDE_INFORMATION)


class BlendedPrediction(NamedTuple):
    """The predictions from the two references, as coefficients."""

    mean: Floats  # weighted by how near in time each reference is
    half_difference: Floats  # half of `before` less `after`


class LayerEstimate:
    """Everything that the server knows and predicts about the coded blocks of one layer.

    The first of `methods` gives the side information. A second gives the `alternative`.
    """

    def __init__(
        self,
        frames: Sequence[WzFrame],
        transform: Transform,
        header: LayerHeader,
        methods: Sequence[SideInformationMethod],
    ) -> None:
        self.frames = frames
        self.transform = transform
        self.header = header
        self.block_count = sum(len(frame.blocks) for frame in frames)
        self.neighbours = _coded_neighbours(frames, self.block_count)

        # How the camera quantised each band.
        steps = Quantiser.of(transform, header.qps).steps
        self.unit = float(steps.min())
        self.steps: Floats = steps / np.float32(self.unit)
        self.depths: Ints = np.take(header.depths, band_classes(transform)).astype(np.int32)
        self._boost_gains = _boost_gains(frames, transform, header.qps)

        # What is known. Each coefficient lies between `low` and `high`. Until its band is decoded,
        # those are the ends of the range that the header states.
        half_range = (1 << self.depths) // 2
        self.low = self._for_every_block(bin_edges(-half_range)[0])
        self.high = self._for_every_block(bin_edges(np.maximum(half_range - 1, 0))[1])
        self.known_bands: Flags = np.zeros(BANDS, np.bool_)  # those of the stages so far
        self.values: Floats = np.zeros((BANDS, self.block_count), np.float32)  # of those bands
        self.last_decoded_blocks: Flags = np.ones(self.block_count, np.bool_)

        # What is predicted. `zero_motion` is the blocks as the pictures hold them at the start.
        self.zero_motion = self.to_coefficients(
            [read_tiles(frame.picture, frame.blocks) for frame in frames]
        )
        self._residual_base = self.zero_motion if frames[0].is_residual else None
        if self._residual_base is not None:
            self.low = self.low + self._residual_base
            self.high = self.high + self._residual_base
        self.refinements = 0
        self._adopt([methods[0](frame) for frame in frames])
        # The noise model compares the side information with an alternative: that of a second
        # method if there is one, and otherwise the side information before its last refinement.
        self._has_second_method = len(methods) > 1
        self.alternative = self.side_information
        if self._has_second_method:
            self.alternative = self.blend([methods[1](frame) for frame in frames]).mean

    def in_quantiser_steps(self, distribution: Floats, bands: Ints) -> Floats:
        """Convert a distribution of coefficients to one of the values that the camera quantised."""
        if self._residual_base is not None:
            means = distribution[1:3] - self._residual_base[bands]
            distribution = np.concatenate([distribution[:1], means, distribution[3:]])
        steps = self.steps[bands]
        if (steps == 1).all():
            return distribution
        return np.concatenate([distribution[:1], distribution[1:] / steps[:, None]])

    def narrow(self, bands: Ints, blocks: Flags, indices: Ints) -> None:
        """Confine these bands of these blocks to the quantiser bins that were decoded."""
        # A slice is much faster than an index for every block.
        where = (bands, slice(None)) if blocks.all() else (bands[:, None], np.flatnonzero(blocks))
        low, high = bin_edges(indices)
        base = 0 if self._residual_base is None else self._residual_base[where]
        self.low[where] = low * self.steps[bands, None] + base
        self.high[where] = high * self.steps[bands, None] + base
        self.last_decoded_blocks = blocks

    def ideal_bits(self, distribution: Floats, bands: Ints) -> Floats:
        """Return, for each block, the length of an arithmetic code for its bins in these bands."""
        weight = distribution[0]
        means = distribution[1:3]
        scales = distribution[3:]
        # A logistic's cumulative distribution is (1 + tanh(x / 2)) / 2.
        at_low = np.tanh((self.low[bands] - means) / (2 * scales))
        at_high = np.tanh((self.high[bands] - means) / (2 * scales))
        first, second = (at_high - at_low) / 2
        probability = weight * first + (1 - weight) * second + _MIN_PROBABILITY
        return np.asarray(-np.log2(probability).sum(axis=0))

    def reconstruct(self, bands: Ints, distribution: Floats) -> None:
        """Give each coefficient of these bands the distribution's mean within its bin."""
        self.values[bands] = mean_within(distribution, self.low[bands], self.high[bands])
        self.known_bands[bands] = True

    def refine_side_information(self) -> None:
        """Search for motion again, now that more of the frames is known."""
        self._write_pictures(self._faded_side_information(_HALF_DETAIL_FOR_SEARCH))
        self.refinements += 1
        if not self._has_second_method:
            self.alternative = self.side_information
        pairs = zip(self.frames, self.predictions, strict=True)
        self._adopt([refine_motion(frame, prediction) for frame, prediction in pairs])

    def write_frames(self, *, fade: bool) -> None:
        """Write the best values that there are into the frames' pictures.

        Undecoded bands take the side information. With `fade`, it is used with caution.
        """
        undecoded = self.side_information
        if fade and self.known_bands.any():
            undecoded = self._faded_side_information(_HALF_DETAIL_FOR_DISPLAY)
        elif fade and self.frames[0].is_extrapolated:
            # Motion that is extrapolated and never corrected diverges within a few frames.
            undecoded = self.zero_motion
        self._write_pictures(np.clip(undecoded, self.low, self.high))

    def blend(self, predictions: Sequence[BlockPrediction]) -> BlendedPrediction:
        """Transform a prediction of each frame, and combine its two references."""
        before = self.to_coefficients([prediction.from_before for prediction in predictions])
        if all(prediction.from_before is prediction.from_after for prediction in predictions):
            return BlendedPrediction(before, np.zeros_like(before))
        after = self.to_coefficients([prediction.from_after for prediction in predictions])
        share_of_after = self.per_block([min(frame.position, 1) for frame in self.frames])
        difference = before - after
        return BlendedPrediction(before - share_of_after * difference, difference / 2)

    def per_block(self, per_frame: Sequence[float]) -> Floats:
        """Repeat each frame's value for each of its coded blocks."""
        counts = [len(frame.blocks) for frame in self.frames]
        return np.repeat(np.array(per_frame, np.float32), counts)

    def to_coefficients(self, tiles_per_frame: Sequence[Floats]) -> Floats:
        matrix = transform_matrix(self.transform) / np.float32(self.unit)
        coefficients: Floats = matrix @ np.concatenate(tiles_per_frame).T
        return coefficients if self._boost_gains is None else coefficients * self._boost_gains

    def to_tiles(self, coefficients: Floats) -> Floats:
        """Undo `to_coefficients`. The tiles of all frames are returned as one array."""
        matrix = transform_matrix(self.transform) * np.float32(self.unit)
        tiles: Floats = self._without_boost(coefficients).T @ matrix
        return tiles

    def _for_every_block(self, steps_per_band: Floats) -> Floats:
        return np.repeat((steps_per_band * self.steps)[:, None], self.block_count, axis=1)

    def _without_boost(self, coefficients: Floats) -> Floats:
        return coefficients if self._boost_gains is None else coefficients / self._boost_gains

    def _adopt(self, predictions: list[BlockPrediction]) -> None:
        """Make these predictions the side information."""
        self.predictions = predictions
        self.side_information, self.half_difference = self.blend(predictions)
        # For each block, from -1 for `after` alone to 1 for `before` alone.
        self.reference_bias: Floats = np.zeros(self.block_count, np.float32)
        if self.known_bands.any():
            # Favour the reference that the decoded bands agree with, by ridge regression.
            direction = self.half_difference[self.known_bands]
            error = (self.values - self.side_information)[self.known_bands]
            bias = (direction * error).sum(0) / (np.square(direction).sum(0) + _REFERENCE_RIDGE)
            self.reference_bias = bias.clip(-1, 1)
            self.side_information = (
                self.side_information + self.reference_bias * self.half_difference
            )

    def _faded_side_information(self, half_detail_error: float) -> Floats:
        """Return the side information, weakened in blocks whose decoded bands show it is wrong."""
        known = self.known_bands
        squared_error = np.square(self.values[known] - self.side_information[known]).sum(axis=0)
        gain = half_detail_error / (half_detail_error + squared_error / np.sqrt(known.sum()))
        return np.asarray(self.side_information * gain)

    def _write_pictures(self, undecoded: Floats) -> None:
        """Write the known bands' values into the pictures, and `undecoded` for the other bands."""
        coefficients = np.where(self.known_bands[:, None], self.values, undecoded)
        coefficients = self._without_boost(coefficients) * np.float32(self.unit)
        samples = to_samples(coefficients.T @ transform_matrix(self.transform))
        first = 0
        for frame in self.frames:
            write_tiles(frame.picture, frame.blocks, samples[first : first + len(frame.blocks)])
            first += len(frame.blocks)


def _boost_gains(
    frames: Sequence[WzFrame], transform: Transform, qps: tuple[int, ...]
) -> Floats | None:
    """Return how many times finer each coefficient's step is, or None if no block is boosted."""
    per_frame = [frame.boosts for frame in frames if frame.boosts is not None]
    if not per_frame:
        return None
    boosts, boost_of_block = np.unique(np.concatenate(per_frame), return_inverse=True)
    boosted_steps = [
        Quantiser.of(transform, boosted_qps(qps, boost)).steps for boost in boosts.tolist()
    ]
    gains = Quantiser.of(transform, qps).steps[:, None] / np.stack(boosted_steps, 1)
    return np.asarray(gains.take(boost_of_block, axis=1))


def _coded_neighbours(frames: Sequence[WzFrame], block_count: int) -> Ints:
    """Return the coded block to the left, right, top and bottom of each, as (4, blocks).

    Blocks are numbered through the whole layer, and `block_count` stands for no coded block.
    """
    per_frame = []
    first = 0
    for frame in frames:
        numbers = np.full(np.add(frame.coded.shape, 2), block_count, np.int32)  # with a border
        row, column = np.divmod(frame.blocks, frame.picture.columns)
        numbers[row + 1, column + 1] = np.arange(first, first + len(row))
        sides = (1, 0), (1, 2), (0, 1), (2, 1)
        per_frame.append([numbers[row + y, column + x] for y, x in sides])
        first += len(row)
    return np.concatenate(per_frame, axis=1)
