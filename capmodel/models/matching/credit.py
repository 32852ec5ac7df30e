"""A book's fundamental spreads, and the migration of its holdings between ratings.

A class is a rating and a sector. Spreads are yearly fractions.
"""

from dataclasses import dataclass

import numpy as np

from capmodel.arrays import Array, Columns, length

# The rating of a class that does not migrate.
FIXED = -1


def stressed_transitions(transitions: Array, correlation: float, factor: Array) -> Array:
    """(scenarios, ratings, ratings + 1): the one-year matrix given a standard normal factor, whose rise is adverse.

    Columns run from the best rating to default. The one-factor threshold model: with p the chance of ending in a
    column or a worse one, that chance becomes Φ((Φ⁻¹(p) + √ρ·z) / √(1 − ρ)), whose mean over z is p.
    """
    from scipy.special import ndtr, ndtri

    worse = np.cumsum(transitions[:, :0:-1], axis=1)[:, ::-1]
    better = np.cumsum(transitions[:, :-1], axis=1)
    # The smaller side keeps its digits, so a move that cannot happen never does.
    thresholds = np.where(worse < better, ndtri(worse), -ndtri(better))
    tails = ndtr((thresholds + np.sqrt(correlation) * factor[:, None, None]) / np.sqrt(1 - correlation))
    return np.ascontiguousarray(-np.diff(tails, axis=2, prepend=1.0, append=0.0))


@dataclass(frozen=True)
class Migration:
    """Each holding splits among the ratings and default, in the shares that the stressed matrix gives."""

    factor: str
    correlation: float  # ρ
    recovery: float  # the share of a defaulted holding's value that comes back as cash
    transitions: Array  # (ratings, ratings + 1), from the best rating to default; each row adds up to 1
    spreads: Array  # (ratings,) today's
    spread_factors: tuple[str | None, ...]
    loadings: Array  # (ratings,)
    ratings: Array  # (classes,) each one's row of `transitions`, or FIXED
    destinations: Array  # (classes, ratings) the class that a holding joins at each rating

    @property
    def factors(self) -> tuple[str, ...]:
        return (self.factor, *filter(None, self.spread_factors))

    def shares(self, factors: Columns) -> Array:
        """(scenarios, ratings, ratings + 1)."""
        return stressed_transitions(self.transitions, self.correlation, np.asarray(factors[self.factor], dtype=float))

    def widening(self, factors: Columns) -> Array:
        """(scenarios, ratings): the rise in each rating's spread."""
        still = np.zeros(length(factors))
        moves = np.column_stack([factors[name] if name else still for name in self.spread_factors])
        return np.ascontiguousarray(moves * self.loadings, dtype=float)


@dataclass(frozen=True)
class Credit:
    classes: Array  # (assets,)
    counted: Array  # (classes, years) the share of a cash flow that is left after expected defaults
    residual: Array  # (classes, years) the fundamental spread that `counted` does not take
    pass_through: Array  # (classes,) the share of any widening that is added to it
    migration: Migration | None = None


@dataclass(frozen=True)
class CreditValues:
    """Holdings after migration, in each scenario. Assets are numbered by slot."""

    values: Array  # (scenarios, slots) market values, without what is recovered from defaults
    exposures: Array  # (scenarios, slots) Σ_t t × the market value of year t's cash flow
    charges: Array  # (scenarios, slots) the same sum, each term times its residual fundamental spread
    average: Array  # (scenarios,) the residual fundamental spread of all eligible assets
    # All assets' value (scenarios,) as each stress is added to the one before.
    after_rates: Array
    after_widening: Array
    after_downgrade: Array
    after_default: Array
