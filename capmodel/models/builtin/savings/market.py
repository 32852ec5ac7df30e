"""A Black-Scholes stock with a Vasicek short rate, stepped a year at a time with no discretisation error."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from capmodel.arrays import Array


@dataclass(frozen=True)
class StockAndRate:
    """dS/S = r dt + σ_S dW, and dr = κ(θ − r) dt + σ_r dZ, with dW dZ = ρ dt."""

    stock_volatility: float
    rate_volatility: float
    reversion: float
    mean: float
    correlation: float

    def _decayed(self, term: float | Array, speed: float = 1.0) -> Array:
        """∫ exp(−speed·κ·s) ds from 0 to term."""
        return -np.expm1(-speed * self.reversion * term) / (speed * self.reversion)

    @cached_property
    def _loadings(self) -> Array:
        """From three independent normals to a year's surprises in log stock, the rate, and its integral."""
        once, twice, rho = float(self._decayed(1.0)), float(self._decayed(1.0, 2.0)), self.correlation
        # W(1), ∫ exp(−κ(1 − s)) dZ and Z(1) are jointly normal.
        stock, rate, plain = np.linalg.cholesky([[1, rho * once, rho], [rho * once, twice, once], [rho, once, 1]])
        integral = (plain - rate) / self.reversion
        return np.array([self.stock_volatility * stock, self.rate_volatility * rate, self.rate_volatility * integral])

    def step(
        self, rate: Array, normals: Array, equity_premium: float = 0.0, rate_premium: float = 0.0
    ) -> tuple[Array, Array, Array]:
        """The stock's growth factor, the next rate and the bank account's growth factor over one year."""
        stock, following, integral = self._loadings @ normals
        mean = self.mean + rate_premium
        gap = rate - mean
        following += mean + np.exp(-self.reversion) * gap
        integral += mean + self._decayed(1.0) * gap
        stock += integral
        stock += equity_premium - self.stock_volatility**2 / 2
        return np.exp(stock, out=stock), following, np.exp(integral, out=integral)

    def log_bond_terms(self, terms: Array) -> tuple[Array, Array]:
        """a and b for which a zero-coupon bond of each term is worth exp(a − b·r)."""
        b, variance = self._decayed(terms), self.rate_volatility**2
        return (self.mean - variance / (2 * self.reversion**2)) * (b - terms) - variance * b**2 / (
            4 * self.reversion
        ), b
