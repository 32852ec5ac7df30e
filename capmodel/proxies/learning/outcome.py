"""Writes up a finished course of learning."""

from dataclasses import replace
from typing import Any

import numpy as np

from capmodel.arrays import Array
from capmodel.capital.figures import Bounded, Figure
from capmodel.errors import some
from capmodel.proxies.learning.assessing import Standing
from capmodel.proxies.learning.choosing import Chooser
from capmodel.proxies.learning.interval import centred, with_sampling
from capmodel.proxies.learning.proxy import LearnedProxy, infinite
from capmodel.proxies.learning.record import REPEAT, Record
from capmodel.proxies.learning.results import Learned, Round, Surprise
from capmodel.proxies.learning.student import Student


def round_of(standing: Standing, record: Record, proxy: LearnedProxy) -> Round:
    number, field = int(record.rounds[-1]), standing.field
    latest = record.rounds == number
    tested = latest & np.isfinite(record.expected[:, 1])
    mean, _, lower, upper = record.expected[tested].T
    results, slack = field.goals[0].loss(proxy, record.outputs[tested]), 1e-9 * proxy.spread
    error, within = np.nan, np.nan
    if tested.any():
        error = float(infinite(np.sqrt(np.mean(np.square(results - mean)))))
        within = float(np.mean((results >= lower - slack) & (results <= upper + slack)))
    figure = standing.figures[0]
    figure = _unbounded(with_sampling(figure, field.belief(field.goals[0])) if standing.sampled else figure)
    return Round(
        number=number,
        runs=record.runs,
        scr=figure.value,
        lower=figure.lower,
        upper=figure.upper,
        undecided=round(standing.undecided[0] * field.population.stands_for),
        error=error,
        within=within,
        surprises=int(record.surprising[latest].sum()),
        explored=int(np.isfinite(record.chances).sum()),
    )


def outcome(
    standing: Standing,
    record: Record,
    student: Student,
    chooser: Chooser,
    rounds: list[Round],
    stopped: str,
) -> Learned:
    field, proxy, main = standing.field, student.proxy, standing.field.goals[0]
    spread, belief = field.population.spread, field.belief(main)
    moved = centred(belief, standing.figures[0].value)
    if main.function is None:
        _share_out(field.outputs, moved)
    losses = Bounded(*(spread(infinite(each)) for each in (moved, *belief.bounds)))
    scr, figure = main.measure(losses.loss), _unbounded(standing.figures[0])
    lower, upper = (scr, scr) if figure.exact else (min(scr, figure.lower), max(scr, figure.upper))
    results = infinite(main.loss(proxy, record.outputs))
    unmapped = {int(at) for lead in standing.unmapped for at in lead.results}
    surprises = tuple(
        Surprise(
            int(record.rows[at]),
            int(record.rounds[at]),
            float(infinite(record.expected[at, 0])),
            float(results[at]),
            at not in unmapped,
        )
        for at in np.flatnonzero(record.surprising).tolist()
    )
    return Learned(
        proxy=proxy,
        losses=losses,
        valuation={name: spread(each) for name, each in proxy.named(field.outputs).items()},
        valued=spread(field.valued),
        scr=scr,
        lower=lower,
        upper=upper,
        exact=figure.exact,
        stopped=stopped,
        targets={
            name: _unbounded(each)
            for name, each in zip(chooser.budget.options.targets, standing.figures[1:], strict=True)
        },
        runs=record.runs,
        trips=len(rounds),
        rounds=(*rounds[:-1], replace(rounds[-1], scr=scr, lower=lower, upper=upper)),
        points=_points(record, results, infinite(main.loss(proxy, record.repeats))),
        surprises=surprises,
        noise=standing.noise,
        missed=chooser.explorer.missed(),
        warnings=tuple(_warnings(standing, record, student, chooser, stopped)),
    )


def _unbounded(figure: Figure) -> Figure:
    value, lower, upper = infinite(np.array([figure.value, figure.lower, figure.upper])).tolist()
    return Figure.statistical(value, lower, upper, figure.exact)


def _share_out(outputs: Array, totals: Array) -> None:
    """Move the outputs to these totals, each component taking a share by how much it varies."""
    moved = np.flatnonzero(totals != outputs[:, 0])
    if len(moved) and outputs.shape[1] > 1:
        sizes = np.ptp(np.quantile(outputs[:20_000, 1:], [0.25, 0.75], axis=0), axis=0)
        sizes = sizes if sizes.any() else np.ones(len(sizes))
        outputs[moved, 1:] += np.outer(totals[moved] - outputs[moved, 0], sizes / sizes.sum())
    outputs[:, 0] = totals


def _points(record: Record, results: Array, repeats: Array) -> dict[str, Array]:
    """The repeats follow the first round, with the result that each repeats as its prediction."""
    mean, sd, lower, upper = infinite(record.expected).T
    columns: dict[str, tuple[Array, Any]] = {
        "round": (record.rounds, 1),
        "row": (record.rows, -1),
        "reason": (record.reasons.astype(object), REPEAT),
        "chance": (record.chances, np.nan),
        "predicted": (mean, results[record.repeated]),
        "sd": (sd, np.nan),
        "lower": (lower, np.nan),
        "upper": (upper, np.nan),
        "result": (results, repeats),
        "surprise": (record.surprising, False),
    }
    places = np.full(len(repeats), int((record.rounds == 1).sum()))
    return {name: np.insert(values, places, added) for name, (values, added) in columns.items()}


def _warnings(standing: Standing, record: Record, student: Student, chooser: Chooser, stopped: str) -> list[str]:
    figure, plateau = standing.figures[0], standing.field.goals[0].plateau
    everything = standing.everything_valued
    warnings = []
    if standing.noise > 0:
        warnings.append(
            f"The model has noise of its own, with a standard deviation of about {standing.noise:.2g}: the same "
            "scenario gave different losses. The SCR cannot be exact, and noise tends to raise it. Fix the model's "
            "seed, or give it more inner paths."
        )
    if standing.unmapped:
        warnings.append(
            "Some heavy runs were far from what the others implied, and the region around them is not yet mapped. "
            "The interval has been widened for it. Allow more runs, and look at those scenarios."
        )
    elif student.proxy.pockets:
        warnings.append(
            "The loss leaves its usual pattern in a small region, which was mapped. Look at the surprises; if the "
            "cause is known, name it under `watch` so that later runs are sure to find it."
        )
    scant = chooser.explored < chooser.budget.quota / 2 or not standing.undecided[0]
    if scant and not chooser.thorough and not everything:
        warnings.append(
            f"Only {int(np.isfinite(record.chances).sum()):,} runs explored, too few to call the SCR exact. The "
            "interval does not allow for a rare trigger that none of them met."
        )
    if chooser.idle and not everything and not chooser.explorer.watches:
        names = some([f"'{chooser.sample.factors[at]}'" for at in chooser.idle])
        warnings.append(
            f"The heavy runs show almost no effect of {names}. If a factor acts only through a rare event, such as a "
            "default, the SCR may leave that out: name the event under `watch`."
        )
    if record.rounds[-1] == 1 and not everything:
        warnings.append("With one round no prediction was tested, so the interval is a rough one. Allow two trips.")
    if stopped == "no longer helping" and not figure.exact and not standing.noise > 0:
        warnings.append(
            "Further runs had stopped bringing an exact SCR nearer, so it is given with an interval. "
            f"{standing.undecided[0]:,} scenarios could still move it."
        )
    if plateau is not None and plateau.level == figure.value and plateau.sure and not everything:
        warnings.append("Many scenarios lose exactly the SCR, as under a cap, so no one scenario bites.")
    if record.ruined.any():
        warnings.append(f"The loss was infinite in {int(record.ruined.sum()):,} heavy runs. They rank as the worst.")
    if student.prior_refused:
        warnings.append("The prior did not resemble the first results, and was not used. Check that it is this book's.")
    for name, inside in standing.field.population.watched.items():
        if not inside.any():
            warnings.append(f"No scenario lies in the watched region '{name}'. Check its condition and its units.")
    return warnings
