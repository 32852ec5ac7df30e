"""A made-up book with every option, and a slow valuation of it that shares no code with the package."""

import json
import math
from statistics import NormalDist

import numpy as np
from scipy.optimize import brentq, linprog

RATINGS = ("AA", "A", "BBB", "BB")
SECTORS = ("financial", "non-financial")
# In per cent: the ratings, default, and withdrawn.
TRANSITIONS = {
    "AA": (88, 7, 1, 0, 0, 4),
    "A": (2, 86, 6, 0.9, 0.1, 5),
    "BBB": (0.2, 4, 84, 5, 0.8, 6),
    "BB": (0, 0.5, 6, 80, 4.5, 9),
}
RATING_SPREADS = {"AA": (0.008, "high", 0.002), "A": (0.012, "high", 0.004), "BBB": (0.02, "low", 0.006)}
RATING_SPREADS["BB"] = (0.04, "low", 0.011)
PASS_THROUGH = {"government": 0.1, "AA": 0.3, "A": 0.4, "BBB": 0.6, "BB": 1.0}
FACTORS = ("rate", "longevity", "prices", "high", "low", "cycle")
CORRELATION, RECOVERY = 0.2, 0.4
RATE, LONGEVITY, PRICES = 0.006, 0.015, 0.005
OPTIONS = frozenset({"accumulated", "inflation", "table", "pass_through", "migration", "injection"})


def table_row(rating, sector, term):
    """The fundamental spread and its default part, at terms 2 and 8."""
    if sector == "government":
        return 0.0005, 0.0
    step = RATINGS.index(rating) + 1
    return 0.0012 * step**1.5 * (1 + term / 20) * (1.3 if sector == "financial" else 1), 0.0003 * step**2 * term / 8


def single_rate(payments, value):
    return brentq(lambda i: sum(each / (1 + i) ** t for t, each in payments.items()) - value, -0.5, 1, xtol=1e-15)


def stressed_row(rating, cycle):
    """The chance of each rating and of default."""
    normal, kept = NormalDist(), TRANSITIONS[rating][:-1]
    at_least = []
    for column in range(len(kept)):
        if not any(kept[:column]) or not any(kept[column:]):
            at_least.append(float(any(kept[column:])))
        else:
            threshold = normal.inv_cdf(sum(kept[column:]) / sum(kept))
            at_least.append(normal.cdf((threshold + math.sqrt(CORRELATION) * cycle) / math.sqrt(1 - CORRELATION)))
    return dict(zip((*RATINGS, "D"), -np.diff([*at_least, 0.0]), strict=True))


class PlainBook:
    def __init__(self, seed, bonds, years, options=OPTIONS, cover=1.5):
        """`options` may also hold "flat", "default_rate" and "yield"."""
        rng = np.random.default_rng(seed)
        self.options, self.years = options, range(1, years + 1)
        self.curve = {t: (1.02 + 0.002 * t) ** -t for t in self.years}
        self.bonds = []
        for at in range(bonds):
            term, size, rating = at % years + 1, rng.uniform(50, 150), RATINGS[rng.integers(4)]
            flows = {t: size * (0.04 + (t == term)) for t in range(1, term + 1)}
            spread, factor, loading = RATING_SPREADS[rating]
            spread *= rng.uniform(0.8, 1.2)
            bond = {"asset": f"bond_{at}", "flows": flows, "rating": rating, "factor": factor}
            bond["sector"] = "government" if at % 7 == 3 else SECTORS[rng.integers(2)]
            bond["loading"] = loading * rng.uniform(0.8, 1.2)
            bond["linked"] = at % 4 == 1
            bond["default_rate"] = rng.uniform(0, 0.004) if "default_rate" in options else 0.0
            bond["value"] = sum(each * self.curve[t] * math.exp(-spread * t) for t, each in flows.items())
            bond["spread"] = self._spread(bond)
            bond["limits"] = {2: (0, 0), 5: (1, 1)}.get(at, (0, 1))
            self.bonds.append(bond)
        total = sum(sum(bond["flows"].values()) for bond in self.bonds)
        self.owed = {t: total / years / cover * (1.2 - 0.4 * t / years) for t in self.years}
        self.linked_share = {t: 0.1 + 0.02 * t for t in self.years}

    def _spread(self, bond):
        def price(spread):
            return sum(
                each * (1 if "yield" in self.options else self.curve[t]) * math.exp(-spread * t)
                for t, each in bond["flows"].items()
            )

        return brentq(lambda spread: price(spread) - bond["value"], -1, 1, xtol=1e-15)

    def write(self, job):
        """The book as a user would give it."""
        options, bonds, years = self.options, self.bonds, list(self.years)
        columns = {key: [bond[key] for bond in bonds] for key in ("asset", "value", "factor", "loading")}
        columns["eligible"] = [bond["limits"][1] for bond in bonds]
        columns["must_assign"] = [bond["limits"][0] for bond in bonds]
        owed = {"year": years, "amount": list(self.owed.values())}
        model = {"type": "matching", **{key: f"{key}.csv" for key in ("assets", "cashflows", "liabilities", "curve")}}
        model |= {"curve_shocks": {"rate": RATE}, "liability_shocks": {"longevity": LONGEVITY}}
        simple = {
            "accumulated": {"shortfall": "accumulated"},
            "yield": {"pricing": "yield"},
            "injection": {"injection_penalty": 0.25},
            "flat": {"fundamental_spread": 0.003},
            "table": {"fundamental_spread": "fs.csv"},
            "pass_through": {"pass_through": PASS_THROUGH},
            "inflation": {"inflation_shocks": {"prices": PRICES}},
        }
        for option in sorted(options):
            model |= simple.get(option, {})
        if options & {"table", "pass_through", "migration"}:
            columns |= {key: [bond[key] for bond in bonds] for key in ("rating", "sector")}
        if "default_rate" in options:
            columns["default_rate"] = [bond["default_rate"] for bond in bonds]
        if "inflation" in options:
            columns["index_linked"] = ["yes" if bond["linked"] else "no" for bond in bonds]
            owed["index_linked"] = list(self.linked_share.values())
        if "migration" in options:
            tables = {"transitions": "transitions.csv", "spreads": "spreads.csv"}
            model["migration"] = tables | {"factor": "cycle", "correlation": CORRELATION, "recovery": RECOVERY}

        def rows(name, header, body):
            job.write(name, "\n".join([header, *(",".join(map(str, row)) for row in body)]) + "\n")

        job.csv("assets.csv", **columns)
        job.csv("liabilities.csv", **owed)
        rows("curve.csv", "year,discount_factor", self.curve.items())
        payments = [(bond["asset"], *each) for bond in bonds for each in bond["flows"].items()]
        rows("cashflows.csv", "asset,year,amount", payments)
        rows("transitions.csv", "from,AA,A,BBB,BB,D,NR", [(key, *row) for key, row in TRANSITIONS.items()])
        rows("spreads.csv", "rating,spread,factor,loading", [(key, *row) for key, row in RATING_SPREADS.items()])
        grades = [(rating, sector, term) for rating in RATINGS for sector in SECTORS for term in (8, 2)]
        spreads = [(*each, *table_row(*each)) for each in (*grades, ("", "government", 1))]
        rows("fs.csv", "rating,sector,term,fundamental_spread,default_spread", spreads)
        factors = {name: {"dist": "normal", "mean": 0, "sd": 1} for name in FACTORS}
        return job.write("config.yaml", json.dumps({"risks": {"scenarios": 1000, "factors": factors}, "model": model}))

    def _fundamental(self, rating, sector, t):
        """The share of the cash flow that counts, and the residual spread."""
        if "table" not in self.options:
            return 1.0, 0.003
        weight = min(max((t - 2) / 6, 0), 1)
        ends = [(share, *table_row(rating, sector, term)) for share, term in ((1 - weight, 2), (weight, 8))]
        counted = math.prod((1 + default) ** (-t * share) for share, _, default in ends)
        return counted, sum(share * (whole - default) for share, whole, default in ends)

    def _holding(self, bond, r, discount, index, migrate):
        """One bond, a rating and a year at a time."""
        own, government = bond["rating"], bond["sector"] == "government"
        moving = migrate and "migration" in self.options and not government
        shares = stressed_row(own, r["cycle"]) if moving else {own: 1.0, "D": 0.0}
        default = shares.pop("D")
        flows = {t: each * (index[t] if bond["linked"] else 1) for t, each in bond["flows"].items()}

        def prices(spread):
            curve = dict.fromkeys(flows, 1) if "yield" in self.options else discount
            return {t: each * curve[t] * math.exp(-spread * t) for t, each in flows.items()}

        own_widening = bond["loading"] * r[bond["factor"]]
        found = {"value": 0.0, "exposure": 0.0, "charge": 0.0, "income": dict.fromkeys(self.years, 0.0)}
        for rating, share in shares.items():
            level, factor, loading = RATING_SPREADS[rating]
            widening = own_widening if rating == own else loading * r[factor]
            passed = PASS_THROUGH["government" if government else rating] if "pass_through" in self.options else 0
            for t, price in prices(bond["spread"] + level - RATING_SPREADS[own][0] + widening).items():
                counted, residual = self._fundamental(rating, bond["sector"], t)
                found["value"] += share * price
                found["exposure"] += share * price * t
                found["charge"] += share * price * t * (residual + passed * max(widening, 0))
                found["income"][t] += share * flows[t] * counted * (1 - bond["default_rate"]) ** t
        found["charge"] = max(found["charge"] - bond["default_rate"] * found["exposure"], 0)
        unwidened, widened = (sum(prices(bond["spread"] + each).values()) for each in (0, own_widening))
        found["parts"] = {
            "asset_rates": unwidened,
            "widening": widened - unwidened,
            "downgrade": found["value"] - (1 - default) * widened,
            "default": -default * (1 - RECOVERY) * widened,
        }
        return found

    def value(self, r=None):
        """In scenario r, or today: own funds, their parts, and the figures of the adjustment."""
        migrate, r = r is not None, r or dict.fromkeys(FACTORS, 0.0)
        options, years = self.options, self.years
        discount = {t: self.curve[t] * math.exp(-t * RATE * r["rate"]) for t in years}
        index = {t: math.exp(t * PRICES * r["prices"]) if "inflation" in options else 1 for t in years}
        growth = math.exp(LONGEVITY * r["longevity"])
        owed = {t: self.owed[t] * growth * (1 + self.linked_share[t] * (index[t] - 1)) for t in years}
        risk_free = sum(owed[t] * discount[t] for t in years)
        holdings = [self._holding(bond, r, discount, index, migrate) for bond in self.bonds]
        values, exposures, charges = (np.array([h[key] for h in holdings]) for key in ("value", "exposure", "charge"))
        limits = [bond["limits"] for bond in self.bonds]
        eligible = np.array([upper for _, upper in limits])
        adjusted = bool(options & {"flat", "table"})
        costs = values + adjusted * (charges - exposures * (eligible @ charges) / (eligible @ exposures))

        # The surplus is rolled up a year at a time, as the supervisor does. The last column is injected cash.
        held, due, rows, needs = np.array([0.0] * len(holdings) + [1.0]), 0.0, [], []
        for t in years:
            interest = discount.get(t - 1, 1) / discount[t]
            held = held * interest + [*(each["income"][t] for each in holdings), 0]
            due = due * interest + owed[t]
            allowed = 0.03 * risk_free / (1 if "accumulated" in options else discount[t])
            rows.append(held)
            needs.append(due - allowed * (t < years[-1]))
        bounds = [*limits, (0, None if "injection" in options else 0)]
        solved = linprog([*costs, 1.25], A_ub=-np.array(rows), b_ub=-np.array(needs), bounds=bounds)
        if solved.status:
            return {"own_funds": -math.inf}
        shares, cash = solved.x[:-1], solved.x[-1]
        assigned = shares @ values + 1.25 * cash
        residual = adjusted * (shares @ charges) / (shares @ exposures)
        rate = single_rate(owed, assigned) - single_rate(owed, risk_free) - residual
        with_it = sum(owed[t] / (discount[t] ** (-1 / t) + rate) ** t for t in years)
        liabilities = with_it if adjusted else assigned
        parts = {key: sum(each["parts"][key] for each in holdings) for key in holdings[0]["parts"]}
        parts |= {"liabilities": -risk_free, "adjustment": risk_free - liabilities}
        final = rows[-1] @ solved.x
        budgets = np.array([0.03 * risk_free / (1 if "accumulated" in options else discount[t]) for t in years])
        budgets[-1] = 0
        return {
            "own_funds": sum(parts.values()),
            "parts": parts,
            "matching_adjustment": rate,
            "liabilities": liabilities,
            "benefit": risk_free - liabilities,
            "injected": cash,
            "test_1": max(np.array(needs) + budgets - np.array(rows) @ solved.x) / risk_free,
            "test_3": due / final,
        }
