"""Lossless coding of masks by their contours, alone or in sequences.

A mask is a map of labels. Its contours are chain-coded with an adaptive model, and may be
predicted from those of two reference masks. A mask that is too ragged for that is coded as a
raster. The model learns from each mask, so a decoder must be given them in coding order.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sidelight.bitstream import BitReader, BitWriter
from sidelight.kernels import shapes
from sidelight.kernels.shapes import NO_CONTOURS, ContourCodingContext, ContourSet, Map
from sidelight.shape import raster
from sidelight.wz import hierarchy

DEFAULT_EFFORT = 1
MAX_EFFORT = 2
PRIORS = Path(__file__).with_name("priors.npz")
# With fewer samples than this for each step of contour, a raster may be smaller, and is tried too.
_RAGGED_BELOW = 40
_HALFWAY = 4  # eighths


@cache
def _priors() -> ContourCodingContext:
    with np.load(PRIORS) as stored:
        return ContourCodingContext(stored["model"], stored["classes"])


class CodedMask(NamedTuple):
    """One mask's code, and what later masks can be predicted from."""

    is_raster: bool
    data: bytes
    contours: ContourSet  # empty for a raster


class ContourCoder:
    """Either encodes or decodes a series of masks. One object must not do both.

    `before` and `after` are the contours of the two reference masks, and `eighths` is how far the
    mask lies from the first towards the second.
    """

    def __init__(
        self, effort: int = DEFAULT_EFFORT, priors: ContourCodingContext | None = None
    ) -> None:
        priors = priors or _priors()
        self.context = replace(priors, model=priors.model.copy(), effort=effort)

    def encode(
        self,
        labels: Map,
        before: ContourSet = NO_CONTOURS,
        after: ContourSet = NO_CONTOURS,
        eighths: int = _HALFWAY,
    ) -> CodedMask:
        border = np.concatenate([labels[0], labels[-1], labels[:, 0], labels[:, -1]])
        background = int(np.bincount(border).argmax())
        contours = shapes.trace(labels, background)
        if contours is None:
            return CodedMask(True, raster.encode(labels), NO_CONTOURS)
        is_ragged = _RAGGED_BELOW * len(contours.steps) > labels.size
        # The model learns in place, and must not learn from contours that are not sent.
        model = self.context.model.copy() if is_ragged else self.context.model
        context = replace(self.context, model=model, before=before, after=after, eighths=eighths)
        data = shapes.encode_contours(contours, labels.shape, context)
        if is_ragged:
            raster_data = raster.encode(labels)
            if len(raster_data) < len(data):
                return CodedMask(True, raster_data, NO_CONTOURS)
        self.context = replace(self.context, model=model)
        return CodedMask(False, data, contours)

    def decode(
        self,
        is_raster: bool,
        data: bytes,
        shape: tuple[int, int],
        before: ContourSet = NO_CONTOURS,
        after: ContourSet = NO_CONTOURS,
        eighths: int = _HALFWAY,
    ) -> tuple[Map, ContourSet]:
        """Return a mask and its contours. Raise ValueError or ProtocolError for plain damage."""
        if is_raster:
            return raster.decode(data, shape), NO_CONTOURS
        context = replace(self.context, before=before, after=after, eighths=eighths)
        return shapes.decode_contours(data, shape, context)


class _MaskSlot(NamedTuple):
    """A mask of a GOP, and its references. Masks count from 1, and 0 ends the previous GOP."""

    number: int
    before: int
    after: int | None
    eighths: int


class MaskSequenceCoder:
    """Either writes or reads the successive GOPs of a sequence of masks of one size.

    A GOP's last mask is predicted from that of the GOP before. Each other is predicted from two
    around it, in the same hierarchy as the frames of video.
    """

    def __init__(self, coder: ContourCoder | None = None) -> None:
        self._coder = coder or ContourCoder()
        self._last_contours = NO_CONTOURS

    def write(self, out: BitWriter, masks: Sequence[Map]) -> None:
        """Write each mask's kind and size in coding order, and then the codes."""
        contours = {0: self._last_contours}
        codes = []
        for slot in _coding_order(len(masks)):
            before, after = _references(slot, contours)
            coded = self._coder.encode(masks[slot.number - 1], before, after, slot.eighths)
            contours[slot.number] = coded.contours
            out.bits(coded.is_raster, 1)
            out.number(len(coded.data), 7)
            codes.append(coded.data)
        out.append(b"".join(codes))
        self._last_contours = contours[len(masks)]

    def read(self, reader: BitReader, count: int, shape: tuple[int, int]) -> list[Map]:
        """Return a GOP's masks in display order."""
        headers = [(bool(reader.bits(1)), reader.number(7)) for _ in range(count)]
        contours = {0: self._last_contours}
        masks: dict[int, Map] = {}
        for slot, (is_raster, size) in zip(_coding_order(count), headers, strict=True):
            before, after = _references(slot, contours)
            masks[slot.number], contours[slot.number] = self._coder.decode(
                is_raster, reader.take(size), shape, before, after, slot.eighths
            )
        self._last_contours = contours[count]
        return [masks[number] for number in sorted(masks)]


def _coding_order(count: int) -> Iterator[_MaskSlot]:
    yield _MaskSlot(number=count, before=0, after=None, eighths=_HALFWAY)
    for layer in hierarchy.layers(count, has_key=True):
        for number, before, after in layer:
            yield _MaskSlot(number, before, after, 8 * (number - before) // (after - before))


def _references(slot: _MaskSlot, contours: dict[int, ContourSet]) -> tuple[ContourSet, ContourSet]:
    return contours[slot.before], NO_CONTOURS if slot.after is None else contours[slot.after]
