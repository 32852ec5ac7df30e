"""For each amount to lose: its design points (the locally likeliest scenarios), and their probabilities."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy import special

from capmodel.arrays import Array, Columns, repeat, slices
from capmodel.capital.allocation import Members
from capmodel.capital.balance.sheet import BalanceSheet
from capmodel.capital.reverse import (
    MOST_WAYS,
    REACH,
    Probabilities,
    Region,
    design_points,
    memberships,
    other_way,
    probabilities,
)
from capmodel.capital.table_error import TableError
from capmodel.commands.attribute.result import DesignPoint, ReverseStress
from capmodel.files.store.parquet import StoredTable, from_rows, write_table
from capmodel.proxies.cheap_loss import CheapLoss
from capmodel.report.wording import number
from capmodel.risks.joint import Risks
from capmodel.risks.scenarios import NormalScores, Scenarios
from capmodel.streams import stream

# A design point with less than this share of the whole probability is not listed.
_LEAST_SHARE = 1e-3
_DRIVERS, _LEAST_EFFECT = 3, 0.05
_SAMPLE = 32_768
# The loss tables' error in a chance is measured from the run's scenarios, if this many of them lose the amount.
_FEWEST_LOSING = 20
# A way that another risk leads is looked for while the normal density at it is this share of the nearest way's.
_LEAST_DENSITY = 0.05
# A scenario in which the model's loss is further than this share from the amount is moved, and run once more.
_CLOSE = 0.01
# One in which the model then loses less than this share of the amount is the proxy's invention.
_REFUTED = 0.75
# An extrapolated way is always marked. One that is rarer than this decides nothing, and needs no warning as well.
_REMOTE = 1e-5


@dataclass(frozen=True)
class ReverseSolution:
    stress: ReverseStress
    scenarios: list[dict[str, object]]  # rows of reverse_scenarios.parquet
    warnings: list[str]


@dataclass
class Ways:
    """The design points for one amount, and what heavy runs have shown of them."""

    search: "ReverseSearch"
    target: str
    amount: float
    points: list[Array]
    rng: np.random.Generator
    confirmed: dict[int, float] = field(default_factory=dict)  # by position, the model's loss at the point
    errors: dict[int, float] = field(default_factory=dict)  # by position, the cheap loss's largest in those runs
    _moved: dict[int, Array] = field(default_factory=dict)

    def unconfirmed(self) -> dict[int, Columns]:
        """The scenario to run for each way. One that missed is moved along its ray, by the error that it showed."""
        self._moved = {}
        for at, point in enumerate(self.points):
            miss = self.confirmed.get(at, self.amount) - self.amount
            if at not in self.confirmed:
                self._moved[at] = point
            elif np.isfinite(miss) and abs(miss) > _CLOSE * self.amount:
                region = self.search.region(self._cheap_loss(point) - miss)
                if region.holds(1.5 * point[:, None])[0]:
                    self._moved[at] = region.edge(1.5 * point, 10)
        return {at: self.search.at(point[:, None]) for at, point in self._moved.items()}

    def confirm(self, at: int, valuation: Columns) -> None:
        """Take in the model's result for a scenario of `unconfirmed`. The run that is nearer to the amount is kept."""
        loss, point = float(self.search.sheet.diversified_loss(valuation)[0]), self._moved[at]
        if np.isfinite(error := abs(loss - self._cheap_loss(point))):
            self.errors[at] = max(self.errors.get(at, 0.0), error)
        if at not in self.confirmed or abs(loss - self.amount) < abs(self.confirmed[at] - self.amount):
            self.points[at], self.confirmed[at] = point, loss

    def _cheap_loss(self, point: Array) -> float:
        return float(self.search.cheap.loss(self.search.at(point[:, None]))[0])


@dataclass(frozen=True)
class ReverseSearch:
    cheap: CheapLoss
    sheet: BalanceSheet  # which says how that loss is counted
    scenarios: Scenarios
    stored: StoredTable
    loss: Array  # in the run's own scenarios
    weights: Array | None
    seed: int
    tables: TableError | None = None

    @cached_property
    def _space(self) -> Risks | NormalScores:
        if self.scenarios.sampler:
            return self.scenarios.sampler.risks
        return NormalScores.of(self.scenarios.sample(_SAMPLE, "reverse", repeats=True))

    def at(self, points: Array) -> Columns:
        return self._space.from_normals(np.clip(points, -REACH, REACH))

    def region(self, amount: float, resting: Sequence[str] = ()) -> Region:
        """With any `resting` risks held at their base."""
        held = {name: self.scenarios.base[name] for risk in resting for name in self.scenarios.members[risk]}

        def loss(points: Array) -> Array:
            return self.cheap.loss(dict(self.at(points)) | repeat(held, points.shape[1]))

        return Region(loss, amount, self._space.dimension)

    def ways(self, target: str, amount: float) -> Ways:
        rng = stream(self.seed, "reverse stress", repr(amount))
        points = design_points(self.region(amount), rng)
        if points and self._space.dimension > len(self.scenarios.members):
            points += self._led_by_other_risks(points, amount, rng)
        return Ways(self, target, amount, points, rng)

    def _led_by_other_risks(self, known: Sequence[Array], amount: float, rng: np.random.Generator) -> list[Array]:
        """Under a t copula one shared variable stretches every risk, so the loss need not dip between two ways.

        A way is then separate if the risk that leads it has next to no effect in the ways that are known.
        """

        def effects(point: Array) -> dict[str, float]:
            scenario = self.at(point[:, None])
            values = {name: float(each[0]) for name, each in scenario.items()}
            found = self._effects(values, self.scenarios.base, float(self.cheap.loss(scenario)[0]))
            return dict(zip(found, np.nan_to_num(list(found.values())).tolist(), strict=True))

        points, seen = list(known), [effects(each) for each in known]
        farthest = float(known[0] @ known[0]) - 2 * np.log(_LEAST_DENSITY)
        while len(points) < MOST_WAYS and known[0].any():
            leaders = [max(each, key=each.__getitem__) for each in seen]
            point = other_way(self.region(amount), self.region(amount, leaders), rng)
            if point is None or point @ point > farthest:
                break
            own = effects(point)
            leader = max(own, key=own.__getitem__)
            if any(each[leader] >= _LEAST_EFFECT * max(each.values()) for each in seen):
                break
            points.append(point)
            seen.append(own)
        return points[len(known) :]

    def solution(self, ways: Ways) -> ReverseSolution:
        target, amount, points, margin = ways.target, ways.amount, ways.points, self.cheap.margin
        in_run = float(np.average(self.loss >= amount, weights=self.weights))
        if not points:
            stress = ReverseStress(target=target, amount=amount, share_of_scenarios=in_run, basis=self.cheap.basis)
            missed = f"the search found no scenario that loses {number(amount)}, though some of the run's do."
            return ReverseSolution(stress, [], [missed] if in_run else [])

        def off_by(points: Array) -> Array:
            """No less than heavy runs have shown for the way to which each belongs."""
            shown = [ways.errors.get(at, 0.0) for at in range(len(ways.points))] @ memberships(ways.points, points)[:-1]
            return np.maximum(margin(self.at(points)) if margin else 0.0, shown)

        if isinstance(self._space, NormalScores):
            chance = self._counted(self._space, points, amount)
            if self.cheap.basis == "proxy":
                off = float(off_by(np.transpose(points)).max())
                lower, upper = (self._counted(self._space, points, amount + side * off) for side in (1, -1))
                chance = replace(chance, ci_lower=lower.ci_lower, ci_upper=upper.ci_upper)
        else:
            chance = probabilities(self.region(amount), points, ways.rng, off_by if margin else None)
        if self.tables and self._enough_lose(amount):
            chance = _with_table_error(chance, self.tables.of_mean((self.loss >= amount).astype(float)) / in_run)
        return self._described(ways, in_run, chance)

    def _enough_lose(self, amount: float) -> bool:
        return bool(np.count_nonzero(self.loss >= amount) >= _FEWEST_LOSING)

    def _counted(self, scores: NormalScores, points: Sequence[Array], amount: float) -> Probabilities:
        """Imported scenarios have no density, so they are counted. The interval is Clopper and Pearson's."""
        share = (
            np.full(len(self.loss), 1 / len(self.loss)) if self.weights is None else self.weights / self.weights.sum()
        )
        rows = np.flatnonzero(self.loss >= amount)
        value, squares = np.zeros((2, len(points) + 1))
        for part in slices(len(rows), _SAMPLE):
            members = memberships(points, scores.to_normals(self.stored.rows(rows[part], list(self.scenarios.base))))
            value += members @ share[rows[part]]
            squares += members @ share[rows[part]] ** 2
        value = np.minimum(value, 1.0)
        variance = squares * (1 - value) ** 2 + (share @ share - squares) * value**2
        effective = np.full(len(value), 1 / (share @ share))
        np.divide(value * (1 - value), variance, out=effective, where=(variance > 1e-300) & (value < 1))
        hits, misses = effective * value, effective * (1 - value)
        lower = np.where(hits > 0, special.betaincinv(hits, misses + 1, 0.025), 0.0)
        upper = np.where(misses > 0, special.betaincinv(hits + 1, misses, 0.975), 1.0)
        return Probabilities(value, np.sqrt(np.maximum(variance, 0.0)), lower, upper)

    def _described(self, ways: Ways, in_run: float, chance: Probabilities) -> ReverseSolution:
        target, amount, points = ways.target, ways.amount, np.transpose(ways.points)
        scenarios = self.at(points)
        cheap, base, members = self.cheap, self.scenarios.base, self.scenarios.members
        loss = cheap.loss(scenarios)
        margins = cheap.margin(scenarios) if cheap.margin else np.zeros(len(loss))
        confirmed = np.isin(np.arange(len(loss)), list(ways.confirmed))
        # A loss table is measured by its first column, which ranks its years.
        sample = self.scenarios.sample(256, "reverse")
        spreads = {name: float(sample[factors[0]].std()) for name, factors in members.items()}
        by_risk = {name: scenarios[factors[0]] for name, factors in members.items()}
        outside = cheap.outside(scenarios) & ~confirmed
        order = np.argsort(-chance.value[:-1], kind="stable")
        listed = [at for at in order if chance.value[at] >= _LEAST_SHARE * chance.value[-1]]
        refuted = [at for at in listed if ways.confirmed.get(at, amount) < _REFUTED * amount]
        remedy = "allow more runs" if cheap.basis == "proxy" else "add `proxy: {method: learning}`"
        warnings = [
            f"a scenario in which the {cheap.basis} loses {number(amount)} is left out, since the model loses only "
            f"{number(ways.confirmed[at], 3)} there. The {cheap.basis} is poor so far out: {remedy}."
            for at in refuted
        ]
        listed, chance = [at for at in listed if at not in refuted], _without(chance, refuted)
        warned = outside & (cheap.fallible | (chance.value[:-1] >= _REMOTE))
        warnings += self._warnings(amount, int(warned[listed].sum()), chance, in_run)
        refused = cheap.fallible & outside
        # The search is drawn to wherever the proxy errs upward, and out there no result has tested its margin.
        margins = np.where(outside & (cheap.basis == "proxy"), np.inf, margins)
        described: list[DesignPoint] = []
        rows: list[dict[str, object]] = []
        for rank, at in enumerate((each for each in listed if not refused[each]), 1):
            values = {name: float(scenarios[name][at]) for name in base}
            effects = self._effects(values, base, float(loss[at]))
            lost, margin = (ways.confirmed[at], 0.0) if confirmed[at] else (float(loss[at]), float(margins[at]))
            described.append(
                DesignPoint(
                    target=target,
                    amount=amount,
                    way=rank,
                    probability=float(chance.value[at]),
                    standard_error=float(chance.standard_error[at]),
                    probability_lower=float(chance.ci_lower[at]),
                    probability_upper=float(chance.ci_upper[at]),
                    distance=float(np.linalg.norm(points[:, at])),
                    loss=lost,
                    loss_lower=lost - margin,
                    loss_upper=lost + margin,
                    drivers=_drivers(values, effects, members, _distinguishing_factor(by_risk, spreads, at)),
                    basis="confirmed" if confirmed[at] else cheap.basis,
                    extrapolated=bool(outside[at]),
                )
            )
            rows += [
                {
                    "target": target,
                    "way": rank,
                    "factor": name,
                    "base": base[name],
                    "value": values[name],
                    "effect": effects[risk],
                    **({"risk": risk} if self.scenarios.loss_tables else {}),
                }
                for risk, factors in members.items()
                for name in factors
            ]
        known = bool(listed) and not refused[listed].any()
        stress = ReverseStress(
            target=target,
            amount=amount,
            share_of_scenarios=in_run,
            basis=cheap.basis,
            probability=float(chance.value[-1]) if known else np.nan,
            standard_error=float(chance.standard_error[-1]) if known else np.nan,
            probability_lower=float(chance.ci_lower[-1]),
            probability_upper=float(chance.ci_upper[-1]),
            ways=described,
        )
        return ReverseSolution(stress, rows, warnings)

    def _warnings(self, amount: float, outside: int, chance: Probabilities, in_run: float) -> Iterator[str]:
        if outside:
            fate = "left out" if self.cheap.fallible else "an extrapolation, with no measured error"
            remedy = " `attribute.confirm: true` runs it on a firm's model." if self.cheap.basis == "proxy" else ""
            yield (
                f"{outside} way(s) of losing {number(amount)} lie beyond what the {self.cheap.basis} was fitted "
                f"to, and each is {fate}.{remedy}"
            )
        if self.tables and not self._enough_lose(amount):
            yield (
                f"too few scenarios lose {number(amount)} to measure the loss tables' error in that chance, so its "
                "interval leaves that out. No scenario can be worse than a table's worst year."
            )
        squares = (
            1 / len(self.loss) if self.weights is None else (self.weights @ self.weights) / self.weights.sum() ** 2
        )
        margin = 4 * np.sqrt(max(in_run, chance.value[-1]) * squares) + 4 * squares + 2 * chance.standard_error[-1]
        if not chance.ci_lower[-1] - margin <= in_run <= chance.ci_upper[-1] + margin:
            yield (
                f"the chance of losing {number(amount)} comes to {chance.value[-1]:.2g}, but {in_run:.2g} of the run's "
                "scenarios lose it. A way may be missing, or the proxy may be off there."
            )

    def _effects(self, values: Mapping[str, float], base: Mapping[str, float], loss: float) -> dict[str, float]:
        """By how much the loss would fall with each risk put back at its base."""
        members = self.scenarios.members
        restored = repeat(values, len(members))
        for at, factors in enumerate(members.values()):
            for name in factors:
                restored[name][at] = base[name]
        with np.errstate(invalid="ignore"):
            return dict(zip(members, (loss - self.cheap.loss(restored)).tolist(), strict=True))


def _without(chance: Probabilities, ways: Sequence[int]) -> Probabilities:
    """With these ways taken off the whole chance. Its upper end stays, since they may yet lie further out."""
    value, lower = chance.value.copy(), chance.ci_lower.copy()
    value[-1], lower[-1] = (max(each[-1] - each[list(ways)].sum(), 0.0) for each in (value, lower))
    return replace(chance, value=value, ci_lower=lower)


def _with_table_error(chance: Probabilities, relative: float) -> Probabilities:
    """`relative` is the error of the whole chance, as a share of it. Each way's variance goes by its own chance."""
    error = relative * np.sqrt(chance.value * chance.value[-1])
    lower = chance.value - np.hypot(chance.value - chance.ci_lower, 1.96 * error)
    upper = chance.value + np.hypot(chance.ci_upper - chance.value, 1.96 * error)
    return Probabilities(
        chance.value, np.hypot(chance.standard_error, error), np.maximum(lower, 0), np.minimum(upper, 1)
    )


def _drivers(
    values: Mapping[str, float], effects: Mapping[str, float], members: Members, distinguishing: str | None
) -> str:
    """The risks that matter most; and the `distinguishing` one, which sets this design point apart."""
    sizes = dict(zip(effects, np.nan_to_num(list(effects.values())).tolist(), strict=True))
    leading = sorted(sizes, key=lambda name: -sizes[name])
    kept = [name for name in leading if sizes[name] > _LEAST_EFFECT * max(sizes[leading[0]], 0.0)][:_DRIVERS]
    kept += [distinguishing] if distinguishing and distinguishing not in kept else []

    def described(risk: str) -> str:
        factors = ", ".join(f"{name} = {number(values[name], 3)}" for name in members[risk])
        return factors if risk in members[risk] else f"{risk} ({factors})"

    return ", ".join(map(described, kept)) or "no one factor"


def _distinguishing_factor(scenarios: Columns, spreads: Mapping[str, float], at: int) -> str | None:
    """The factor in which this design point differs most from the one that is most like it."""
    gaps = np.array([np.abs(scenarios[name] - scenarios[name][at]) / (spreads[name] or 1.0) for name in spreads])
    others = np.delete(gaps, at, axis=1)
    return list(spreads)[int(others[:, others.sum(axis=0).argmin()].argmax())] if others.size else None


def write_reverse_stress(out: Path, found: Sequence[ReverseSolution]) -> None:
    if points := [point.to_row() for each in found for point in each.stress.ways]:
        write_table(out / "reverse_stress.parquet", from_rows(points))
        write_table(out / "reverse_scenarios.parquet", from_rows([row for each in found for row in each.scenarios]))
