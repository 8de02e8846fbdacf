"""Gradient descent for the noise model's networks, in NumPy.

The loss is what the decoder pays: the bits of the true bin, plus the squared error of the
reconstruction, priced in bits. Both are in nats here. A name such as `d_mean` is the derivative of
the loss with respect to the mean, and `mass_d_mean` is that of the mass.
"""

import math
from dataclasses import dataclass, fields
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from sidelight.kernels.estimation import DIRECTIONS, INPUTS
from sidelight.kernels.native import Flags, Floats
from sidelight_server.decoder.noise_model import (
    BAND_FEATURES,
    MixtureNetwork,
    NoiseFeatures,
    apply_correction,
    on_log_scale,
)

type Doubles = NDArray[np.float64]

BITS_ONLY = math.inf  # the `bits_weight` of a network that is never used to reconstruct
_NATS_PER_SQUARED_STEP = 6.0  # the price of error
_NEUTRAL_PRIOR = np.array([0.5, 0, 0, 1, 1], np.float32)  # `apply_correction` leaves it out.
_LOG_SCALE_RANGE = -5.0, 6.0
_MAX_GRADIENT = 50  # of one sample

_BATCH_SIZE = 1024
_LEARNING_RATE = 0.004
_WARM_UP_STEPS = 200


@dataclass(frozen=True, slots=True, eq=False)
class TrainingSamples:
    """Coefficients with their features, one to a row. Values are in the estimate's units."""

    inputs: Floats  # the features of the coefficient, then of its band, then of its block
    directions: Floats  # in which the means may move
    side_information: Floats
    truth: Floats
    low: Floats  # the edges of the bin that the reconstruction is confined to
    high: Floats
    prior: Floats  # (rows, 5): the distribution that the network's output corrects

    @classmethod
    def of(
        cls,
        features: NoiseFeatures,
        chosen: Flags,
        truth: Floats,
        low: Floats,
        high: Floats,
        prior: Floats | None = None,
    ) -> Self:
        """Take the chosen coefficients. Arrays are (bands, blocks), and `prior` has five such."""
        band, block = np.nonzero(chosen)
        of_coefficient = features.of_coefficient[:, chosen]
        inputs = [
            on_log_scale(of_coefficient),
            features.of_band[:, band],
            features.of_block[:, block],
        ]
        return cls(
            inputs=np.vstack(inputs).T,
            directions=of_coefficient[:DIRECTIONS].T,
            side_information=features.side_information[chosen],
            truth=truth[chosen],
            low=low[chosen],
            high=high[chosen],
            prior=np.tile(_NEUTRAL_PRIOR, (len(band), 1)) if prior is None else prior[:, chosen].T,
        )

    @classmethod
    def concatenate(cls, parts: list[Self]) -> Self:
        names = [field.name for field in fields(cls)]
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))

    def rows(self, selection: NDArray[np.intp] | slice) -> Self:
        return type(self)(*(getattr(self, field.name)[selection] for field in fields(self)))


class ForwardPass(NamedTuple):
    """The activations of a network, with a column for each sample."""

    first: Floats
    second: Floats
    outputs: Floats  # the weight's logit, two log scales, and each component's moves
    distribution: Floats


class _SampleLosses(NamedTuple):
    """Each sample's loss, and its derivatives with respect to the mixture's parameters."""

    loss: Doubles
    d_logit: Doubles
    d_mean: Doubles  # (2, samples)
    d_log_scale: Doubles


def untrained(rng: np.random.Generator, has_prior: bool = False) -> MixtureNetwork:
    """Return a network that predicts "within a step or so", or that leaves its prior as it is."""
    network = MixtureNetwork(*(np.zeros(shape, np.float32) for shape in MixtureNetwork.SHAPES))
    for weights in (network.of_coefficient, network.of_band, network.of_block, network.second):
        weights[:] = rng.normal(0, 0.15, weights.shape)
    network.last[:] = rng.normal(0, 0.005, network.last.shape)
    if not has_prior:
        network.last_bias[:3, 0] = 1, -2.5, -0.5
    return network


def train(
    network: MixtureNetwork, samples: TrainingSamples, steps: int, bits_weight: float, seed: int
) -> float:
    """Improve a network in place with Adam. Return the mean loss of the last fifth of the steps.

    `bits_weight` weighs bits against error.
    """
    rng = np.random.default_rng(seed)
    shuffled = samples.rows(rng.permutation(len(samples.truth)))
    parameters = list(network.arrays.values())
    first_moments = [np.zeros_like(array) for array in parameters]
    second_moments = [np.zeros_like(array) for array in parameters]
    losses = []
    for step in range(1, steps + 1):
        start = int(rng.integers(max(len(samples.truth) - _BATCH_SIZE, 1)))
        batch = shuffled.rows(slice(start, start + _BATCH_SIZE))
        loss, all_gradients = gradients(network, batch, bits_weight)
        losses.append(loss)
        warm_up = min(step / _WARM_UP_STEPS, 1)
        learning_rate = _LEARNING_RATE * warm_up * (1 + np.cos(np.pi * step / steps)) / 2
        for array, gradient, first_moment, second_moment in zip(
            parameters, all_gradients, first_moments, second_moments, strict=True
        ):
            first_moment += 0.1 * (gradient - first_moment)
            second_moment += 0.005 * (gradient**2 - second_moment)
            magnitude = np.sqrt(second_moment / (1 - 0.995**step))
            array -= learning_rate * first_moment / (magnitude + 1e-8)
    return float(np.mean(losses[-steps // 5 :]))


def forward(network: MixtureNetwork, batch: TrainingSamples) -> ForwardPass:
    """Compute in NumPy what the kernel `CoefficientNetwork` computes, and keep every layer."""
    first_weights = np.hstack([network.of_coefficient, network.of_band, network.of_block])
    first = np.maximum(first_weights @ batch.inputs.T + network.first_bias, 0)
    second = np.maximum(network.second @ first + network.second_bias, 0)
    outputs = network.last @ second + network.last_bias
    weight = 0.5 + 0.4999 * np.tanh(outputs[0] / 2)
    scales = np.exp(outputs[1:3].clip(*_LOG_SCALE_RANGE))
    moves = outputs[3:].reshape(2, DIRECTIONS, -1) * batch.directions.T
    means = batch.side_information + moves.sum(axis=1)
    distribution = apply_correction(np.vstack([weight, means, scales]), batch.prior.T)
    return ForwardPass(first, second, outputs, distribution)


def gradients(
    network: MixtureNetwork, batch: TrainingSamples, bits_weight: float
) -> tuple[float, list[Floats]]:
    """Return the mean loss, and its gradient with respect to each of the network's arrays."""
    first, second, outputs, distribution = forward(network, batch)
    losses = _sample_losses(distribution.astype(np.float64), batch, bits_weight)
    count = len(losses.loss)

    # A log scale that is clipped at its minimum is not pushed further down.
    is_free = (_LOG_SCALE_RANGE[0] < outputs[1:3]) | (losses.d_log_scale < 0)
    d_log_scale = np.where(is_free, losses.d_log_scale, 0)
    directions = np.ascontiguousarray(batch.directions.T)
    d_moves = (losses.d_mean[:, None] * directions).reshape(-1, count)
    d_outputs = np.vstack([losses.d_logit, d_log_scale, d_moves], dtype=np.float32) / count
    d_second = np.where(second > 0, network.last.T @ d_outputs, 0)
    d_first = np.where(first > 0, network.second.T @ d_second, 0)
    per_array = [
        *np.hsplit(d_first @ batch.inputs, [INPUTS, INPUTS + BAND_FEATURES]),
        d_first.sum(axis=1, keepdims=True),
        d_second @ first.T,
        d_second.sum(axis=1, keepdims=True),
        d_outputs @ second.T,
        d_outputs.sum(axis=1, keepdims=True),
    ]
    return float(losses.loss.mean()), [np.asarray(array, np.float32) for array in per_array]


def _sample_losses(
    distribution: Doubles, batch: TrainingSamples, bits_weight: float
) -> _SampleLosses:
    weight = np.stack([distribution[0], 1 - distribution[0]])
    mean = distribution[1:3]
    scale = distribution[3:]

    # The standard logistic at both edges of the bin, for both components: (2, 2, samples).
    edge = ((np.stack([batch.low, batch.high])[:, None] - mean) / scale).clip(-60, 60)
    decay = np.exp(-np.abs(edge))
    tail = decay / (1 + decay)  # the mass beyond the edge, on the side away from the mean
    density = tail * (1 - tail)

    def over_bin(at_edges: Doubles) -> Doubles:
        return np.asarray(at_edges[1] - at_edges[0])

    # Each component's mass in the bin. The step at 0 is added apart, to keep small tails exact.
    mass = over_bin(np.where(edge < 0, tail, -tail)) + over_bin((edge >= 0).astype(np.float64))
    mass_d_mean = -over_bin(density) / scale
    mass_d_scale = -over_bin(edge * density)

    # Each component's first moment about the truth. Divided by the mass, it is the error.
    standard_moment = over_bin(-np.abs(edge) * tail - np.log1p(decay))
    offset = mean - batch.truth
    moment = offset * mass + scale * standard_moment
    moment_d_mean = mass + offset * mass_d_mean + mass_d_scale
    moment_d_scale = offset * mass_d_scale + scale * (
        standard_moment - over_bin(edge * edge * density)
    )

    error_weight = _NATS_PER_SQUARED_STEP
    mean_error_weight = bits_weight
    if bits_weight == BITS_ONLY:
        bits_weight = 1
        error_weight = 0
        mean_error_weight = 0

    probability = (weight * mass).sum(axis=0) + 1e-12
    error = (weight * moment).sum(axis=0) / probability
    loss = -bits_weight * np.log(probability) + error_weight * np.log1p(error**2)
    d_moment = 2 * error_weight * error / (1 + error**2) / probability
    d_mass = -bits_weight / probability - d_moment * error
    d_weight = d_mass * mass + d_moment * moment

    # A block whose bits are not requested takes the mixture's own mean, so that must be good too.
    mean_error = (weight * offset).sum(axis=0)
    loss += mean_error_weight * np.log1p(4 * mean_error**2) / 2
    d_mean_error = mean_error_weight * 4 * mean_error / (1 + 4 * mean_error**2)
    d_weight += d_mean_error * offset

    d_mean = weight * (d_mass * mass_d_mean + d_moment * moment_d_mean + d_mean_error)
    d_log_scale = weight * (d_mass * mass_d_scale + d_moment * moment_d_scale)
    return _SampleLosses(
        loss=loss,
        d_logit=weight[0] * weight[1] * (d_weight[0] - d_weight[1]),
        d_mean=d_mean.clip(-_MAX_GRADIENT, _MAX_GRADIENT),
        d_log_scale=d_log_scale.clip(-_MAX_GRADIENT, _MAX_GRADIENT),
    )
