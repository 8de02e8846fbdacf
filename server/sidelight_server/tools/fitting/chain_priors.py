"""Fits the priors of the mask codec's chain coder to synthetic shapes, and overwrites their file.

    python -m sidelight_server.tools.fitting.chain_priors

The priors are part of the format, so new ones need a new version of it.
"""

from collections.abc import Sequence

import cv2
import numpy as np
from numpy.typing import NDArray

from sidelight.bitstream import BitWriter
from sidelight.kernels import shapes
from sidelight.kernels.shapes import (
    HISTORIES,
    MIXER_WEIGHTS_SHAPE,
    MODEL_WORDS,
    ContourCodingContext,
    ContourSet,
    Map,
)
from sidelight.shape.contours import PRIORS, ContourCoder, MaskSequenceCoder

_CONTEXT_CLASSES = 64
_HISTORY_MOVES = 8  # A context is this many moves, each one of three.
_MASK_SHAPE = 240, 320
_MASKS_PER_SEQUENCE = 8
_OVERSAMPLING = 3  # Shapes are drawn this much larger, so that they can move by parts of a sample.
_INITIAL_MIXER_WEIGHT = 9000
_MAX_PRIOR_COUNT = 14  # A prior counts for no more uses than this, so that real masks outweigh it.


def fit(sequence_count: int = 150) -> ContourCodingContext:
    """Cluster the contexts, and then let a coder adapt to all the synthetic masks."""
    rng = np.random.default_rng(0)
    sequences = [_random_sequence(rng) for _ in range(sequence_count)]
    classes = cluster_contexts(_count_moves(sequences), _CONTEXT_CLASSES)

    # The model is its counters, followed by the mixer's weights.
    mixer_words = MIXER_WEIGHTS_SHAPE[0] * MIXER_WEIGHTS_SHAPE[1]
    model = np.zeros(MODEL_WORDS, np.uint32)
    model[-mixer_words:] = _INITIAL_MIXER_WEIGHT
    coder = ContourCoder(priors=ContourCodingContext(model, classes))
    for masks in sequences:
        MaskSequenceCoder(coder).write(BitWriter(), masks)

    # A counter has its probability in its high bits, and its count of uses in its low byte. The
    # priors keep 12 bits of the probability.
    counters = coder.context.model[:-mixer_words]
    probabilities = counters & 0xFFF00000 | 1 << 19
    counters[:] = probabilities | np.minimum(counters & 255, _MAX_PRIOR_COUNT)
    return coder.context


def cluster_contexts(counts: NDArray[np.float64], classes: int) -> NDArray[np.uint8]:
    """Sort contexts into classes, so as to lose the least mutual information with the symbol.

    `counts` is (contexts, symbols). Each context in turn goes to the class where the total loss is
    least, allowing for how the move itself changes both classes (Cagnazzo, "Codage des données
    visuelles", section 1.3.3).
    """
    ranks = np.argsort(np.argsort(counts[:, 0] / counts.sum(axis=1)))
    class_of = ranks * classes // len(counts)
    totals = np.stack([counts[class_of == number].sum(axis=0) for number in range(classes)])
    previous_bits = np.inf
    while (bits := _code_length(totals).sum()) < 0.99999 * previous_bits:
        previous_bits = bits
        for context, context_counts in enumerate(counts):
            totals[class_of[context]] -= context_counts
            added_bits = _code_length(totals + context_counts) - _code_length(totals)
            class_of[context] = np.argmin(added_bits)
            totals[class_of[context]] += context_counts
    return np.asarray(class_of, np.uint8)


def _code_length(counts: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the bits that each row's symbols take, under that row's own frequencies."""
    shares = counts / (counts.sum(axis=-1, keepdims=True) + 1e-12)
    return np.asarray(-(counts * np.log2(np.maximum(shares, 1e-12))).sum(axis=-1))


def _count_moves(sequences: Sequence[Sequence[Map]]) -> NDArray[np.float64]:
    """Return how often each move follows each history of moves, as (HISTORIES, 3)."""
    counts = np.zeros((HISTORIES, 3))
    for masks in sequences:
        for mask in masks:
            contours = shapes.trace(mask, 0)
            if not contours:
                continue
            moves = _moves_of(contours)
            if len(moves) > _HISTORY_MOVES:
                histories = np.convolve(moves, 3 ** np.arange(_HISTORY_MOVES), "valid")[:-1]
                np.add.at(counts, (histories, moves[_HISTORY_MOVES:]), 1)
    # A history that was never seen is taken to be like its last three moves.
    short_histories = 3**3
    short_counts = counts.reshape(-1, short_histories, 3).sum(axis=0) + 0.1
    short_shares = short_counts / short_counts.sum(axis=1, keepdims=True)
    counts += np.tile(short_shares, (HISTORIES // short_histories, 1))
    return counts


def _moves_of(contours: ContourSet) -> NDArray[np.int64]:
    """Return 0 for straight on, 1 for a turn opposite to the last, and 2 for one the same way."""
    turns = np.asarray(np.mod(np.diff(contours.steps.astype(np.int64)), 4), np.int64)
    sides = turns[turns > 0]
    moves = np.zeros_like(turns)
    moves[turns > 0] = np.where(sides == np.roll(sides, 1), 2, 1)
    return moves


def _random_sequence(rng: np.random.Generator) -> list[Map]:
    """Return masks of shapes that drift and bend, with edges that range from clean to rough."""
    labels = _random_labels(rng)
    bend = np.stack([_smooth_noise(rng, 30), _smooth_noise(rng, 30)])
    velocity = rng.normal(0, 2, (2, 1, 1))
    pace = rng.choice([0, 0.3, 1, 1, 1])
    roughness = rng.choice([0, 0.2, 0.4, 0.7])
    roughness_scale = rng.uniform(1.2, 5)
    if not pace:  # A static mask does not flicker either.
        roughness *= 0
    enlarged = cv2.resize(
        labels, None, fx=_OVERSAMPLING, fy=_OVERSAMPLING, interpolation=cv2.INTER_NEAREST
    )
    enlarged = cv2.medianBlur(enlarged, 7)

    y, x = np.indices(_MASK_SHAPE, np.float32)
    masks = []
    for time in pace * np.arange(_MASKS_PER_SEQUENCE):
        jitter = np.stack([_smooth_noise(rng, roughness_scale) for _ in range(2)])
        positions = np.stack([x, y]) + time * (velocity + bend) + roughness * jitter
        enlarged_x, enlarged_y = _OVERSAMPLING * positions + 1
        in_enlarged = np.dstack([enlarged_x, enlarged_y]).astype(np.float32)
        mask = cv2.remap(enlarged, in_enlarged, None, cv2.INTER_NEAREST)
        masks.append(np.asarray(mask, np.uint16))
    return masks


def _random_labels(rng: np.random.Generator) -> NDArray[np.uint8]:
    """Return blobs with one or two labels, and up to three convex polygons on top."""
    height_map = _smooth_noise(rng, rng.uniform(12, 30))
    thresholds = [0.8, 1.7][: rng.choice([1, 1, 2])]
    labels = np.digitize(height_map, thresholds).astype(np.uint8)
    for number in range(int(rng.choice([0, 1, 3]))):
        centre = rng.uniform(40, 260, 2)
        corners = centre + rng.normal(0, 45, (rng.integers(3, 7), 2))
        label = 1 + number if labels.max() > 1 else 1
        cv2.fillPoly(labels, [cv2.convexHull(corners.astype(np.int32))], label)
    return labels


def _smooth_noise(rng: np.random.Generator, scale: float) -> NDArray[np.float32]:
    """Return noise of unit variance, whose features are about `scale` samples across."""
    noise = cv2.GaussianBlur(rng.standard_normal(_MASK_SHAPE, np.float32), (0, 0), scale)
    return np.asarray(noise / noise.std())


if __name__ == "__main__":
    fitted = fit()
    np.savez_compressed(PRIORS, model=fitted.model, classes=fitted.classes)
