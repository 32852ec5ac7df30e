"""The figures that a balance sheet adds to a stage's SCR."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from capmodel.capital.balance.position import Position
from capmodel.capital.balance.reported import ADD_ON, CHARGE, TAX_RELIEF, TRUE_UP, Reported
from capmodel.capital.balance.sheet import BalanceSheet, Entity
from capmodel.capital.figures import Figure, ProxyError
from capmodel.files.store.parquet import from_rows, write_table
from capmodel.report.results.records import Record, flattened
from capmodel.report.wording import Line, between, number

NO_OWN_FUNDS = "no own funds are given"
NO_SCR = "the SCR is not above 0"
NO_MCR = "the MCR is not above 0"
NO_TRUE_UP_YET = "not in this SCR: `capmodel run` adds it once `validate` has measured it"


@dataclass(frozen=True, kw_only=True)
class ReportedFigures(Record):
    """What a group and an entity have alike. A figure that the balance sheet does not ask for is None."""

    scr_modelled: float
    scr_modelled_lower: float
    scr_modelled_upper: float
    scr_modelled_ci_lower: float
    scr_modelled_ci_upper: float
    true_up: float | None = None
    charges: Mapping[str, float] | None = None  # what each adds to the SCR
    add_on: float | None = None
    eligible_own_funds: float
    eligible_own_funds_lower: float
    eligible_own_funds_upper: float
    mcr: float | None = None
    mcr_lower: float | None = None
    mcr_upper: float | None = None
    mcr_ratio: float | None = None
    mcr_ratio_lower: float | None = None
    mcr_ratio_upper: float | None = None
    mcr_ratio_ci_lower: float | None = None
    mcr_ratio_ci_upper: float | None = None

    @classmethod
    def of(cls, position: Reported) -> "ReportedFigures":
        rules, steps = position.rules, position.steps
        eligible = keyed("eligible_own_funds", position.eligible)
        minimum = keyed("mcr", position.mcr) if rules.mcr else {}
        cover = keyed("mcr_ratio", position.mcr_ratio, sampling=True) if rules.mcr else {}
        reasons = {} if position.mcr.value > 0 else dict.fromkeys(cover, NO_MCR)
        if math.isnan(position.own_funds.value):
            reasons = dict.fromkeys(eligible | cover, NO_OWN_FUNDS)
        if rules.true_up is not None and math.isnan(rules.true_up):
            reasons["true_up"] = NO_TRUE_UP_YET
        return cls(
            **keyed("scr_modelled", position.modelled, sampling=True),
            true_up=rules.true_up,
            charges={each.name: steps[CHARGE + each.name] for each in rules.charges} or None,
            add_on=rules.add_on or None,
            **eligible | minimum | cover,
            reasons=reasons,
        )

    @property
    def changes_scr(self) -> bool:
        return self.true_up is not None or bool(self.charges or self.add_on)

    @property
    def awaits_true_up(self) -> bool:
        return self.true_up is not None and math.isnan(self.true_up)

    def to_row(self) -> dict[str, Any]:
        """Every column is a number: the charges are added up, and a figure that is not asked for is NaN."""
        row = super().to_row() | {"charges": sum(self.charges.values()) if self.charges else None}
        return {name: math.nan if value is None else value for name, value in row.items()}


def keyed(name: str, figure: Figure, *, sampling: bool = False) -> dict[str, Any]:
    """A figure and its interval for proxy error, under their keys; with `sampling`, its 95% interval too."""
    sides = ("lower", "upper", "ci_lower", "ci_upper") if sampling else ("lower", "upper")
    return {name: figure.value} | {f"{name}_{side}": getattr(figure, side) for side in sides}


@dataclass(frozen=True, kw_only=True)
class EntityFigures(Record):
    """The whole entity's, before tax."""

    entity: str
    scr: float
    scr_lower: float
    scr_upper: float
    own_funds: float
    solvency_ratio: float
    standard_error: float  # of the modelled SCR. That of the reported one is never more.
    ci_lower: float
    ci_upper: float
    exact: bool
    share: float
    ring_fenced: bool
    diversify: bool
    added: float  # to the group's SCR, if it does not diversify
    own_funds_counted: float  # in the group's
    solvency_ratio_lower: float = math.nan
    solvency_ratio_upper: float = math.nan
    reported: ReportedFigures | None = flattened(default=None)  # None in a folder of format 2

    @classmethod
    def of(cls, entity: Entity, modelled: Figure) -> "EntityFigures":
        position = entity.reported(modelled)
        own_funds, scr, ratios = position.own_funds.value, position.scr, keyed("solvency_ratio", position.ratio)
        return cls(
            entity=entity.name,
            **keyed("scr", scr),
            own_funds=own_funds,
            **ratios,
            standard_error=modelled.standard_error,
            ci_lower=scr.ci_lower,
            ci_upper=scr.ci_upper,
            exact=scr.exact,
            share=entity.share,
            ring_fenced=entity.ring_fenced,
            diversify=entity.diversify,
            added=0.0 if entity.diversify else float(entity.counted(modelled.value)),
            own_funds_counted=entity.share * own_funds - entity.restricted(modelled.value),
            reported=ReportedFigures.of(position),
            reasons=why_missing(own_funds, scr.value, ("own_funds", "own_funds_counted"), list(ratios)),
        )

    @property
    def modelled(self) -> Figure:
        """Its modelled SCR, from the keys under which that is saved."""
        bounds, interval = (self.scr, self.scr_lower, self.scr_upper), (self.ci_lower, self.ci_upper)
        if held := self.reported:
            bounds = held.scr_modelled, held.scr_modelled_lower, held.scr_modelled_upper
            interval = held.scr_modelled_ci_lower, held.scr_modelled_ci_upper
        figure = Figure.between(*bounds, ProxyError.WORST_CASE, exact=self.exact)
        return figure.with_sampling(self.standard_error, *interval)

    @property
    def eligible_own_funds(self) -> float:
        return self.reported.eligible_own_funds if self.reported else self.own_funds

    @property
    def tiers_bind(self) -> bool:
        return tiers_bind(self.eligible_own_funds, self.own_funds)

    def to_row(self) -> dict[str, Any]:
        row = super().to_row()
        del row["reported"]
        return row | (self.reported.to_row() if self.reported else {})

    def line(self) -> Line:
        text = f"SCR {self.shown('scr')}"
        if self.scr_lower != self.scr_upper:
            text += f" ({between(self.scr_lower, self.scr_upper)})"
        if math.isfinite(self.solvency_ratio):
            text += f", ratio {percent(self.solvency_ratio)}"
        if (held := self.reported) and held.mcr is not None:
            text += f"; MCR {held.shown('mcr')}"
            if held.mcr_ratio is not None and math.isfinite(held.mcr_ratio):
                text += f", ratio {percent(held.mcr_ratio)}"
        return f"  {self.entity}", text + ("; its true-up is not yet added" if held and held.awaits_true_up else "")


@dataclass(frozen=True, kw_only=True)
class Solvency(Record):
    """`lower` and `upper` allow for proxy error, and `ci` for sampling error as well."""

    scr_before_tax: float
    tax_relief: float
    undiversified: float  # the part of the modelled SCR that is entities' own SCRs
    own_funds: float
    own_funds_lower: float
    own_funds_upper: float
    restricted_own_funds: float  # in ring-fenced funds, and left out of `own_funds`
    solvency_ratio: float
    solvency_ratio_lower: float
    solvency_ratio_upper: float
    solvency_ratio_ci_lower: float
    solvency_ratio_ci_upper: float
    reported: ReportedFigures | None = flattened(default=None)  # None in a folder of format 2
    entities: Sequence[EntityFigures] = ()
    own_funds_margins: Mapping[str, float] | None = None  # by entity, where a noisy model gives them

    @classmethod
    def of(cls, position: Position) -> "Solvency":
        return cls.from_scrs(position.sheet, position.modelled, position.entities)

    @classmethod
    def from_scrs(cls, sheet: BalanceSheet, modelled: Figure, entities: Mapping[str, Figure]) -> "Solvency":
        """From the group's modelled SCR and each entity's."""
        position, scrs = sheet.reported(modelled, entities), {name: each.value for name, each in entities.items()}
        funds, ratios = keyed("own_funds", position.own_funds), keyed("solvency_ratio", position.ratio, sampling=True)
        margins = {each.name: each.own_funds_margin for each in sheet.entities if each.own_funds_margin}
        return cls(
            scr_before_tax=position.before_tax.value,
            tax_relief=float(sheet.tax.relief(position.before_tax.value)),
            undiversified=sheet.added(scrs),
            **funds | ratios,
            restricted_own_funds=float(sum(each.restricted(scrs[each.name]) for each in sheet.entities)),
            reported=ReportedFigures.of(position),
            entities=[EntityFigures.of(each, entities[each.name]) for each in sheet.entities],
            own_funds_margins=margins or None,
            reasons=why_missing(position.own_funds.value, position.scr.value, list(funds), list(ratios)),
        )

    def applied_to(self, sheet: BalanceSheet) -> BalanceSheet:
        """The sheet that gave these figures, from the one stated: with any own funds of the model's, and true-ups."""

        def known(amount: float) -> float | None:
            return None if math.isnan(amount) else amount

        def true_up(held: ReportedFigures | None) -> float:
            return math.nan if held is None or held.true_up is None else held.true_up

        funds = {each.entity: known(each.own_funds) for each in self.entities}
        margins = self.own_funds_margins or {}
        entities = tuple(
            replace(each, own_funds=funds[each.name], own_funds_margin=margins.get(each.name, 0.0))
            for each in sheet.entities
        )
        sheet = replace(sheet, entities=entities)
        if not entities:
            margin = known(self.own_funds_upper - self.own_funds) or 0.0
            sheet = replace(sheet, own_funds=known(self.own_funds), own_funds_margin=margin)
        return sheet.with_true_ups(
            true_up(self.reported), {each.entity: true_up(each.reported) for each in self.entities}
        )

    @property
    def modelled_entities(self) -> dict[str, Figure]:
        return {each.entity: each.modelled for each in self.entities}

    @property
    def scr_modelled(self) -> float:
        return self.reported.scr_modelled if self.reported else self.scr_before_tax

    @property
    def eligible_own_funds(self) -> float:
        return self.reported.eligible_own_funds if self.reported else self.own_funds

    @property
    def tiers_bind(self) -> bool:
        return tiers_bind(self.eligible_own_funds, self.own_funds)

    @property
    def beyond_tax(self) -> bool:
        """Whether anything but tax lies between the modelled SCR and the reported one."""
        return self.reported is not None and self.reported.changes_scr

    @property
    def steps(self) -> dict[str, float]:
        """What each step adds to the modelled SCR, in order."""
        relief = {TAX_RELIEF: -self.tax_relief} if self.tax_relief else {}
        if (held := self.reported) is None:
            return relief
        true_up = {} if held.true_up is None or held.awaits_true_up else {TRUE_UP: held.true_up}
        charges = {CHARGE + name: amount for name, amount in (held.charges or {}).items()}
        return true_up | charges | relief | ({ADD_ON: held.add_on} if held.add_on else {})

    def lines(self) -> Iterator[Line]:
        held = self.reported
        if held and held.changes_scr:
            yield "Modelled SCR", held.shown("scr_modelled")
            yield from [(f"  {TRUE_UP}", NO_TRUE_UP_YET)] if held.awaits_true_up else ()
            for name, amount in self.steps.items():
                yield f"  {name}", ("+" if amount > 0 else "") + number(amount)
        elif self.tax_relief:
            yield "SCR before tax", f"{self.shown('scr_before_tax')}, less relief of {self.shown('tax_relief')}"
        if math.isfinite(self.own_funds):
            own_funds = number(self.own_funds)
            if self.restricted_own_funds:
                own_funds += f", after {number(self.restricted_own_funds)} that is ring-fenced"
            yield "Own funds", own_funds
            if self.tiers_bind:
                yield "Eligible own funds", number(self.eligible_own_funds)
            yield "Solvency ratio", _ratio(self, "solvency_ratio")
        if held and held.mcr is not None:
            yield "MCR", held.shown("mcr")
            yield from [("MCR ratio", _ratio(held, "mcr_ratio"))] if math.isfinite(self.own_funds) else ()
        if self.entities:
            yield "Entities", f"{len(self.entities)}, each whole and before tax"
            yield from (each.line() for each in self.entities)

    def write_steps(self, out: Path, scr: float) -> None:
        """From the modelled SCR to `scr`, the reported one. The rows between those two add up to their difference."""
        rows = {"modelled SCR": self.scr_modelled, **self.steps, "SCR": scr}
        write_table(out / "reported.parquet", {"step": list(rows), "amount": list(rows.values())})

    def write_entities(self, out: Path) -> None:
        """With no entities, the table has its columns and no rows."""
        columns = from_rows([each.to_row() for each in self.entities]) if self.entities else None
        own = [each for each in fields(EntityFigures)[1:] if each.name != "reported"]
        empty = {each.name: np.zeros(0, dtype=each.type) for each in own}
        empty |= {each.name: np.zeros(0) for each in fields(ReportedFigures)[1:]}
        write_table(out / "entities.parquet", columns or empty)


def _ratio(figures: Record, name: str) -> str:
    ratio, lower, upper = (getattr(figures, name + side) for side in ("", "_ci_lower", "_ci_upper"))
    if not math.isfinite(ratio):
        return figures.shown(name)
    return f"{percent(ratio)} (95% interval {percent(lower)} to {percent(upper)})"


def tiers_bind(eligible: float, available: float) -> bool:
    """Whether the limits on tiers leave out more of own funds than rounding does."""
    return eligible < available and not math.isclose(eligible, available)


def percent(ratio: float) -> str:
    return f"{ratio:,.1%}" if math.isfinite(ratio) else "no limit"


def why_missing(own_funds: float, scr: float, funds: Sequence[str], ratios: Sequence[str]) -> dict[str, str]:
    """The reasons for those of these figures of own funds, and these ratios, that cannot be given."""
    if math.isnan(own_funds):
        return dict.fromkeys([*funds, *ratios], NO_OWN_FUNDS)
    return {} if scr > 0 else dict.fromkeys(ratios, NO_SCR)
