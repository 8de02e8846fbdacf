"""Makes the chain coder's priors from made-up shapes: `python -m
sidelight_server.lab.fitting.chain_priors`.

They are part of the format, so new ones need a new version of it.
"""

from collections.abc import Iterator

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

CLASSES = 64
_SIZE = 240, 320
_MOST_USES = 14  # that a prior counts for, so that real masks soon outweigh it


def scenes(random: np.random.Generator) -> Iterator[list[Map]]:
    """Runs of blobs and polygons that drift, with edges from clean to rough."""
    y, x = np.indices(_SIZE, np.float32)

    def field(scale: float) -> NDArray[np.float32]:
        own = cv2.GaussianBlur(random.standard_normal(_SIZE, np.float32), (0, 0), scale)
        return np.asarray(own / own.std())

    while True:
        ground = field(random.uniform(12, 30))
        labels = np.digitize(ground, [0.8, 1.7][: random.choice([1, 1, 2])]).astype(np.uint8)
        for number in range(int(random.choice([0, 1, 3]))):
            corners = random.uniform(40, 260, 2) + random.normal(0, 45, (random.integers(3, 7), 2))
            cv2.fillPoly(
                labels,
                [cv2.convexHull(corners.astype(np.int32))],
                1 + number * int(labels.max() > 1),
            )
        sway, speed = np.stack([field(30), field(30)]), random.normal(0, 2, (2, 1, 1))
        pace, rough, grain = (
            random.choice([0, 0.3, 1, 1, 1]),
            random.choice([0, 0.2, 0.4, 0.7]),
            random.uniform(1.2, 5),
        )
        large, run = (
            cv2.medianBlur(
                cv2.resize(labels, None, fx=3, fy=3, interpolation=cv2.INTER_NEAREST), 7
            ),
            [],
        )
        for time in pace * np.arange(8):
            at = (
                np.stack([x, y])
                + time * (speed + sway)
                + rough * bool(pace) * np.stack([field(grain), field(grain)])
            )
            run.append(
                np.asarray(
                    cv2.remap(
                        large, np.dstack(3 * at + 1).astype(np.float32), None, cv2.INTER_NEAREST
                    ),
                    np.uint16,
                )
            )
        yield run


def moves_in(outline: ContourSet) -> NDArray[np.int64]:
    """0 for straight on, 1 for a turn the other way from the last, and 2 for the same way."""
    turns = np.asarray(np.mod(np.diff(outline.steps.astype(np.int64)), 4), np.int64)
    sides, moves = turns[turns > 0], np.zeros_like(turns)
    moves[turns > 0] = 1 + (sides == np.roll(sides, 1))
    return moves


def cluster_contexts(counts: NDArray[np.float64], classes: int) -> NDArray[np.uint8]:
    """Sorts contexts into classes, so as to lose the least mutual information with the symbol.

    Each context in turn goes to the class where the whole loss is least, allowing for how the move
    itself changes both (Cagnazzo, "Codage des données visuelles", section 1.3.3).
    """

    def bits(own: NDArray[np.float64]) -> NDArray[np.float64]:
        shares = own / (own.sum(axis=-1, keepdims=True) + 1e-12)
        return np.asarray(-(own * np.log2(np.maximum(shares, 1e-12))).sum(axis=-1))

    chosen = np.argsort(np.argsort(counts[:, 0] / counts.sum(axis=1))) * classes // len(counts)
    totals = np.stack([counts[chosen == own].sum(axis=0) for own in range(classes)])
    loss = np.inf
    while (now := bits(totals).sum()) < 0.99999 * loss:
        loss = now
        for context, own in enumerate(counts):
            totals[chosen[context]] -= own
            chosen[context] = np.argmin(bits(totals + own) - bits(totals))
            totals[chosen[context]] += own
    return np.asarray(chosen, np.uint8)


def main(count: int = 150) -> None:
    runs = [run for run, _ in zip(scenes(np.random.default_rng(0)), range(count), strict=False)]
    counts = np.zeros((HISTORIES, 3))
    for outline in filter(None, (shapes.trace(mask, 0) for run in runs for mask in run)):
        if len(moves := moves_in(outline)) > 8:
            histories = np.convolve(moves, 3 ** np.arange(8), "valid")[:-1]
            np.add.at(counts, (histories, moves[8:]), 1)
    # A history that was never seen is taken to be like its last three steps.
    shorter = counts.reshape(-1, 27, 3).sum(axis=0) + 0.1
    counts += np.tile(shorter / shorter.sum(axis=1, keepdims=True), (HISTORIES // 27, 1))
    model, weights = (
        np.zeros(MODEL_WORDS, np.uint32),
        MIXER_WEIGHTS_SHAPE[0] * MIXER_WEIGHTS_SHAPE[1],
    )
    model[-weights:] = 9000
    coder = ContourCoder(priors=ContourCodingContext(model, cluster_contexts(counts, CLASSES)))
    for run in runs:
        MaskSequenceCoder(coder).write(BitWriter(), run)
    model = coder.setting.model
    model[:-weights] = (
        model[:-weights] & 0xFFF00000 | 1 << 19 | np.minimum(model[:-weights] & 255, _MOST_USES)
    )
    np.savez_compressed(PRIORS, model=model, classes=coder.setting.classes)


if __name__ == "__main__":
    main()
