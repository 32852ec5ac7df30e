"""A savings contract with a guaranteed rate, profit sharing and dynamic lapses, and the assets behind it.

The appendix of Boumezoued, Cherchali and Truc (2022), Efficient computation of Solvency Capital
Requirement using multilevel Monte Carlo methods. The first year is real-world and is the outer scenario;
the rest is risk-neutral. The loss is today's own funds less the discounted own funds in a year.
"""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from capmodel.arrays import Array, Columns, length, slices
from capmodel.models.builtin.savings.market import StockAndRate
from capmodel.models.protocols import NestedModel
from capmodel.risks.joint import sobol_points
from capmodel.streams import stream

# Paths stepped together: few enough for every array to stay in the processor's cache.
_CHUNK = 4096
_BASE_REPLICATES, _BASE_PATHS = 16, 32_768


@dataclass
class Paths:
    """The state of each path at a year end."""

    rate: Array
    stock: Array
    nominal: Array  # of the bonds
    cash: Array
    assets: Array  # at market value
    book: Array  # the savings, with the interest credited
    shadow: Array  # the savings with their full share of returns: the paper's market value of liabilities
    discount: Array
    paid: Array  # the present value of payouts so far

    def take(self, rows: Array) -> "Paths":
        return Paths(*(getattr(self, each.name)[rows] for each in fields(self)))


@dataclass(frozen=True)
class SavingsModel(NestedModel):
    market: StockAndRate
    deposits: float
    stock: float
    bonds: float
    cash: float
    maturity: int
    bond_term: int
    coupon: float
    guaranteed_rate: float
    profit_share: float
    death_rate: float
    death_rate_growth: float
    lapse_rate: float
    lapse_speed: float
    lapse_cap: float
    surrender_value: float
    rate: float
    equity_premium: float
    rate_premium: float
    # The first year's independent standard normal shocks.
    factors = ("equity", "rate", "rate_path")

    def inner(self, factors: Columns, n_inner: int, rng: np.random.Generator) -> Array:
        outer = self.start(length(factors))
        self.step(outer, 1, np.array([factors[name] for name in self.factors]), real_world=True)
        own_funds = np.empty(length(factors) * n_inner)
        for rows in slices(len(own_funds), _CHUNK):
            paths = outer.take(np.arange(rows.start, rows.stop) // n_inner)
            held, normals = paths.discount * paths.assets + paths.paid, np.empty((3, len(paths.rate)))
            for year in range(2, self.maturity + 1):
                self.step(paths, year, rng.standard_normal(out=normals))
            own_funds[rows] = held - paths.paid
        return self.base_own_funds[0] - own_funds.reshape(-1, n_inner)

    @cached_property
    def base_own_funds(self) -> tuple[float, float]:
        """Today's own funds and their standard error, from a fixed set of Sobol paths."""
        means = []
        for replicate in range(_BASE_REPLICATES):
            normals = ndtri(sobol_points(3 * self.maturity, _BASE_PATHS, stream(0, "savings base", replicate)).T)
            paths = self.start(_BASE_PATHS)
            for year in range(1, self.maturity + 1):
                self.step(paths, year, normals[3 * year - 3 : 3 * year])
            means.append(self.stock + self.bonds + self.cash - paths.paid.mean())
        return float(np.mean(means)), float(np.std(means, ddof=1) / np.sqrt(len(means)))

    def simulated_own_funds(self) -> tuple[float, float]:
        return self.base_own_funds

    def start(self, count: int) -> Paths:
        nominal = self.bonds / self._bond_price(np.array([self.rate]), self.bond_term)[0]
        assets = self.stock + self.bonds + self.cash
        state = (self.rate, self.stock, nominal, self.cash, assets, self.deposits, self.deposits, 1.0, 0.0)
        return Paths(*(np.full(count, each) for each in state))

    @cached_property
    def _bond_terms(self) -> tuple[Array, Array]:
        return self.market.log_bond_terms(np.arange(1.0, self.bond_term + 1))

    def _bond_price(self, rate: Array, years: int) -> Array:
        """Per unit of nominal, just after a coupon."""
        a, b = (each[:years] for each in self._bond_terms)
        flows = self.coupon * np.exp(a)
        flows[-1] += np.exp(a[-1])
        zeros = np.multiply.outer(-b, rate)
        return flows @ np.exp(zeros, out=zeros)

    def step(self, paths: Paths, year: int, normals: Array, *, real_world: bool = False) -> None:
        """Carry the paths, in place, to the end of `year`. `normals` is (3, paths)."""
        premiums = (self.equity_premium, self.rate_premium) if real_world else ()
        stock_growth, paths.rate, interest = self.market.step(paths.rate, normals, *premiums)
        paths.stock *= stock_growth
        paths.discount /= interest
        paths.cash *= interest
        years_left = -year % self.bond_term
        if years_left:
            paths.cash += self.coupon * paths.nominal
            invested = paths.stock + paths.nominal * self._bond_price(paths.rate, years_left)
        else:
            paths.cash += (1 + self.coupon) * paths.nominal
            paths.nominal[:] = 0.0
            invested = paths.stock.copy()
        assets = invested + paths.cash
        payout = self._pay(paths, year, assets)
        paths.paid += paths.discount * payout
        paths.cash -= payout
        paths.assets = assets - payout

        # Sell stock and bonds in proportion to cover an overdraft. Once all are sold, cash is borrowed.
        sold = np.minimum(np.maximum(-paths.cash, 0.0), invested)
        paths.cash += sold
        kept = 1 - sold / (invested + 1e-300)
        paths.stock *= kept
        paths.nominal *= kept
        if not years_left and year < self.maturity:
            spare = np.maximum(paths.cash - self.cash, 0.0)
            paths.nominal = spare / self._bond_price(paths.rate, self.bond_term)
            paths.cash -= spare

    def _pay(self, paths: Paths, year: int, assets: Array) -> Array:
        """Credit the year's interest, and return what leavers are paid."""
        tiny = 1e-9 * self.deposits  # a fund with nothing left earns nothing
        returned = np.log(np.maximum(assets, tiny) / np.maximum(paths.assets, tiny))
        returned *= paths.assets > tiny
        guaranteed = paths.book * np.exp(self.guaranteed_rate)
        shadow = np.maximum(paths.shadow * (1 + self.profit_share * returned), guaranteed)
        credited = guaranteed + self.profit_share * (shadow - guaranteed)
        if year == self.maturity:
            return np.asarray(credited)
        lead = np.maximum(paths.rate + 1 - credited / (paths.book + 1e-300), 0.0)
        deaths = min(self.death_rate * (1 + self.death_rate_growth) ** (year - 1), 1.0)
        room = max(1 - deaths - self.lapse_rate, 0.0)
        lapses = np.minimum(self.lapse_speed * lead * lead, min(self.lapse_cap, room)) + min(
            self.lapse_rate, 1 - deaths
        )
        payout = paths.book * (deaths + self.surrender_value * lapses)
        leaving = paths.book * (deaths + lapses)
        paths.book, paths.shadow = np.maximum(credited - leaving, 0.0), shadow - leaving
        return np.asarray(payout)
