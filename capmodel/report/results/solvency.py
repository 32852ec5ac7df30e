"""The figures that a balance sheet adds to a stage's SCR."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np

from capmodel.capital.balance.position import Position, solvency_ratio
from capmodel.capital.balance.sheet import Entity
from capmodel.capital.figures import Figure
from capmodel.files.store.parquet import from_rows, write_table
from capmodel.report.results.records import Record
from capmodel.report.wording import Line, between, number

NO_OWN_FUNDS = "no own funds are given"
NO_SCR = "the SCR is not above 0"


@dataclass(frozen=True, kw_only=True)
class EntityFigures(Record):
    """The whole entity's, before tax."""

    entity: str
    scr: float
    scr_lower: float
    scr_upper: float
    own_funds: float
    solvency_ratio: float
    standard_error: float
    ci_lower: float
    ci_upper: float
    exact: bool
    share: float
    ring_fenced: bool
    diversify: bool
    added: float  # to the group's SCR, if it does not diversify
    own_funds_counted: float  # in the group's

    @classmethod
    def of(cls, entity: Entity, scr: Figure) -> "EntityFigures":
        own_funds = math.nan if entity.own_funds is None else entity.own_funds
        return cls(
            entity=entity.name,
            scr=scr.value,
            scr_lower=scr.lower,
            scr_upper=scr.upper,
            own_funds=own_funds,
            solvency_ratio=solvency_ratio(own_funds, scr.value),
            standard_error=scr.standard_error,
            ci_lower=scr.ci_lower,
            ci_upper=scr.ci_upper,
            exact=scr.exact,
            share=entity.share,
            ring_fenced=entity.ring_fenced,
            diversify=entity.diversify,
            added=0.0 if entity.diversify else float(entity.counted(scr.value)),
            own_funds_counted=entity.share * own_funds - entity.restricted(scr.value),
            reasons=why_missing(own_funds, scr.value, ("own_funds", "own_funds_counted"), ("solvency_ratio",)),
        )

    def line(self) -> Line:
        text = f"SCR {self.shown('scr')}"
        if self.scr_lower != self.scr_upper:
            text += f" ({between(self.scr_lower, self.scr_upper)})"
        if math.isfinite(self.solvency_ratio):
            text += f", ratio {percent(self.solvency_ratio)}"
        return f"  {self.entity}", text


@dataclass(frozen=True, kw_only=True)
class Solvency(Record):
    """`lower` and `upper` allow for proxy error, and `ci` for sampling error as well."""

    scr_before_tax: float
    tax_relief: float
    undiversified: float  # the part of the SCR before tax that is entities' own SCRs
    own_funds: float
    own_funds_lower: float
    own_funds_upper: float
    restricted_own_funds: float  # in ring-fenced funds, and left out of `own_funds`
    solvency_ratio: float
    solvency_ratio_lower: float
    solvency_ratio_upper: float
    solvency_ratio_ci_lower: float
    solvency_ratio_ci_upper: float
    entities: Sequence[EntityFigures] = ()

    @classmethod
    def of(cls, position: Position) -> "Solvency":
        sheet, before_tax = position.sheet, position.before_tax.value
        lower, upper = position.ratio_between("lower", "upper")
        ci_lower, ci_upper = position.ratio_between("ci_lower", "ci_upper")
        funds = [each.name for each in fields(cls) if each.name.startswith("own_funds")]
        ratios = [each.name for each in fields(cls) if each.name.startswith("solvency_ratio")]
        return cls(
            scr_before_tax=before_tax,
            tax_relief=float(sheet.tax.relief(before_tax)),
            undiversified=position.added(),
            own_funds=position.own_funds(),
            own_funds_lower=position.own_funds("lower"),
            own_funds_upper=position.own_funds("upper"),
            restricted_own_funds=float(sum(each.restricted(position.scrs()[each.name]) for each in sheet.entities)),
            solvency_ratio=position.ratio,
            solvency_ratio_lower=lower,
            solvency_ratio_upper=upper,
            solvency_ratio_ci_lower=ci_lower,
            solvency_ratio_ci_upper=ci_upper,
            entities=[EntityFigures.of(each, position.entities[each.name]) for each in sheet.entities],
            reasons=why_missing(position.own_funds(), position.after_tax.value, funds, ratios),
        )

    @property
    def scr_after_tax(self) -> float:
        return self.scr_before_tax - self.tax_relief if math.isfinite(self.scr_before_tax) else self.scr_before_tax

    def lines(self) -> Iterator[Line]:
        if self.tax_relief:
            yield "SCR before tax", f"{self.shown('scr_before_tax')}, less relief of {self.shown('tax_relief')}"
        if math.isfinite(self.own_funds):
            own_funds = number(self.own_funds)
            if self.restricted_own_funds:
                own_funds += f", after {number(self.restricted_own_funds)} that is ring-fenced"
            yield "Own funds", own_funds
            yield "Solvency ratio", self._ratio()
        if self.entities:
            yield "Entities", f"{len(self.entities)}, each whole and before tax"
            yield from (each.line() for each in self.entities)

    def _ratio(self) -> str:
        if not math.isfinite(self.solvency_ratio):
            return self.shown("solvency_ratio")
        interval = f"{percent(self.solvency_ratio_ci_lower)} to {percent(self.solvency_ratio_ci_upper)}"
        return f"{percent(self.solvency_ratio)} (95% interval {interval})"

    def write_entities(self, out: Path) -> None:
        """With no entities, the table has its columns and no rows."""
        columns = from_rows([each.to_row() for each in self.entities]) if self.entities else None
        empty = {each.name: np.zeros(0, dtype=each.type) for each in fields(EntityFigures)[1:]}
        write_table(out / "entities.parquet", columns or empty)


def percent(ratio: float) -> str:
    return f"{ratio:,.1%}" if math.isfinite(ratio) else "no limit"


def why_missing(own_funds: float, scr: float, funds: Sequence[str], ratios: Sequence[str]) -> dict[str, str]:
    """The reasons for those of these figures of own funds, and these ratios, that cannot be given."""
    if math.isnan(own_funds):
        return dict.fromkeys([*funds, *ratios], NO_OWN_FUNDS)
    return {} if scr > 0 else dict.fromkeys(ratios, NO_SCR)
