"""Annuities in payment, valued month by month. The loss is the rise in their best estimate liability.

After the case study of the IFoA Proxy Modelling Working Party (2024), Consideration of the proxy
modelling validation framework, appendix A.1. Ages are whole years at the valuation date, lives are
independent, and the chance of any status surviving is linear within each year.
"""

from dataclasses import dataclass

import numpy as np

from capmodel.arrays import Array, Columns, concatenate, length, slices, take
from capmodel.errors import InputError
from capmodel.files.tables.annuities import ModelPoints
from capmodel.models.protocols import InProcess, Valuation, from_components

OLDEST = 120
FACTORS = (
    "longevity_level",
    "longevity_trend",
    "rate_level",
    "rate_slope",
    "rate_curvature",
    "matching_adjustment",
    "expense",
    "expense_inflation",
)
# Years over which the slope and curvature shapes of Nelson and Siegel decay.
_DECAY = 8.0
_CHUNK = 128


@dataclass(frozen=True)
class LifeTable:
    force: Array  # by age from 0 to OLDEST; NaN below the table's first age
    improvement: float
    table_age: float = 0.0

    @classmethod
    def from_rates(cls, first_age: int, rates: Array, improvement: float, table_age: float) -> "LifeTable":
        """Beyond the table's last age the force grows by a tenth a year."""
        force = -np.log1p(-np.minimum(rates, 1 - 1e-16))
        force = np.concatenate([np.full(first_age, np.nan), force, force[-1] * 1.1 ** np.arange(1, OLDEST + 1)])
        return cls(force[: OLDEST + 1], improvement, table_age)

    @classmethod
    def makeham(cls, a: float, b: float, c: float, improvement: float, table_age: float) -> "LifeTable":
        over_the_year = (c - 1) / np.log(c) if c != 1 else 1.0
        return cls(a + b * c ** np.arange(OLDEST + 1.0) * over_the_year, improvement, table_age)

    def projected(self, age: int, years: int) -> Array:
        """The force in each year ahead, for a life of this age. Nobody outlives OLDEST + 1."""
        ahead = np.arange(years)
        force = np.append(self.force, np.full(years, 1e6))[age + ahead]
        if np.isnan(force).any():
            raise InputError(f"the mortality table starts above age {age}, which a model point has. Extend it.")
        return np.asarray(force * (1 - self.improvement) ** (self.table_age + ahead))


@dataclass(frozen=True)
class AnnuityModel(InProcess):
    """Payments are summed by status: certain, then each cohort alive, then each pair both alive."""

    factors: tuple[str, ...]
    forces: Array  # (years, cohorts)
    pairs: Array  # (2, pairs) of cohorts
    benefits: Array  # (years, statuses, 12), at the start of each month
    policies: Array  # (statuses,) whose sum, weighted by survival, is the number in force
    log_discount: Array  # (years × 12,), the matching adjustment included
    expense: float
    expense_inflation: float
    base: dict[str, float]

    def batch(self, scenarios: int) -> int:
        return 2048

    def value(self, factors: Columns) -> Valuation:
        chunks = slices(length(factors), _CHUNK)
        stressed = concatenate([self.liabilities(take(factors, rows)) for rows in chunks])
        base = self.liabilities({name: np.array([self.base[name]]) for name in self.factors})
        return from_components({name: stressed[name] - base[name] for name in stressed})

    def liabilities(self, factors: Columns) -> dict[str, Array]:
        """The present values of benefits and of expenses."""
        count, years = length(factors), len(self.forces)
        shock = {name: factors.get(name, np.zeros(count))[:, None] for name in FACTORS}
        time = np.arange(years * 12) / 12
        slope = _DECAY * -np.expm1(-time / _DECAY)
        discount = np.exp(
            self.log_discount
            - (shock["rate_level"] + shock["matching_adjustment"]) * time
            - shock["rate_slope"] * slope
            - shock["rate_curvature"] * (slope - time * np.exp(-time / _DECAY))
        )
        lighter = np.exp(-shock["longevity_level"] - shock["longevity_trend"] * np.arange(years))
        within, alive = np.arange(12) / 12, np.ones((count, self.forces.shape[1]))
        benefits, in_force = np.empty((2, count, years, 12))
        opening = self._statuses(alive)
        for year in range(years):
            alive = alive * np.exp(-lighter[:, year, None] * self.forces[year])
            closing = self._statuses(alive)
            benefits[:, year] = opening @ self.benefits[year] * (1 - within) + closing @ self.benefits[year] * within
            in_force[:, year] = np.outer(opening @ self.policies, 1 - within) + np.outer(
                closing @ self.policies, within
            )
            opening = closing
        growth = np.exp(shock["expense"] + (np.log1p(self.expense_inflation) + shock["expense_inflation"]) * time)
        return {
            "benefits": (benefits.reshape(count, -1) * discount).sum(axis=1),
            "expenses": self.expense / 12 * (in_force.reshape(count, -1) * growth * discount).sum(axis=1),
        }

    def _statuses(self, alive: Array) -> Array:
        return np.column_stack([np.ones(len(alive)), alive, alive[:, self.pairs[0]] * alive[:, self.pairs[1]]])


def build_annuity(
    points: ModelPoints,
    tables: dict[str, LifeTable],
    discount: Array,
    base: dict[str, float],
    *,
    matching_adjustment: float = 0.0,
    expense: float = 0.0,
    expense_inflation: float = 0.0,
) -> AnnuityModel:
    """`discount` is for years 1, 2, ...; its last forward rate continues."""
    cohorts = sorted({life for lives in points.lives for life in lives})
    pairs = sorted({(cohorts.index(lives[0]), cohorts.index(lives[1])) for lives in points.lives if len(lives) == 2})
    years = max(OLDEST + 1 - min(age for _, age in cohorts), int(points.guarantee.max()) + 2)
    months = np.arange(years * 12)
    benefits = np.zeros((1 + len(cohorts) + len(pairs), years * 12))
    policies = np.zeros(len(benefits))
    for row, lives in enumerate(points.lives):
        gap, delay = 12 // points.frequency[row], 0 if points.in_advance[row] else 12 // points.frequency[row]
        # A payment in arrears belongs to the period that it ends, both for escalation and for the guarantee.
        earned = months - delay
        rises = (earned + 12 - points.months_to_escalation[row]) // 12
        amount = points.count[row] * points.amount[row] / points.frequency[row]
        payments = np.where((earned >= 0) & (months % gap == 0), amount * (1 + points.escalation[row]) ** rises, 0.0)
        first = 1 + cohorts.index(lives[0])
        policies[first] += points.count[row]
        if points.kinds[row] != "reversionary":
            certain = earned < 12 * points.guarantee[row]
            benefits[0] += payments * certain
            payments = payments * ~certain
            benefits[first] += payments
        if len(lives) == 2:
            second = 1 + cohorts.index(lives[1])
            both = 1 + len(cohorts) + pairs.index((first - 1, second - 1))
            for status, sign in ((second, 1), (both, -1)):
                benefits[status] += sign * points.reversion[row] * payments
                policies[status] += sign * points.count[row]
    logs = np.log(np.concatenate([[1.0], discount]))
    logs = np.concatenate([logs, logs[-1] + (logs[-1] - logs[-2]) * np.arange(1, years + 1)])
    return AnnuityModel(
        factors=tuple(name for name in FACTORS if name in base),
        forces=np.column_stack([tables[sex].projected(age, years) for sex, age in cohorts]),
        pairs=np.array(pairs, dtype=int).reshape(-1, 2).T,
        benefits=np.ascontiguousarray(benefits.reshape(-1, years, 12).transpose(1, 0, 2)),
        policies=policies,
        log_discount=np.interp(months / 12, np.arange(len(logs)), logs) - matching_adjustment * months / 12,
        expense=expense,
        expense_inflation=expense_inflation,
        base=base,
    )
