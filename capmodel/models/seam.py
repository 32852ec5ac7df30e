"""The one way to an exact valuation: look in the ledger, run what is missing, and save it at once."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from capmodel.arrays import COMPONENT, STANDARD_ERROR, Array, Columns, concatenate, length, repeat, take
from capmodel.capital.figures import Bounded
from capmodel.errors import RunError, WouldRun
from capmodel.files.store.ledger import Ledger, scenario_keys
from capmodel.files.store.points import LAST_BITS, ROUNDING, KnownPoints
from capmodel.models.failures import Failure, refusal
from capmodel.models.protocols import OWN_FUNDS, ExactModel, Valuation, ValuationRequest
from capmodel.parallel import Pool

_SAMPLE = 4096


@dataclass(frozen=True)
class BaseOwnFunds:
    """Own funds in the base scenario. The components, if the model gives any, add up to the total."""

    total: float
    components: Mapping[str, float] = field(default_factory=dict)
    standard_error: float | None = None  # of the total, which shifts every loss alike; None if it is not known
    margins: Mapping[str, float] = field(default_factory=dict)  # as in `LearntNoise`


@dataclass(frozen=True)
class LearntNoise:
    """What a learner has found of the model's noise. The base run's is by column: `loss` and `loss:<name>`."""

    offsets: Mapping[str, float] = field(default_factory=dict)  # what it adds to own funds, and so to every loss
    margins: Mapping[str, float] = field(default_factory=dict)  # half of a 95% interval for the error that is left
    standard_error: float | None = None  # of one result, for a model that neither gives nor declares any


class Heavy:
    def __init__(
        self,
        model: ExactModel,
        ledger: Ledger,
        pool: Pool,
        *,
        base: Mapping[str, float] | None = None,
        may_run: bool = True,
        tolerant: bool = False,
        points: KnownPoints | None = None,
        drawn: bool = True,
        noise: float | None = None,
    ) -> None:
        """With `tolerant`, a scenario in which the model fails has an infinite loss, and does not stop the run.

        With `points`, a scenario that was seen before but for rounding is taken for that one. That goes for the
        run's own scenarios only if they are `drawn`, and not read from a file.

        `noise` is the standard error of any result for which the model gives none.
        """
        self.model, self.ledger = model, ledger
        self._pool, self._may_run, self._tolerant = pool, may_run, tolerant
        self._points, self._drawn, self._noise = points, drawn, noise
        self._base = repeat({name: base[name] for name in model.factors or base}) if base else {}
        self._failed: dict[bytes, str] = {}  # by key, the cause. The ledger keeps none, so a later run tries again.
        self.paid = 0  # runs made by this process, as against those found in the ledger
        self.reused = 0
        # Shown all that is asked for, and its keys, before anything runs.
        self.watcher: Callable[[Columns, Array], None] | None = None
        self.failures: dict[bytes, Failure] = {}  # those that were given an infinite loss
        self.before_running: Callable[[], None] | None = None  # called once
        # Raises if the model's files have been edited since its ledger was chosen.
        self.require_unedited: Callable[[], None] = lambda: None
        self.learnt_noise: Callable[[], LearntNoise] = LearntNoise
        self._recovered = False
        self.sample: list[tuple[Columns, Array]] = []  # the first scenarios asked for, with their losses
        self.noise_seen = np.zeros(2)  # the sum of the standard errors of the results asked for, and their number

    @property
    def extras(self) -> int:
        """How many scenarios it values of its own accord: the base, if the model returns own funds."""
        return int(self.model.returns == OWN_FUNDS)

    def value(self, scenarios: Columns, ids: Array | None = None, expected: Bounded | None = None) -> Valuation:
        """The valuation of each scenario. `ids` mark the run's own scenarios, unless they are negative.

        It has a `standard_error` if the model gives any or declares its `noise`, with NaN for a result that has
        neither. With own funds that is the noise of the scenario's own run: the base run's is in `base_own_funds`.

        `expected` is a proxy's prediction of the model's total loss in each, with bounds that hold for most; NaN where
        it has none. Files that are handed back are screened against it before they enter the ledger.
        """
        factors = {name: scenarios[name] for name in self.model.factors or scenarios}
        if ids is None or self._drawn:
            factors = self.recognised(factors, ids)
        if not self.extras:
            valuation = self._results(factors, ids, expected)
            if (room := _SAMPLE - sum(len(loss) for _, loss in self.sample)) > 0 and self._points:
                rows = np.arange(min(room, length(factors)))
                self.sample.append((take(factors, rows), valuation["loss"][rows]))
            return valuation
        if ids is not None:
            ids = np.append(np.array([0 if ids.dtype.kind == "i" else "base"], dtype=ids.dtype), ids)
        losses = as_losses(self._results(concatenate([self._base, factors]), ids, self._as_own_funds(expected)))
        offsets = self.learnt_noise().offsets
        return {name: each - offsets[name] if name in offsets else each for name, each in losses.items()}

    def _as_own_funds(self, expected: Bounded | None) -> Bounded | None:
        """Expected losses as own funds, after a row for the base scenario. None until that has been valued."""
        found, base = self.ledger.find(scenario_keys(self._base))
        if expected is None or not found[0]:
            return None
        sides = (expected.loss, expected.upper, expected.lower)
        own_funds = base[OWN_FUNDS][0] - self.learnt_noise().offsets.get("loss", 0.0)
        return Bounded(*(np.append(np.nan, own_funds - side) for side in sides))

    def again(self, scenario: Mapping[str, float], times: int) -> Array:
        """The totals that the model now returns for one scenario, listed so many times in one request.

        The ledger is neither read nor written. A run that fails gives NaN.
        """
        factors = repeat(scenario, times)
        request = ValuationRequest(factors, scenario_keys(factors), None, times)
        totals = np.full(times, np.nan)
        for rows, valuation in self.model.run(request, Pool(1)):
            totals[rows] = valuation[self.model.returns]
        return totals

    def recover(self) -> None:
        """Take into the ledger whatever a killed run had finished."""
        if not self._recovered:
            self._recovered = True
            self.model.recover(self.ledger)

    def recognised(self, scenarios: Columns, ids: Array | None = None) -> dict[str, Array]:
        """These scenarios as they were first seen, where they have since been drawn with another last bit."""
        if self._points is None:
            return dict(scenarios)
        factors = {name: scenarios[name] for name in self.model.factors or scenarios}
        missing = np.flatnonzero(~self.ledger.find(scenario_keys(factors))[0])
        nudged = np.zeros(len(missing), dtype=bool) if ids is None else _is_copy(ids[missing])
        for rows, rounding in ((missing[~nudged], ROUNDING), (missing[nudged], LAST_BITS)):
            if len(rows):
                factors = self._points.recognised(factors, rows, rounding)
        return dict(scenarios) | factors

    def base_own_funds(self) -> BaseOwnFunds | None:
        """None if the model knows only losses. It costs nothing once anything has been valued."""
        if not self.extras:
            total = self.model.figures().base_own_funds
            return None if total is None else BaseOwnFunds(total)
        results, prefix = self._results(self._base, None), f"{OWN_FUNDS}:"
        parts = {name.removeprefix(prefix): float(each[0]) for name, each in results.items() if name.startswith(prefix)}
        error = float(results[STANDARD_ERROR][0]) if STANDARD_ERROR in results else np.nan
        learnt = self.learnt_noise()
        total = float(results[OWN_FUNDS][0]) - learnt.offsets.get("loss", 0.0)
        parts = {name: each - learnt.offsets.get(COMPONENT + name, 0.0) for name, each in parts.items()}
        return BaseOwnFunds(total, parts, None if np.isnan(error) else error, learnt.margins)

    def _results(self, factors: Columns, ids: Array | None, expected: Bounded | None = None) -> Valuation:
        """As the model returns them. With `extras`, the first scenario is the base."""
        keys = scenario_keys(factors)
        if self.watcher:
            self.watcher(factors, keys)
        if self._points:
            self._points.remember(factors, keys)
        found, values = self.ledger.find(keys)
        missing = np.flatnonzero(~found)
        if len(missing):
            with self.ledger.turn(keys):
                self.recover()
                missing = np.flatnonzero(~self.ledger.find(keys)[0])
                self._run(factors, keys, ids, expected, missing)
            found, values = self.ledger.find(keys)
        self.reused += len(keys) - self.extras - int((missing >= self.extras).sum())
        if not found.all():
            values = self._with_failures(factors, keys, ids, found, values)
        if self.extras and not np.isfinite(values[OWN_FUNDS][0]):
            raise RunError("own funds are not finite in the base scenario. Check the model, and `risks.base`.")
        return self._with_noise(values, len(keys))

    def _with_noise(self, values: Valuation, count: int) -> Valuation:
        noise = self.learnt_noise().standard_error if self._noise is None else self._noise
        if STANDARD_ERROR not in values and noise is None:
            return values
        given = values.get(STANDARD_ERROR, np.full(count, np.nan))
        errors = np.where(np.isfinite(given), given, np.nan if noise is None else noise)
        self.noise_seen += np.nansum(errors), np.isfinite(errors).sum()
        return values | {STANDARD_ERROR: errors}

    def _run(self, factors: Columns, keys: Array, ids: Array | None, expected: Bounded | None, missing: Array) -> None:
        missing = missing[np.sort(np.unique(keys[missing, 0] ^ keys[missing, 1], return_index=True)[1])]
        if self._failed:
            missing = missing[[keys[row].tobytes() not in self._failed for row in missing]]
        if not len(missing):
            return
        if not self._may_run:
            raise WouldRun(f"--plan makes no heavy run, and {len(missing):,} are needed.")
        self.require_unedited()
        if announce := self.before_running:
            self.before_running = None
            announce()
        labels = None if ids is None else ids[missing]
        if expected is not None:
            expected = Bounded(expected.loss[missing], expected.lower[missing], expected.upper[missing])
        request = ValuationRequest(
            take(factors, missing), keys[missing], labels, len(keys), tolerant=self._tolerant, expected=expected
        )
        for rows, valuation in self.model.run(request, self._pool):
            self.require_unedited()
            total = valuation[self.model.returns]
            good = total < np.inf if self.extras else total > -np.inf
            self.ledger.add(request.keys[rows[good]], take(valuation, good))
            self.paid += int(good.sum())
            request.failed.update(dict.fromkeys(rows[~good].tolist(), ""))
        self._failed |= {request.keys[row].tobytes(): cause for row, cause in request.failed.items()}

    def _with_failures(
        self, factors: Columns, keys: Array, ids: Array | None, found: Array, values: Valuation
    ) -> Valuation:
        """The worst result wherever the model failed; or an error, unless that was asked for."""
        failures = {}
        for row in np.flatnonzero(~found).tolist():
            if (key := keys[row].tobytes()) in self._failed and key not in failures:
                scenario = {name: float(each[row]) for name, each in factors.items()}
                label = None if ids is None or _is_copy(ids[[row]])[0] else str(ids[row])
                failures[key] = Failure(scenario, label, self._failed[key], is_base=row < self.extras)
        if not self._tolerant or not found[: self.extras].all():
            raise refusal(list(failures.values()), self.model)
        self.failures |= failures
        total, worst = self.model.returns, -np.inf if self.extras else np.inf
        values = values or {total: np.zeros(length(factors))}
        return {
            name: np.where(found, each, worst if name.partition(":")[0] == total else np.nan)
            for name, each in values.items()
        }


def _is_copy(ids: Array) -> Array:
    """A negative id marks a nudged copy of a scenario, which tests the model for noise."""
    return ids < 0 if ids.dtype.kind == "i" else np.char.startswith(ids.astype(str), "-")


def as_losses(results: Columns) -> Valuation:
    """From own funds whose first row is the base scenario's. Details are kept as they are."""
    losses = {}
    for name, values in results.items():
        kind, _, component = name.partition(":")
        if kind == OWN_FUNDS:
            losses[COMPONENT + component if component else "loss"] = values[0] - values[1:]
        else:
            losses[name] = values[1:]
    return losses
