"""The errors of a stressed SCR and of the sensitivities: from sampling, from loss tables and from a proxy.

The weights are themselves fitted to the scenarios, so each stress is solved again on random subsamples. If one of m
scenarios in n gives θₘ, the variance of θ is m / (n − m) times the mean of (θₘ − θ)²: Shao and Wu (1989), A general
theory for jackknife variance estimation. Unlike leaving out one scenario at a time, that holds for a quantile too.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from capmodel.arrays import Array, take
from capmodel.capital.estimators import value_at_risk
from capmodel.capital.figures import Bounded, Figure, Measure, ProxyError
from capmodel.capital.reweighting.sensitivity import sensitivities
from capmodel.capital.sampling_error import CONFIDENCE
from capmodel.commands.stress.data import StressData
from capmodel.commands.stress.settings import Stress, StressSettings
from capmodel.commands.stress.specs import Stressed, evaluate, solve_stress
from capmodel.errors import CapmodelError
from capmodel.streams import stream

_FEWEST = 20  # scenarios in a subsample
_MOST = 25_000  # and the most, so that a large run's errors cost less than its stresses
# An effective sample in the tail below which its error is over a fifth of the tail's probability.
FEW_IN_TAIL = 20
_WAYS = ("reverse", "forward")


@dataclass(frozen=True)
class StressErrors:
    scr: Figure
    tail_size: float  # the effective sample at or beyond the stressed quantile
    unmet: int  # subsamples on which the stress could not be met
    sampling: Array  # (inputs, 2): the standard errors of the reverse and the forward sensitivity
    proxy: Array  # likewise, how far the proxy's error can move them

    def of_input(self, at: int) -> dict[str, float]:
        kinds = {"error": self.sampling[at], "proxy_error": self.proxy[at]}
        return {f"{way}_{kind}": float(found[side]) for kind, found in kinds.items() for side, way in enumerate(_WAYS)}


def tail_size(output: Array, q: Array, level: float) -> float:
    """Kish's effective sample."""
    beyond = q[output >= value_at_risk(output, level, weights=q)]
    return float(beyond.sum() ** 2 / (beyond @ beyond))


@dataclass(frozen=True)
class ErrorFinder:
    """For one stress."""

    stress: Stress
    settings: StressSettings
    data: StressData
    measure: Measure
    seed: int

    def __call__(self, solved: Stressed, found: Array) -> StressErrors:
        """`found` are the sensitivities (inputs, 2) on all the scenarios."""
        data, count = self.data, len(self.data.p)
        q, size = data.p * solved.found.weights, min(count // 2, _MOST)
        figure = self._with_proxy_error(q)
        misses, unmet = [], 0
        for number in range(self.settings.subsamples if size >= _FEWEST else 0):
            part = self._subsample(size, number)
            try:
                again = self._solve(part)
            except CapmodelError:
                unmet += 1
                continue
            scr = part.scr(self.measure, part.p * again.found.weights)
            misses.append(np.append(scr - figure.value, self._sensitivities(part, again, data.inputs) - found))
        errors = np.full(1 + found.size, np.nan)
        if len(misses) > unmet:
            errors = np.sqrt(np.mean(np.square(misses), axis=0) * size / (count - size))
        table_error = self._table_error(q)
        multiple = special.stdtrit(max(len(misses), 1), (1 + CONFIDENCE) / 2)
        reach = float(multiple * np.hypot(errors[0], np.nan_to_num(table_error)))
        low, high = (figure.value,) * 2 if figure.proxy_error is ProxyError.UNMEASURED else (figure.lower, figure.upper)
        in_tail = tail_size(data.columns[data.output], q, self.measure.level)
        below = above = reach
        if in_tail < FEW_IN_TAIL:
            below, above = np.maximum(reach, self._reach_of_few(q)).tolist()
        return StressErrors(
            replace(figure, table_error=table_error).with_sampling(float(errors[0]), low - below, high + above),
            in_tail,
            unmet,
            errors[1:].reshape(-1, 2),
            self._proxy_errors(),
        )

    def _reach_of_few(self, q: Array) -> Array:
        """Below and above the SCR, from the error of the tail's weighted probability.

        Subsamples cannot show what larger losses than the run's would do. If that error is as large as the
        probability, the SCR has no upper limit.
        """
        found = self.measure.weighted(q).read(Bounded.exactly(self.data.columns[self.data.output]))
        below = found.value - found.ci_lower
        return np.array([below if np.isfinite(below) else 0.0, found.ci_upper - found.value])

    def _with_proxy_error(self, q: Array) -> Figure:
        """The weights may depend on the loss. So the bounds are read under these, and under those that the stress
        finds if the losses are as low, as high, as spread out or as close together as their bounds allow."""
        data, value = self.data, self.data.scr(self.measure, q)
        if not data.proxied:
            return Figure.between(value, value, value, ProxyError.NONE)
        if data.bounds is None:
            return Figure(value)
        laws, bounds = [q], data.bounds
        for loss in (bounds.lower, bounds.upper, *_tilted(bounds, bounds.loss, data.p)):
            with suppress(CapmodelError):
                laws.append(data.p * self._solve(self._with_loss(data, loss)).found.weights)
        ends = [data.added + end for each in laws for end in self.measure.weighted(each).bounds(bounds)]
        return Figure.between(value, min(ends), max(ends), ProxyError.WORST_CASE)

    def _proxy_errors(self) -> Array:
        """An error that is common to all scenarios moves no sensitivity, and one that goes with an input moves that
        input's most."""
        errors = np.full((len(self.data.inputs), 2), np.nan if self.data.proxied else 0.0)
        part = self._subsample(min(len(self.data.p), _MOST), "proxy")
        if part.bounds is None:
            return errors
        with suppress(CapmodelError):
            central = self._sensitivities(part, self._solve(part), part.inputs)
            for at, name in enumerate(part.inputs):
                tilted = [self._with_loss(part, each) for each in _tilted(part.bounds, part.columns[name], part.p)]
                moved = np.vstack([self._sensitivities(each, self._solve(each), [name]) for each in tilted])
                errors[at] = np.abs(moved - central[at]).max(axis=0)
        return errors

    def _table_error(self, q: Array) -> float:
        """With the weights held as they are."""
        if self.measure.tables is None:
            return np.nan
        influence = self.measure.weighted(q).influence(self.data.columns[self.data.output])
        return self.measure.tables.of_mean(q / self.data.p * (influence - q @ influence))

    def _subsample(self, size: int, key: int | str) -> StressData:
        data = self.data
        rows = np.sort(stream(self.seed, "stress errors", key).choice(len(data.p), size, replace=False))
        bounds = data.bounds and Bounded(**take(vars(data.bounds), rows))
        return replace(data, columns=take(data.columns, rows), p=data.p[rows] / data.p[rows].sum(), bounds=bounds)

    def _with_loss(self, data: StressData, loss: Array) -> StressData:
        if not np.isfinite(loss).all():
            raise CapmodelError("a stress cannot be solved on infinite bounds.")
        columns = data.columns | {data.output: loss}
        for name, text in self.settings.derived.items():
            columns[name] = evaluate(text, columns)
        return replace(data, columns=columns)

    def _solve(self, data: StressData) -> Stressed:
        return solve_stress(self.stress, data.columns, data.p, data.output, self.settings.level)

    def _sensitivities(self, data: StressData, solved: Stressed, names: Sequence[str]) -> Array:
        inputs = {name: data.columns[name] for name in names}
        rows = sensitivities(inputs, solved.response, solved.found, self.stress.floor, both_ways=False) if names else ()
        return as_pairs(list(rows))


def _tilted(bounds: Bounded, along: Array, p: Array) -> list[Array]:
    """The upper bound where a variable is above its mean and the lower one elsewhere; and the other way about."""
    high = along > p @ along
    return [np.where(each, bounds.upper, bounds.lower) for each in (high, ~high)]


def as_pairs(rows: Sequence[dict[str, object]]) -> Array:
    """(inputs, 2): the reverse and the forward sensitivity."""
    return np.array([[row[way] for way in _WAYS] for row in rows], dtype=float).reshape(-1, 2)
