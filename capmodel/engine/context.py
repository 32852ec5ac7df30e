"""What a stage is given: its config and four services. Its inner functions take just the ones that they use."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from capmodel.capital.settling import Budget
from capmodel.engine.assumptions import Assumptions
from capmodel.engine.fingerprints import Fingerprints
from capmodel.engine.graph import Graph
from capmodel.engine.model_access import ModelAccess
from capmodel.engine.settings import Config, Settings
from capmodel.engine.spending import Spending
from capmodel.engine.upstream import Upstream
from capmodel.files.config.loading import Where
from capmodel.models.spending import CostEstimate
from capmodel.parallel import Pool
from capmodel.proxies.base import FitContext


@dataclass
class Context:
    config: Config
    graph: Graph
    out: Path
    pool: Pool
    cost_of: Mapping[str, Callable[["Context"], CostEstimate | None]]  # by stage
    stage: str = ""  # the one being computed
    says_warnings: bool = True
    said: set[str] = field(default_factory=set)  # the stages' warnings so far, so that none is said twice
    fingerprints: Fingerprints = field(default_factory=Fingerprints)
    upstream: Upstream = field(init=False)  # set once the run folder is locked

    @property
    def settings(self) -> Settings:
        return self.config.settings

    @property
    def where(self) -> Where:
        return self.config.document.where

    @cached_property
    def assumptions(self) -> Assumptions:
        return Assumptions(self.settings, self.where, self.out)

    @cached_property
    def models(self) -> ModelAccess:
        return ModelAccess(self.settings, self.where, self.assumptions, self.fingerprints, self.out, self.pool)

    @cached_property
    def spending(self) -> Spending:
        return Spending(self.settings, self.where, self.graph, lambda stage: self.cost_of[stage](self))

    @property
    def budget(self) -> Budget:
        """The share of `spend` of the stage being computed."""
        return self.spending.budgets.get(self.stage, Budget())

    def stale_stages(self) -> list[str]:
        return [name for name in self.graph.steps if self.upstream.folder.fault(name)]

    def room(self) -> Budget:
        """What the folder's caps still leave for the stage being computed."""
        return self.spending.room(self.stage, self.models.account, self.stale_stages(), self.models.further_runs)

    @property
    def fit_context(self) -> FitContext:
        return FitContext(
            self.where, self.settings.seed, self.settings.capital.level, self.assumptions, self.models, self, self.pool
        )
