"""For each amount to lose: its design points (the locally likeliest scenarios), and their probabilities."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import special

from capmodel.arrays import Array, Columns, repeat, slices
from capmodel.capital.allocation import Members
from capmodel.capital.reverse import REACH, Probabilities, Region, design_points, memberships, probabilities
from capmodel.capital.table_error import TableError
from capmodel.commands.attribute.result import DesignPoint, ReverseStress
from capmodel.files.store.parquet import StoredTable, from_rows, write_table
from capmodel.proxies.cheap_loss import CheapLoss
from capmodel.report.wording import number
from capmodel.risks.scenarios import NormalScores, Scenarios
from capmodel.streams import stream

# A design point with less than this share of the whole probability is not listed.
_LEAST_SHARE = 1e-3
_DRIVERS, _LEAST_EFFECT = 3, 0.05
_SAMPLE = 32_768
# The loss tables' error in a chance is measured from the run's scenarios, if this many of them lose the amount.
_FEWEST_LOSING = 20


@dataclass(frozen=True)
class ReverseSolution:
    stress: ReverseStress
    scenarios: list[dict[str, object]]  # rows of reverse_scenarios.parquet
    warnings: list[str]


@dataclass(frozen=True)
class ReverseSearch:
    cheap: CheapLoss
    scenarios: Scenarios
    stored: StoredTable
    loss: Array  # in the run's own scenarios
    weights: Array | None
    seed: int
    tables: TableError | None = None

    def __call__(self, target: str, amount: float) -> ReverseSolution:
        rng, margin = stream(self.seed, "reverse stress", repr(amount)), self.cheap.margin
        scores = (
            None if self.scenarios.sampler else NormalScores.of(self.scenarios.sample(_SAMPLE, "reverse", repeats=True))
        )
        space = self.scenarios.sampler.risks if self.scenarios.sampler else scores
        assert space is not None

        def at(points: Array) -> Columns:
            return space.from_normals(np.clip(points, -REACH, REACH))

        region = Region(lambda points: self.cheap.loss(at(points)), amount, space.dimension)
        in_run = float(np.average(self.loss >= amount, weights=self.weights))
        points = design_points(region, rng)
        if not points:
            stress = ReverseStress(target=target, amount=amount, share_of_scenarios=in_run, basis=self.cheap.basis)
            missed = f"the search found no scenario that loses {number(amount)}, though some of the run's do."
            return ReverseSolution(stress, [], [missed] if in_run else [])
        if scores:
            chance = self._counted(scores, points, amount)
        else:
            chance = probabilities(region, points, rng, (lambda each: margin(at(each))) if margin else None)
        if self.tables and self._enough_lose(amount):
            chance = _with_table_error(chance, self.tables.of_mean((self.loss >= amount).astype(float)) / in_run)
        return self._described(target, amount, in_run, np.transpose(points), at(np.transpose(points)), chance)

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

    def _described(
        self, target: str, amount: float, in_run: float, points: Array, scenarios: Columns, chance: Probabilities
    ) -> ReverseSolution:
        cheap, base, members = self.cheap, self.scenarios.base, self.scenarios.members
        loss = cheap.loss(scenarios)
        # A loss table is measured by its first column, which ranks its years.
        sample = self.scenarios.sample(256, "reverse")
        spreads = {name: float(sample[factors[0]].std()) for name, factors in members.items()}
        by_risk = {name: scenarios[factors[0]] for name, factors in members.items()}
        outside = cheap.outside(scenarios)
        order = np.argsort(-chance.value[:-1], kind="stable")
        listed = [at for at in order if chance.value[at] >= _LEAST_SHARE * chance.value[-1]]
        warnings = list(self._warnings(amount, outside[listed], chance, in_run))
        refused = cheap.fallible & outside
        described: list[DesignPoint] = []
        rows: list[dict[str, object]] = []
        for rank, at in enumerate((each for each in listed if not refused[each]), 1):
            values = {name: float(scenarios[name][at]) for name in base}
            effects = self._effects(values, base, float(loss[at]))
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
                    loss=float(loss[at]),
                    drivers=_drivers(values, effects, members, _distinguishing_factor(by_risk, spreads, at)),
                    basis=cheap.basis,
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
        known = not refused[listed].any()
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

    def _warnings(self, amount: float, outside: Array, chance: Probabilities, in_run: float) -> Iterator[str]:
        if outside.any():
            fate = "left out" if self.cheap.fallible else "an extrapolation, with no measured error"
            yield (
                f"{outside.sum()} way(s) of losing {number(amount)} lie beyond what the {self.cheap.basis} was fitted "
                f"to, and each is {fate}."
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
