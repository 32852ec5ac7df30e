"""Every heavy result, with why it was asked for and what was expected of it. The record is only ever appended to."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from capmodel.arrays import COMPONENT, STANDARD_ERROR, Array, Columns
from capmodel.capital.settling import Budget
from capmodel.errors import RunError
from capmodel.proxies.learning.proxy import REMAINDER, RUIN, Forecast, finite

REPEAT, BASE_REPEAT, GIVEN = "repeat", "repeat of the base", "already paid for"
_NUDGE = 1e-9  # of a factor's spread
_FURTHEST_COPY = 1e-4  # likewise: many copies of one scenario are each a nudge beyond the last


@dataclass(frozen=True)
class Plan:
    """How a round's runs are shared out. With the forecasts, it fixes every scenario's inclusion probability."""

    size: int
    exploring: dict[str, float] = field(default_factory=dict)  # the runs for each stratum
    mapping: int = 0  # the runs beside anomalous regions
    census: bool = False  # whether every undecided scenario is valued

    @property
    def explores(self) -> bool:
        return sum(self.exploring.values()) >= 0.5

    def smaller_by(self, runs: int) -> "Plan":
        share = 1 - runs / self.size
        exploring = {stratum: share * each for stratum, each in self.exploring.items()}
        return Plan(self.size - runs, exploring, int(share * self.mapping))


@dataclass(frozen=True)
class Batch:
    """The scenarios of one round; or, with the number 0, results that were paid for before."""

    number: int
    plan: Plan
    values: Array  # (scenarios, factors)
    members: Array  # of the candidate pool; −1 for any other scenario
    probabilities: Array  # of inclusion; NaN where a scenario was not drawn
    reasons: Array

    def __len__(self) -> int:
        return len(self.members)


class Journal(Protocol):
    """Keeps a learner's batches, so that it asks for the same scenarios again on any machine."""

    def batches(self) -> Sequence[Batch]:
        """Those that it has asked for before, on these scenarios and for these figures."""

    def left(self, budget: Budget) -> Budget:
        """What may be spent beyond those batches."""

    def write(self, batch: Batch) -> None:
        """Before it is valued."""

    def paid_elsewhere(self) -> tuple[Array, dict[str, float]]:
        """Scenarios (scenarios, factors) with a result that is in none of its batches; and the runs, by stratum,
        with which they explored this same pool."""

    def finished(self) -> str | None:
        """Why it stopped, if it did so under the caps that it has now."""

    def finish(self, reason: str) -> None: ...


@dataclass
class MemoryJournal:
    """For a learner with no run folder."""

    written: list[Batch] = field(default_factory=list)
    given: Array | None = None

    def batches(self) -> Sequence[Batch]:
        return self.written

    def left(self, budget: Budget) -> Budget:
        rounds = [batch for batch in self.written if batch.number]
        return budget.less(sum(map(len, rounds)), len(rounds))

    def write(self, batch: Batch) -> None:
        self.written.append(batch)

    def paid_elsewhere(self) -> tuple[Array, dict[str, float]]:
        taken = any(batch.number == 0 for batch in self.written)
        return np.zeros((0, 0)) if self.given is None or taken else self.given, {}

    def finished(self) -> str | None:
        return None

    def finish(self, reason: str) -> None:
        pass


@dataclass
class RunRecord:
    batches: list[Batch] = field(default_factory=list)
    valuations: list[dict[str, Array]] = field(default_factory=list)  # `loss` and `loss:<name>`, `RUIN` if infinite
    expected: list[Forecast | None] = field(default_factory=list)  # of the main loss, before each batch was valued
    surprises: list[Array] = field(default_factory=list)
    standard_errors: list[Array] = field(default_factory=list)  # of the total, as the model states them; or NaN

    def __len__(self) -> int:
        return sum(map(len, self.batches))

    @property
    def rounds(self) -> int:
        return max((batch.number for batch in self.batches), default=0)

    def add(self, batch: Batch, valuation: Columns, expected: Forecast | None) -> None:
        names = self.valuations[0] if self.valuations else ["loss", *sorted(filter(_is_component, valuation))]
        if absent := [name for name in names if name not in valuation or len(valuation[name]) != len(batch)]:
            raise RunError(
                f"the model's results lack a value of '{absent[0]}' for each scenario. Return it every time."
            )
        outputs = np.array([valuation[name] for name in names], dtype=float)
        if not np.isfinite(outputs[:, ~(outputs[0] >= RUIN)]).all():
            raise RunError("the model gave a loss, or a component of a finite loss, that is not a number.")
        self.batches.append(batch)
        self.valuations.append(dict(zip(names, np.clip(finite(outputs), -RUIN, RUIN), strict=True)))
        self.expected.append(expected)
        self.standard_errors.append(valuation.get(STANDARD_ERROR, np.full(len(batch), np.nan)))

    def column(self, name: str) -> Array:
        """A field of the batches, for every result."""
        return np.concatenate([getattr(batch, name) for batch in self.batches])

    def each(self, values: Sequence[Any]) -> Array:
        """From one value for each batch to one for each result."""
        return np.repeat(values, [len(batch) for batch in self.batches])

    def valuation(self) -> dict[str, Array]:
        return {name: np.concatenate([each[name] for each in self.valuations]) for name in self.valuations[0]}

    def stated_errors(self) -> Array:
        return np.concatenate(self.standard_errors)

    def components(self, *, separately: bool) -> dict[str, Array]:
        """The results of each component, and whatever of the total they leave beyond rounding."""
        valuation = self.valuation()
        total = valuation.pop("loss")
        parts = {name.removeprefix(COMPONENT): values for name, values in valuation.items()} if separately else {}
        whole = np.sum([np.zeros(len(total)), *parts.values()], axis=0)
        rest = np.where(total >= RUIN, np.where(whole >= RUIN, 0, RUIN), total - whole)
        size = np.abs(total[total < RUIN]).max(initial=0)
        return parts | {REMAINDER: rest} if not parts or np.abs(rest).max() > 1e-7 * size else parts

    def originals(self) -> Array:
        """For each result that is of a nudged copy, the first result of the same scenario; and else −1."""
        if not self.batches:
            return np.zeros(0, dtype=int)
        values = self.column("values")
        scaled = values / (values.std(axis=0) + 1e-300) * (values.std(axis=0) > 0)
        # Copies are close along any line, so one sorted projection puts them side by side.
        order = np.argsort(scaled @ np.log(np.arange(values.shape[1]) + np.pi), kind="stable")
        starts = np.append(True, np.abs(np.diff(scaled[order], axis=0)).max(axis=1, initial=0) > 1_000 * _NUDGE)
        originals = np.empty(len(values), dtype=int)
        originals[order] = np.minimum.reduceat(order, np.flatnonzero(starts))[np.cumsum(starts) - 1]
        return np.where(originals == np.arange(len(values)), -1, originals)

    def is_copy_of(self, scenario: Array) -> Array:
        """Whether each result is of this scenario, or of a nudged copy of it."""
        values = self.column("values")
        return np.asarray((np.abs(values - scenario) <= _FURTHEST_COPY * values.std(axis=0)).all(axis=1))

    def repeat_deviations(self, results: Columns) -> tuple[Array, dict[str, Array]]:
        """The rows of the nudged copies; and for each, a draw of one run's noise that is independent of the others.

        That is its distance from the mean of the scenario's earlier results, scaled (Helmert's contrasts).
        """
        originals, table = self.originals(), np.column_stack(list(results.values()))
        usable = (np.abs(table) < RUIN).all(axis=1)
        rows = np.flatnonzero((originals >= 0) & usable & usable[originals])
        sums, counts, deviations = table.copy(), np.ones(len(table)), np.empty((len(rows), len(results)))
        for at, (row, first) in enumerate(zip(rows, originals[rows], strict=True)):
            deviations[at] = (table[row] - sums[first] / counts[first]) / np.sqrt(1 + 1 / counts[first])
            sums[first] += table[row]
            counts[first] += 1
        return rows, dict(zip(results, deviations.T, strict=True))


def _is_component(name: str) -> bool:
    return name.startswith(COMPONENT)


def nudged(values: Array, sample: Array, times: Array | int = 1) -> Array:
    """These scenarios, moved too little to change a loss but enough to be run again; none if no factor can move.

    A factor that takes few values, or whole numbers, may be a count or a key, and stays as it is.
    Copies of one scenario differ if each is moved another number of `times`.
    """
    sample = sample[:2_000]
    varied = np.array([len(np.unique(column)) > len(column) / 2 and (column % 1).any() for column in sample.T])
    if not varied.any():
        return values[:0]
    step = np.maximum(_NUDGE * sample.std(axis=0), 4 * np.abs(np.spacing(values)))
    return np.asarray(
        values + varied * step * np.reshape(times, (-1, 1)) * np.where(values > sample.mean(axis=0), -1, 1)
    )
