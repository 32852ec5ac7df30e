"""The config's model, built on first use, with its identity and its ledger."""

import logging
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from capmodel.arrays import Array, Columns, concatenate, length, repeat, take
from capmodel.engine.assumptions import Assumptions
from capmodel.engine.earlier import tabled_points
from capmodel.engine.fingerprints import Fingerprints, Stamp, file_stamp, resolved
from capmodel.engine.history_of_requests import adopt_earlier_requests, predates_history, scenarios_valued_by
from capmodel.engine.identity import Identity, is_used
from capmodel.engine.settings import Settings
from capmodel.engine.spending import LARGE_SHARE
from capmodel.errors import InputError, RunError, some
from capmodel.files.config.loading import Where
from capmodel.files.store.files import data_hash
from capmodel.files.store.folder import RunFolder
from capmodel.files.store.ledger import Ledger, copy_results, scenario_keys, withdrawn_batches
from capmodel.files.store.points import KnownPoints
from capmodel.files.store.requests import RequestLog
from capmodel.files.store.system import require_room
from capmodel.files.tables.record import recording
from capmodel.models.account import Account
from capmodel.models.base import BuildContext
from capmodel.models.base_loss import OPENING, base_loss_warning
from capmodel.models.failures import counted_as_worst
from capmodel.models.protocols import OWN_FUNDS, ExactModel, Model, NestedModel
from capmodel.models.seam import Heavy, LearntNoise
from capmodel.parallel import Pool
from capmodel.proxies.observations import ComponentCheck, Observer
from capmodel.report.results.proxy import ProxyResult

log = logging.getLogger(__name__)
# The longest path in a model's folder of the ledger.
_DEEPEST = 60
# With no proxy, a run of more scenarios than this keeps no history of them.
_MOST_IN_HISTORY = 200_000
_NO_CODE = (
    "none of the model's code was found, so only a spot check could notice an edit to it. List its files under "
    "`model.inputs`; or give `model.version`, and change that with the model."
)


@dataclass
class ModelAccess:
    settings: Settings
    where: Where
    assumptions: Assumptions
    fingerprints: Fingerprints
    out: Path
    pool: Pool
    may_run: bool = True  # False under --plan
    lends_cap: bool = False  # what this run leaves of its cap goes to another, as among the steps of `change`
    learnt_noise: LearntNoise = field(default_factory=LearntNoise)
    _asking: tuple[str, bool] = ("", False)
    _revision: str = ""  # of how a built-in model's tables are read

    @cached_property
    def base(self) -> dict[str, float]:
        if self.settings.model is not None and self.assumptions.factors.risks is not None:
            self.settings.model.check_risks(self.assumptions.factors.risks, self.where)
        return self.assumptions.factors.base

    @cached_property
    def _identity(self) -> Identity:
        return Identity(self.settings, self.fingerprints)

    @cached_property
    def _stamps(self) -> dict[Path, Stamp]:
        """Of the files of a firm's function or command, which may be read at any time during a run."""
        traits = self.settings.model_traits
        watched = self._identity.files if traits.firms_own and not traits.handed_off else []
        return {path: self.fingerprints.stamp(path) for path in watched}

    def _require_unedited(self) -> None:
        """By the time of saving, since a file that reads as before may have been edited and restored.

        If all are gone, no other model can have been read: workers go on with the copies that they were sent.
        """
        now = {path: file_stamp(path) for path in self._stamps}
        if any(now.values()) and (edited := [path for path in now if now[path] != self._stamps[path]]):
            raise RunError(
                f"{some(edited)}: was saved during the run, so the results under way may be another model's, and are "
                "not stored. The earlier ones are kept. Run again once the model is as it should be. If the model "
                "itself writes this file, have it write outside its code and `inputs`."
            )

    @cached_property
    def identity_warnings(self) -> list[str]:
        model = self.settings.model
        return [_NO_CODE] if model and not model.version and model.lacks_code() else []

    @property
    def widened(self) -> bool:
        return self._identity.widens(self.home)

    @property
    def withdrawn(self) -> list[str]:
        """Names what has been withdrawn from the ledger, so that stages which may have used it are stale."""
        return withdrawn_batches(self.home) if self.settings.model_traits.handed_off else []

    @property
    def _roots(self) -> list[Path]:
        """The ledger in use, then the run folder's own if that is another."""
        return list(dict.fromkeys([self.settings.ledger or self.out / "ledger", self.out / "ledger"]))

    @cached_property
    def home(self) -> Path:
        """This model's folder in the ledger. One that moves to a shared ledger keeps its name, and so its ids."""
        _ = self._stamps  # taken before the files are read
        root = self._roots[0]
        if root.exists() and not root.is_dir():
            raise InputError(f"{self.where('ledger')}: {root} is a file. Give a folder.")
        found = next(filter(None, map(self._identity.folder_in, self._roots)), None)
        return self._identity.free_folder(root, found.name if found else self._identity.name)

    @property
    def identity(self) -> str:
        return self.home.name

    @cached_property
    def model(self) -> Model:
        settings, portable = self.settings, self.pool.scheduler is not None
        assert settings.model is not None
        tables = risks.loss_tables if (risks := self.assumptions.factors.risks) else {}
        edition = data_hash(list(self._stamps.values()))
        context = BuildContext(
            self.where,
            self.base,
            settings.valuation_date,
            self.identity,
            self.out,
            portable,
            self.home,
            tables,
            edition,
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
        home = self.home.with_name(self.identity + self._revision)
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
        heavy.watcher = self.account
        heavy.learnt_noise = lambda: self.learnt_noise
        heavy.require_unedited = self._require_unedited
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
    def account(self) -> Account:
        settings, model = self.settings, self.exact_model
        cap, count = (
            settings.spend.runs if settings.spend else None,
            self.assumptions.scenarios.count if settings.has_risks else 0,
        )
        return Account(
            RequestLog(self.out, self.identity + self._revision),
            self.where("spend", "runs") if cap else "",
            cap,
            warn_above=LARGE_SHARE * count if settings.model_traits.firms_own and count and not cap else np.inf,
            base=self._as_read(repeat(self.base)) if model.returns == OWN_FUNDS else None,
            stage=self._asking[0],
            held_out=self._asking[1],
            keeps=settings.proxy_source is not None or count <= _MOST_IN_HISTORY,
        )

    @property
    def by_hand(self) -> bool:
        return self.settings.model_traits.handed_off

    def begin(self, stage: str, *, held_out: bool) -> None:
        """Say which stage asks from now on."""
        self._asking = stage, held_out
        if "account" in vars(self):
            self.account.stage, self.account.held_out = self._asking

    def for_manifest(self) -> dict[str, object]:
        """The folder's history of requests, if this command has had to do with the model."""
        kept = "account" in vars(self) and self.account.keeps
        return {"requests": self.account.requests.for_manifest()} if kept else {}

    def further_runs(self, scenarios: Columns) -> int:
        """How many of these the folder has not asked for yet. A factor that is left out stays at its base."""
        return int(self.account.unasked(self._as_read(repeat(self.base, length(scenarios)) | dict(scenarios))).sum())

    def _as_read(self, scenarios: Columns) -> Columns:
        return {name: scenarios[name] for name in self.exact_model.factors or self.base}

    def adopt_earlier_requests(self, run: RunFolder, held_out: Collection[str]) -> None:
        """A folder from before there was a history of requests goes on from what its ledger shows."""
        if not (self.settings.has_exact_model and self.settings.model_traits.firms_own and predates_history(run)):
            return
        if not self.account.requests.entries and any(map(self._identity.folder_in, self._roots)):
            names = self.heavy.model.factors or self.base  # opening the ledger finds the factors that it did not store
            scenarios = KnownPoints(self.home).entries(names)
            adopt_earlier_requests(self.account, run, scenarios, held_out, shared=len(self._roots) > 1)

    def valued_by(self, other: Path) -> list[dict[str, Array]]:
        """The scenarios that another run folder has valued on this very model. Its results join this ledger."""
        ledger, theirs = self.heavy.ledger, self._identity.folder_in(other / "ledger")
        home = self.home.with_name(self.identity + self._revision)
        if theirs and self.may_run:
            copy_results(theirs.with_name(theirs.name + self._revision), home)
            ledger.refresh()
        name, factors = (theirs or self.home).name + self._revision, self.exact_model.factors or self.base
        return list(
            scenarios_valued_by(RunFolder(other), name, ledger, KnownPoints(home), factors, own_ledger=bool(theirs))
        )

    def _join_shared(self, home: Path) -> None:
        """Copy the results in the run folder's own ledger into the shared one."""
        home.mkdir(parents=True, exist_ok=True)
        require_room(home, _DEEPEST)
        own = self.out / "ledger" / home.name
        if self.settings.model_traits.firms_own:
            own = self._identity.folder_in(own.parent) or home
            if own != home:
                self._identity.claim(own)
        copy_results(own, home)

    def _known_points(self, ledger: Ledger) -> KnownPoints:
        """The scenarios already valued. If the ledger did not store their factors, the run's tables supply them."""
        self._identity.claim(self.home)
        points = KnownPoints(self.home)
        if len(ledger) and not (self.home / "points").is_dir():
            for factors in tabled_points(self.out, self.base):
                keys = scenario_keys(factors)
                valued = ledger.find(keys)[0]
                points.remember(take(factors, valued), keys[valued])
        return points

    def _say_what_changed(self) -> None:
        if change := self._identity.change_from_others(self.home, self._roots, self.out):
            log.warning(change)

    def warnings(self, earlier: Sequence[str]) -> list[str]:
        """About the results asked for since the last call. `earlier` are the warnings of the stages before."""
        if "heavy" not in vars(self):
            return []
        heavy, found = self.heavy, []
        found += [each for each in self.identity_warnings if each not in earlier]
        if heavy.failures:
            found.append(counted_as_worst(list(heavy.failures.values())))
        known = self.settings.model_traits.from_base or any(each.startswith(OPENING) for each in earlier)
        if heavy.sample and not known:
            factors, losses = zip(*heavy.sample, strict=True)
            found += filter(None, [base_loss_warning(concatenate(factors), np.concatenate(losses), self.base)])
        heavy.failures.clear()
        heavy.sample.clear()
        return found

    def allow_for_noise(self, fitted: ProxyResult | None) -> None:
        """From here on, measure losses from the base own funds that this proxy found; or else from the one base run."""
        settled = fitted.settled if fitted else None
        self.learnt_noise = LearntNoise()
        if settled and (effect := settled.noise_effect):
            self.learnt_noise = LearntNoise(effect.base_offsets, effect.base_margins, settled.noise)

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
