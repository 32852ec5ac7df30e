"""Stresses on a value at risk, which is a pair of inequalities: P(X > VaR) < 1 − level < P(X ≥ VaR)."""

from collections.abc import Sequence
from dataclasses import dataclass

from capmodel.arrays import Array
from capmodel.capital.estimators import value_at_risk
from capmodel.capital.reweighting.constraints import Constraint
from capmodel.capital.reweighting.divergences import Divergence
from capmodel.capital.reweighting.solver import Reweighting, reweight
from capmodel.capital.reweighting.statistics import LEVEL_TOLERANCE, Variable
from capmodel.errors import InputError

# With exactly 1 − level above a value, the SCR's rule reads the next value up. So leave this share less.
_MARGIN = 3e-11
# Scenarios that tie at the VaR count as an atom if they have this share of the probability from there up.
_ATOM = 0.1


@dataclass(frozen=True)
class VarTarget:
    """A VaR can only be one of the scenarios' values: `value` is the nearest at or below what was `asked`."""

    name: str
    variable: Variable
    level: float
    baseline: float
    asked: float
    value: float
    held: bool

    @classmethod
    def of(cls, name: str, variable: Variable, p: Array, level: float, asked: float, *, held: bool) -> "VarTarget":
        x = variable.values
        if not x.min() <= asked <= x.max():
            raise InputError(
                f"the VaR of {name} cannot be {asked:.10g}. The attainable range is {x.min():.10g} to "
                f"{x.max():.10g}. Choose a target inside it, or use more scenarios."
            )
        return cls(name, variable, level, variable.var(p, level), asked, float(x[x <= asked].max()), held)

    def falls_short(self, achieved: float) -> bool:
        """Whether it misses by over 1% of the VaR, or a tenth of the move that was asked for."""
        size = max(abs(self.asked), abs(self.baseline))
        return abs(achieved - self.asked) > min(0.01 * size, 0.1 * abs(self.asked - self.baseline))

    def exceeding(self, p: Array) -> Constraint:
        """SWIM's constraint: the whole tail lies above the value."""
        label = f"the probability that {self.name} exceeds its VaR of {self.value:.10g}"
        margin = 0.0 if self._held_between_values(p) else _MARGIN
        return Constraint(label, (self.variable.values > self.value).astype(float), (1 - self.level) * (1 - margin))

    def _reaching(self) -> Constraint:
        label = f"the probability that {self.name} reaches its VaR of {self.value:.10g}"
        reaches = (self.variable.values >= self.value).astype(float)
        return Constraint(label, reaches, 1 - self.level + 2 * LEVEL_TOLERANCE)

    def _held_between_values(self, p: Array) -> bool:
        """The baseline's VaR and SCR are neighbouring values, and holding the one is to hold the other too."""
        above = p[self.variable.values > self.value].sum()
        return self.held and bool(abs(above / (1 - self.level) - 1) < 1e-12)

    def needs(self, p: Array, q: Array | None) -> Constraint | None:
        """The constraint to impose, given the probabilities `q` found without it; or, with None, from the start."""
        x = self.variable.values
        at, above = x == self.value, x > self.value
        if (at.sum() == 1 and above.any()) or self._held_between_values(p):
            return self.exceeding(p)
        if q is None:
            return None
        if value_at_risk(x, self.level, weights=q) > self.value:
            return self.exceeding(p)
        if self.variable.var(q, self.level) == self.value:
            return None
        return self._reaching() if p[at].sum() >= _ATOM * p[at | above].sum() else self.exceeding(p)


def meet(
    wanted: Sequence[Constraint | VarTarget], p: Array, divergence: Divergence, floor: float = 0.0
) -> tuple[Reweighting, list[Constraint]]:
    """The weights, and the constraints that they meet. A VaR that scenarios share is imposed only if it must be."""
    imposed = [each.needs(p, None) if isinstance(each, VarTarget) else each for each in wanted]
    while True:
        constraints = [each for each in imposed if each is not None]
        found = reweight(constraints, p, divergence, floor)
        for at, each in enumerate(wanted):
            if imposed[at] is None and isinstance(each, VarTarget):
                imposed[at] = each.needs(p, p * found.weights)
        if len(constraints) == sum(each is not None for each in imposed):
            return found, constraints
