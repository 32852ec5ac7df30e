"""What the stages of one command share. A stage's `compute` unpacks it; inner functions take just what they use."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from capmodel.capital.balance.sheet import BalanceSheet
from capmodel.capital.bounds import Proxy
from capmodel.capital.figures import Bounded, Measure
from capmodel.engine.earlier import fitted_ranges
from capmodel.engine.fingerprints import Fingerprints
from capmodel.engine.graph import BOUNDS, LOSSES, PROXY, SCENARIOS, Graph
from capmodel.engine.model_access import ModelAccess
from capmodel.engine.settings import Config, Settings
from capmodel.engine.spending import LARGE_SHARE, RunCounter, share_out
from capmodel.errors import InputError
from capmodel.files.config.loading import Where
from capmodel.files.store.folder import RunFolder
from capmodel.files.store.parquet import StoredTable
from capmodel.models.protocols import ExactModel, Model, NestedModel
from capmodel.models.seam import Heavy
from capmodel.models.spending import Budget, CostEstimate
from capmodel.parallel import Pool
from capmodel.proxies.base import FitContext
from capmodel.proxies.observations import ComponentCheck, Observer
from capmodel.proxies.saved import load_proxy
from capmodel.report.results.capital import CapitalFigures, LossResult
from capmodel.report.results.group import ENTITY_LOSSES, read_entity_losses
from capmodel.report.results.proxy import ProxyResult
from capmodel.report.results.solvency import Solvency
from capmodel.risks.build import build_scenarios
from capmodel.risks.factors import Factors
from capmodel.risks.scenarios import Scenarios
from capmodel.risks.settings import RiskSettings


@dataclass
class Context:
    config: Config
    graph: Graph
    out: Path
    pool: Pool
    estimators: Mapping[str, Callable[["Context"], CostEstimate | None]]
    stage: str = ""  # the one being computed
    says_warnings: bool = True
    may_run: bool = True  # False under --plan
    fingerprints: Fingerprints = field(default_factory=Fingerprints)
    folder: RunFolder = field(init=False)

    @property
    def settings(self) -> Settings:
        return self.config.settings

    @property
    def where(self) -> Where:
        return self.config.document.where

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
    def access(self) -> ModelAccess:
        return ModelAccess(
            self.settings, self.where, lambda: self._model_base, self.fingerprints, self.out, self.pool, self.may_run
        )

    @cached_property
    def _model_base(self) -> dict[str, float]:
        if self.settings.model is not None and self.factors.risks is not None:
            self.settings.model.check_risks(self.factors.risks, self.where)
        return self.factors.base

    @property
    def model(self) -> Model:
        return self.access.model

    @property
    def exact_model(self) -> ExactModel:
        return self.access.exact_model

    @property
    def nested_model(self) -> NestedModel:
        return self.access.nested_model

    @property
    def heavy(self) -> Heavy:
        self.access.heavy.watcher = self.counter
        return self.access.heavy

    @property
    def observer(self) -> Observer:
        settings = self.settings
        source = self.nested_model if settings.model_traits.nested else self.heavy
        return Observer(
            source,
            self.factors.base,
            self.pool,
            settings.seed,
            settings.fitting.check_inner,
            self.where,
            self.component_check,
        )

    @cached_property
    def component_check(self) -> ComponentCheck:
        traits = self.settings.model_traits
        return ComponentCheck(self.balance, self.where, probing=traits.firms_own and not traits.handed_off)

    @property
    def fit_context(self) -> FitContext:
        return FitContext(
            self.where,
            self.settings.seed,
            self.settings.capital.level,
            self.factors,
            lambda: self.model,
            lambda: self.observer,
            lambda: self.measure,
            lambda: self.stored_scenarios,
            lambda: self.budget,
            balance=self.balance,
        )

    @cached_property
    def costs(self) -> dict[str, CostEstimate]:
        """What each stage of a whole run asks of the heavy model."""
        if not self.settings.has_exact_model:
            return {}
        stages = [
            name for name in self.graph.with_earlier(self.graph.asked_of_run()) if not self.graph.steps[name].lacks
        ]
        return {name: cost for name in stages if (cost := self.estimators[name](self))}

    @property
    def extra_runs(self) -> int:
        """Scenarios that the connector values of its own accord."""
        return self.settings.model_traits.extra_runs if self.costs else 0

    @cached_property
    def budgets(self) -> dict[str, Budget]:
        spend = self.settings.spend
        return share_out(spend, self.costs, self.graph, self.extra_runs, self.where) if spend else {}

    @property
    def budget(self) -> Budget:
        """The share of `spend` of the stage being computed."""
        return self.budgets.get(self.stage, Budget())

    @cached_property
    def counter(self) -> RunCounter:
        settings = self.settings
        uncapped = (
            settings.model_traits.firms_own and settings.has_risks and not (settings.spend and settings.spend.runs)
        )
        return RunCounter(LARGE_SHARE * self.scenarios.count if uncapped else np.inf)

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
        measure = Measure.named(capital.estimator, capital.level, scenarios.count, capital.weights)
        replicate = scenarios.sampler.replicate if scenarios.sampler else None
        measure = replace(measure, weights=weights, replicate=replicate)
        return measure.with_further(capital.further_levels, capital.estimator, scenarios.count)

    @cached_property
    def balance(self) -> BalanceSheet:
        """As the config states it: own funds that come from the model are not in it."""
        if stated := self.settings.balance_sheet:
            return stated.build()
        return BalanceSheet(stated=self.settings.model_gives_own_funds)

    def provider(self, product: str) -> str:
        """The stage that yields something that this one said that it needs."""
        stage = self.graph.provider(product)
        assert stage is not None
        return stage

    @cached_property
    def proxy(self) -> Proxy:
        return load_proxy(self.folder)

    @property
    def proxy_result(self) -> ProxyResult:
        return ProxyResult.from_summary(self.folder.summary(self.provider(PROXY)))

    @property
    def stored_scenarios(self) -> StoredTable:
        return self.folder.table(self.provider(SCENARIOS), "scenarios")

    def losses(self, product: str = LOSSES) -> StoredTable:
        """The best losses; or with BOUNDS, the proxy's."""
        return self.folder.table(self.provider(product), "losses")

    def capital(self, product: str = LOSSES) -> CapitalFigures:
        """The figures of those losses, and so before tax."""
        figures = self._figures(product)
        return figures.before_tax or figures

    def solvency(self, product: str = LOSSES) -> Solvency | None:
        return self._figures(product).solvency

    def _figures(self, product: str) -> CapitalFigures:
        return LossResult.from_summary(self.folder.summary(self.provider(product))).figures

    def entity_losses(self, name: str, product: str = LOSSES) -> Bounded:
        return read_entity_losses(self.folder.table(self.provider(product), ENTITY_LOSSES), name)

    @property
    def components(self) -> StoredTable:
        """The losses that come with their components."""
        return self.losses(BOUNDS if self.settings.proxy_source else LOSSES)
