"""What the stages of one command share: the config's risks and model, the pool and the run folder."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from capmodel.arrays import Array, Columns, concatenate, length, slices, take
from capmodel.capital.figures import Bounded, Measure
from capmodel.config.loading import Config
from capmodel.config.models import MatchingSettings, PythonSettings
from capmodel.config.settings import Settings
from capmodel.config.values import by_factor
from capmodel.errors import InputError, suggest
from capmodel.models.protocols import NestedModel, Valuation
from capmodel.models.seam import Heavy
from capmodel.nested.work import batch_means
from capmodel.parallel import Pool
from capmodel.proxy.base import Proxy
from capmodel.proxy.domain import Domain
from capmodel.stages.build_model import BUILDERS, OWN_RISKS, REVISIONS, Site, is_nested, own_risks
from capmodel.stages.build_risks import Scenarios, build_scenarios
from capmodel.stages.fingerprints import Fingerprints, resolved
from capmodel.store.files import data_hash
from capmodel.store.folder import RunFolder
from capmodel.store.ledger import Ledger
from capmodel.store.parquet import StoredTable
from capmodel.store.proxies import load_proxy
from capmodel.streams import stream

Summary = dict[str, Any]


def has_risks(settings: Settings) -> bool:
    return settings.risks is not None or (settings.model is not None and settings.model.type in OWN_RISKS)


def has_exact_model(settings: Settings) -> bool:
    return settings.model is not None and not is_nested(settings.model)


def has_proxy(settings: Settings) -> bool:
    return settings.proxy is not None or settings.roll_forward is not None


def loss_stage(settings: Settings) -> str | None:
    """The stage with the best losses that the config yields."""
    if not has_risks(settings):
        return None
    if has_proxy(settings):
        return "target-exact" if has_exact_model(settings) else "bound"
    return "simulate" if has_exact_model(settings) else None


@dataclass
class Context:
    config: Config
    out: Path
    pool: Pool
    may_run: bool = True  # False under --plan
    fingerprints: Fingerprints = field(default_factory=Fingerprints)
    folder: RunFolder = field(init=False)

    @property
    def settings(self) -> Settings:
        return self.config.settings

    @cached_property
    def scenarios(self) -> Scenarios:
        model = self.settings.model
        return build_scenarios(self.config, own_risks(self.config), OWN_RISKS.get(model.type, 0.0) if model else 0.0)

    @cached_property
    def base(self) -> dict[str, float]:
        """Every factor and its base value. Without `risks`, the proxy's domain names the factors."""
        if has_risks(self.settings):
            return self.scenarios.base
        domain = getattr(self.settings.proxy, "domain", None)
        if not isinstance(domain, dict):
            raise InputError(f"{self.config.path}: add `risks`, or a `proxy.domain` by factor, to name the factors.")
        return dict.fromkeys(domain, 0.0)

    @cached_property
    def identity(self) -> str:
        """The model's: its settings, code, input files and version, and the valuation date."""
        model, risks = self.settings.model, self.settings.risks
        # These models measure the loss from the base scenario themselves.
        based = model is not None and (model.type in ("matching", "annuity") or getattr(model, "matching", False))
        base = sorted(item for item in risks.base.items() if item[1]) if based and risks else []
        revision = REVISIONS.get(model.type, 1) if model else 1
        return data_hash([self.fingerprints.of(model), self.settings.valuation_date, base, revision])[:24]

    @cached_property
    def model(self) -> Any:
        settings = self.settings.model
        assert settings is not None
        site = Site(self.config, self.base, self.identity, self.out, self.pool.scheduler is not None)
        return BUILDERS[settings.type](settings, site)

    @property
    def model_is_ours(self) -> bool:
        """A built-in model is cheap enough to run without being asked."""
        return has_exact_model(self.settings) and getattr(self.settings.model, "type", "") not in (
            "python",
            "command",
            "handoff",
        )

    @property
    def model_is_programme(self) -> bool:
        model = self.settings.model
        return isinstance(model, MatchingSettings) or (isinstance(model, PythonSettings) and model.matching)

    @cached_property
    def heavy(self) -> Heavy:
        about = {"model": resolved(self.settings.model), "valuation_date": self.settings.valuation_date}
        return Heavy(self.model, Ledger(self.out / "ledger" / self.identity, about), self.pool, may_run=self.may_run)

    @property
    def heavy_counts(self) -> Array:
        """The heavy runs made so far, and the results taken from the ledger."""
        return np.array([self.heavy.paid, self.heavy.reused] if "heavy" in vars(self) else [0, 0])

    def observe(self, scenarios: Columns, purpose: str, inner: int | None = None) -> tuple[Valuation, Array]:
        """Heavy results, and their standard errors: 0 unless the model is nested."""
        count = length(scenarios)
        scenarios = {name: scenarios.get(name, np.full(count, value)) for name, value in self.base.items()}
        if not is_nested(self.settings.model):
            return self.heavy.value(scenarios), np.zeros(count)
        inner = inner or getattr(self.settings.proxy, "check_inner", 10_000)
        tasks = [
            (self.model, take(scenarios, rows), inner, stream(self.settings.seed, purpose, rows.start))
            for rows in slices(count, max(1, 2**17 // inner))
        ]
        seen = concatenate(list(self.pool.map(_inner_means, tasks, total=len(tasks), label="inner samples")))
        return {"loss": seen["loss"]}, seen["noise"]

    def workers(self, worthwhile: bool) -> Pool:
        """The pool; or threads, where starting processes and sending them the work would take longer than doing it."""
        return self.pool if worthwhile or self.pool.scheduler else self.pool.threaded()

    def domain(self, stated: Any, names: Sequence[str], tail: float) -> Domain:
        """`proxy.domain`, filled in from the risks."""
        ranges = by_factor(stated, names)
        for name in ranges:
            if name not in self.base:
                raise InputError(
                    f"{self.config.where('proxy', 'domain', name)}: is not a factor. {suggest(name, self.base)}"
                )
        rest = [name for name in names if name not in ranges]
        ranges = ranges | (self.scenarios.domain(rest, tail).ranges if rest else {})
        return Domain({name: ranges[name] for name in names})

    @cached_property
    def proxy(self) -> Proxy:
        return load_proxy(self.folder)

    @property
    def stored_scenarios(self) -> StoredTable:
        return self.folder.table("simulate", "scenarios")

    def stored_losses(self, stage: str) -> Bounded:
        table = self.folder.table(stage, "losses")
        if "lower" not in table.names:
            return Bounded.exactly(table.column("loss"))
        return Bounded(**table.read(["loss", "lower", "upper"]))

    @cached_property
    def measure(self) -> Measure:
        capital, scenarios, place = (self.settings.capital, self.scenarios, self.config.where("capital", "estimator"))
        weights = scenarios.table.weights if scenarios.table else None
        if weights is not None and weights.min() == weights.max():
            weights = None
        if weights is not None and capital.estimator != "order":
            raise InputError(f"{place}: `{capital.estimator}` cannot honour the scenarios' weights. Use `order`.")
        if max(capital.weights or [1]) > scenarios.count:
            raise InputError(f"{place}: a rank in `weights` is beyond the {scenarios.count:,} scenarios.")
        measure = Measure.named(capital.estimator, capital.level, scenarios.count, capital.weights)
        return replace(measure, weights=weights, replicate=scenarios.sampler.replicate if scenarios.sampler else None)


def _inner_means(model: NestedModel, factors: Columns, inner: int, rng: np.random.Generator) -> dict[str, Array]:
    means, variances = batch_means(model.inner, factors, length(factors), 1, inner, rng)
    return {"loss": means[:, 0], "noise": np.sqrt(variances / inner)}
