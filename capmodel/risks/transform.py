"""From a copula's latent normal or t variable to a risk factor, through a checked table."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from capmodel.arrays import Array
from capmodel.risks.cells import Cells
from capmodel.risks.marginals.continuous import Marginal, Parametric
from capmodel.risks.marginals.mixture import Mixture

_STEP_CELLS = 8_192
_TABLED_TAIL = 1e-10
_TOLERANCE = 1e-10


def exact(marginal: Marginal, latent: Array, dof: float | None) -> Array:
    """The marginal's quantile at the latent variable's probability, taken from the nearer tail."""
    tail = special.ndtr(-np.abs(latent)) if dof is None else special.stdtr(dof, -np.abs(latent))
    upper = latent > 0
    values = np.empty(len(latent))
    values[upper] = marginal.quantile(tail[upper], upper=True)
    values[~upper] = marginal.quantile(tail[~upper], upper=False)
    return values


@dataclass(frozen=True)
class Transform:
    """`exact`, by closed form where there is one, or else by a polynomial on each of many cells."""

    marginal: Marginal
    dof: float | None  # of the latent t variable; None if it is normal
    cells: Cells | None = None  # in z, or in asinh(t)

    def __call__(self, latent: Array) -> Array:
        if self.cells is None:
            closed = _closed_form(self.marginal, latent, self.dof)
            return exact(self.marginal, latent, self.dof) if closed is None else closed
        values = self.cells(latent if self.dof is None else np.arcsinh(latent))
        missed = np.flatnonzero(np.isnan(values))
        if len(missed):
            values[missed] = exact(self.marginal, latent[missed], self.dof)
        if isinstance(self.marginal, Parametric) and self.marginal.truncated:
            np.clip(values, *self.marginal.truncation, out=values)
        return values


def tabulate(marginal: Marginal, dof: float | None = None) -> Transform:
    """Keep only cells that match `exact` between their nodes, to 1e-10 of the spread or of the value."""
    stepped = marginal.atoms is not None
    smooth = isinstance(marginal, Parametric | Mixture)
    if not (stepped or smooth) or _closed_form(marginal, np.zeros(1), dof) is not None:
        return Transform(marginal, dof)
    reach = float(-special.ndtri(_TABLED_TAIL) if dof is None else np.arcsinh(-special.stdtrit(dof, _TABLED_TAIL)))

    def quantile(position: Array) -> Array:
        return exact(marginal, position if dof is None else np.sinh(position), dof)

    if stepped:
        # A cell with one value at both its ends has that value throughout.
        edges = quantile(np.linspace(-reach, reach, _STEP_CELLS + 1))
        return Transform(marginal, dof, Cells.of(reach, np.where(edges[1:] == edges[:-1], edges[1:], np.nan)[None]))
    quartile = np.array([0.25])
    median = marginal.quantile(np.array([0.5]))
    spread = (marginal.quantile(quartile, upper=True) - marginal.quantile(quartile)) / 2
    lowest, highest = quantile(np.array([-reach, reach]))

    def allowed(values: Array) -> Array:
        # Next to the end of its support, a variable must be right relative to its distance from that end.
        room = np.minimum(np.abs(values - lowest), np.abs(highest - values))
        return np.asarray(np.minimum(_TOLERANCE * np.maximum(spread, np.abs(values - median)), 1e-3 * room))

    return Transform(marginal, dof, Cells.fitted(quantile, reach, allowed))


def _closed_form(marginal: Marginal, latent: Array, dof: float | None) -> Array | None:
    if not isinstance(marginal, Parametric) or marginal.truncated:
        return None
    given = marginal.parameters
    if (marginal.family, given.get("df")) == (("norm", None) if dof is None else ("t", dof)):
        return given["loc"] + given["scale"] * latent
    if marginal.family == "lognorm" and dof is None:
        return np.asarray(given["loc"] + given["scale"] * np.exp(given["s"] * latent))
    return None
