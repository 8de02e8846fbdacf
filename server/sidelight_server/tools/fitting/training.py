"""Gradient descent for the noise model's nets, in NumPy.

The loss is what the decoder pays: bits for the true bin, plus the squared error of the
reconstruction at the price of a bit.
"""

import math
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from numpy.typing import NDArray

from sidelight.kernels.mixture import DIRECTIONS, INPUTS
from sidelight.kernels.native import Flags, Floats
from sidelight_server.decoder import noise_model
from sidelight_server.decoder.noise_model import MixtureNetwork, NoiseFeatures, laid_over

_BATCH = 1024
_LOG_SCALES = -5.0, 6.0
_NATS_FOR_ERROR = 6.0  # what a squared step of error costs
NO_PRIOR = np.array([0.5, 0, 0, 1, 1], np.float32)
BITS_ALONE = math.inf  # the `rate` of a net whose mixtures are never used to reconstruct
Doubles = NDArray[np.float64]


@dataclass(frozen=True, slots=True, eq=False)
class TrainingSamples:
    """Coefficients with their evidence, one to a row. Values are in the estimate's units."""

    inputs: Floats  # of the coefficient, of its band, of its block
    directions: Floats
    guess: Floats
    truth: Floats
    low: Floats  # the bin that the reconstruction is held to
    high: Floats
    prior: Floats  # (rows, 5): a mixture that the net's is laid over; see `laid_over`

    @classmethod
    def of(
        cls,
        shown: NoiseFeatures,
        chosen: Flags,
        truth: Floats,
        low: Floats,
        high: Floats,
        prior: Floats | None = None,
    ) -> Self:
        """All are (bands, blocks), or a mixture for each of those."""
        band, block = np.nonzero(chosen)
        own = shown.of_coefficient[:, chosen]
        inputs = noise_model.on_log_scale(own), shown.of_band[:, band], shown.of_block[:, block]
        under = np.tile(NO_PRIOR, (len(band), 1)) if prior is None else prior[:, chosen].T
        values = (array[chosen] for array in (shown.side_information, truth, low, high))
        return cls(np.vstack(inputs).T, own[:DIRECTIONS].T, *values, under)  # type: ignore[call-arg]

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def rows(self, which: NDArray[np.intp] | slice) -> Self:
        return type(self)(*(getattr(self, field.name)[which] for field in fields(self)))


def untrained(random: np.random.Generator, has_prior: bool = False) -> MixtureNetwork:
    """A net that says little more than "within a step or so of the guess", or than its prior."""
    net = MixtureNetwork(*(np.zeros(shape, np.float32) for shape in MixtureNetwork.SHAPES))
    for weights in (net.of_coefficient, net.of_band, net.of_block, net.second):
        weights[:] = random.normal(0, 0.15, weights.shape)
    net.last[:] = random.normal(0, 0.005, net.last.shape)
    net.last_bias[:3, 0] = 0 if has_prior else (1, -2.5, -0.5)
    return net


def train(
    net: MixtureNetwork, samples: TrainingSamples, steps: int, rate: float, seed: int
) -> float:
    """Improve `net` in place with Adam; `rate` weighs bits against error. Returns the late loss."""
    random, weights = np.random.default_rng(seed), list(net.arrays.values())
    speeds, spreads = ([np.zeros_like(w) for w in weights] for _ in range(2))
    shuffled, losses = samples.rows(random.permutation(len(samples.truth))), []
    for step in range(1, steps + 1):
        first = int(random.integers(max(len(samples.truth) - _BATCH, 1)))
        loss, slopes = gradients(net, shuffled.rows(slice(first, first + _BATCH)), rate)
        losses.append(loss)
        pace = 0.004 * min(step / 200, 1) * (1 + np.cos(np.pi * step / steps)) / 2
        for weight, slope, speed, spread in zip(weights, slopes, speeds, spreads, strict=True):
            speed += 0.1 * (slope - speed)
            spread += 0.005 * (slope**2 - spread)
            weight -= pace * speed / (np.sqrt(spread / (1 - 0.995**step)) + 1e-8)
    return float(np.mean(losses[-steps // 5 :]))


def forward(net: MixtureNetwork, batch: TrainingSamples) -> tuple[Floats, Floats, Floats, Floats]:
    """What `kernels.network` computes: both hidden layers, the outputs and the mixtures."""
    entry = np.hstack([net.of_coefficient, net.of_band, net.of_block])
    first = np.maximum(entry @ batch.inputs.T + net.first_bias, 0)
    second = np.maximum(net.second @ first + net.second_bias, 0)
    outputs = net.last @ second + net.last_bias
    weight = 0.5 + 0.4999 * np.tanh(outputs[0] / 2)
    means = batch.guess + (outputs[3:].reshape(2, DIRECTIONS, -1) * batch.directions.T).sum(axis=1)
    own = np.vstack([weight, means, np.exp(outputs[1:3].clip(*_LOG_SCALES))])
    return first, second, outputs, laid_over(own, batch.prior.T)


def gradients(
    net: MixtureNetwork, batch: TrainingSamples, rate: float
) -> tuple[float, list[Floats]]:
    """The mean loss, and its slope along each of the net's arrays."""
    inputs, directions = batch.inputs.T, np.ascontiguousarray(batch.directions.T)
    first, second, outputs, mixture = forward(net, batch)
    loss, by_logit, by_mean, by_log_scale = _loss(mixture.astype(np.float64), batch, rate)

    inside = (_LOG_SCALES[0] < outputs[1:3]) | (by_log_scale < 0)
    by_move = (by_mean[:, None] * directions).reshape(-1, len(loss))
    by_output = np.vstack([by_logit, by_log_scale * inside, by_move], dtype=np.float32) / len(loss)
    by_second = (net.last.T @ by_output) * (second > 0)
    by_first = (net.second.T @ by_second) * (first > 0)
    cuts = np.cumsum([INPUTS, noise_model.BAND_FEATURES])
    slopes = [
        *np.hsplit(by_first @ inputs.T, cuts),
        by_first.sum(axis=1, keepdims=True),
        by_second @ first.T,
        by_second.sum(axis=1, keepdims=True),
        by_output @ second.T,
        by_output.sum(axis=1, keepdims=True),
    ]
    return float(loss.mean()), [np.asarray(slope, np.float32) for slope in slopes]


def _loss(mixture: Doubles, batch: TrainingSamples, rate: float) -> tuple[Doubles, ...]:
    """Each sample's loss, and its slopes along the weight's logit, the means and the log scales."""
    weight, mean, scale = np.stack([mixture[0], 1 - mixture[0]]), mixture[1:3], mixture[3:]
    # The standard logistic at both edges: its mass below, its density, and its moment below.
    t = ((np.stack([batch.low, batch.high])[:, None] - mean) / scale).clip(-60, 60)
    e = np.exp(-np.abs(t))
    tail = e / (1 + e)
    density = tail * (1 - tail)

    def across(values: Doubles) -> Doubles:
        return np.asarray(values[1] - values[0])

    mass = across(np.where(t < 0, tail, -tail)) + across((t >= 0).astype(np.float64))
    moment = across(-np.abs(t) * tail - np.log1p(e))
    mass_by_mean, mass_by_scale = -across(density) / scale, -across(t * density)
    # `pull` is each part's moment about the truth, so that pull / mass is the error.
    offset = mean - batch.truth
    pull = offset * mass + scale * moment
    pull_by_mean = mass + offset * mass_by_mean + mass_by_scale
    pull_by_scale = offset * mass_by_scale + scale * (moment - across(t * t * density))

    chance = (weight * mass).sum(axis=0) + 1e-12
    error = (weight * pull).sum(axis=0) / chance
    rate, price, unasked = (1, 0, 0) if rate == BITS_ALONE else (rate, _NATS_FOR_ERROR, rate)
    loss = -rate * np.log(chance) + price * np.log1p(error**2)
    by_pull = 2 * price * error / (1 + error**2) / chance
    by_mass = -rate / chance - by_pull * error
    by_weight = by_mass * mass + by_pull * pull
    # Blocks that are not asked about show the mixture's own mean, so that must be good too.
    miss = (weight * offset).sum(axis=0)
    loss += unasked * np.log1p(4 * miss**2) / 2
    by_miss = unasked * 4 * miss / (1 + 4 * miss**2)
    by_weight += by_miss * offset
    return (
        loss,
        weight[0] * weight[1] * (by_weight[0] - by_weight[1]),
        (weight * (by_mass * mass_by_mean + by_pull * pull_by_mean + by_miss)).clip(-50, 50),
        (weight * (by_mass * mass_by_scale + by_pull * pull_by_scale)).clip(-50, 50),
    )
