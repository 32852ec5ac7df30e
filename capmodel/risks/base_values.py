"""Whether the base scenario is one that the factors could be in. Losses are split by factor from there."""

import numpy as np

from capmodel.errors import some
from capmodel.risks.marginals.continuous import Marginal
from capmodel.risks.scenarios import Scenarios

# A base left at its default is suspect if the factor is on one side of it with all but this probability.
_REMOTE = 1e-4
# Fewer imported scenarios than this say too little of a factor's range.
_FEWEST_IMPORTED = 20


def base_warnings(scenarios: Scenarios, *, own_funds: bool = False) -> list[str]:
    """At most one, which names the factors in doubt. A model of `own_funds` takes every loss from the base."""
    doubts: dict[str, str | None] = {}
    if scenarios.sampler:
        for name, marginal in scenarios.sampler.risks.marginals.items():
            doubts[name] = doubt_about_base(marginal, scenarios.base[name], stated=name in scenarios.stated_base)
    elif scenarios.count >= _FEWEST_IMPORTED:
        unstated = [name for name in scenarios.base if name not in scenarios.stated_base]
        for name, (low, high) in scenarios.domain(unstated, 0.0).ranges.items():
            doubts[name] = _outside(scenarios.base[name], low, high)
    found = [f"{name} at {scenarios.base[name]:g} ({doubt})" for name, doubt in doubts.items() if doubt]
    if not found:
        return []
    measured = "Own funds, every loss and so the SCR" if own_funds else "Stand-alone SCRs and contributions by factor"
    return [
        f"the base scenario has {some(found)}. {measured} are measured from there. "
        "State today's values in `risks.base`."
    ]


def _outside(base: float, low: float, high: float) -> str | None:
    return None if low <= base <= high else f"outside its range of {low:g} to {high:g}"


def doubt_about_base(marginal: Marginal, base: float, *, stated: bool) -> str | None:
    """Why the base does not suit the factor, if it does not. A stated base need only lie within the factor's range."""
    outside = _outside(base, *marginal.support)
    if outside or stated:
        return outside
    tail = np.array([_REMOTE])
    if base < marginal.quantile(tail)[0]:
        return f"below {1 - _REMOTE:.2%} of its values"
    if base > marginal.quantile(tail, upper=True)[0]:
        return f"above {1 - _REMOTE:.2%} of its values"
    return None
