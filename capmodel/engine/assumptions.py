"""What a config assumes: its risks, how capital is measured, and its balance sheet. Each is built on first use."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from capmodel.capital.balance.sheet import BalanceSheet
from capmodel.capital.figures import Measure
from capmodel.capital.settings import measure_of
from capmodel.capital.table_error import TableError
from capmodel.engine.earlier import fitted_ranges
from capmodel.engine.settings import Settings
from capmodel.errors import InputError
from capmodel.files.config.loading import Where
from capmodel.risks.build import build_scenarios
from capmodel.risks.factors import Factors
from capmodel.risks.scenarios import Scenarios
from capmodel.risks.settings import RiskSettings


@dataclass
class Assumptions:
    settings: Settings
    where: Where
    out: Path  # the run folder, whose earlier fit may fix the factors' ranges

    @cached_property
    def factors(self) -> Factors:
        settings, scenarios = self.settings, None
        if settings.has_risks:
            own = settings.model.own_risks(self.where) if settings.model else None
            own_base = settings.model_traits.own_base or 0.0
            scenarios = build_scenarios(settings.risks or RiskSettings(), settings.seed, self.where, own, own_base)
        earlier = fitted_ranges(self.out) if settings.model_traits.firms_own else {}
        return Factors(self.where, scenarios, settings.fitting.domain, earlier)

    @property
    def scenarios(self) -> Scenarios:
        return self.factors.scenarios

    @cached_property
    def measure(self) -> Measure:
        capital, scenarios = self.settings.capital, self.scenarios
        place = self.where("capital", "estimator")
        weights = scenarios.table.weights if scenarios.table else None
        if weights is not None and weights.min() == weights.max():
            weights = None
        if weights is not None and capital.estimator != "order":
            raise InputError(f"{place}: `{capital.estimator}` cannot honour the scenarios' weights. Use `order`.")
        if max(capital.weights or [1]) > scenarios.count:
            raise InputError(f"{place}: a rank in `weights` is beyond the {scenarios.count:,} scenarios.")
        measure = measure_of(capital.model_dump(), scenarios.count)
        replicate = scenarios.sampler.replicate if scenarios.sampler else None
        measure = replace(measure, weights=weights, replicate=replicate)
        if scenarios.sampler and scenarios.loss_tables:
            measure = replace(measure, tables=TableError(scenarios.sampler, tuple(scenarios.loss_tables)))
        return measure.with_further(capital.further_levels, capital.estimator, scenarios.count)

    @cached_property
    def balance(self) -> BalanceSheet:
        """As the config states it: own funds that come from the model are not in it."""
        if stated := self.settings.balance_sheet:
            return stated.build()
        return BalanceSheet(stated=self.settings.model_gives_own_funds)
