"""The figures and tables that every stage with losses writes alike."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from capmodel.arrays import Array
from capmodel.capital.estimators import ranked, tail_rank, value_at_risk
from capmodel.capital.figures import Bounded, Measure
from capmodel.files.store.parquet import StoredTable, write_table
from capmodel.report.money import proxy_interval
from capmodel.report.results.base import Headline, LevelFigures, Result
from capmodel.report.results.records import flattened
from capmodel.report.wording import Line, between, number

_FEW_BEYOND, _FEW_EFFECTIVE = 20, 200
_RANKS_SHOWN = 200


_UNTESTED = "learnt bounds are not tested far beyond the SCR"
BOUNDS_IN_WORDS = {
    "certified": "certified from the data proxies' measured errors",
    "first-order": "first-order, so they can fail",
    "empirical": "empirical: measured on held-out points, not proved",
    "learned": "learnt from results that were predicted first: statistical, not proved",
    "given": "as given",
    "proved": "proved by duality",
    "none": "none",
}


@dataclass(frozen=True, kw_only=True)
class CapitalFigures(Headline):
    es_lower: float
    es_upper: float
    scenarios: int
    rank: int
    infeasible_scenarios: int
    unbounded_scenarios: int
    before_tax: "CapitalFigures | None" = None

    def headline(self) -> Headline:
        return Headline.from_summary(self.to_summary())

    def without_es_bounds(self) -> "CapitalFigures":
        """For a learnt proxy that gave the shortfall no interval: one far scenario can put it outside the bounds."""
        if self.es_lower == self.es_upper:
            return self
        reasons = {**self.reasons, **dict.fromkeys(("es_lower", "es_upper"), _UNTESTED)}
        before_tax = self.before_tax.without_es_bounds() if self.before_tax else None
        return replace(self, es_lower=np.nan, es_upper=np.nan, before_tax=before_tax, reasons=reasons)

    def with_model_noise(self, noise: float) -> "CapitalFigures":
        """A figure that is read from noisy results is not exact, however many scenarios were valued."""
        solvency, levels = self.solvency, self.further_levels
        if solvency:
            solvency = replace(solvency, entities=[replace(each, exact=False) for each in solvency.entities])
        return replace(
            self,
            model_noise=noise,
            exact=False,
            solvency=solvency,
            further_levels=levels and [replace(each, exact=False) for each in levels],
            before_tax=self.before_tax and self.before_tax.with_model_noise(noise),
        )

    def lines(self) -> Iterator[Line]:
        taxed = " after tax" if self.before_tax else ""
        if self.solvency and self.solvency.beyond_tax:
            taxed = ", modelled, after tax" if self.solvency.tax_relief else ", modelled"
        label = f"SCR {self.scr_basis}".strip()
        yield f"{label} ({self.measure_in_words})", self.shown("scr")
        if self.mean_loss is not None:
            yield f"Mean loss{', before tax' if self.before_tax else ''}", self.shown("mean_loss")
        if self.exact or (self.model_noise and not self.bounds):
            yield "Proxy error", f"none, {self._proviso}" if self.bounds else f"none: {self._proviso}"
        else:
            yield "Proxy-error interval", proxy_interval(self.scr_figure)
        if self.bounds:
            yield "Bounds", BOUNDS_IN_WORDS.get(self.bounds, self.bounds)
        yield "Sampling error", f"{self.shown('standard_error', 2)} (standard error, {self.scenarios:,} scenarios)"
        if self.table_error is not None:
            yield "Table error", f"{self.shown('table_error', 2)} (standard error, from the loss tables' finite length)"
        yield "95% interval", between(self.ci_lower, self.ci_upper)
        if self.model_noise:
            yield "The model's own noise", f"{number(self.model_noise, 2)} in each result, which no interval allows for"
        settled = self.es_lower == self.es_upper or not (np.isfinite(self.es_lower) or np.isfinite(self.es))
        kind = "95% for the proxy's error:" if self.bounds == "learned" else "bounds"
        bounds = "" if settled else f" ({kind} {between(self.es_lower, self.es_upper)})"
        if np.isnan(self.es_lower) and np.isfinite(self.es):
            bounds = " (on the proxy, with no measured error)"
        if self.measure != "es" or self.es != self.scr:
            yield f"Expected shortfall{taxed}", self.shown("es") + bounds
        for each in self.further_levels or ():
            interval = "" if each.lower == each.upper else f" ({between(each.lower, each.upper)})"
            untaxed = ", before tax" if self.before_tax else ""
            yield f"Loss at {100 * each.level:g}%{untaxed}", each.shown("loss") + interval
        yield from self.solvency.lines() if self.solvency else ()
        if self.noise_margin is not None and (held := self.solvency) and held.own_funds_lower < held.own_funds_upper:
            yield "Own funds, through the noise", f"{between(held.own_funds_lower, held.own_funds_upper)} (95%)"

    @property
    def _proviso(self) -> str:
        return "provided that the bounds hold" if self.bounds else "every scenario was valued"


@dataclass(frozen=True, kw_only=True)
class LossResult(Result):
    """The result of a stage that may write losses.parquet."""

    capital: CapitalFigures | None = flattened(default=None)

    @property
    def figures(self) -> CapitalFigures:
        """Those of a stage that is known to have written losses."""
        assert self.capital is not None
        return self.capital

    def headline(self) -> Headline | None:
        return self.capital.headline() if self.capital else None

    def with_model_noise(self, noise: float) -> Self:
        return replace(self, model_noise=noise, capital=self.capital and self.capital.with_model_noise(noise))


def describe_losses(
    out: Path, measure: Measure, losses: Bounded, *, exact: bool, bounds: str | None = None
) -> tuple[CapitalFigures, list[str]]:
    """Write the percentiles and the ranks around the SCR, and return the capital figures with any warnings."""
    count = len(losses.loss)
    rank = tail_rank(measure.level, count)
    if measure.weights is not None:
        rank = int((losses.loss >= value_at_risk(losses.loss, measure.level, weights=measure.weights)).sum())
    first, last = max(1, rank - _RANKS_SHOWN), min(count, rank + _RANKS_SHOWN)
    ordered = {name: ranked(getattr(losses, name), first, last) for name in ("loss", "lower", "upper")}
    write_table(out / "ranks.parquet", {"rank": np.arange(first, last + 1), **ordered})
    write_table(out / "percentiles.parquet", measure.percentiles(losses))

    figures = measure.figures(losses)
    infeasible = int(np.isposinf(losses.loss).sum())
    unbounded = int((np.isfinite(losses.loss) & ~(np.isfinite(losses.lower) & np.isfinite(losses.upper))).sum())
    why = "there are too few scenarios"
    if infeasible or unbounded:
        why = "some scenarios' losses are infinite" if infeasible else "some scenarios have no finite bound"
    reasons = {key: why for key, value in figures.items() if not np.isfinite(value)}
    if np.isnan(figures["standard_error"]) and len(measure.estimator.weights) > 1:
        reasons["standard_error"] = "the estimator's ranks lie too far apart for the exact bootstrap"
    if measure.tables and np.isinf(figures["ci_upper"]) and not (infeasible or unbounded):
        reasons["ci_upper"] = "there are too few scenarios, or too few years in a loss table"
    stated: dict[str, Any] = {**figures}
    capital = CapitalFigures(
        **stated,
        level=measure.level,
        measure="es" if measure.shortfall else None,
        mean_loss=measure.mean(losses.loss) if measure.less_mean else None,
        scenarios=count,
        rank=rank,
        infeasible_scenarios=infeasible,
        unbounded_scenarios=unbounded,
        exact=exact,
        bounds=bounds,
        further_levels=[_at_level(each, losses) for each in measure.further] or None,
        reasons=reasons,
    )
    return capital, _warnings(capital, measure, losses.loss)


def _at_level(measure: Measure, losses: Bounded) -> LevelFigures:
    lower, upper = measure.bounds(losses)
    return LevelFigures(level=measure.level, loss=measure(losses.loss), lower=lower, upper=upper, exact=lower == upper)


def _warnings(capital: CapitalFigures, measure: Measure, loss: Array) -> list[str]:
    count, rank, infeasible = capital.scenarios, capital.rank, capital.infeasible_scenarios
    warnings = []
    in_tail = loss >= value_at_risk(loss, measure.level, weights=measure.weights)
    if (mass := measure.weights) is not None:
        groups = (mass, mass[in_tail])
        overall, beyond = (each.sum() ** 2 / (each @ each) for each in groups)
        if overall < min(_FEW_EFFECTIVE, count / 4) or beyond < _FEW_BEYOND <= rank:
            warnings.append(
                f"the weights leave an effective sample of {overall:,.0f}, and {beyond:,.0f} beyond the SCR, so the "
                "95% interval may be too narrow."
            )
    if infeasible:
        warnings.append(
            f"{infeasible:,} scenario(s) have an infinite loss: the model failed, or no portfolio matches there. "
            f"They rank worst{'' if np.isfinite(capital.scr) else ', and make the SCR infinite'}."
        )
    if measure.level < 0.5:
        warnings.append(f"`capital.level` is {measure.level:g}, which is a gain's side. The 1-in-200 loss is at 0.995.")
    if abs((total := float(measure.estimator.weights.sum())) - 1) > 1e-6:
        warnings.append(f"`capital.weights` add up to {total:g}, not 1, and are not rescaled.")
    for name, beyond_scr in measure.tables.years_of(in_tail).items() if measure.tables else ():
        if (years := len(np.unique(beyond_scr))) < _FEW_BEYOND <= rank and capital.table_error:
            warnings.append(
                f"only {years} year(s) of the table '{name}' lie at or beyond the SCR, so its table error is itself "
                "unreliable. Simulate more years."
            )
    if rank < _FEW_BEYOND:
        warnings.append(
            f"only {rank} scenario(s) lie at or beyond the SCR, so its sampling error is itself unreliable."
        )
    return warnings


def read_losses(table: StoredTable) -> Bounded:
    if "lower" not in table.names:
        return Bounded.exactly(table.column("loss"))
    return Bounded(**table.read(["loss", "lower", "upper"]))
