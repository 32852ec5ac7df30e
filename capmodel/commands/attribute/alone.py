"""Stand-alone losses over all the scenarios: those of a risk, or of a category, while the rest stay at the base."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from capmodel.arrays import Array, Columns, length, repeat, take
from capmodel.capital.allocation import Members
from capmodel.capital.distribution import LEVELS
from capmodel.capital.figures import Bounded, Measure
from capmodel.capital.standalone import StandaloneCurve, Tails, factor_curve
from capmodel.commands.attribute.parts import Split, Standalone
from capmodel.proxies.cheap_loss import CheapLoss
from capmodel.streams import stream

# Up to this many scenarios, a category is valued in every one. A proxy can be far slower than a built-in model.
_ALL_IF_EXACT, _ALL_OTHERWISE = 262_144, 65_536
_PILOT = 16_384


@dataclass
class MovingAlone:
    split: Split
    cheap: CheapLoss
    base: Mapping[str, float]  # of the factors that the loss reads
    members: Members  # those factors, by risk
    _curves: dict[str, StandaloneCurve] = field(default_factory=dict)
    _found: dict[frozenset[str], Standalone] = field(default_factory=dict)

    def __call__(self, risks: Sequence[str]) -> Standalone:
        risks = [risk for risk in risks if risk in self.members]
        names = [name for risk in risks for name in self.members[risk]]
        if (key := frozenset(names)) not in self._found:
            measure = self.split.measure.for_risks(risks)
            self._found[key] = self._one(names[0], measure) if len(names) == 1 else self._several(names, measure)
        return self._found[key]

    def _one(self, name: str, measure: Measure) -> Standalone:
        values = self.split.scenarios.column(name)
        ordered, levels = np.sort(values), (measure.level, *LEVELS)
        curve = factor_curve(self.cheap.loss, name, ordered, self.base, levels, margin=self.cheap.margin)
        self._curves[name] = curve
        # Sorted values are far quicker to interpolate.
        return Standalone.of(curve(ordered if measure.in_any_order else values), measure)

    def _several(self, names: Sequence[str], measure: Measure) -> Standalone:
        table = self.split.scenarios
        if not names:
            return Standalone.of(Bounded.exactly(np.zeros(table.count)), measure)
        most = _ALL_IF_EXACT if self.cheap.basis == "exact" else _ALL_OTHERWISE
        if table.count <= most or measure.weights is not None or measure.tables or measure.less_mean:
            return Standalone.of(self._bounded(np.hstack([self._value(each) for each in table.blocks(names)])), measure)
        return Standalone.of(self._screened(names), replace(measure, replicate=None), sampled=_PILOT)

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
        margin = self.cheap.margin
        return np.array([loss, margin(scenarios) + margin(at_base)] if margin else [loss])

    def _bounded(self, values: Array) -> Bounded:
        loss = values[0]
        return Bounded(loss, loss - values[1], loss + values[1]) if self.cheap.margin else Bounded.exactly(loss)
