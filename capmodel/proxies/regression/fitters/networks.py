"""Fits an ensemble of small networks: their training, the choice of their penalty, and weights for uneven noise.

Every choice is made on a fifth of the fitting points, which the networks on trial do not see.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from capmodel.arrays import Array
from capmodel.errors import InputError
from capmodel.proxies.regression.fitters.fitting import (
    evident_misfit,
    inverse_variances,
    noise_variance,
    plainly_worse,
    points_to_model_noise,
)
from capmodel.proxies.regression.network import Layers, Networks
from capmodel.streams import stream

# The first suits results with no noise, and the last a few hundred that are mostly noise. The best of them is then
# multiplied by each of `_FINER`, which reach half-way to its neighbours.
_COARSE = (1e-8, 1e-6, 1e-4, 1e-2)
_FINER = (0.1, 0.3, 1.0, 3.0, 10.0)
# On the DAV portfolio's fitting points, three times this rate was no better, and left the networks further apart.
_LEARNING_RATE = 0.01
# Adam's usual constants (Kingma and Ba, 2015, Adam: a method for stochastic optimization).
_MOMENTUM, _SMOOTHING, _EPSILON = 0.9, 0.999, 1e-8
_SMALLEST_BATCH = 64
_POINTS_PER_SLOPE = 10


@dataclass(frozen=True)
class NetworkOptions:
    layers: tuple[int, ...]  # units in each hidden layer
    networks: int
    steps: int
    penalty: float | None = None  # None: it is chosen
    floor: float | None = None  # with one, the link is the logarithm
    seed: int = 0


def fit_networks(
    unit: Array, values: Array, noise: Array | None, weighting: str, options: NetworkOptions
) -> tuple[Networks, bool]:
    """The ensemble for `values` at points `unit` (factors, points), and whether they were weighted.

    They are weighted by `noise`, their standard errors, if that is given. Otherwise `weighting` says whether the noise
    is modelled from a first fit's residuals, as for a polynomial.
    """
    if options.floor is not None and not values.mean() > options.floor:
        raise InputError(
            f"`link: log` cannot fit results whose mean is {values.mean():g} with a `floor` of {options.floor:g}. "
            "Lower the floor, or leave the link out."
        )
    order = stream(options.seed, "networks", "tuning").permutation(len(values))
    seen, unseen = order[len(order) // 5 :], order[: max(len(order) // 5, 1)]

    def best_of(penalties: Sequence[float], weights: Array) -> tuple[float, Array]:
        """The penalty whose network best predicts the unseen points; and that network's residuals at all of them."""
        tried = [options.penalty] if options.penalty else penalties
        residuals = values - train(unit[:, seen], values[seen], weights[seen], tried, options).each(unit)
        best = int(np.argmin(residuals[:, unseen] ** 2 @ weights[unseen]))
        return tried[best], residuals[best]

    weights = equal = np.ones(len(values))
    if options.penalty and noise is None and weighting == "equal":  # there is nothing to choose
        return train(unit, values, equal, [options.penalty] * options.networks, options), False
    rough, first = best_of(_COARSE, equal)
    if noise is not None:
        weights = inverse_variances(noise, evident_misfit(first[unseen], noise[unseen]))
    elif weighting != "equal" and len(values) >= points_to_model_noise(len(unit)) and first.any():
        weights = 1 / noise_variance(unit, values - first, first)
    # The best penalty is in proportion to the errors' variance. Weights lower that from its mean to its harmonic mean.
    lowered = 1 / float(weights.mean() * np.mean(1 / weights))
    penalty, second = best_of([lowered * rough * each for each in _FINER], weights)
    if noise is None and weighting == "auto" and weights is not equal and plainly_worse(second[unseen], first[unseen]):
        weights = equal
        penalty, _ = best_of([rough * each for each in _FINER], weights)
    return train(unit, values, weights, [penalty] * options.networks, options), weights is not equal


def train(unit: Array, values: Array, weights: Array, penalties: Sequence[float], options: NetworkOptions) -> Networks:
    """One network for each penalty, each from its own start and on its own batches.

    On standardised data, each minimises the weighted mean of its squared errors, plus its penalty times the sum of its
    squared weights. With a floor, Poisson's deviance takes the squared error's place, which keeps the mean unbiased.
    """
    centre, spread = unit.mean(axis=1), unit.std(axis=1)
    spread[np.ptp(unit, axis=1) == 0] = 1.0
    standard = (unit.T - centre) / spread
    level, slopes = _plane(standard, values, weights) if options.floor is None else (options.floor, np.zeros(len(unit)))
    rest = values - level - standard @ slopes
    scale = float(rest.std() if options.floor is None else np.abs(rest).mean())
    # Single precision is ample for noisy gradients, and quicker.
    inputs = np.ascontiguousarray(standard, dtype=np.float32)
    targets = (rest / (scale or 1.0)).astype(np.float32)
    found = _adam(inputs, targets, (weights / weights.mean()).astype(np.float32), penalties, options)
    # The plane and the first layer take over the standardising of the inputs.
    first = found.weights[0] / spread[:, None]
    layers = Layers((first, *found.weights[1:]), (found.biases[0] - centre[None] @ first, *found.biases[1:]))
    offset = level - float(centre @ (slopes / spread))
    return Networks(layers, offset, slopes / spread, scale, options.floor is not None, tuple(penalties))


def _plane(standard: Array, values: Array, weights: Array) -> tuple[float, Array]:
    """The level and slopes by weighted least squares. The networks fit what this leaves.

    A linear loss is then fitted exactly, and a penalty pulls toward a plane and not toward a constant. Nothing
    restrains the slopes, so with too few points they are left to the networks.
    """
    count, factors = standard.shape
    level = float(np.average(values, weights=weights))
    if count < _POINTS_PER_SLOPE * factors:
        return level, np.zeros(factors)
    root = np.sqrt(weights / weights.mean())
    design = np.column_stack([np.ones(count), standard]) * root[:, None]
    shift, *slopes = np.linalg.lstsq(design, (values - level) * root, rcond=1e-10)[0]
    return level + float(shift), np.array(slopes)


def _adam(inputs: Array, targets: Array, weights: Array, penalties: Sequence[float], options: NetworkOptions) -> Layers:
    """The learning rate falls to 0 along a cosine."""
    rng = stream(options.seed, "networks", "training")
    start = _initial(len(penalties), [inputs.shape[1], *options.layers, 1], rng)
    parameters = start.flat().astype(np.float32)
    layers = start.viewing(parameters)
    penalised = np.arange(parameters.shape[1]) < sum(each[0].size for each in start.weights)
    decay = np.outer(penalties, penalised).astype(np.float32)
    mean, square = np.zeros_like(parameters), np.zeros_like(parameters)
    for step, rows in zip(range(1, options.steps + 1), _batches(len(penalties), len(targets), rng), strict=False):
        outputs, *inner = layers.forward(inputs[rows])
        fitted = outputs if options.floor is None else np.exp(outputs)
        errors = (fitted - targets[rows]) * weights[rows] / rows.shape[1]
        gradient = layers.gradient(errors, *inner).flat() + decay * parameters
        mean += (1 - _MOMENTUM) * (gradient - mean)
        square += (1 - _SMOOTHING) * (gradient * gradient - square)
        rate = _LEARNING_RATE * (1 + np.cos(np.pi * (step - 1) / options.steps)) / 2
        unbiasing = np.sqrt(1 - _SMOOTHING**step) / (1 - _MOMENTUM**step)
        parameters -= float(rate * unbiasing) * mean / (np.sqrt(square) + _EPSILON)
    return Layers(*(tuple(each.astype(float) for each in arrays) for arrays in (layers.weights, layers.biases)))


def _initial(networks: int, sizes: Sequence[int], rng: np.random.Generator) -> Layers:
    """Each unit's input starts with a variance of about 1."""
    weights = tuple(rng.normal(0, np.sqrt(1 / into), (networks, into, out)) for into, out in pairwise(sizes))
    return Layers(weights, tuple(np.zeros((networks, 1, out)) for out in sizes[1:]))


def _batches(networks: int, count: int, rng: np.random.Generator) -> Iterator[Array]:
    """Rows (networks, batch), without end. Each network passes over all the points in an order of its own.

    A batch grows as the root of the points, so that a large table is passed over fewer times.
    """
    size = min(count, max(_SMALLEST_BATCH, int(np.sqrt(2 * count))))
    while True:
        orders = np.array([rng.permutation(count) for _ in range(networks)])
        for start in range(0, count - size + 1, size):
            yield orders[:, start : start + size]
