"""Writes up a finished course of learning: its figures, its tables and its warnings."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from capmodel.arrays import Array, concatenate, take
from capmodel.capital.figures import Bounded, Figure
from capmodel.errors import some
from capmodel.proxies.learning.assessment import POSTERIOR, Standing
from capmodel.proxies.learning.estimation import DesignInterval
from capmodel.proxies.learning.pool import CandidatePool
from capmodel.proxies.learning.posterior import Posterior
from capmodel.proxies.learning.problem import LearningProblem, Learnt, Round
from capmodel.proxies.learning.proxy import RUIN, Forecast, as_valuation, infinite, loss_of
from capmodel.proxies.learning.record import RunRecord
from capmodel.proxies.learning.trainer import Trainer

MAIN = "scr"
_SETTLED = "settled but for the model's own error"


def round_of(standing: Standing, record: RunRecord, problem: LearningProblem) -> Round:
    error, within = np.nan, np.nan
    if (expected := record.expected[-1]) is not None:
        results = loss_of(problem.main.loss, record.valuations[-1])
        slack = 1e-9 * np.abs(results)
        error = float(infinite(np.sqrt(np.mean(np.square(results - expected.value)))))
        within = float(np.mean((results >= expected.lower - slack) & (results <= expected.upper + slack)))
    figure = _unbounded(standing.figures[0])
    return Round(
        number=record.batches[-1].number,
        runs=len(record),
        scr=figure.value,
        lower=figure.lower,
        upper=figure.upper,
        undecided=int(standing.undecided[0].sum()),
        error=error,
        within=within,
        surprises=int(record.surprises[-1].sum()),
        explored=int(np.char.startswith(record.column("reasons"), "exploring").sum()),
    )


def outcome(
    standing: Standing,
    pool: CandidatePool,
    problem: LearningProblem,
    posterior: Posterior,
    trainer: Trainer,
    record: RunRecord,
    rounds: Sequence[Round],
    stopped: str,
    missed: dict[str, float],
    idle: Sequence[int],
    warnings: Iterable[str],
) -> Learnt:
    forecast, members = posterior.forecasts[0], record.column("members")
    sides = forecast.value, forecast.lower - standing.common, forecast.upper + standing.common
    losses = Bounded(*(pool.spread(infinite(each)) for each in sides))
    valuation = as_valuation(trainer.proxy.names, list(posterior.values))
    known = (members >= 0) & posterior.known[members]
    for name, results in take(record.valuation(), known).items():
        if name in valuation:
            valuation[name][members[known]] = results
    # The figure is read from the table as any other stage would read it.
    scr, figure = problem.main.measure(losses.loss), _unbounded(standing.figures[0])
    ends = (scr, scr) if figure.exact else (min(scr, figure.lower), max(scr, figure.upper))
    figure = Figure.statistical(scr, *ends, exact=figure.exact)
    last = replace(
        rounds[-1], scr=scr, lower=figure.lower, upper=figure.upper, undecided=int(standing.undecided[0].sum())
    )
    intervals = [
        (name + each.part, each)
        for name, found in zip((MAIN, *problem.further), standing.intervals, strict=True)
        for each in found
    ]
    return Learnt(
        proxy=trainer.proxy,
        losses=losses,
        valuation={name: pool.spread(infinite(each)) for name, each in valuation.items()},
        valued=pool.spread(posterior.valued),
        figure=figure,
        further=dict(zip(problem.further, map(_unbounded, standing.figures[1:]), strict=True)),
        shortfall=_unbounded(standing.shortfall),
        basis=standing.bases[0],
        stopped=_SETTLED if stopped == "exact" and trainer.noise.fixed else stopped,
        runs=len(record),
        rounds=(*rounds[:-1], last),
        record=_record_table(record, pool, problem),
        design=_joined(row for name, each in intervals for row in _design_rows(name, each, pool)),
        design_counts=_joined(row for name, each in intervals for row in _count_rows(name, each)),
        unmapped=0 if standing.mapped else trainer.outliers,
        noise=standing.noise,
        noise_effect=standing.noise_effect,
        missed=missed,
        warnings=(*_warnings(standing, pool, trainer, record, idle), *warnings),
    )


def _unbounded(figure: Figure) -> Figure:
    value, lower, upper = infinite(np.array([figure.value, figure.lower, figure.upper])).tolist()
    return Figure.statistical(value, lower, upper, figure.exact)


def _record_table(record: RunRecord, pool: CandidatePool, problem: LearningProblem) -> dict[str, Array]:
    members = record.column("members")
    expected = [
        each or Forecast(*np.full((7, len(batch)), np.nan))
        for batch, each in zip(record.batches, record.expected, strict=True)
    ]
    forecast = concatenate([vars(each) for each in expected])
    return {
        "round": record.each([batch.number for batch in record.batches]),
        "row": np.where(members < 0, -1, pool.rows[members]),
        "reason": record.column("reasons").astype(object),
        "probability": record.column("probabilities"),
        "predicted": infinite(forecast["value"]),
        **{name: infinite(forecast[name]) for name in ("sd", "lower", "upper")},
        "result": infinite(loss_of(problem.main.loss, record.valuation())),
        "surprise": np.concatenate(record.surprises),
    }


def _design_rows(name: str, interval: DesignInterval, pool: CandidatePool) -> Iterator[dict[str, object]]:
    for each in interval.rounds:
        yield {
            "row": pool.rows[each.members],
            "figure": name,
            "depth": interval.depth,
            "round": each.number,
            "mass": each.drawn_mass,
            "probability": each.probabilities,
            "loss": each.results,
            "forecast": each.drawn.value,
            "sd": each.drawn.sd.astype(float),
            "other_forecast": each.drawn.other,
            "other_chance": each.drawn.chance.astype(float),
        }


def _count_rows(name: str, interval: DesignInterval) -> Iterator[dict[str, object]]:
    for at, each in enumerate(interval.rounds):
        yield {
            "level": interval.levels,
            "figure": name,
            "depth": interval.depth,
            "round": each.number,
            "forecast_count": interval.forecast_counts[at],
            "weight": interval.weights[at],
            "planned_variance": interval.planned_variances[at],
        }


def _joined(parts: Iterable[dict[str, object]]) -> dict[str, Array]:
    """A value that is not an array stands for a whole column of its part."""
    tables = [dict(zip(part, np.broadcast_arrays(*map(np.asarray, part.values())), strict=True)) for part in parts]
    return concatenate(tables) if tables else {}


def _warnings(
    standing: Standing, pool: CandidatePool, trainer: Trainer, record: RunRecord, idle: Sequence[int]
) -> Iterator[str]:
    if standing.noisy:
        untried = standing.bases[0] == POSTERIOR
        yield (
            "The model has noise of its own. The figures are estimates for the model without it, so none is exact"
            + (", and their intervals rest on the proxy's own opinion of its error." if untried else ".")
        )
    if standing.noisy and not trainer.noise.tested:
        yield (
            "No scenario was repeated, so the noise is taken to be fresh in every run. If the model's seed is fixed, "
            "its error does not average out, and the intervals are too narrow."
        )
    if trainer.noise.fixed:
        yield (
            "The model states a standard error but repeats its results, as under a fixed seed. That error is common "
            "to every result, so the intervals include all of it. With fresh paths in each run it would average out."
        )
    if not standing.mapped:
        yield (
            "Some heavy runs were far from what the others implied, and the region around them is not yet mapped. "
            "The interval has been widened for it. Allow more runs, and look at the rows of valued.parquet that are "
            "marked `surprise`."
        )
    elif trainer.outliers:
        yield (
            "The loss leaves its usual pattern in a small region, which was mapped. Look at the surprises; if the "
            "cause is known, see that `watch` names it, so that later runs are sure to find it."
        )
    if idle and not standing.everything_valued and not any(each.any() for each in pool.watched.values()):
        yield (
            f"The heavy runs show almost no effect of {some(repr(pool.factors[at]) for at in idle)}. If a factor acts "
            "only through a rare event, such as a default, the SCR may leave that out: name the event under `watch`."
        )
    if standing.bases[0] == POSTERIOR and not standing.tested:
        yield (
            "No round of runs was drawn against a forecast, so the interval is the proxy's own opinion of its error, "
            "and no prediction was tested. One more round would give an interval that does not rest on it."
        )
    if ruined := int((record.valuation()["loss"] >= RUIN).sum()):
        yield f"The loss was infinite in {ruined:,} heavy runs. They rank as the worst."
    if trainer.prior_refused:
        yield "The prior did not resemble the first results, and was not used. Check that it is this book's."
    for name, inside in pool.watched.items():
        if not inside.any():
            yield f"No scenario lies in the watched region '{name}'. Check its condition and its units."
