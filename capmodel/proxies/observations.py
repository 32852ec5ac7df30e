"""Scenarios with their heavy results: from a user's table, or valued by the model."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from capmodel.arrays import (
    COMPONENT,
    STANDARD_ERROR,
    Array,
    Columns,
    concatenate,
    is_standard_error,
    length,
    slices,
    take,
)
from capmodel.capital.balance.sheet import BalanceSheet, component_names
from capmodel.capital.figures import Bounded
from capmodel.capital.nested.work import batch_means
from capmodel.errors import InputError, suggest
from capmodel.files.config.loading import Where
from capmodel.files.config.values import TableFile, sources
from capmodel.files.tables.scenarios import read_scenarios
from capmodel.files.tables.table import match_labels
from capmodel.models.failures import refusal
from capmodel.models.protocols import Model, NestedModel, Valuation, components_of, stated_total
from capmodel.models.seam import Heavy
from capmodel.parallel import Pool
from capmodel.proxies.regression.proxy import TOTAL
from capmodel.streams import stream

_INNER_SAMPLES_PER_TASK = 2**17


def require_components(sheet: BalanceSheet, components: Collection[str], where: Where) -> None:
    faults = []
    for entity, fault in sheet.mismatches(components):
        place = where("balance_sheet", "entities", *([entity] if entity else []))
        faults.append(f"{place}: {fault}")
    if faults:
        raise InputError("\n".join(faults))


@dataclass
class ComponentCheck:
    """Values scenarios, and checks that the model's components are those of the balance sheet.

    A firm's model names its components only when it runs. Its first scenario is valued alone, so that a mismatch
    costs one heavy run.
    """

    sheet: BalanceSheet
    where: Where
    probing: bool  # never for a hand-off, where it would take a trip

    def value(
        self, heavy: Heavy, scenarios: Columns, ids: Array | None = None, expected: Bounded | None = None
    ) -> Valuation:
        if self.probing and self.sheet.entities:
            self.probing = False
            self.value(heavy, take(scenarios, slice(1)), None if ids is None else ids[:1])
        valuation = heavy.value(scenarios, ids, expected)
        if not self.sheet.entities:
            return valuation
        if np.isfinite(valuation["loss"]).any() or component_names(valuation):
            require_components(self.sheet, component_names(valuation), self.where)
            return valuation
        # The model failed in all of these scenarios, which counts as the worst loss in every component.
        held = (name for entity in self.sheet.entities for name in entity.components)
        return valuation | {COMPONENT + name: valuation["loss"] for name in held if self.sheet.by_components}


@dataclass(frozen=True)
class Observations:
    """Scenarios and their heavy results, to fit a proxy to or to test it on."""

    ids: Array
    factors: dict[str, Array]
    results: dict[str, Array]  # by component, or just TOTAL
    noise: Array  # the standard error of each total

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def total(self) -> Array:
        return np.asarray(np.sum(list(self.results.values()), axis=0))

    def take(self, rows: Array | slice) -> "Observations":
        return Observations(self.ids[rows], take(self.factors, rows), take(self.results, rows), self.noise[rows])

    def followed_by(self, other: "Observations") -> "Observations":
        factors, results = (concatenate([self.factors, other.factors]), concatenate([self.results, other.results]))
        return Observations(
            np.arange(1, len(self) + len(other) + 1), factors, results, np.append(self.noise, other.noise)
        )


@dataclass(frozen=True)
class Observer:
    """Has the model value scenarios: through the ledger, or if it is nested by the mean of inner samples."""

    source: Heavy | NestedModel
    base: Mapping[str, float]
    pool: Pool
    seed: int
    check_inner: int
    where: Where
    component_check: ComponentCheck

    @property
    def model(self) -> Model:
        return self.source.model if isinstance(self.source, Heavy) else self.source

    @property
    def nested(self) -> NestedModel | None:
        return None if isinstance(self.source, Heavy) else self.source

    def __call__(self, scenarios: Columns, purpose: str, inner: int | None = None) -> Observations:
        """A factor that is left out stays at its base."""
        count = length(scenarios)
        whole = {name: scenarios.get(name, np.full(count, value)) for name, value in self.base.items()}
        if isinstance(self.source, Heavy):
            whole = self.source.recognised(whole)
            scenarios = {name: whole.get(name, values) for name, values in scenarios.items()}
            valuation = self.component_check.value(self.source, whole)
            noise = _filled(valuation.get(STANDARD_ERROR, np.zeros(count)))
            if np.isinf(valuation["loss"]).any() and self.source.failures:
                raise refusal(list(self.source.failures.values()), self.source.model)
        else:
            valuation = self._sampled(self.source, whole, purpose, inner or self.check_inner)
            noise = valuation.pop("noise")
        if infinite := int(np.isinf(valuation["loss"]).sum()):
            raise InputError(
                f"{self.where('proxy')}: the loss is infinite in {infinite:,} of the {purpose} "
                "scenarios, which a proxy cannot be fitted to or tested on. Narrow `domain`, or give a `matching` "
                "model an `injection_penalty`."
            )
        results = components_of(valuation)
        if len(results) < 2 or not np.allclose(sum(results.values()), valuation["loss"], rtol=1e-9, atol=1e-9):
            results = {TOTAL: valuation["loss"]}
        return Observations(np.arange(1, len(noise) + 1), dict(scenarios), results, noise)

    def _sampled(self, model: NestedModel, scenarios: Columns, purpose: str, inner: int) -> dict[str, Array]:
        tasks = [
            (model, take(scenarios, rows), inner, stream(self.seed, purpose, rows.start))
            for rows in slices(length(scenarios), max(1, _INNER_SAMPLES_PER_TASK // inner))
        ]
        return concatenate(list(self.pool.map(_inner_means, tasks, total=len(tasks), label="inner samples")))


def _filled(noise: Array) -> Array:
    """A result that came with no standard error is taken to be as noisy as the rest."""
    given = ~np.isnan(noise)
    return np.where(given, noise, noise[given].mean() if given.any() else 0.0)


def _inner_means(model: NestedModel, factors: Columns, inner: int, rng: np.random.Generator) -> dict[str, Array]:
    means, variances = batch_means(model.inner, factors, length(factors), 1, inner, rng)
    return {"loss": means[:, 0], "noise": np.sqrt(variances / inner)}


def read_observations(
    tables: tuple[TableFile, ...],
    targets: Sequence[str],
    factors: Sequence[str] | None,
    *,
    standard_error: str | None = None,
    base_own_funds: float | None = None,
    optional_factors: bool = False,
) -> Observations:
    """Reads a user's table of results.

    If `factors` is None, every other column is a factor. With `optional_factors`, a factor may be absent.
    Unless `standard_error` names the column of noise, it is any that has that name.
    """
    table = read_scenarios(sources(tables), expected=[*targets, *(factors or ())])
    name, columns = table.head.name, table.whole()

    def pick(labels: Sequence[str]) -> dict[str, Array]:
        present = list(columns)
        positions = match_labels(present, labels)
        for label, position in zip(labels, positions, strict=True):
            if position is None:
                raise InputError(f"{name}: there is no column of numbers '{label}'. {suggest(label, present)}")
        return {label: columns.pop(present[at]) for label, at in zip(labels, positions, strict=True) if at is not None}

    standard_error = standard_error or next(filter(is_standard_error, columns), None)
    targets = [label for label in targets if not is_standard_error(label)] or targets
    if total := stated_total(targets):
        raise InputError(
            f"{name}: the columns in `target` are added up, so '{total}' would count the others twice. Name "
            "the total alone, or the components alone."
        )
    results = pick(targets)
    noise = pick([standard_error])[standard_error] if standard_error else np.zeros(len(table.ids))
    if standard_error and noise.min() < 0:
        raise InputError(f"{name}: '{standard_error}' holds a negative standard error. Correct it.")
    if factors is not None and optional_factors:
        factors = [
            each for each, at in zip(factors, match_labels(list(columns), factors), strict=True) if at is not None
        ]
    found = columns if factors is None else pick(factors)
    table.leave_out(() if factors is None else columns)
    if not found:
        raise InputError(f"{name}: has no column for any risk factor. Name its columns as the factors are named.")
    if base_own_funds is not None:
        results = {TOTAL: base_own_funds - np.sum(list(results.values()), axis=0)}
    elif len(results) == 1:
        results = {TOTAL: results[targets[0]]}
    return Observations(table.ids, found, results, noise)
