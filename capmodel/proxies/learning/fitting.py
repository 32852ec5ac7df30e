"""Refits the process after each round, and decides which results it must not be asked to explain.

All in standard units, in which the spread of the loss is about 1.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from capmodel.arrays import Array
from capmodel.proxies.learning.pockets import Pocket, fitted_pocket, grouped, misfit
from capmodel.proxies.learning.process import Evidence, Process
from capmodel.proxies.learning.pursuit import revised
from capmodel.proxies.learning.scaling import compressed
from capmodel.proxies.learning.tuning import tuned

MATERIAL = 0.12  # a smaller error is never a surprise, however many sds it is
_SUSPECT, _STRANGE = 4.5, 10.0  # in sds: worth a second look, and not to be admitted
_SLIGHT = MATERIAL / 50
NEAR_POCKET = -5.0  # the logarithm of the least chance of being inside
_ALIGNED, _ESTABLISHED = 0.6, 5  # the cosine with a pocket's direction that is near it; the members that make it sure
_MOST_TRIED = 50  # members, beyond which a pocket is taken to be past explaining
_WELL_KNOWN, _FAR_BETTER = 20, 0.3  # the members from which a slope can be told from a step; the ratio of errors
_MOST_RESULTS, _MOST_ADDED = 700, 800  # in the process, whose cost is their cube: between rounds, and by one


@dataclass
class Fitter:
    """Holds the latest process. Masks cover all the evidence: a prior's results, then this run's in order."""

    process: Process
    pockets: tuple[Pocket, ...] = ()
    groups: list[Array] = field(default_factory=list)  # each pocket's members, as indices
    aside: Array = field(default_factory=lambda: np.zeros(0, dtype=bool))
    _retired: Array = field(default_factory=lambda: np.zeros(0, dtype=bool))
    _tried: Array = field(default_factory=lambda: np.zeros(0, dtype=int))  # its pocket's size when last tried
    _next_search: float = 0  # results, at which to tune again and search for terms

    def refit(self, evidence: Evidence, ruined: Array, startling: Array) -> None:
        """`ruined` results are infinite, and `startling` ones fell far from their predictions."""
        first = not len(self.aside)
        added = len(evidence) - len(self.aside)
        self._evidence, self._ruined = evidence, ruined
        self.aside = np.pad(self.aside, (0, added)) | startling | ruined
        self._retired = np.pad(self._retired, (0, added))
        self._tried = np.pad(self._tried, (0, added))
        unseen = self._thin(np.arange(max(len(evidence) - added, evidence.old), len(evidence)))
        self.process = revised(self._without_aside(), search=False)
        if first:
            self.process = tuned(self.process, 12 if evidence.old else 24, 0.7)
        if self._set_suspects_aside(3.3 if first else _SUSPECT, wary=first or self._new_ground(startling)):
            self.process = tuned(self._without_aside(), 12 if len(self.process.evidence) < 250 else 5, 0.7)
        self._readmit()
        if len(evidence) - evidence.old > self._next_search or (startling & ~self.aside).any():
            self._improve()
            self._readmit()
        strange = unseen[~self._ordinary(unseen)]
        self.aside[strange], self._retired[strange] = True, False
        self._retired[: evidence.old] |= self.aside[: evidence.old]
        self.aside[: evidence.old] = False
        self._explain_pockets()
        self._retire()

    @property
    def used(self) -> Array:
        """The results in the process."""
        used = ~self.aside & ~self._retired
        return used if used.any() else ~used

    def _without_aside(self) -> Process:
        return replace(self.process, evidence=self._evidence.where(self.used))

    def _improve(self) -> None:
        terms, sd = len(self.process.terms), np.median(self.process.left_out()[1])
        steps = 9 if len(self.process.evidence) < 420 else 6
        self.process = tuned(revised(self.process, search=True), steps)
        # A new term lets the smooth parts shrink, which may bring the next into view.
        if len(self.process.terms) > terms and np.median(self.process.left_out()[1]) < 0.7 * sd:
            self.process = tuned(revised(self.process, search=True), steps, 0.6)
        # Once errors are slight, there is little left to gain.
        slight = np.median(_left_out_scores(self.process)[0]) < 1e-3
        self._next_search = (len(self._evidence) - self._evidence.old) * (1.7 if slight else 1.12)

    def _new_ground(self, startling: Array) -> bool:
        """A surprise that may have unnoticed kin in the process."""
        return bool(startling.any()) and sum(len(group) for group in self.groups) < 10

    def _set_suspects_aside(self, least: float, *, wary: bool) -> bool:
        """If `wary`, any large error is suspect: a process tuned on a few wild results finds them unremarkable."""
        errors, scores = _left_out_scores(self.process)
        suspect = (scores > least * max(1.0, _typical(scores))) & (errors > MATERIAL / 2)
        suspect |= (scores > 3) & (errors > _SLIGHT) & self._by_a_pocket(self.process.evidence.points)
        if wary:
            suspect |= errors > max(MATERIAL, 5 * _typical(errors))
        self.aside[np.flatnonzero(self.used)[suspect]] = True
        return bool(suspect.any())

    def _thin(self, added: Array) -> Array:
        """Retire at once, and return, the part of a round that is too much for the process."""
        calm = added[~self.aside[added]]
        kept = np.linspace(0, len(calm) - 1, min(len(calm), _MOST_ADDED)).astype(int)
        unseen = np.delete(calm, kept)
        self._retired[unseen] = True
        return unseen

    def _readmit(self) -> None:
        waiting = np.flatnonzero(self.aside & ~self._ruined)
        admitted = waiting[self._ordinary(waiting)]
        if len(admitted):
            self.aside[admitted] = False
            self._thin(admitted)
            self.process = self._without_aside()

    def _ordinary(self, results: Array) -> Array:
        """Which of these, all outside the process, it predicts well enough."""
        if not len(results):
            return np.zeros(0, dtype=bool)
        points = self._evidence.points[results]
        errors = np.linalg.norm(self._evidence.signal(self._excess(results)), axis=1)
        scores = errors / self.process.sd(points) / max(1.0, _typical(_left_out_scores(self.process)[1]))
        strange = (scores > _STRANGE) & (errors > MATERIAL)
        # At the edge of a pocket even a slight excess is the pocket's. Once admitted it would blur the process
        # there, and so let in a larger one, until the whole pocket had been smoothed away.
        directions = points / np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1e-12)
        seeds = np.vstack([directions[strange][:200], *(_direction(pocket) for pocket in self.pockets)])
        strange |= (scores > 2 * _STRANGE) & (errors > _SLIGHT) & (directions @ seeds.T > _ALIGNED).any(axis=1)
        edge = np.flatnonzero(self._by_a_pocket(points) & (errors > _SLIGHT))
        strange[edge] |= errors[edge] > _SUSPECT * self.process.sd(points[edge], local=False)
        ordinary: Array = ~strange
        return ordinary

    def _by_a_pocket(self, points: Array) -> Array:
        """In or beside one that has several members."""
        near = np.zeros(len(points), dtype=bool)
        for pocket in self.pockets:
            if len(pocket.members) >= _ESTABLISHED:
                near |= pocket.log_chance(compressed(points)) > NEAR_POCKET
        return near

    def _excess(self, results: Array) -> Array:
        excess: Array = self._evidence.outputs[results] - self.process.mean(self._evidence.points[results])
        return excess

    def _grouped(self) -> list[Array]:
        results = np.flatnonzero(self.aside)
        kinds = np.where(self._ruined[results], 2, np.sign(self._excess(results)[:, 0]))
        return [results[group] for group in grouped(compressed(self._evidence.points[results]), kinds)]

    def _explain_pockets(self) -> None:
        """Let the process take in a pocket if, with new terms, it then predicts each member from the rest."""
        jumps = self.process.jumps
        due = [
            group
            for group in self._grouped()
            if len(group) >= max(1 if jumps else 4, 2 * self._tried[group].max())
            and not self._ruined[group].any()
            and self._tried[group].max() < _MOST_TRIED
            and len(group) <= _MOST_ADDED
        ]
        for group in due[:2]:
            self._tried[group] = len(group)
            excess = np.linalg.norm(self._evidence.signal(self._excess(group)), axis=1)
            used = self.used.copy()
            used[group] = True
            members = np.isin(np.flatnonzero(used), group)
            trial = replace(self.process, evidence=self._evidence.where(used))
            trial = tuned(revised(trial, search=len(group) >= 4, hint=members), 6, 0.7)
            if _explains(trial, self.process, members, excess) or _is_slope(trial, members, excess):
                self.aside[group] = False
                self.process = tuned(revised(trial, search=False), 6)
                self._readmit()
        self.groups = self._grouped()
        self.pockets = tuple(self._pocket(group) for group in self.groups)

    def _pocket(self, group: Array) -> Pocket:
        calm, old = compressed(self._evidence.points), self._evidence.old
        return fitted_pocket(calm[group], self._excess(group), calm[old:][~self.aside[old:]])

    def _retire(self) -> None:
        """Keep the process quick, by leaving out the results that the others predict best."""
        surplus = len(self.process.evidence) - _MOST_RESULTS
        if surplus > 0:
            errors, sd = self.process.left_out()
            telling = sd + np.linalg.norm(self._evidence.signal(errors), axis=1)
            self._retired[np.flatnonzero(self.used)[np.argsort(telling, kind="stable")[:surplus]]] = True
            self.process = self._without_aside()


def _explains(trial: Process, before: Process, members: Array, excess: Array) -> bool:
    """The trial predicts the members, and is as sure as before; or, with no new jump, nearly so and misses none.

    A jump that fits only the heart of a pocket shows itself by blurring everything else.
    """
    explained = _left_out_scores(trial)[0][members] < 0.15 * np.maximum(excess, np.median(excess))
    sd, sd_before = np.median(trial.left_out()[1][~members]), np.median(before.left_out()[1])
    if sd < 1.25 * sd_before + 1e-3:
        return bool(explained.mean() >= 0.8)
    smooth = len(trial.jumps) <= len(before.jumps) and len(excess) >= 4
    return bool(smooth and explained.mean() >= 0.95 and sd < max(2 * sd_before, 0.025))


def _is_slope(trial: Process, members: Array, excess: Array) -> bool:
    """The trial predicts the members far better than their neighbours do, which is all that a pocket has.

    The loss is then steep there but unbroken, as beyond a guarantee, and is worth some blur elsewhere.
    """
    if len(excess) < _WELL_KNOWN:
        return False
    by_neighbours = misfit(compressed(trial.evidence.points[members]), excess)
    return bool(np.median(_left_out_scores(trial)[0][members]) < _FAR_BETTER * np.median(by_neighbours))


def _left_out_scores(process: Process) -> tuple[Array, Array]:
    """The size of each result's error when predicted from the others, and the same in sds."""
    errors, sd = process.left_out()
    sizes = np.linalg.norm(process.evidence.signal(errors), axis=1)
    return sizes, sizes / sd


def _direction(pocket: Pocket) -> Array:
    centre: Array = pocket.members.mean(axis=0)
    return centre / (float(np.linalg.norm(centre)) or 1.0)


def _typical(scores: Array) -> float:
    """An sd that outliers do not move."""
    return float(np.quantile(scores, 0.68))
