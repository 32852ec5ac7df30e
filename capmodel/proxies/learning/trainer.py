"""Turns the record of heavy runs into a calibrated proxy, after each round."""

from dataclasses import replace
from typing import Any

import numpy as np

from capmodel.arrays import COMPONENT, Array, Columns
from capmodel.capital.figures import Measure
from capmodel.parallel import Pool
from capmodel.proxies.learning.inputs import Inputs, as_columns
from capmodel.proxies.learning.noise import ComponentNoise, ModelNoise, component_noise
from capmodel.proxies.learning.problem import LearningProblem, Target
from capmodel.proxies.learning.proxy import (
    REMAINDER,
    RUIN,
    Calibration,
    ComponentModel,
    ComponentPrediction,
    Forecast,
    Function,
    LearntProxy,
    forecast_of,
    loss_of,
)
from capmodel.proxies.learning.record import GIVEN, Batch, Plan, RunRecord
from capmodel.proxies.learning.training import ComponentFit, TrainingData, refitted, spread_of
from capmodel.proxies.learning.transfer import Inheritance, guided_inputs, inputs_for
from capmodel.streams import stream

_PROBES = 192  # scenarios at random on which the rough sds are fitted, and a third as many of the most remote
_WORTH_PROCESSES = 12  # components, from which workers of their own repay their start


class Trainer:
    proxy: LearntProxy  # set by the first results

    def __init__(
        self, problem: LearningProblem, factors: tuple[str, ...], sample: Array, rng: np.random.Generator, workers: Pool
    ) -> None:
        """`sample` is (scenarios, factors), like those on which the proxy will be used."""
        self._problem, self._constants, self._sample, self._workers = problem, problem.constants, sample, workers
        self.inputs: Inputs = inputs_for(factors, sample, problem.prior)
        self.inheritance = None
        if isinstance(problem.prior, LearntProxy):
            self.inheritance = Inheritance(problem.prior, self.inputs, problem.constants)
        remote = np.argsort(-self.inputs(sample).remoteness, kind="stable")[: _PROBES // 3]
        self.probes = sample[np.append(rng.permutation(len(sample))[:_PROBES], remote)]
        # The proxy's own bounds are on the model's total, which need not be among the targets.
        self.functions: list[Function | None] = list(dict.fromkeys([*(each.loss for each in problem.targets), None]))
        self.calibrations: list[Calibration] = []
        self.prior_refused = False
        self.held = False  # the latest results were predicted first, and fell within their bounds
        self.spread = 1.0
        self.noise = ModelNoise()
        self._realigning: list[str] = []  # the components that hold a prior's latent values from another model
        self._fits: dict[str, ComponentFit] = {}
        self._scores: list[list[Array]] = [[] for _ in self.functions]  # by round: errors, and uncalibrated sds

    @property
    def outliers(self) -> int:
        return sum(len(region.excess) for model in self.proxy.models for region in model.regions)

    def forecasts(self, values: Array) -> list[Forecast]:
        """Of each function of the model's next results in these scenarios, noise and all."""
        parts, names = self.proxy.predict(values), self.proxy.names
        if self.noise.fresh:
            parts = [self._with_noise(*each) for each in zip(names, parts, strict=True)]
        return [forecast_of(names, parts, *each) for each in zip(self.functions, self.calibrations, strict=True)]

    def standard_errors(self, name: str, values: Array) -> Array:
        """Of one run of a component, where it has these values: those of the results that are nearest to them."""
        fitted = self._fits[name].warped
        order = np.argsort(fitted.results, kind="stable")
        return np.asarray(np.interp(values, fitted.results[order], fitted.noise.standard_errors[order]))

    def _with_noise(self, name: str, part: ComponentPrediction) -> ComponentPrediction:
        sds = np.hypot(part.sds, self.standard_errors(name, part.value))
        return replace(part, value=part.value + self._offset(name), sds=sds)

    def _offset(self, name: str) -> float:
        """What the noise of the first base run has added to each of a component's results."""
        offset = self.noise.offset
        if name != REMAINDER:
            return offset.get(COMPONENT + name, 0.0)
        parts = [each for column, each in offset.items() if column != "loss" and self._constants.by_component]
        return offset.get("loss", 0.0) - sum(parts)

    def score(self, forecasts: list[Forecast], valuation: Columns) -> Array:
        """Set results against what was forecast before they were known. Returns which were surprises."""
        surprises, self.held = np.zeros(len(valuation["loss"]), dtype=bool), True
        for at, (function, forecast) in enumerate(zip(self.functions, forecasts, strict=True)):
            results, slack = loss_of(function, valuation), 1e-9 * self.spread
            beyond = np.maximum(forecast.lower - results, results - forecast.upper)
            forecast = forecast.toward(results)
            errors = np.minimum(np.abs(results - forecast.value), np.abs(results - forecast.other))
            wild = (errors > self._constants.outlier_sds * forecast.sd) & (
                errors > self._constants.material * self.spread
            )
            # A surprise is not an error of the process, and nor is the depth of a region that was foreseen.
            foreseen = forecast.chance > 0
            fair = ~wild & (results < RUIN) & ((forecast.sd > 0) | (errors > slack))
            fair &= ~foreseen | (errors < self._constants.bound_sds * forecast.sd)
            sd = np.maximum(forecast.sd / self.calibrations[at].scale, slack)
            self._scores[at].append(np.column_stack([errors, sd])[fair])
            self.held &= bool((beyond <= slack).all())
            surprises |= wild & (beyond > 0)
        return surprises

    def refit(self, record: RunRecord) -> None:
        distinct = record.originals() < 0
        values, totals = record.column("values")[distinct], record.valuation()["loss"][distinct]
        components = record.components(separately=self._constants.by_component)
        results = {name: each[distinct] for name, each in components.items()}
        if not any(fit.searched for fit in self._fits.values()):
            self.spread = spread_of(totals) or max(map(spread_of, results.values())) or 1.0
        self.noise = ModelNoise.shown_by(record, self._problem.base, self.spread)
        results = {name: each - self._offset(name) for name, each in results.items()}
        if not self._fits and self.inheritance:
            self._inherit(self.inheritance, values, totals, results)
        elif self._realigning and self.inheritance:
            for name in self._realigning:
                self._fits[name] = self.inheritance.realigned(
                    name, self._fits[name], self.inputs(values), results[name]
                )
        points = self.inputs(values)
        noises = {name: self._noise_of(name, record, each)[distinct] for name, each in components.items()}
        columns = as_columns(values, self.inputs.factors)
        watched = np.zeros(len(values), dtype=int)
        for number, region in enumerate(self._problem.watch.values(), 1):
            watched[np.nan_to_num(region(columns)) != 0] = number
        tasks = [
            (self._fits.get(name), TrainingData(points, each, noises[name], self.spread, watched), self._constants)
            for name, each in results.items()
        ]
        workers = self._workers.only_if(len(tasks) >= _WORTH_PROCESSES)
        self._fits = dict(zip(results, workers.map(refitted, tasks, total=len(tasks), label="fitting"), strict=True))
        models = tuple(fit.model for fit in self._fits.values())
        self.proxy = LearntProxy(self.inputs, tuple(results), models, values, Calibration(1.0, 1.0))
        models = tuple(map(self._with_rough_sd, models))
        self.calibrations = [self._calibrated(at) for at in range(len(self.functions))]
        self.proxy = replace(self.proxy, models=models, calibration=self.calibrations[self.functions.index(None)])

    def _noise_of(self, name: str, record: RunRecord, results: Array) -> ComponentNoise:
        """It starts from the last round's fit, which also smooths the results."""
        if not self.noise.fresh:
            return ComponentNoise.absent(len(results))
        before = self._fits.get(name)
        smoothed = before.model.value(self.inputs(record.column("values"))) if before else results
        noise = component_noise(self.noise, record, results, smoothed, self.spread, self._constants)
        return replace(noise, theta=before.warped.noise.theta) if before else noise

    def _inherit(self, inheritance: Inheritance, values: Array, totals: Array, results: Columns) -> None:
        points, same_model, usable = self.inputs(values), self._problem.same_model, totals < RUIN
        if not same_model and not inheritance.resembles(points[usable], totals[usable]):
            self.prior_refused = True
        elif not set(results) & set(inheritance.prior.names):
            # The book is now split in another way, so only the earlier total is of use.
            if set(inheritance.prior.factors) <= set(self.inputs.factors):
                self.inputs = guided_inputs(self.inputs.factors, self._sample[:8_192], inheritance.prior)
            else:
                self.prior_refused = True
        else:
            starts = {
                name: inheritance.start(name, points, each, same_model=same_model) for name, each in results.items()
            }
            self._fits = {name: ComponentFit.starting_from(model) for name, model in starts.items() if model}
            self._realigning = [] if same_model else list(self._fits)

    def _with_rough_sd(self, model: ComponentModel) -> ComponentModel:
        points = self.inputs(self.probes)
        covariates, logs = model.sd_covariates(points, self.proxy.distance(points)), np.log(model.process.sd(points))
        coefficients = np.linalg.solve(covariates.T @ covariates + np.diag([1e-9, 1, 1]), covariates.T @ logs)
        coefficients[1:] = np.maximum(coefficients[1:], 0)
        coefficients[0] += np.mean(logs - covariates @ coefficients)
        headroom = np.quantile(logs - covariates @ coefficients, 0.98)
        return replace(model, rough_sd=np.append(coefficients, [headroom, np.quantile(logs, 0.1)]))

    def _calibrated(self, at: int) -> Calibration:
        """From the latest rounds' predictions; or, until there are any, from the errors with each result left out."""
        constants, counts = self._constants, np.cumsum([len(each) for each in reversed(self._scores[at])])
        recent = self._scores[at][-int(np.searchsorted(counts, constants.recent_results)) - 1 :]
        errors, sd = np.vstack([np.zeros((0, 2)), *recent]).T
        scores = errors / sd
        if len(scores) < 8:
            scale = constants.untested_inflation * self._left_out_scale()
            return Calibration(scale, constants.bound_sds)
        # One wild error widens the bounds, and need not widen every sd as well.
        tamed = np.minimum(scores, 3 * max(1.0, float(np.quantile(scores, 0.8))))
        scale = max(constants.least_scale, float(np.sqrt(np.mean(np.square(tamed)))) * (1 + 2 / len(scores)))
        beyond = np.maximum(constants.bound_margin * errors - constants.bound_sds * scale * sd, 0)
        return Calibration(scale, constants.bound_sds, float((beyond / sd).max() / scale), float(beyond.max()))

    def _left_out_scale(self) -> float:
        """The root mean square of the components' standardised errors, each weighted by its variance."""
        squares = weights = 0.0
        for fit in self._fits.values():
            errors, sd = fit.warped.process.left_out()
            own = slice(fit.warped.process.inherited, None)
            weight = float(np.median(sd[own]) * fit.warped.warp.scale) ** 2
            squares, weights = squares + weight * np.mean(np.square(errors / sd)[own]), weights + weight
        return max(1.0, float(np.sqrt(squares / weights)))


def relearnt(proxy: Any, seen: Array, workers: Pool) -> LearntProxy:
    """A proxy of today's form, fitted to an older one's `valuation` of the scenarios that it had seen."""
    count, record = len(seen), RunRecord()
    batch = Batch(0, Plan(count), seen, np.full(count, -1), np.full(count, np.nan), np.full(count, GIVEN))
    record.add(batch, proxy.valuation(as_columns(seen, proxy.factors)), None)
    problem = LearningProblem(Target(Measure.named("order", 0.5, count)), prior=proxy.inputs.guide)
    trainer = Trainer(problem, proxy.factors, seen, stream(0, "learning", "probes"), workers)
    trainer.refit(record)
    return trainer.proxy
