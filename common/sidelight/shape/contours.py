"""Masks as contours. A coder learns from each mask, so the decoder must be given them in turn."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from sidelight.bitstream import BitReader, BitWriter
from sidelight.kernels import shapes
from sidelight.kernels.shapes import NO_CONTOURS, ContourCodingContext, ContourSet, Map
from sidelight.shape import raster
from sidelight.wz import hierarchy

DEFAULT_EFFORT, MAX_EFFORT = 1, 2
PRIORS = Path(__file__).with_name("priors.npz")
_RAGGED = 40  # samples to a step of contour, under which a raster is tried too


@cache
def _priors() -> ContourCodingContext:
    with np.load(PRIORS) as stored:
        return ContourCodingContext(stored["model"], stored["classes"])


class ContourCoder:
    """For one direction. Each mask may lean on the outlines of one before it and one after."""

    def __init__(
        self, effort: int = DEFAULT_EFFORT, priors: ContourCodingContext | None = None
    ) -> None:
        priors = priors or _priors()
        self.setting = replace(priors, model=priors.model.copy(), effort=effort)

    def encode(
        self,
        labels: Map,
        before: ContourSet = NO_CONTOURS,
        after: ContourSet = NO_CONTOURS,
        eighths: int = 4,
    ) -> tuple[bool, bytes, ContourSet]:
        """Whether it went as a raster, its code, and its outline."""
        edges = np.concatenate([labels[0], labels[-1], labels[:, 0], labels[:, -1]])
        if (outline := shapes.trace(labels, int(np.bincount(edges).argmax()))) is None:
            return True, raster.encode(labels), NO_CONTOURS
        is_ragged = _RAGGED * len(outline.steps) > labels.size
        model = self.setting.model.copy() if is_ragged else self.setting.model
        setting = replace(self.setting, model=model, before=before, after=after, eighths=eighths)
        data = shapes.encode_contours(outline, labels.shape, setting)
        if is_ragged and len(plain := raster.encode(labels)) < len(data):
            return True, plain, NO_CONTOURS
        self.setting = replace(self.setting, model=model)
        return False, data, outline

    def decode(
        self,
        is_raster: bool,
        data: bytes,
        shape: tuple[int, int],
        before: ContourSet = NO_CONTOURS,
        after: ContourSet = NO_CONTOURS,
        eighths: int = 4,
    ) -> tuple[Map, ContourSet]:
        """Raises ValueError or ProtocolError for what is plainly damaged."""
        if is_raster:
            return raster.decode(data, shape), NO_CONTOURS
        return shapes.decode_contours(
            data, shape, replace(self.setting, before=before, after=after, eighths=eighths)
        )


# MERGED: Runs of masks in hierarchical groups: the last leans on the group before, and each other on the
# MERGED: two around it, halving the gaps as video does.


class MaskSequenceCoder:
    """For one direction, and masks of one size."""

    def __init__(self, coder: ContourCoder | None = None) -> None:
        self.coder, self._last = coder or ContourCoder(), NO_CONTOURS

    def write(self, out: BitWriter, masks: Sequence[Map]) -> None:
        known, codes = {0: self._last}, []
        for frame, before, after, eighths in _order(len(masks)):
            ends = known[before], known.get(after, NO_CONTOURS)
            is_raster, data, known[frame] = self.coder.encode(masks[frame - 1], *ends, eighths)
            out.bits(is_raster, 1)
            out.number(len(data), 7)
            codes.append(data)
        out.append(b"".join(codes))
        self._last = known[len(masks)]

    def read(self, reader: BitReader, count: int, shape: tuple[int, int]) -> list[Map]:
        known: dict[int, ContourSet] = {0: self._last}
        masks, heads = dict[int, Map](), [(reader.bits(1), reader.number(7)) for _ in range(count)]
        for (frame, before, after, eighths), (is_raster, size) in zip(
            _order(count), heads, strict=True
        ):
            ends = known[before], known.get(after, NO_CONTOURS)
            masks[frame], known[frame] = self.coder.decode(
                bool(is_raster), reader.take(size), shape, *ends, eighths
            )
        self._last = known[count]
        return [masks[frame] for frame in sorted(masks)]


def _order(count: int) -> Iterator[tuple[int, int, int, int]]:
    yield count, 0, -1, 4
    for slots in hierarchy.layers(count, True):
        for frame, before, after in slots:
            yield frame, before, after, 8 * (frame - before) // (after - before)
