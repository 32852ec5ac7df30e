"""Fits a component's hyperparameters and its warp together, by their posterior density.

The kernels' steps follow only the signs of the gradient (Blum and Riedmiller, 2013, Optimization of Gaussian process
hyperparameters using Rprop). That needs no line search and no scaling, so a few steps from the last round's values
are enough. Each is followed by a Gauss–Newton step on the warp, and by an update of the censored results.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from capmodel.arrays import Array
from capmodel.proxies.learning.constants import Constants
from capmodel.proxies.learning.gp import Process, precision_of
from capmodel.proxies.learning.kernels import Kernel, limits
from capmodel.proxies.learning.noise import ComponentNoise
from capmodel.proxies.learning.warp import Warp


@dataclass(frozen=True)
class WarpedProcess:
    """A process with the results from which its latent values come. Those that it inherited have none."""

    process: Process
    warp: Warp
    results: Array
    noise: ComponentNoise  # of the results

    @property
    def x(self) -> Array:
        return self.process.x[self.process.inherited :]

    def with_warp(self, warp: Warp) -> "WarpedProcess":
        """With the latent values and their noise worked out afresh, except where they are censored."""
        process, seen = self.process, warp.censored(self.results) == 0
        rows = process.inherited + np.flatnonzero(seen)
        latent, noise = process.latent.copy(), process.noise.copy()
        latent[rows] = warp.latent(self.results, self.x)[seen]
        noise[rows] = np.square(self._latent_errors(warp))[seen]
        return replace(self, process=replace(process, latent=latent, noise=noise), warp=warp)

    def _latent_errors(self, warp: Warp) -> Array:
        """A standard error is carried through the warp by a chord, since the slope may change within it."""
        errors = self.noise.standard_errors
        if not self.noise.present:
            return errors
        return np.asarray((warp.latent(self.results + errors, self.x) - warp.latent(self.results - errors, self.x)) / 2)

    def left_out(self) -> tuple[Array, Array]:
        """For each result, its latent value's prediction from the others, and the sd of that apart from its noise."""
        process, own = self.process, slice(self.process.inherited, None)
        errors, sd = process.left_out()
        return (process.latent - errors)[own], np.sqrt(np.maximum(sd**2 - process.noise, 1e-6 * sd**2))[own]

    def offset_sds(self, constants: Constants) -> Array:
        """The prior sds of the warp's linear part, which only an input that the component reads can have."""
        weights = special.softmax(self.process.kernels[0].theta)
        return np.asarray(constants.offset_sd * np.sqrt(weights) + 1e-9)

    def log_density(self, constants: Constants) -> float:
        """Of the results, in their own units. Fits are compared by it, so its priors are the same for all of them."""
        jacobian = np.log(self.warp.slope(self.results, self.x)).sum()
        penalty = self.warp.penalty(np.full(len(self.warp.offset), constants.offset_sd), constants)
        return self.process.log_likelihood() + float(jacobian) - penalty


def tuned(model: WarpedProcess, steps: int, constants: Constants) -> WarpedProcess:
    theta = _flattened(model.process)
    least, most = _limits(model.process, constants)
    if model.noise.present:
        most[sum(len(kernel.theta) for kernel in model.process.kernels) - 1] = np.log(constants.noisy_nugget)
    scaling = np.concatenate([kernel.scaling for kernel in model.process.kernels])
    strides, before = np.full(len(theta), constants.stride), np.zeros(len(theta))
    points = model.process.points
    for step in range(steps):
        process = model.process
        vars(process)["points"] = points  # their features are the same at every step
        parts = process.parts()
        precision = precision_of(process.covariance(parts))
        scale, slope = log_likelihood_gradient(process, parts, precision)
        slope += _log_prior_gradient(process, constants)
        turned = slope * before < 0
        strides = np.minimum(strides * np.where(turned, 0.5, 1 + 0.25 * (slope * before > 0)), 2.0)
        before = np.where(turned, 0, np.sign(slope))
        # The last steps are short, so that it comes to rest.
        theta = theta + before * strides * min(1, (steps - step - 1) / 3)
        theta[: len(scaling)] += np.log(scale) * scaling
        theta = np.clip(theta, least, most)
        model = _with_noise_improved(model, precision, constants)
        model = _with_censoring_updated(_with_warp_improved(model, precision / scale, constants), precision)
        model = replace(model, process=_unflattened(model.process, theta))
    return model


def log_likelihood_gradient(process: Process, parts: list[Array], precision: Array) -> tuple[float, Array]:
    """The best multiple of the kernels, by MacKay's update; and the gradient by each `theta` at that multiple.

    Steps by sign would otherwise swing every hyperparameter to and fro along that one steep direction.
    """
    weights, old = precision @ process.latent, process.inherited
    discrepancies = process.discrepancies(parts) if process.discrepancy else []
    kernels = sum(parts[1:-1], parts[0])
    if old:
        kernels[:old, :old] += sum(discrepancies[:-2])
    scale = float(np.clip(weights @ kernels @ weights / max(np.vdot(precision, kernels), 1e-9), 0.1, 10))
    pull = (np.outer(weights, weights / scale) - precision) / 2
    slopes = []
    for at, kernel in enumerate(process.kernels):
        own = pull
        if process.discrepancy:
            own = pull.copy()
            own[:old, :old] *= 1 + np.exp(process.discrepancy.theta[at])
        slopes.append(kernel.gradient(process.points, own))
    slopes.append(np.array([np.einsum("ij,ij", pull[:old, :old], each) for each in discrepancies]))
    return scale, np.concatenate(slopes)


def _log_prior_gradient(process: Process, constants: Constants) -> Array:
    """Draws the inputs' log weights toward one another, and those of the discrepancy's parts too."""
    inputs = process.x.shape[1]
    weights = np.array([kernel.theta[:inputs] for kernel in process.kernels])
    centred = weights - weights.mean(axis=1, keepdims=True)
    by_input = centred.mean(axis=0)
    slopes = (by_input - centred) / constants.within_factor**2
    slopes -= by_input / (len(centred) * constants.between_factors**2)
    padded = [np.pad(row, (0, len(kernel.theta) - inputs)) for row, kernel in zip(slopes, process.kernels, strict=True)]
    if process.discrepancy:
        theta = process.discrepancy.theta
        padded.append((theta.mean() - theta) / constants.between_factors**2)
    return np.concatenate(padded)


def _with_noise_improved(model: WarpedProcess, precision: Array, constants: Constants) -> WarpedProcess:
    if not model.noise.present:
        return model
    process, own = model.process, slice(model.process.inherited, None)
    variances = process.noise[own] * (model.warp.censored(model.results) == 0)
    squares, freedom = np.square(precision @ process.latent)[own] * variances, precision.diagonal()[own] * variances
    return replace(model, noise=model.noise.improved(squares, freedom, constants)).with_warp(model.warp)


def _with_warp_improved(model: WarpedProcess, precision: Array, constants: Constants) -> WarpedProcess:
    process, seen = model.process, model.warp.censored(model.results) == 0
    if not constants.warp or len(model.warp.knots) < 3:
        return model
    rows = process.inherited + np.flatnonzero(seen)
    fixed = process.latent.copy()
    fixed[rows] = 0
    own = precision if len(rows) == len(process) else precision[np.ix_(rows, rows)]
    pull = (precision @ fixed)[rows]
    # Beside a prior's latent values, a free linear part could shrink all else that the results say to nothing.
    free = constants.warp_offset and not process.inherited
    return model.with_warp(
        model.warp.improved(
            model.results[seen], model.x[seen], own, pull, model.offset_sds(constants), constants, free_offset=free
        )
    )


def _with_censoring_updated(model: WarpedProcess, precision: Array) -> WarpedProcess:
    """One damped sweep of expectation propagation (Rasmussen and Williams, 2006, section 3.6).

    A result at a floor says only that the latent value is below some level. It enters the process as the normal
    observation that has the same effect on the mean and the variance there.
    """
    process, sides = model.process, model.warp.censored(model.results)
    if not sides.any():
        return model
    rows, side = process.inherited + np.flatnonzero(sides), sides[sides != 0]
    level = model.warp.latent(model.results, model.x)[sides != 0]
    diagonal, noise = precision.diagonal()[rows], process.noise[rows]
    mean = process.latent[rows] - (precision[rows] @ process.latent) / diagonal
    variance = np.maximum(1 / diagonal - noise, 1e-6 / diagonal)
    score = np.clip(side * (mean - level) / np.sqrt(variance), -30, 4)
    hazard = np.sqrt(2 / np.pi) / special.erfcx(-score / np.sqrt(2))
    narrowing = hazard * (score + hazard)
    latent, noise = process.latent.copy(), process.noise.copy()
    latent[rows] += 0.7 * (mean + side * np.sqrt(variance) * hazard / narrowing - latent[rows])
    wanted = variance * (1 - narrowing) / narrowing
    noise[rows] = np.where(noise[rows] > 0, wanted**0.7 * noise[rows] ** 0.3, wanted)
    return replace(model, process=replace(process, latent=latent, noise=noise))


def _flattened(process: Process) -> Array:
    discrepancy = [process.discrepancy.theta] if process.discrepancy else []
    return np.concatenate([*(kernel.theta for kernel in process.kernels), *discrepancy])


def _unflattened(process: Process, theta: Array) -> Process:
    *own, rest = np.split(theta, np.cumsum([len(kernel.theta) for kernel in process.kernels]))
    kernels: tuple[Kernel, ...] = tuple(
        replace(each, theta=new) for each, new in zip(process.kernels, own, strict=True)
    )
    discrepancy = replace(process.discrepancy, theta=rest) if process.discrepancy else None
    return replace(process, kernels=kernels, discrepancy=discrepancy)


def _limits(process: Process, constants: Constants) -> tuple[Array, Array]:
    ends = [np.array(limits(kernel)) for kernel in process.kernels]
    if process.discrepancy:
        ends.append(np.outer([-16, 4], np.ones(len(process.discrepancy.theta))))
        # The moves are made from the inherited values, and so would explain them too well if they were free to.
        ends[-1][1, -1] = 2 * np.log(constants.shift_sd)
    least, most = np.hstack(ends)
    return least, most
