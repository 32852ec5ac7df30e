"""Values a known scenario again, to test that the ledger's results are still the model's.

An identity covers only the files that can be found or are declared. This test needs no such guess, but costs a heavy
run, so it is made only when there is a reason. Its results stay out of the ledger and of every stage.
"""

import logging
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime, timedelta
from enum import Enum, auto
from pathlib import Path
from typing import Any

import numpy as np

from capmodel.arrays import STANDARD_ERROR, Array
from capmodel.engine.context import Context
from capmodel.engine.identity import is_used
from capmodel.engine.neighbours import changed_neighbours, neighbours, sizes
from capmodel.errors import InputError, RunError, some
from capmodel.files.config.document import load_document
from capmodel.files.store.export import SPOT_CHECKS
from capmodel.files.store.files import json_text, read_versioned, write_atomically
from capmodel.files.store.folder import RunFolder
from capmodel.files.store.points import KnownPoints
from capmodel.version import FORMAT_VERSION

log = logging.getLogger(__name__)

# A database or a library can change with no trace on the disk. This bounds that risk at one run a day.
_TRUSTED_FOR = timedelta(days=1)
# Further runs, made only if the first differs from the ledger, which tell noise from an edit.
_REPEATS = 3
# Results agree to this share of their size: single precision, summed in another order, does.
_ROUNDING = 1e-6
# The chance of taking normal noise for an edit.
_FALSE_ALARM = 1e-4
_REMEDY = (
    "Undo the change; or list what changed under `model.inputs`, or give a new `model.version`, to value afresh. If "
    "the model is only noisy, state `model.noise`."
)


class _Need(Enum):
    """How a check stands against a cap on heavy runs."""

    ROUTINE = auto()  # it takes only runs that no stage wants
    FIRST = auto()  # it comes before the stages, but with no room they go on without it
    REQUIRED = auto()  # it comes before the stages, and they may not go on without it


@dataclass
class _History:
    """What a model's folder in the ledger keeps of its spot checks."""

    trusted_since: str
    neighbours: dict[str, Any]  # as they were then
    checks: list[dict[str, Any]] = field(default_factory=list)

    @property
    def failed(self) -> bool:
        return bool(self.checks) and not self.checks[-1]["passed"]


@dataclass(frozen=True)
class _Known:
    """A scenario, and what the ledger holds for it."""

    scenario: dict[str, float]
    total: float
    standard_error: float  # NaN if none is stated
    rounding: float


class SpotCheck:
    """For one command. Call `before` its stages and `after` them."""

    def __init__(self, context: Context, *, uses_model: bool) -> None:
        self._context, self._models = context, context.models
        self._when = context.settings.model_traits.spot_check
        self._folder = context.settings.model_traits.folder
        self._applies = (
            uses_model and self._when != "never" and context.settings.has_exact_model and self._models.may_run
        )
        self._reason, self._need = "", _Need.ROUTINE
        self._known: _Known | None = None  # while a check is due
        self._sizes: dict[str, int] = {}  # of the model's neighbours, before the stages

    def before(self) -> None:
        if not self._applies:
            return
        if self._context.settings.ledger and not is_used(self._models.home):
            _ = self._models.heavy  # brings in the run folder's own results
        used = is_used(self._models.home)
        if not used or not self._path.is_file():
            self._save(_History(_now(), self._neighbours()))
        history = self._history()
        self._sizes = sizes(self._folder, history.neighbours)
        if used:
            self._reason, self._need = self._why(history)
        self._known = self._choose(history) if self._reason else None
        if self._known and self._has_room():
            self._check(self._known)
        elif self._known and self._need is _Need.REQUIRED:
            raise InputError(
                f"{self._context.where('model')}: needs a spot check before its stored results are used, since "
                f"{self._reason}, but the cap is spent. {self._more_room(1)}, to pay for the check. If you know that "
                "the model has changed, give a new `model.version`, to value afresh. If you know that it has not, "
                "add `--set model.spot_check=never`."
            )

    def after(self) -> None:
        """A cap that had no run to spare may have one, now that the stages have taken what they need."""
        if self._applies and self._models.heavy_counts[0]:
            self._forget_logs()
        if self._known and self._has_room():
            self._check(self._known)
        elif self._known:
            log.log(
                logging.INFO if self._need is _Need.ROUTINE else logging.WARNING,
                f"a spot check is due, since {self._reason}, but `spend` leaves no room for it. If the model has "
                "changed, list what changed under `model.inputs`, or give a new `model.version`.",
            )

    def _forget_logs(self) -> None:
        """A file that grew while the model ran is its log, and no reason for a check."""
        now = sizes(self._folder, self._sizes)
        if grown := [name for name, size in now.items() if size > self._sizes[name]]:
            history = self._history()
            history.neighbours = {name: each for name, each in history.neighbours.items() if name not in grown}
            self._save(history)

    def _why(self, history: _History) -> tuple[str, _Need]:
        """The most pressing reason for a check. It is empty if no check is worth a run."""
        model = self._context.settings.model
        assert model is not None
        if history.failed:
            return "the last one failed", _Need.REQUIRED
        if self._when == "always":
            return "`spot_check` is `always`", _Need.REQUIRED
        if changed := self._edited_neighbours(history):
            return f"{some(changed)} changed beside the model, outside its identity", _Need.REQUIRED
        if model.lacks_code():
            # A firm that gives a version has undertaken to change it with the model.
            return "none of the model's code was found", _Need.ROUTINE if model.version else _Need.REQUIRED
        if self._models.widened and all("error" in each for each in history.checks):
            return "these results were stored before all of the model's code was found", _Need.FIRST
        aged = datetime.now(UTC) - datetime.fromisoformat(history.trusted_since) > _TRUSTED_FOR
        return "the ledger was last tested over a day ago" if aged else "", _Need.ROUTINE

    def _edited_neighbours(self, history: _History) -> list[str]:
        """Another quarter's config is no part of the model, and nor is a table that this config has come to name."""
        changed = changed_neighbours(self._folder, history.neighbours)
        ours = {each.resolve() for each in self._ours}
        paths = {name: (self._folder / name).resolve() for name in changed}
        return [name for name, path in paths.items() if path not in ours and not self._is_config(path)]

    def _is_config(self, path: Path) -> bool:
        if path.suffix.lower() not in (".yaml", ".yml"):
            return False
        try:
            keys = set(load_document(path))
        except InputError:
            return False
        return "risks" in keys and keys <= set(type(self._context.settings).model_fields)

    def _choose(self, history: _History) -> _Known | None:
        """The worst loss, since the SCR rests on the tail; and after each check that passes, the next worst."""
        heavy = self._models.heavy
        keys, results = heavy.ledger.entries()
        known, factors = KnownPoints(self._models.home).find(heavy.model.factors or self._models.base, keys)
        totals = results.get(heavy.model.returns, np.zeros(0))
        rows = np.flatnonzero(known & np.isfinite(totals))
        if not len(rows):
            return None
        worst_first = rows[np.argsort(totals[rows] if heavy.extras else -totals[rows], kind="stable")]
        row = worst_first[sum(each["passed"] for each in history.checks) % len(rows)]
        stated = results[STANDARD_ERROR][row] if STANDARD_ERROR in results else np.nan
        error = stated if np.isfinite(stated) else self._context.settings.model_traits.noise or np.nan
        rounding = _ROUNDING * max(abs(totals[row]), np.median(np.abs(totals[rows])))
        scenario = {name: float(values[row]) for name, values in factors.items()}
        return _Known(scenario, float(totals[row]), float(error), float(rounding))

    def _has_room(self) -> bool:
        """A routine check waits for room that no stage wants.

        Any other comes first, since an adaptive stage takes all that the others leave, and would add an edited
        model's results to the old ones.
        """
        context, spend = self._context, self._context.settings.spend
        if self._need is not _Need.ROUTINE:
            return self._runs_left >= 1
        if spend is None or not (spend.runs or spend.trips):
            return True
        if spend.trips or self._models.lends_cap:
            return False
        room = context.spending.room("", self._models.account, context.stale_stages(), self._models.further_runs).runs
        return room is not None and room >= 1 + _REPEATS

    @property
    def _runs_left(self) -> float:
        """What the cap still allows this folder, before any stage is served."""
        spend = self._context.settings.spend
        if spend is None or spend.runs is None:
            return np.inf
        gone = self._models.account.requests.runs
        if self._models.lends_cap:  # what it left of its last cap may have been spent by another
            last = RunFolder(self._context.out).index.get("config", {}).get("spend") or {}
            gone = max(gone, last.get("runs") or 0)
        return spend.runs - gone

    def _more_room(self, runs: int) -> str:
        """How to make room for so many further runs."""
        if self._models.lends_cap:
            return f"Raise `spend.runs`, which the steps share, by {2 * runs} for each step"
        return f"Raise `spend.runs` to {self._models.account.requests.runs + runs:,}"

    def _check(self, known: _Known) -> None:
        from scipy.stats import norm

        self._known, heavy, before = None, self._models.heavy, self._history()
        log.info(f"spot check: valuing a known scenario again, since {self._reason}")
        stated_noise = norm.isf(_FALSE_ALARM / 2) * np.sqrt(2) * np.nan_to_num(known.standard_error)
        beside, runs, allowed = self._neighbours(), 1, max(known.rounding, stated_noise)
        try:
            found = heavy.again(known.scenario, 1)
            if abs(found[0] - known.total) > allowed and self._runs_left >= 1 + _REPEATS:
                runs += _REPEATS
                found = np.append(found, heavy.again(known.scenario, _REPEATS))
                allowed = max(allowed, _noise_margin(found, known.rounding))
            if not np.isfinite(found).all():
                raise RunError("the model now gives no finite result in that scenario.")
        except RunError as error:
            self._record(before, {"runs": runs, "passed": not before.failed, "error": str(error).splitlines()[0]})
            if before.failed:
                raise
            log.warning(f"the spot check could not be made, and the ledger's results are used untested: {error}")
            return
        passed = bool(abs(found.mean() - known.total) <= allowed)
        if passed:
            # A file that the check itself changed is one that the model writes.
            written = changed_neighbours(self._folder, beside)
            before.trusted_since = _now()
            before.neighbours = {name: each for name, each in beside.items() if name not in written}
        self._record(before, {"runs": runs, "passed": passed, **asdict(known), "found": found.tolist()})
        cost = f"{runs} heavy run(s), beside those of the stages"
        if not passed:
            unrepeated = ""
            if runs == 1:
                unrepeated = (
                    f" The cap left no room to tell noise from an edit. {self._more_room(1 + _REPEATS)} for that."
                )
            values = some((f"{name} = {value:.6g}" for name, value in known.scenario.items()), 10)
            raise InputError(
                f"{self._context.where('model')}: has changed in a way that its identity does not cover. With "
                f"{values}, it now gives {found.mean():.8g}, and the ledger holds {known.total:.8g}. {_REMEDY} "
                f"This spot check took {cost}.{unrepeated}"
            )
        noisy = f" The model is noisy, so a change under {allowed:.2g} would pass." if allowed > known.rounding else ""
        log.info(f"spot check: agrees with the ledger, at {cost}.{noisy}")

    @property
    def _path(self) -> Path:
        return self._models.home / SPOT_CHECKS

    @property
    def _ours(self) -> list[Path]:
        """Files and folders whose changes capmodel follows, or makes itself."""
        context = self._context
        inputs = [Path(each["path"]) for each in context.upstream.folder.index["inputs"].values()]
        return [*inputs, context.config.path, context.out, self._models.home.parent]

    def _neighbours(self) -> dict[str, Any]:
        return neighbours(self._folder, self._ours)

    def _history(self) -> _History:
        stored = read_versioned(self._path)
        if stored is None:
            return _History(datetime.min.replace(tzinfo=UTC).isoformat(), {})
        return _History(stored["trusted_since"], stored["neighbours"], stored["checks"])

    def _record(self, history: _History, check: dict[str, Any]) -> None:
        self._models.account.requests.add({"kind": "repeated", "stage": "(spot check)", "runs": check["runs"]})
        history.checks.append({"time": _now(), "run": str(self._context.out), "reason": self._reason, **check})
        self._save(history)

    def _save(self, history: _History) -> None:
        self._path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(self._path, json_text({"format_version": FORMAT_VERSION, **asdict(history)}))


def _noise_margin(found: Array, rounding: float) -> float:
    """How far from their mean one more run may fall: Student's prediction interval. 0 if they show no noise.

    A model that seeds each call alike repeats its first result, so equal ones count once.
    """
    from scipy.stats import t

    distinct = np.unique(found)
    if not np.isfinite(found).all() or np.ptp(distinct) <= rounding:
        return 0.0
    count = len(distinct)
    return float(t.isf(_FALSE_ALARM / 2, count - 1) * distinct.std(ddof=1) * np.sqrt(1 + 1 / count))


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
