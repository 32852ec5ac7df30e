"""Where a step's plane may lie, given the side on which each result fell.

Minka (2001), A family of algorithms for approximate Bayesian inference: the Bayes point machine.
"""

import numpy as np
from scipy import special

from capmodel.arrays import Array
from capmodel.proxies.learning.terms import Step

_SHARPNESS = 400.0  # the plane can be placed to about 1 over this, in standard units
_SWEEPS = 40


def step_between(x: Array, beyond: Array, inputs: tuple[int, ...], stray_tilt: float) -> Step:
    """A step between two sets of points. It leans on `inputs` if they will do, and else on as few as will."""
    count, features = x.shape[1], np.column_stack([x, np.ones(len(x))])

    def fitted(leaning: Array) -> tuple[Array, Array, int, bool]:
        mean, covariance = separating(features, beyond, np.append(np.where(leaning, 1, stray_tilt), 3))
        strained = (np.abs(mean[:count]) > 2 * stray_tilt)[~leaning].any()
        return mean, covariance, int(((features @ mean > 0) != beyond).sum()), bool(strained)

    leaning = given = np.isin(np.arange(count), inputs)
    mean, covariance, misplaced, strained = fitted(leaning)
    needless = (np.abs(mean) < 2 * np.sqrt(covariance.diagonal()))[:count] & given
    if misplaced or strained or not inputs or needless.any():
        free, free_covariance, fewest, _ = fitted(np.ones(count, dtype=bool))
        scores = (np.abs(free) / np.sqrt(free_covariance.diagonal()))[:count]
        for least in (scores.max(), 3, 2, 1, 0):
            leaning = (scores >= least) | (given & (scores > 2))
            mean, covariance, misplaced, strained = fitted(leaning)
            if misplaced <= fewest and not strained:
                break
    length = float(np.linalg.norm(mean[:count])) or 1.0
    # Uncertainty in the length of the normal does not move the plane.
    across = np.eye(count + 1) - np.outer(mean, np.append(mean[:count], 0)) / length**2
    variances, directions = np.linalg.eigh(across @ covariance @ across.T)
    # Results on the wrong side show that the edge is not quite a plane.
    root = directions * np.sqrt(np.maximum(variances, 1e-12)) * (1 + misplaced) / length
    return Step(mean / length, tuple(np.flatnonzero(leaning).tolist()), plane_root=root)


def separating(features: Array, beyond: Array, prior_sd: Array) -> tuple[Array, Array]:
    """The mean and covariance of w, given that features·w > 0 just where `beyond`. Expectation propagation."""
    signed = features * np.where(beyond, 1.0, -1.0)[:, None] * (_SHARPNESS * prior_sd)
    precision, shift = np.zeros((2, len(signed)))
    mean, covariance = np.zeros(len(prior_sd)), np.eye(len(prior_sd))
    for sweep in range(_SWEEPS):
        variance = np.maximum(np.einsum("ij,ij->i", signed @ covariance, signed), 1e-12)
        cavity = 1 / np.maximum(1 / variance - precision, 1e-3 / variance)
        centre = cavity * (signed @ mean / variance - shift)
        spread = np.sqrt(1 + cavity)
        score = np.maximum(centre / spread, -30)
        hazard = np.sqrt(2 / np.pi) / special.erfcx(-np.minimum(score, 30) / np.sqrt(2))
        narrowing = hazard * (score + hazard) / (1 + cavity)
        wanted = narrowing / (1 - cavity * narrowing)
        # All points move at once, so the first steps must be short.
        step = min(0.6, 0.15 * (sweep + 1))
        precision += step * (wanted - precision)
        shift += step * (wanted * centre + hazard / spread * (1 + wanted * cavity) - shift)
        before = covariance.diagonal()
        covariance = np.linalg.inv(np.eye(len(prior_sd)) + signed.T @ (precision[:, None] * signed))
        mean = covariance @ (signed.T @ shift)
        if sweep > 6 and np.abs(covariance.diagonal() / before - 1).max() < 0.03:
            break
    return mean * prior_sd, covariance * np.outer(prior_sd, prior_sd)
