"""The config's model, built on first use, with its identity and its ledger."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from capmodel.arrays import Array, concatenate, take
from capmodel.engine.assumptions import Assumptions
from capmodel.engine.earlier import tabled_points
from capmodel.engine.fingerprints import Fingerprints, resolved
from capmodel.engine.identity import Identity, is_used
from capmodel.engine.settings import Settings
from capmodel.engine.spending import LARGE_SHARE, RunCounter
from capmodel.errors import InputError
from capmodel.files.config.loading import Where
from capmodel.files.store.ledger import Ledger, copy_results, scenario_keys
from capmodel.files.store.points import KnownPoints
from capmodel.files.store.system import require_room
from capmodel.files.tables.record import recording
from capmodel.models.base import BuildContext
from capmodel.models.base_loss import OPENING, base_loss_warning
from capmodel.models.failures import counted_as_worst
from capmodel.models.protocols import OWN_FUNDS, ExactModel, Model, NestedModel
from capmodel.models.seam import Heavy
from capmodel.parallel import Pool
from capmodel.proxies.observations import ComponentCheck, Observer

log = logging.getLogger(__name__)
# The longest path in a model's folder of the ledger.
_DEEPEST = 60


@dataclass
class ModelAccess:
    settings: Settings
    where: Where
    assumptions: Assumptions
    fingerprints: Fingerprints
    out: Path
    pool: Pool
    may_run: bool = True  # False under --plan
    _revision: str = ""  # of how a built-in model's tables are read

    @cached_property
    def base(self) -> dict[str, float]:
        if self.settings.model is not None and self.assumptions.factors.risks is not None:
            self.settings.model.check_risks(self.assumptions.factors.risks, self.where)
        return self.assumptions.factors.base

    @cached_property
    def _identity(self) -> Identity:
        return Identity(self.settings, self.fingerprints)

    @property
    def _roots(self) -> list[Path]:
        """The ledger in use, then the run folder's own if that is another."""
        return list(dict.fromkeys([self.settings.ledger or self.out / "ledger", self.out / "ledger"]))

    @cached_property
    def _home(self) -> Path:
        """This model's folder in the ledger. One that moves to a shared ledger keeps its name, and so its ids."""
        root = self._roots[0]
        if root.exists() and not root.is_dir():
            raise InputError(f"{self.where('ledger')}: {root} is a file. Give a folder.")
        found = next(filter(None, map(self._identity.folder_in, self._roots)), None)
        return self._identity.free_folder(root, found.name if found else self._identity.name)

    @property
    def identity(self) -> str:
        return self._home.name

    @cached_property
    def model(self) -> Model:
        settings, portable = self.settings, self.pool.scheduler is not None
        assert settings.model is not None
        tables = risks.loss_tables if (risks := self.assumptions.factors.risks) else {}
        context = BuildContext(
            self.where, self.base, settings.valuation_date, self.identity, self.out, portable, self._home, tables
        )
        with recording() as read:
            model = settings.model.build(context)
        self._revision = read.revision
        return model

    @property
    def exact_model(self) -> ExactModel:
        """The model, where its traits say that it is not nested."""
        assert isinstance(self.model, ExactModel)
        return self.model

    @property
    def nested_model(self) -> NestedModel:
        assert isinstance(self.model, NestedModel)
        return self.model

    @cached_property
    def heavy(self) -> Heavy:
        model, settings, traits = self.exact_model, self.settings, self.settings.model_traits
        home = self._home.with_name(self.identity + self._revision)
        if shared := len(self._roots) > 1:
            self._join_shared(home)
        about = {"model": resolved(settings.model), "valuation_date": settings.valuation_date}
        ledger = Ledger(home / OWN_FUNDS if model.returns == OWN_FUNDS else home, about, shared=shared)
        model.open(ledger)
        points = self._known_points(ledger) if traits.firms_own else None
        drawn = not (settings.risks and settings.risks.file)
        heavy = Heavy(
            model,
            ledger,
            self.pool,
            base=self.base,
            may_run=self.may_run,
            tolerant=traits.tolerant,
            points=points,
            drawn=drawn,
            noise=traits.noise,
        )
        heavy.watcher = self.counter
        if traits.firms_own and not is_used(home):
            heavy.before_running = self._say_what_changed
        return heavy

    @property
    def observer(self) -> Observer:
        settings = self.settings
        source = self.nested_model if settings.model_traits.nested else self.heavy
        return Observer(
            source,
            self.assumptions.factors.base,
            self.pool,
            settings.seed,
            settings.fitting.check_inner,
            self.where,
            self.component_check,
        )

    @cached_property
    def component_check(self) -> ComponentCheck:
        traits = self.settings.model_traits
        return ComponentCheck(self.assumptions.balance, self.where, probing=traits.firms_own and not traits.handed_off)

    @cached_property
    def counter(self) -> RunCounter:
        settings = self.settings
        uncapped = (
            settings.model_traits.firms_own and settings.has_risks and not (settings.spend and settings.spend.runs)
        )
        return RunCounter(LARGE_SHARE * self.assumptions.scenarios.count if uncapped else np.inf)

    def _join_shared(self, home: Path) -> None:
        """Copy the results in the run folder's own ledger into the shared one."""
        home.mkdir(parents=True, exist_ok=True)
        require_room(home, _DEEPEST)
        own = self.out / "ledger" / home.name
        if self.settings.model_traits.firms_own:
            own = self._identity.folder_in(own.parent) or home
        copy_results(own, home)

    def _known_points(self, ledger: Ledger) -> KnownPoints:
        """The scenarios already valued. If the ledger did not store their factors, the run's tables supply them."""
        self._identity.claim(self._home)
        points = KnownPoints(self._home)
        if len(ledger) and not (self._home / "points").is_dir():
            for factors in tabled_points(self.out, self.base):
                keys = scenario_keys(factors)
                valued = ledger.find(keys)[0]
                points.remember(take(factors, valued), keys[valued])
        return points

    def _say_what_changed(self) -> None:
        if change := self._identity.change_from_others(self._home, self._roots, self.out):
            log.warning(change)

    def warnings(self, earlier: Sequence[str]) -> list[str]:
        """About the results asked for since the last call. `earlier` are the warnings of the stages before."""
        if "heavy" not in vars(self):
            return []
        heavy, found = self.heavy, []
        if heavy.failures:
            found.append(counted_as_worst(list(heavy.failures.values())))
        known = self.settings.model_traits.from_base or any(each.startswith(OPENING) for each in earlier)
        if heavy.sample and not known:
            factors, losses = zip(*heavy.sample, strict=True)
            found += filter(None, [base_loss_warning(concatenate(factors), np.concatenate(losses), self.base)])
        heavy.failures.clear()
        heavy.sample.clear()
        return found

    def take_noise(self) -> float:
        """The mean standard error of the results asked for since the last call; 0 if none had one."""
        if "heavy" not in vars(self):
            return 0.0
        total, count = self.heavy.noise_seen
        self.heavy.noise_seen[:] = 0
        return float(total / count) if count else 0.0

    @property
    def heavy_counts(self) -> Array:
        """The heavy runs made so far, and the results taken from the ledger."""
        return np.array([self.heavy.paid, self.heavy.reused] if "heavy" in vars(self) else [0, 0])
