"""What the record of heavy runs shows of a stochastic model's noise, and a model of how that varies.

With fresh inner paths in every run, repeats differ and the noise averages out. With a fixed seed they agree, and the
standard error that the model states is common to all its results.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from capmodel.arrays import Array, Columns, take
from capmodel.proxies.learning.constants import Constants
from capmodel.proxies.learning.estimation import NORMAL_95
from capmodel.proxies.learning.problem import BaseScenario
from capmodel.proxies.learning.proxy import RUIN
from capmodel.proxies.learning.record import RunRecord

_FEWEST_AT_BASE = 6  # results there, below which its noise is judged by every scenario's repeats
# The base's margin need be no less than this share of the SCR's, which may yet halve and is then widened by only 3%.
_NEGLIGIBLE_AT_BASE = 1 / 8


@dataclass(frozen=True)
class ComponentNoise:
    """The variance of each of one component's results: reference² × exp(a + b × level).

    The level is a smoothed result, in standard units. The result itself would give the least weight to those whose
    noise happened to be upward, and so bias the fit.
    """

    reference: Array  # 0 for a component with no noise
    levels: Array
    repeats: Array = field(default_factory=lambda: np.zeros(0))  # pure noise, in units of the reference
    repeat_levels: Array = field(default_factory=lambda: np.zeros(0))
    theta: Array = field(default_factory=lambda: np.zeros(2))  # a and b

    @classmethod
    def absent(cls, count: int) -> "ComponentNoise":
        return cls(np.zeros(count), np.zeros(count))

    @property
    def present(self) -> bool:
        return bool(self.reference.any())

    @property
    def standard_errors(self) -> Array:
        return np.asarray(self.reference * np.exp(_with_constant(self.levels) @ self.theta / 2))

    def __getitem__(self, rows: Array) -> "ComponentNoise":
        return replace(self, reference=self.reference[rows], levels=self.levels[rows])

    def improved(self, squares: Array, freedom: Array, constants: Constants) -> "ComponentNoise":
        """After one step of Fisher's scoring.

        `squares` are the results' squared residuals over their variances, and `freedom` what each is expected to be.
        A repeat is one more residual, with a whole degree of freedom.
        """
        repeated = np.square(self.repeats) / np.exp(_with_constant(self.repeat_levels) @ self.theta)
        squares, freedom = np.append(squares, repeated), np.append(freedom, np.ones(len(repeated)))
        terms, prior = _with_constant(np.append(self.levels, self.repeat_levels)), np.power(constants.noise_sds, -2.0)
        gradient = (squares - freedom) @ terms / 2 - prior * self.theta
        information = terms.T @ (freedom[:, None] * terms) / 2 + np.diag(prior)
        step = np.linalg.solve(information, gradient)
        return replace(self, theta=self.theta + step / max(1, np.abs(step).max()))


def _with_constant(levels: Array) -> Array:
    return np.column_stack([np.ones(len(levels)), levels])


@dataclass(frozen=True)
class ModelNoise:
    """Amounts are by column of a valuation: `loss` and `loss:<name>`."""

    tested: bool = False  # some scenario was repeated
    fresh: bool = False  # each run has noise of its own
    stated: Array | None = None  # each result's standard error, if the model gives any
    base_runs: int = 0  # the results in the base scenario, the first among them; 0 if the problem has none
    offset: Mapping[str, float] = field(default_factory=dict)  # what the first one's noise has added to every result
    base_noise: Columns = field(default_factory=dict)  # independent draws of one run's noise there

    @classmethod
    def shown_by(cls, record: RunRecord, base: BaseScenario | None, spread: float) -> "ModelNoise":
        """An error that is stated but could not be tested is taken to be fresh."""
        valuation, stated = record.valuation(), _filled(record.stated_errors())
        rows, deviations = record.repeat_deviations(valuation)
        fresh = _is_noise(deviations["loss"], spread) if len(rows) else stated is not None
        noise = cls(bool(len(rows)), fresh, stated, int(base is not None))
        if base is None or not fresh:
            return noise
        moved = (record.column("values") != base.values).any(axis=1)
        # The first result there is known, whether or not it is in the record.
        copies = record.is_copy_of(base.values) & moved & (valuation["loss"] < RUIN)
        runs = int(copies.sum()) + 1
        gaps = {name: each[copies] - base.result.get(name, 0.0) for name, each in valuation.items()}
        offset = {name: float(each.sum()) / runs for name, each in gaps.items()}
        own = take(deviations, copies[rows]) if runs >= _FEWEST_AT_BASE else deviations
        return replace(noise, base_runs=runs, offset=offset, base_noise=own)

    @property
    def fixed(self) -> bool:
        """Whether the model states an error, and yet repeats itself."""
        return self.stated is not None and not self.fresh

    def less_offset(self, valuation: Columns) -> dict[str, Array]:
        return {name: each - self.offset.get(name, 0.0) for name, each in valuation.items()}

    def base_runs_for(self, margin: float) -> float:
        """How many make the base's error negligible beside this margin of the SCR's."""
        draws = self.base_noise.get("loss", np.zeros(0))
        if not len(draws) or not 0 < margin < np.inf:
            return np.inf
        return max(float(np.mean(np.square(NORMAL_95 * draws / (_NEGLIGIBLE_AT_BASE * margin)))), _FEWEST_AT_BASE)


def _is_noise(deviations: Array, spread: float) -> bool:
    """Whether repeats differ by more than rounding."""
    gaps = np.sqrt(2) * np.abs(deviations)
    return bool(gaps.max() > 1e-4 * spread or np.median(gaps) > 1e-6 * spread)


def _filled(stated: Array) -> Array | None:
    """A result with no standard error is taken to be as noisy as the rest, and none as under a tenth as noisy."""
    given = stated[np.isfinite(stated)]
    if not given.any():
        return None
    return np.asarray(np.maximum(np.where(np.isfinite(stated), stated, given.mean()), given.mean() / 10))


def component_noise(
    noise: ModelNoise, record: RunRecord, results: Array, smoothed: Array, spread: float, constants: Constants
) -> ComponentNoise:
    """For every result of one component.

    The reference is the total's error, as stated or as the first repeats show it, times the component's share of it
    in those repeats. Later ones leave it alone, so that a and b keep their meaning from round to round.
    """
    if not noise.fresh:
        return ComponentNoise.absent(len(results))
    rows, deviations = record.repeat_deviations({"loss": record.valuation()["loss"], "own": results})
    reference = noise.stated
    if len(rows):
        first = take(deviations, slice(constants.repeats))
        total, own = (np.sqrt(np.mean(np.square(first[name]))) for name in ("loss", "own"))
        if not _is_noise(first["own"], spread):
            return ComponentNoise.absent(len(results))
        reference = np.full(len(results), own) if reference is None or not total else reference * own / total
    assert reference is not None
    usable = np.abs(smoothed) < RUIN / 2
    centre, scale = (np.median(smoothed[usable]), smoothed[usable].std() or 1) if usable.any() else (0, 1)
    levels = np.clip((smoothed - centre) / scale, -3, 3)
    return ComponentNoise(reference, levels, deviations["own"] / reference[rows], levels[rows])
