"""A book of bonds against annual liabilities.

For a scenario r, with t the year and i the asset:

    DF_t(r) = DF_t · exp(−t · Σ_f curve_loading_{f,t} · r_f)
    I_t(r)  = exp(t · Σ_f inflation_loading_{f,t} · r_f)
    l_t(r)  = l_t · exp(Σ_f liability_loading_{f,t} · r_f) · (1 + linked_t · (I_t(r) − 1))
    v_i(r)  = Σ_t C_{t,i} · D_t · exp(−(s_i + loading_i · r_{factor_i}) · t)

D_t is DF_t(r) under spread pricing and 1 under yield pricing, and s_i gives the market value at r = 0. An index-linked
asset's C_{t,i} is multiplied by I_t(r).
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from capmodel.arrays import Array
from capmodel.errors import InputError, some
from capmodel.models.matching.credit import Credit
from capmodel.models.matching.programme import Layout

INJECTION = "(cash injection)"
# The most cash that can be raised, as a multiple of the liabilities. The solver needs a finite bound.
_INJECTION_LIMIT = 1000.0


@dataclass(frozen=True)
class Holdings:
    """Amounts are in one currency unit, and fall at the ends of years 1 to T."""

    assets: tuple[str, ...]
    values: Array  # (assets,)
    cashflows: Array  # (years, assets), as promised; they set the price
    survival: Array  # (years, assets), the share of each cash flow that counts in the match
    asset_factors: tuple[str | None, ...]
    loadings: Array  # (assets,)
    lower: Array  # (assets,) least share assigned
    upper: Array  # (assets,) greatest share assigned
    liabilities: Array  # (years,)
    discount: Array  # (years,)
    curve_shocks: dict[str, Array]  # factor: (years,)
    liability_shocks: dict[str, Array]
    spread_pricing: bool = True
    shortfall_limit: float = 0.03
    injection_penalty: float | None = None
    accumulated: bool = False  # whether the limit is on the shortfall rolled up to its year, or on its present value
    inflation_shocks: dict[str, Array] = field(default_factory=dict)
    linked_assets: Array | None = None  # (assets,) whether each is index-linked
    linked_liabilities: Array | None = None  # (years,) the share that is
    credit: Credit | None = None

    @cached_property
    def factors(self) -> tuple[str, ...]:
        named = [*self.curve_shocks, *self.liability_shocks, *filter(None, self.asset_factors), *self.inflation_shocks]
        if self.credit and self.credit.migration:
            named += self.credit.migration.factors
        return tuple(dict.fromkeys(named))

    @cached_property
    def years(self) -> Array:
        return np.arange(1.0, len(self.discount) + 1)

    @cached_property
    def layout(self) -> Layout:
        rows, owned = tuple(f"{year:.0f}" for year in self.years), np.ones(len(self.assets))
        if self.injection_penalty is None:
            return Layout(rows, self.assets, self.lower, self.upper, owned)
        ends = np.append(self.lower, 0.0), np.append(self.upper, _INJECTION_LIMIT)
        return Layout(rows, (*self.assets, INJECTION), *ends, np.append(owned, 0.0))

    @cached_property
    def cash(self) -> Array:
        """(columns,) the cash that each holds from the start. A unit of injection is the liabilities' present value."""
        return np.where(self.layout.owned > 0, 0.0, np.abs(self.liabilities) @ self.discount)

    @cached_property
    def linked(self) -> Array:
        """(columns,) whether each column's cash flows move with inflation."""
        linked = np.zeros(len(self.layout.assets), dtype=bool)
        if self.inflation_shocks and self.linked_assets is not None:
            linked[: len(self.assets)] = self.linked_assets
        return linked

    @cached_property
    def matching_cashflows(self) -> Array:
        """(years, columns), after each asset's own default rate."""
        extra = len(self.layout.assets) - len(self.assets)
        return np.ascontiguousarray(np.pad(self.cashflows * self.survival, ((0, 0), (0, extra))))

    @cached_property
    def spreads(self) -> Array:
        """Each asset's s_i, by Newton's method on the log of the price, which is convex for positive cash flows."""
        flows = self.cashflows * (self.discount[:, None] if self.spread_pricing else 1.0)
        spreads = np.zeros(len(self.assets))
        with np.errstate(all="ignore"):
            for _ in range(60):
                present = flows * np.exp(-np.outer(self.years, spreads))
                miss = np.log(present.sum(axis=0) / self.values)
                spreads += miss * present.sum(axis=0) / (self.years @ present)
                if (np.abs(miss) < 1e-14).all():
                    break
        if failed := [name for name, gap in zip(self.assets, miss, strict=True) if not abs(gap) < 1e-10]:
            raise InputError(f"no spread gives the value of {some(failed)}. Check their values and cash flows.")
        return spreads

    @cached_property
    def flat_fundamental_spread(self) -> float | None:
        """The residual fundamental spread, if it is the same for every portfolio in every scenario."""
        credit = self.credit
        if credit is None:
            return 0.0
        if credit.migration or credit.pass_through.any() or (credit.counted != 1).any():
            return None
        if (self.cashflows < 0).any():  # an average with weights of both signs
            return None
        left = np.maximum(credit.residual[credit.classes] - (1 - self.survival[0])[:, None], 0.0)
        return float(left[0, 0]) if np.ptp(left) == 0 else None
