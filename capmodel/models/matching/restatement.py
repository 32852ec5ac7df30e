"""Carries bounds on a matching programme over to a book whose liabilities are valued with the matching adjustment.

With one residual fundamental spread for every portfolio, the liabilities' value rises with the cost of matching and
depends on nothing else that is unknown. So bounds on that cost give bounds on the loss, and proved ones stay proved.
"""

from dataclasses import dataclass, replace

import numpy as np

from capmodel.arrays import Array, Columns, concatenate, length, slices, take
from capmodel.capital.bounds import Estimate
from capmodel.errors import InputError
from capmodel.models.matching.adjustment import adjustment_at, loss_components, own_funds_parts
from capmodel.models.matching.book import Book
from capmodel.models.matching.book_solver import scenarios_at_once
from capmodel.models.matching.valuation import ValuedBook

_ROUNDING = 1e-11


def require_flat_spread(book: Book, method: str) -> None:
    if book.flat_fundamental_spread is None:
        raise InputError(
            f"`{method}` cannot bound a book with `migration` or `pass_through`, or whose fundamental spread differs "
            "between assets or terms or applies to negative cash flows: its loss depends on which assets are assigned, "
            "and not only on their cost. Set `proxy: null` to value every scenario."
        )


@dataclass(frozen=True)
class Restatement:
    book: Book
    base_parts: dict[str, float]  # of today's own funds
    base_unassigned: float  # the programme's own funds, against which the proxy measures its loss

    @classmethod
    def of(cls, valued: ValuedBook) -> "Restatement | None":
        """None for a book whose loss is its programme's."""
        if valued.book.credit is None:
            return None
        return cls(valued.book, valued.base_parts, valued.solver.base_own_funds)

    def apply(self, factors: Columns, estimate: Estimate) -> Estimate:
        programme = {"loss": estimate.loss, "lower": estimate.lower, "upper": estimate.upper}
        chunks = slices(length(factors), scenarios_at_once(self.book))
        found = concatenate([self._restate(take(factors, rows), take(programme, rows)) for rows in chunks])
        loss, slack = found.pop("loss"), _ROUNDING * self.base_parts["asset_rates"]
        lower = np.where(estimate.lower == -np.inf, -np.inf, np.minimum(found.pop("lower"), loss) - slack)
        upper = np.maximum(found.pop("upper"), loss) + slack
        return replace(estimate, loss=loss, lower=lower, upper=upper, components=found)

    def _restate(self, factors: Columns, programme: Columns) -> dict[str, Array]:
        market = self.book.market(factors)
        assert market.credit is not None
        spread = np.full(length(factors), self.book.flat_fundamental_spread)
        found: dict[str, Array] = {}
        for name in ("lower", "upper", "loss"):
            assigned = market.credit.after_default - self.base_unassigned + programme[name]
            parts = own_funds_parts(self.book, market, adjustment_at(market, assigned, spread))
            found[name], components = loss_components(self.base_parts, parts)
        return found | components
