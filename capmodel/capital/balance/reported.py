"""From a modelled SCR to the position that is reported: charges, tax, an add-on, tiers of own funds and the MCR.

The default percentages are those of Directive 2009/138/EC, Article 129, and Regulation 2015/35, Article 82.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar, cast

import numpy as np

from capmodel.arrays import Array
from capmodel.capital.figures import Figure

Amount = TypeVar("Amount", float, Array)
Range = tuple[float, float]

# The steps from the modelled SCR to the reported one. A charge's name follows CHARGE.
TRUE_UP, CHARGE, TAX_RELIEF, ADD_ON = "true-up", "charge: ", "tax relief", "add-on"


@dataclass(frozen=True)
class Tax:
    rate: float = 0.0
    limit: float = math.inf

    def relief(self, loss: Amount) -> Amount:
        """min(rate × max(loss, 0), limit)."""
        taxable = np.maximum(loss, 0.0) if self.rate else np.zeros_like(loss)
        relief: Any = np.minimum(self.rate * taxable, self.limit)
        return cast(Amount, relief)

    def after(self, loss: Amount) -> Amount:
        """It never falls as the loss rises, so it carries quantiles and their bounds with it."""
        net: Any = loss - self.relief(np.where(np.isinf(loss), 0.0, loss))
        return cast(Amount, net)


@dataclass(frozen=True)
class Charge:
    """Capital for a risk outside the model."""

    name: str
    amount: float
    correlation: float = 1.0

    def joined(self, scr: float) -> float:
        """√(S² + 2ρSc + c²). An SCR below 0 counts as 0, since the square would turn a gain into capital."""
        along, across = self.correlation * self.amount, math.sqrt(1 - self.correlation**2) * self.amount
        return math.hypot(max(scr, 0.0) + along, across)

    def joined_range(self, low: float, high: float) -> Range:
        """Under a negative correlation the least can lie between the ends, at S = −ρc."""
        if math.isnan(low) or math.isnan(high):  # an end that is not known could be anywhere
            ends = self.joined_range(-math.inf if math.isnan(low) else low, math.inf if math.isnan(high) else high)
            return math.nan if math.isnan(low) else ends[0], math.nan if math.isnan(high) else ends[1]
        turning_point = float(np.clip(-self.correlation * self.amount, low, high))
        return self.joined(turning_point), max(self.joined(low), self.joined(high))


@dataclass(frozen=True)
class Tiers:
    """Parts of own funds, and the limits on them. The rest is unrestricted tier 1, which takes every move."""

    restricted: float = 0.0
    tier_2: float = 0.0
    tier_3: float = 0.0
    restricted_limit: float = 0.2  # a share of all tier 1
    lower_tiers_limit: float = 0.5  # on tiers 2 and 3 together, as a share of the SCR
    tier_3_limit: float = 0.15  # a share of the SCR
    mcr_tier_2_limit: float = 0.2  # a share of the MCR

    @property
    def total(self) -> float:
        return self.restricted + self.tier_2 + self.tier_3

    def upper_tiers(self, own_funds: float) -> tuple[float, float]:
        """Tier 1; and tier 2, with whatever restricted tier 1 is over its limit."""
        unrestricted = own_funds - self.total
        room = _share(self.restricted_limit / (1 - self.restricted_limit), unrestricted)
        counted = min(self.restricted, room)
        return unrestricted + counted, self.tier_2 + self.restricted - counted

    def eligible(self, own_funds: float, scr: float) -> float:
        """To cover the SCR. They never fall as own funds or the SCR rise."""
        if math.isnan(scr) and self.total:
            return math.nan
        tier_1, tier_2 = self.upper_tiers(own_funds)
        tier_3 = min(self.tier_3, _share(self.tier_3_limit, scr))
        eligible = tier_1 + min(tier_2 + tier_3, _share(self.lower_tiers_limit, scr))
        return min(eligible, own_funds)  # which rounding could otherwise pass

    def eligible_for_mcr(self, own_funds: float, mcr: float) -> float:
        tier_1, tier_2 = self.upper_tiers(own_funds)
        return min(tier_1 + min(tier_2, _share(self.mcr_tier_2_limit, mcr)), own_funds)

    def kinks(self, own_funds: float) -> list[float]:
        """The requirements at which one of the limits starts or ceases to bind."""
        tier_2 = self.upper_tiers(own_funds)[1]
        amounts_and_limits = (
            (self.tier_3, self.tier_3_limit),
            (tier_2, self.lower_tiers_limit - self.tier_3_limit),
            (tier_2 + self.tier_3, self.lower_tiers_limit),
            (tier_2, self.mcr_tier_2_limit),
        )
        return [amount / limit for amount, limit in amounts_and_limits if limit > 0]


@dataclass(frozen=True)
class Minimum:
    """The minimum capital requirement: the firm's linear figure, held in a corridor of the SCR, and a floor."""

    linear: float
    floor: float = 0.0
    lower: float = 0.25
    upper: float = 0.45

    def __call__(self, scr: float) -> float:
        """It never falls as the SCR rises."""
        if math.isnan(scr):
            return math.nan
        return max(self.floor, min(max(self.linear, _share(self.lower, scr)), _share(self.upper, scr)))


def _share(fraction: float, amount: float) -> float:
    """Never below 0; and no share of an infinite amount is 0."""
    return fraction * max(amount, 0.0) if fraction else 0.0


@dataclass(frozen=True)
class Reporting:
    """What a group or an entity states for itself, apart from tax."""

    true_up: float | None = None  # None if none is asked for, and NaN until it has been measured
    charges: tuple[Charge, ...] = ()
    add_on: float = 0.0
    tiers: Tiers = Tiers()
    mcr: Minimum | None = None

    @property
    def changes_scr(self) -> bool:
        return self.true_up is not None or bool(self.charges or self.add_on)

    @property
    def measured_true_up(self) -> float:
        return 0.0 if self.true_up is None or math.isnan(self.true_up) else self.true_up


@dataclass(frozen=True)
class Reported:
    """The position of a group or an entity. Each figure's intervals hold whatever those of the two inputs allow."""

    rules: Reporting
    modelled: Figure  # the SCR
    own_funds: Figure  # those available
    tax: Tax = Tax()

    @cached_property
    def before_tax(self) -> Figure:
        scr = self.modelled
        if true_up := self.rules.measured_true_up:
            scr = scr.through(lambda amount: amount + true_up)
        for charge in self.rules.charges:
            scr = scr.mapped(charge.joined, charge.joined_range)
        return scr

    @cached_property
    def scr(self) -> Figure:
        if not (self.tax.rate or self.rules.add_on):
            return self.before_tax
        return self.before_tax.through(lambda amount: self.tax.after(amount) + self.rules.add_on)

    @property
    def steps(self) -> dict[str, float]:
        """What each step that is stated adds, in order. With the modelled SCR, they add up to the reported one."""
        rules, scr = self.rules, float(self.modelled.value) + self.rules.measured_true_up
        steps = {} if rules.true_up is None else {TRUE_UP: rules.measured_true_up}
        for charge in rules.charges:
            steps[CHARGE + charge.name] = charge.joined(scr) - scr
            scr = charge.joined(scr)
        steps |= {TAX_RELIEF: 0.0 - float(self.tax.relief(scr))} if self.tax.rate else {}
        return steps | ({ADD_ON: rules.add_on} if rules.add_on else {})

    @cached_property
    def mcr(self) -> Figure:
        return self.scr.through(self.rules.mcr) if self.rules.mcr else Figure()

    @cached_property
    def eligible(self) -> Figure:
        sides = ("lower", "upper", "ci_lower", "ci_upper")
        eligible = self.rules.tiers.eligible
        ends = {side: eligible(getattr(self.own_funds, side), getattr(self.scr, side)) for side in sides}
        return Figure(eligible(self.own_funds.value, self.scr.value), **cast(Any, ends))

    @cached_property
    def ratio(self) -> Figure:
        return self._cover(self.rules.tiers.eligible, self.scr)

    @cached_property
    def mcr_ratio(self) -> Figure:
        return self._cover(self.rules.tiers.eligible_for_mcr, self.mcr)

    def _cover(self, eligible: Callable[[float, float], float], required: Figure) -> Figure:
        """Eligible own funds over a requirement. NaN where nothing is required."""
        funds = self.own_funds
        if math.isnan(funds.value) or not required.value > 0:
            return Figure()

        def between(own_funds: Range, requirement: Range) -> Range:
            kinks = [kink for each in own_funds for kink in self.rules.tiers.kinks(each)]
            return _cover_range(eligible, own_funds, requirement, kinks)

        lower, upper = between((funds.lower, funds.upper), (required.lower, required.upper))
        ci_lower, ci_upper = between((funds.ci_lower, funds.ci_upper), (required.ci_lower, required.ci_upper))
        value = eligible(funds.value, required.value) / required.value
        return Figure(value, lower=lower, upper=upper, ci_lower=ci_lower, ci_upper=ci_upper)


def _cover_range(
    eligible: Callable[[float, float], float], own_funds: Range, required: Range, kinks: Iterable[float]
) -> Range:
    """The least and greatest ratio over both ranges. Between two kinks it is monotone in the requirement."""
    if np.isnan([*own_funds, *required]).any() or not required[1] > 0:
        return math.nan, math.nan
    low, high = max(required[0], 0.0), required[1]
    points = [low, high, *(kink for kink in kinks if low < kink < high)]
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = [np.divide(eligible(funds, point), point) for funds in own_funds for point in points]
    return float(np.fmin.reduce(ratios)), float(np.fmax.reduce(ratios))
