"""Stand-alone losses over all the scenarios: those of a risk, or of a category, while the rest stay at the base."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from capmodel.arrays import Array, Columns, length, repeat, take
from capmodel.capital.allocation import Members, members_among
from capmodel.capital.distribution import LEVELS
from capmodel.capital.estimators import value_at_risk
from capmodel.capital.figures import Bounded, Figure, Measure
from capmodel.capital.standalone import (
    MarginsByRank,
    StandaloneCurve,
    Tails,
    deciding_values,
    factor_curve,
    rows_by_rank,
    standalone_scr,
    with_margins,
    within,
)
from capmodel.commands.attribute.parts import Split, Standalone, as_far_off_as
from capmodel.proxies.cheap_loss import CheapLoss
from capmodel.proxies.learning.margins import ESCAPING
from capmodel.streams import stream

# Up to this many scenarios, a category is valued in every one. A proxy can be far slower than a built-in model.
_ALL_IF_EXACT, _ALL_OTHERWISE = 262_144, 65_536
_PILOT = 16_384
# A stand-alone SCR is worth heavy runs if it may be off by this share of the SCR, and no more than so many settle it.
_IN_DOUBT, _MOST_RUNS = 0.01, 4


@dataclass
class MovingAlone:
    split: Split
    cheap: CheapLoss
    base: Mapping[str, float]  # of the factors that the loss reads
    members: Members  # those factors, by risk
    _curves: dict[str, StandaloneCurve] = field(default_factory=dict)
    _found: dict[frozenset[str], Standalone] = field(default_factory=dict)

    @classmethod
    def of(cls, split: Split, cheap: CheapLoss) -> "MovingAlone":
        base = {name: split.base[name] for name in cheap.factors or split.base}
        return cls(split, cheap, base, members_among(split.members, base))

    def __call__(self, risks: Sequence[str]) -> Standalone:
        risks = [risk for risk in risks if risk in self.members]
        names = [name for risk in risks for name in self.members[risk]]
        if (key := frozenset(names)) not in self._found:
            measure = self.split.measure.for_risks(risks)
            self._found[key] = self._one(names[0], measure) if len(names) == 1 else self._several(names, measure)
        return self._found[key]

    def stresses_in_doubt(self) -> dict[str, Columns]:
        """By risk, the widest error first: the base scenario, and then those that would settle its stand-alone SCR."""
        measure = self.split.measure
        wanted: dict[str, Columns] = {}
        scrs = {risk: self([risk]).scr for risk, factors in self.members.items() if len(factors) == 1}
        doubted = [risk for risk, scr in scrs.items() if scr.margin > _IN_DOUBT * abs(self.split.window.scr)]
        for risk in sorted(doubted, key=lambda risk: -scrs[risk].margin):
            (name,) = self.members[risk]
            values = self.split.scenarios.column(name)
            order, loss = np.argsort(values), self._curves[name](values).loss
            deciding = deciding_values(values[order], loss[order], scrs[risk].value)
            # Only a figure that is one scenario's loss can be settled by a few.
            is_quantile = scrs[risk].value == value_at_risk(loss, measure.level, weights=measure.weights)
            if is_quantile and 0 < len(deciding) <= _MOST_RUNS:
                wanted[risk] = {name: np.append(self.base[name], deciding)}
        return wanted

    def settle(self, risk: str, stresses: Columns, losses: Array) -> bool:
        """Take in the model's `losses` in the scenarios that `stresses_in_doubt` gave for this risk.

        Returns whether its stand-alone SCR is no longer in doubt.
        """
        ((name, points),) = stresses.items()
        measure, curve, results = self.split.measure.for_risks([risk]), self._curves[name], losses - losses[0]
        errors, order = np.append(0.0, (results - curve(points).loss)[1:]), np.argsort(points)
        values = self.split.scenarios.column(name)
        before = curve(values)
        loss = before.loss + np.interp(values, points[order], errors[order])
        scr, unsettled = measure(loss), self([risk]).scr
        at_edges = results[1:][curve(points[1:]).loss >= unsettled.value]
        # An end that loses more than the edges shows a tail that the proxy missed, whose own upper limit then stays.
        upper = max(at_edges.max(), min(results.max(), unsettled.upper))
        scr_figure = Figure.statistical(scr, min(scr, at_edges.min()), max(scr, upper))
        # The other percentiles keep the proxy's bounds, widened by what the runs have shown.
        widened = Standalone.of(within(loss, before.upper - before.loss + np.abs(loss - before.loss)), measure)
        self._found[frozenset([name])] = replace(
            widened,
            scr=standalone_scr(as_far_off_as(loss, scr_figure), measure),
            distribution=widened.distribution.agreeing_with(scr_figure, measure.level),
        )
        return bool(scr_figure.margin <= _IN_DOUBT * abs(self.split.window.scr))

    def _one(self, name: str, measure: Measure) -> Standalone:
        values = self.split.scenarios.column(name)
        ordered, levels = np.sort(values), (measure.level, *LEVELS)
        if self.cheap.basis == "proxy":
            curve = factor_curve(self.cheap.loss, name, ordered, self.base, levels)
            curve = with_margins(curve, self.cheap.margin_between, name, self.base)
        else:
            curve = factor_curve(self.cheap.loss, name, ordered, self.base, levels, margin=self.cheap.margin)
        self._curves[name] = curve
        # Sorted values are far quicker to interpolate.
        return Standalone.of(curve(ordered if measure.in_any_order else values), measure)

    def _several(self, names: Sequence[str], measure: Measure) -> Standalone:
        table = self.split.scenarios
        if not names:
            return Standalone.of(Bounded.exactly(np.zeros(table.count)), measure)
        most = _ALL_IF_EXACT if self.cheap.basis == "exact" else _ALL_OTHERWISE
        escaping = ESCAPING if self.split.learnt and self.cheap.basis == "proxy" else 0.0
        if table.count <= most or measure.weights is not None or measure.tables or measure.less_mean:
            values = np.hstack([self._value(each) for each in table.blocks(names)])
            return Standalone.of(self._bounded(values), measure, escaping=escaping)
        return Standalone.of(self._screened(names), replace(measure, replicate=None), sampled=_PILOT, escaping=escaping)

    def _screened(self, names: Sequence[str]) -> Bounded:
        """The losses when these factors move together, in no particular order, without valuing every scenario.

        Scenarios are ranked by a guide: the sum of the factors' stand-alone losses. Both of its tails are valued in
        full, and each other scenario takes the loss of a pilot scenario of similar rank. The worse the guide ranks
        the pilot's losses, the wider the tails are.
        """
        for name in names:
            self([name])

        def guide(scenarios: Columns) -> Array:
            return sum((self._curves[name].roughly(scenarios[name]) for name in names), np.zeros(length(scenarios)))

        pilot = {name: self._pilot[name] for name in names}
        pilot_guide, pilot_values = guide(pilot), self._value(pilot)
        tails = Tails.of(pilot_guide, pilot_values[0], self.split.measure.level)
        valued, passed = [], []
        for block in self.split.scenarios.blocks(names):
            guides = guide(block)
            chosen = tails.hold(guides)
            passed.append(guides[~chosen])
            if chosen.any():
                valued.append(self._value(take(block, chosen)))
        alike = tails.nearest_pilots(pilot_guide, np.concatenate(passed))
        return self._bounded(np.hstack([*valued, pilot_values[:, alike]]))

    @cached_property
    def _pilot(self) -> Columns:
        rows = stream(self.split.seed, "category pilot").choice(self.split.scenarios.count, _PILOT, replace=False)
        return self.split.scenarios.rows(np.sort(rows), list(self.base))

    def _value(self, moved: Columns) -> Array:
        """A row of losses, less the base scenario's; and a row of their margins, if those are measured."""
        at_base = repeat(self.base)
        resting = {name: value for name, value in self.base.items() if name not in moved}
        scenarios = repeat(resting, length(moved)) | dict(moved)
        with np.errstate(invalid="ignore"):
            loss = self.cheap.loss(scenarios) - self.cheap.loss(at_base)
        if self.cheap.basis == "proxy":
            rows = rows_by_rank(loss)
            margins = self.cheap.margin_between(take(scenarios, rows), repeat(self.base, len(rows)))
            return np.array([loss, MarginsByRank(loss[rows], margins)(loss)])
        margin = self.cheap.margin
        return np.array([loss, margin(scenarios) + margin(at_base)] if margin else [loss])

    def _bounded(self, values: Array) -> Bounded:
        loss = values[0]
        return within(loss, values[1]) if self.cheap.margin else Bounded.exactly(loss)
