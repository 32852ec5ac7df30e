"""Turns the record of heavy runs into a calibrated proxy, after each round."""

from dataclasses import replace

import numpy as np

from capmodel.arrays import Array
from capmodel.proxies.learning.fitting import MATERIAL, NEAR_POCKET, Fitter
from capmodel.proxies.learning.goals import Goal
from capmodel.proxies.learning.mapping import Lead
from capmodel.proxies.learning.priors import Inheritance, fresh_process
from capmodel.proxies.learning.process import Evidence, Process
from capmodel.proxies.learning.proxy import RUIN, Inputs, LearnedProxy, Prediction
from capmodel.proxies.learning.record import Record
from capmodel.proxies.learning.scaling import compressed

_STARTLING = 6.0  # sds


class Student:
    proxy: LearnedProxy
    # Set by the first round's results.
    _fitter: Fitter
    _inherited: Evidence
    _centre: Array
    _spread: float
    _emphasis: Array

    def __init__(self, inputs: Inputs, inheritance: Inheritance | None, goals: list[Goal], probes: Array) -> None:
        """The first goal is the SCR, and `probes` are points like the scenarios."""
        self._inputs, self._inheritance, self._probes = inputs, inheritance, probes
        self._main = goals[0]
        # The proxy's own bounds are on the model's total, which need not be among the goals.
        self._total = next((goal for goal in goals if goal.function is None), Goal(self._main.measure, None))
        self._goals = goals if self._total in goals else [*goals, self._total]
        self._flat = True  # no two results have differed yet, so the loss has no units
        self.prior_refused = False
        self.held = False  # the latest results were predicted, and all but surprises were within their bounds

    def learn(self, record: Record, watched: Array) -> None:
        """From the latest round's results. `watched` marks every result that lies in a watched region."""
        latest = np.flatnonzero(record.rounds == record.rounds[-1])
        points = self._inputs(record.values)
        startling = np.zeros(len(points), dtype=bool)
        if record.rounds[-1] > 1:
            startling[latest] = self._test(record, latest, points[latest])
        if self._flat:
            self._start(record, points)
            # Many results from one region would make its behaviour look ordinary, so the rest must vouch for them.
            startling = watched & (watched.mean() <= 0.6)
        inherited, outputs = self._inherited, (record.outputs - self._centre) / self._spread
        old = np.zeros(len(inherited), dtype=bool)
        evidence = Evidence(
            np.vstack([inherited.points, points]),
            np.vstack([inherited.outputs, np.where(record.ruined.all(), 0.0, outputs)]),
            inherited.blur,
            self._emphasis,
            inherited.moved,
        )
        self._fitter.refit(evidence, np.append(old, record.ruined), np.append(old, startling))
        self._publish(record, points)

    def leads(self, record: Record) -> list[Lead]:
        """One for each pocket, and one for each surprise that the process has taken in."""
        leads = []
        for group, pocket in zip(self._fitter.groups, self._fitter.pockets, strict=True):
            results, sizes = group - len(self._inherited), np.abs(pocket.excess[:, 0])
            telling = sizes >= min(MATERIAL, sizes.max())
            seeds = pocket.members[np.argsort(-sizes, kind="stable")]
            leads.append(Lead(results, seeds, pocket, int(record.clear[results[telling]].min())))
        for at in np.flatnonzero(record.surprising & ~self._fitter.aside[len(self._inherited) :]):
            seeds = compressed(self._inputs(record.values[[at]]))
            leads.append(Lead(np.array([at]), seeds, None, int(record.clear[at])))
        return leads

    def _test(self, record: Record, latest: Array, points: Array) -> Array:
        """Score the predictions that were made before these results. Returns which were startling."""
        proxy, results = self.proxy, record.outputs[latest]
        prediction, sd = proxy.predict(points), proxy.process.sd(points)
        signal, doubtful = proxy.process.evidence.signal, prediction.doubtful

        def miss(outputs: Array, rows: Array | slice) -> Array:
            sizes: Array = np.linalg.norm(signal(results[rows] - outputs), axis=1) / proxy.spread
            return sizes

        nearer = prediction.mean.copy()
        across = miss(prediction.other, doubtful) < miss(nearer[doubtful], doubtful)
        nearer[doubtful[across]] = prediction.other[across]
        errors = miss(nearer, slice(None))
        startling = (errors > MATERIAL) & (errors > _STARTLING * sd * max(1.0, np.quantile(errors / sd, 0.5) * 1.5))
        pocketed = np.zeros(len(points), dtype=bool)
        for pocket in proxy.pockets:
            pocketed |= pocket.log_chance(compressed(points)) > NEAR_POCKET
        smooth = proxy.outside_pockets(points[pocketed])
        startling[pocketed] = miss(smooth, pocketed) > _STARTLING * proxy.process.sd(points[pocketed], local=False)
        nearer[pocketed] = smooth
        fair = ~startling & ~record.ruined[latest]
        self.held = True
        for goal in self._goals:
            predicted = goal.loss(proxy, nearer)
            misses = goal.loss(proxy, results) - predicted
            self.held &= bool((np.abs(misses) <= goal.stretch * goal.size * sd + 1e-9 * proxy.spread)[fair].all())
            goal.tested(predicted[fair], misses[fair], sd[fair])
        record.expected[latest] = self._expected(prediction, sd)
        record.surprising[latest] = startling & ~pocketed
        return startling

    def _expected(self, prediction: Prediction, unit_sd: Array) -> Array:
        """(points, 4): the main loss's mean, sd and bounds."""
        goal, doubtful = self._main, prediction.doubtful
        mean, sd = goal.loss(self.proxy, prediction.mean), goal.size * unit_sd
        sides = [mean[doubtful], *(goal.loss(self.proxy, each) for each in (prediction.least, prediction.most))]
        lower, upper = mean.copy(), mean.copy()
        lower[doubtful] = np.min(sides, axis=0)
        upper[doubtful] = np.max(sides, axis=0)
        return np.column_stack([mean, sd, lower - goal.stretch * sd, upper + goal.stretch * sd])

    def _start(self, record: Record, points: Array) -> None:
        """Fix the units of the loss, from the first results that differ."""
        results = record.outputs[~record.ruined]
        started = None
        if self._inheritance is not None:
            started = self._inheritance.start(points[~record.ruined], results, record.components)
            self.prior_refused = started is None
        self._flat = len(np.unique(results, axis=0)) < 2
        process: Process
        if started is None:
            known = results if len(results) else np.zeros((1, results.shape[1]))
            self._centre = known[np.argsort(known[:, 0], kind="stable")[len(known) // 2]]
            self._spread = _spread(known[:, 0]) or max(_spread(each) for each in known.T) or abs(known[0, 0]) or 1.0
            process = fresh_process(self._inputs, Evidence(points[:0], known[:0], np.zeros(0), np.zeros(0)))
        else:
            process, self._centre, self._spread = started
        self._inherited = process.evidence
        self._fitter = Fitter(process)
        self._emphasis = np.eye(results.shape[1])[0]
        spreads = np.array([_spread(each) for each in results.T[1:]])
        if any(goal.function is not None for goal in self._goals) and spreads.any():
            # Half for the total, and half shared among the components, a small one counting like a large one.
            moving = spreads > 0
            sizes = np.maximum(spreads, 0.05 * spreads.max()) / self._spread
            self._emphasis = np.sqrt(0.5) * np.append(1.0, moving / sizes / np.sqrt(moving.sum()))

    def _publish(self, record: Record, points: Array) -> None:
        process, pockets, old = self._fitter.process, self._fitter.pockets, len(self._inherited)
        if record.ruined.all():
            pockets = tuple(replace(each, excess=np.full_like(each.excess, RUIN / self._spread)) for each in pockets)
        proxy = LearnedProxy(
            self._inputs, record.components, self._centre, float(self._spread), process, pockets, 0.0, 0.0, np.zeros(8)
        )
        errors, sd = (each[process.evidence.old :] for each in process.left_out())
        results = self._centre + self._spread * process.evidence.outputs[process.evidence.old :]
        for goal in self._goals:
            goal.calibrate((goal.loss(proxy, results) - goal.loss(proxy, results - self._spread * errors)) / sd)
        self.proxy = replace(proxy.with_ceiling(self._probes), size=self._total.size, stretch=self._total.stretch)
        for group, pocket in zip(self._fitter.groups, pockets, strict=True):
            # A member that the classifier foresaw is no surprise. One from the first round had no prediction.
            members = group - old
            untested = members[np.isnan(record.expected[members, 0])]
            record.expected[untested, 0] = self._main.loss(proxy, proxy.outside_pockets(points[untested]))
            record.surprising[untested] = True
            if not record.surprising[members].any():
                record.surprising[members[np.argmax(np.abs(pocket.excess[:, 0]))]] = True


def _spread(losses: Array) -> float:
    """Like an sd, but deaf to a few huge losses."""
    if not len(losses):
        return 0.0
    low, high = np.quantile(losses, [0.1, 0.9])
    return float(max((high - low) / 2.56, np.ptp(losses) / 1e3) if high > low else np.ptp(losses) / 4)
