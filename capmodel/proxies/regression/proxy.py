"""A proxy with a polynomial or an ensemble of networks for each component, and its roll-forward to a new date."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from capmodel.arrays import Array, Columns, length, repeat
from capmodel.capital.bounds import Estimate
from capmodel.errors import InputError
from capmodel.formula import Formula
from capmodel.proxies.regression.envelope import Envelope
from capmodel.proxies.regression.network import Networks
from capmodel.proxies.regression.polynomial import Polynomial
from capmodel.proxies.regression.terms import legendre_name
from capmodel.risks.domain import Domain

TOTAL = "loss"


@dataclass(frozen=True)
class RegressionProxy:
    domain: Domain
    parts: Mapping[str, Polynomial | Networks]  # by component; or just TOTAL
    envelope: Envelope | None = None  # None: no bounds are known
    overlays: dict[str, Formula] = field(default_factory=dict)

    @property
    def factors(self) -> tuple[str, ...]:
        return self.domain.factors

    @property
    def polynomials(self) -> dict[str, Polynomial]:
        """All of its parts, or none."""
        return {name: part for name, part in self.parts.items() if isinstance(part, Polynomial)}

    @property
    def networks(self) -> dict[str, Networks]:
        return {name: part for name, part in self.parts.items() if isinstance(part, Networks)}

    def components(self, factors: Columns, unit: Array | None = None) -> dict[str, Array]:
        unit = self.domain.unit_rows(factors) if unit is None else unit
        values = {name: part(unit) for name, part in self.parts.items()}
        return values | {name: formula(factors) for name, formula in self.overlays.items()}

    def loss(self, factors: Columns) -> Array:
        return np.asarray(np.sum(list(self.components(factors).values()), axis=0))

    def estimate(self, factors: Columns, *, method: str, prudence: float) -> Estimate:
        unit = self.domain.unit_rows(factors)
        components = self.components(factors, unit)
        loss = np.sum(list(components.values()), axis=0)
        below, above = self.envelope(unit) if self.envelope else np.full((2, length(factors)), np.inf)
        named = components if len(components) > 1 else {}
        estimate = Estimate(loss, loss - prudence * below, loss + prudence * above, named)
        return estimate.unbounded_where(self.domain.outside(factors))

    def form(self) -> dict[tuple[str, str], int]:
        """The order of selection of each (component, term). The order of the factors does not matter."""
        by_name = np.argsort(self.factors)
        return {
            (name, legendre_name(tuple(term[at] for at in by_name), sorted(self.factors))): order
            for name, polynomial in self.polynomials.items()
            for order, term in enumerate(polynomial.terms, 1)
        }


def roll_forward(
    proxy: RegressionProxy,
    base: Mapping[str, float],
    moves: Mapping[str, tuple[float, float]],
    volumes: Mapping[str, float],
) -> RegressionProxy:
    """The proxy at a date when each factor's market has moved by (shift, scale), with no bounds.

    A stress x at the new date is the stress x + shift at the old one, for an absolute risk. For a
    relative risk, 1 + x − base is a ratio to the market's level, and is multiplied by the scale.
    Either way the domain's box moves and the terms stay, so cross terms follow exactly. Each
    component is then re-based to 0 in the base scenario, and multiplied by its volume.
    IFoA Proxy Modelling Working Party (2024), Consideration of the proxy modelling validation
    framework, section 7.
    """
    ranges = dict(proxy.domain.ranges)
    for name, (shift, scale) in moves.items():
        low, high = ((end - shift - base[name] + 1) / scale + base[name] - 1 for end in ranges[name])
        ranges[name] = (low, high)
    domain, parts = Domain(ranges), {}
    for name, part in proxy.parts.items():
        volume = volumes.get(name, 1.0) * (volumes.get(TOTAL, 1.0) if name != TOTAL else 1.0)
        parts[name] = part.rebased(domain.unit_rows(repeat(base)), volume)
    return RegressionProxy(domain, parts)


def change_of_form(old: RegressionProxy, new: RegressionProxy) -> list[dict[str, object]]:
    """A row for each term of either proxy: `kept`, `added` or `removed`, with its orders of selection."""
    if old.networks:
        raise InputError("its proxy is a network, which has no terms to compare. Give a run with a polynomial.")
    before, after = old.form(), new.form()
    return [
        {
            "proxy": key[0],
            "term": key[1],
            "change": "added" if key not in before else "removed" if key not in after else "kept",
            "old_order": before.get(key, 0),
            "new_order": after.get(key, 0),
        }
        for key in after | before
    ]
