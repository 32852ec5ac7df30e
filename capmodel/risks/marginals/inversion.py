"""A quick quantile function for distributions that SciPy inverts by root-finding, point by point."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from scipy.special import expit

from capmodel.arrays import Array
from capmodel.errors import InputError

_NODES, _WEIGHTS = legendre.leggauss(16)
_TO_SERIES = np.linalg.inv(legendre.legvander(_NODES, len(_NODES) - 1))
_MAX_CELLS = 3_000


@dataclass(frozen=True)
class IntegratedDensity:
    """The density as a Legendre series on each of many cells, summed from each end separately.

    Summing from the near end keeps tail probabilities accurate in relative terms. The cells divide
    a variable y that is stretched over the support, so that heavy tails need few of them.
    """

    support: tuple[float, float]
    edges: Array  # (cells + 1,) in y
    series: Array  # (degree + 1, cells): probability per unit of the cell's own coordinate in [-1, 1]

    def quantile(self, tail: Array, *, upper: bool) -> Array:
        """The value with probability `tail` below it, or above it if `upper`."""
        series, edges = self.series, self.edges
        if upper:
            series, edges = series[:, ::-1] * (-1.0) ** np.arange(len(series))[:, None], edges[::-1]
        below = np.concatenate([[0.0], np.cumsum(2 * series[0])])
        cell = np.clip(np.searchsorted(below, tail) - 1, 0, len(below) - 2)
        integral, wanted = legendre.legint(series[:, cell], lbnd=-1), tail - below[cell]
        position, step = np.zeros(len(tail)), 0.5
        for _ in range(52):
            position += np.where(legendre.legval(position, integral, tensor=False) < wanted, step, -step)
            step /= 2
        return _stretch(edges[cell] + (position + 1) / 2 * np.diff(edges)[cell], self.support)[0]

    def probability(self, values: Array, *, upper: bool) -> Array:
        """The probability below each value, or above it if `upper`."""
        y = np.clip(_unstretch(values, self.support), self.edges[0], self.edges[-1])
        cell = np.clip(np.searchsorted(self.edges, y) - 1, 0, len(self.edges) - 2)
        position = 2 * (y - self.edges[cell]) / np.diff(self.edges)[cell] - 1
        integral = legendre.legint(self.series, lbnd=1 if upper else -1)[:, cell]
        within = np.abs(legendre.legval(position, integral, tensor=False))
        masses = 2 * self.series[0]
        beyond = np.append(np.cumsum(masses[::-1])[-2::-1], 0.0) if upper else np.append(0.0, np.cumsum(masses))
        total: Array = beyond[cell] + within
        return total


def integrate_density(density: Callable[[Array], Array], support: tuple[float, float]) -> IntegratedDensity:
    """Halve cells until each series has converged. `density` should have a scale of about 1."""
    reach = 34.0 if np.isfinite(support).all() else 80.0
    edges = np.sinh(np.linspace(-np.arcsinh(reach), np.arcsinh(reach), 129))
    starts, widths = edges[:-1], np.diff(edges)
    kept_starts: list[Array] = []
    kept_series, kept = [], 0
    for depth in range(31):
        x, slope = _stretch(starts + (_NODES[:, None] + 1) / 2 * widths, support)
        with np.errstate(all="ignore"):
            values = np.nan_to_num(density(x.ravel()).reshape(x.shape), nan=0.0, posinf=0.0) * slope * widths / 2
        series = _TO_SERIES @ values
        series[0] = _WEIGHTS @ values / 2
        rough = np.abs(series[-2:]).sum(axis=0) > 1e-11 * series[0] + 1e-32
        if depth == 30 or kept + len(starts) + rough.sum() > _MAX_CELLS:
            rough[:] = False
        kept += int((~rough).sum())
        kept_starts.append(starts[~rough])
        kept_series.append(series[:, ~rough])
        if not rough.any():
            break
        half = widths[rough] / 2
        starts, widths = np.concatenate([starts[rough], starts[rough] + half]), np.tile(half, 2)
    starts = np.concatenate(kept_starts)
    order = np.argsort(starts)
    series = np.concatenate(kept_series, axis=1)[:, order]
    total = 2 * series[0].sum()
    if abs(total - 1) > 1e-4:
        raise InputError(
            f"its density integrates to {total:.6g}, not 1, so it cannot be sampled reliably. "
            "Check its parameters, or give it as an empirical table."
        )
    return IntegratedDensity(support, np.append(starts[order], reach), series / total)


def _stretch(y: Array, support: tuple[float, float]) -> tuple[Array, Array]:
    """The point of the support at y, and its derivative."""
    low, high = support
    if np.isfinite(low) and np.isfinite(high):
        return low + (high - low) * expit(y), (high - low) * expit(y) * expit(-y)
    if np.isfinite(low):
        return low + np.exp(y), np.exp(y)
    if np.isfinite(high):
        return high - np.exp(-y), np.exp(-y)
    return np.sinh(y), np.cosh(y)


def _unstretch(x: Array, support: tuple[float, float]) -> Array:
    """The y of each point x; infinite outside the support."""
    low, high = support
    if np.isinf(low) and np.isinf(high):
        return np.asarray(np.arcsinh(x))
    y = np.zeros(len(x))
    with np.errstate(divide="ignore"):
        if np.isfinite(low):
            y += np.log(np.maximum(x - low, 0))
        if np.isfinite(high):
            y -= np.log(np.maximum(high - x, 0))
    return y
