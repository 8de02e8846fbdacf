"""All that the server knows and guesses about the coded blocks of one layer.

Arrays are (96, blocks), over all the layer's frames, in `unit`s: the layer's finest step. A
boosted block is magnified by as much as its step is finer, so that all else treats it as any other.
"""

from collections.abc import Sequence

import numpy as np

from sidelight.kernels.native import BANDS, Flags, Floats, Ints
from sidelight.protocol.video import LayerHeader
from sidelight.wz.quantiser import Quantiser, Transform, band_classes, bin_edges, boosted_qps
from sidelight_server.decoder.side_information import frames
from sidelight_server.decoder.side_information.discover import refine_motion
from sidelight_server.decoder.side_information.frames import (
    BlockPrediction,
    SideInformationMethod,
    WzFrame,
)

# Ridge of the choice between references, in units squared: with less evidence it stays even.
_DOUBT = 1.0
# A block whose decoded bands were this far off, in units squared, keeps half its guessed detail:
# for a new search, and for showing when there is no time for more.
_TRUST, _LAST_TRUST = 4.0, 40.0


class LayerEstimate:
    def __init__(
        self,
        gaps: Sequence[WzFrame],
        transform: Transform,
        header: LayerHeader,
        methods: Sequence[SideInformationMethod],
    ) -> None:
        self.frames, self.transform, self.header = gaps, transform, header
        steps = Quantiser.of(transform, header.qps).steps
        self.unit = float(steps.min())
        self.steps: Floats = steps / np.float32(self.unit)
        self.depths: Ints = np.take(header.depths, band_classes(transform)).astype(np.int32)
        self.count = sum(len(gap.blocks) for gap in gaps)
        # With the 4x4 transform the camera codes every block, changed or not.
        self.was_chosen = transform is Transform.DCT8
        self._gains = _gains(gaps, transform, header.qps)
        self.neighbours = _neighbours(gaps, self.count)

        # Until a band is decoded, its stated range is all that is known.
        half = (1 << self.depths) // 2
        low, high = bin_edges(-half)[0], bin_edges(np.maximum(half - 1, 0))[1]
        self.low: Floats = np.repeat((low * self.steps)[:, None], self.count, axis=1)
        self.high: Floats = np.repeat((high * self.steps)[:, None], self.count, axis=1)
        self.known_bands: Flags = np.zeros(BANDS, np.bool_)  # the bands of the stages so far
        self.asked: Flags = np.ones(self.count, np.bool_)  # the blocks of the last stage
        self.values: Floats = np.zeros((BANDS, self.count), np.float32)

        self.refinements = 0
        self.still = self.coefficients([frames.read_tiles(gap.picture, gap.blocks) for gap in gaps])
        self._offsets = self.still if gaps[0].is_residual else None
        if self._offsets is not None:
            self.low, self.high = self.low + self._offsets, self.high + self._offsets
        self._take([methods[0](gap) for gap in gaps])
        # A second opinion: another method's at first, and later the guess before refinement.
        self.other = self.guess
        self._has_second = len(methods) > 1
        if self._has_second:
            self.other = self.blend([methods[1](gap) for gap in gaps])[0]

    def settle(self, bands: Ints, asked: Flags, indices: Ints) -> None:
        """Narrow these bands of the asked blocks to the bins that were decoded."""
        where = (bands, slice(None)) if asked.all() else (bands[:, None], np.flatnonzero(asked))
        low, high = bin_edges(indices)
        offsets = 0 if self._offsets is None else self._offsets[where]
        self.low[where] = low * self.steps[bands, None] + offsets
        self.high[where] = high * self.steps[bands, None] + offsets
        self.asked = asked

    def as_coded(self, mixtures: Floats, bands: Ints) -> Floats:
        """Beliefs about these bands, as beliefs about what the camera quantised, in its steps."""
        if self._offsets is not None:
            mixtures = np.concatenate(
                [mixtures[:1], mixtures[1:3] - self._offsets[bands], mixtures[3:]]
            )
        if ((steps := self.steps[bands]) == 1).all():
            return mixtures
        return np.concatenate([mixtures[:1], mixtures[1:] / steps[:, None]])

    def accept(self, bands: Ints, values: Floats) -> None:
        self.values[bands] = values
        self.known_bands[bands] = True

    def refine(self) -> None:
        """Search for motion again, now that more of the frames is known."""
        self._paint(np.where(self.known_bands[:, None], self.values, self._trusted(_TRUST)))
        self.refinements += 1
        if not self._has_second:
            self.other = self.guess
        self._take(
            [refine_motion(*pair) for pair in zip(self.frames, self.predictions, strict=True)]
        )

    def finish(self, in_time: bool) -> None:
        """Write the best values that there are into the frames."""
        rest = self.guess
        if not in_time and self.known_bands.any():
            rest = self._trusted(_LAST_TRUST)
        elif not in_time and self.frames[0].is_extrapolated:
            rest = self.still  # motion that is carried on unchecked runs wild within a few frames
        self._paint(
            np.where(self.known_bands[:, None], self.values, np.clip(rest, self.low, self.high))
        )

    def _trusted(self, trust: float) -> Floats:
        """The guess, fainter in the blocks whose decoded bands have shown it to be wrong."""
        missed = np.square(self.values[self.known_bands] - self.guess[self.known_bands]).sum(axis=0)
        return np.asarray(self.guess * (trust / (trust + missed / np.sqrt(self.known_bands.sum()))))

    def _take(self, predictions: list[BlockPrediction]) -> None:
        self.predictions = predictions
        self.guess, self.split = self.blend(predictions)
        self.lean: Floats = np.zeros(self.count, np.float32)
        if self.known_bands.any():
            # Forward, backward or both: lean to the reference that the decoded bands agree with.
            split, error = (
                self.split[self.known_bands],
                (self.values - self.guess)[self.known_bands],
            )
            self.lean = ((split * error).sum(0) / (np.square(split).sum(0) + _DOUBT)).clip(-1, 1)
            self.guess = self.guess + self.lean * self.split

    def blend(self, predictions: list[BlockPrediction]) -> tuple[Floats, Floats]:
        """The references' predictions weighted by nearness, and half their difference."""
        before = self.coefficients([p.from_before for p in predictions])
        if all(p.from_before is p.from_after for p in predictions):
            return before, np.zeros_like(before)
        after = self.coefficients([p.from_after for p in predictions])
        share = self.by_block([min(gap.position, 1) for gap in self.frames])
        difference = before - after
        return before - share * difference, difference / 2

    def by_block(self, by_gap: Sequence[float]) -> Floats:
        return np.repeat(np.array(by_gap, np.float32), [len(gap.blocks) for gap in self.frames])

    def coefficients(self, by_gap: list[Floats]) -> Floats:
        own = (frames.transform_matrix(self.transform) / np.float32(self.unit)) @ np.concatenate(
            by_gap
        ).T
        return own if self._gains is None else own * self._gains

    def to_tiles(self, values: Floats) -> Floats:
        """Undoes `coefficients`."""
        values = values if self._gains is None else values / self._gains
        return values.T @ (frames.transform_matrix(self.transform) * np.float32(self.unit))

    def _paint(self, values: Floats) -> None:
        values = values if self._gains is None else values / self._gains
        samples, first = frames.inverse_transform(values * np.float32(self.unit), self.transform), 0
        for gap in self.frames:
            frames.write_tiles(gap.picture, gap.blocks, samples[first : first + len(gap.blocks)])
            first += len(gap.blocks)


def _gains(gaps: Sequence[WzFrame], transform: Transform, qps: tuple[int, ...]) -> Floats | None:
    if not (by_gap := [gap.finer for gap in gaps if gap.finer is not None]):
        return None
    kinds, kind_of = np.unique(np.concatenate(by_gap), return_inverse=True)
    steps = np.stack(
        [Quantiser.of(transform, boosted_qps(qps, k)).steps for k in kinds.tolist()], 1
    )
    return (Quantiser.of(transform, qps).steps[:, None] / steps).take(kind_of, axis=1)


def _neighbours(gaps: Sequence[WzFrame], count: int) -> Ints:
    """(4, blocks): the coded block to the left, right, top and bottom, or `count` if none is."""
    found, first = [], 0
    for gap in gaps:
        number = np.full(np.add(gap.coded.shape, 2), count, np.int32)
        row, column = np.divmod(gap.blocks, gap.picture.columns)
        number[row + 1, column + 1] = np.arange(first, first + len(row))
        found.append([number[row + y, column + x] for y, x in ((1, 0), (1, 2), (0, 1), (2, 1))])
        first += len(row)
    return np.concatenate(found, axis=1)
