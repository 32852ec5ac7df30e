"""Adds the true-ups that `validate` has measured to the run's best SCR, where the balance sheet asks for them."""

import shutil
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from capmodel.capital.balance.sheet import BalanceSheet
from capmodel.commands.validate.result import ValidateResult
from capmodel.commands.validate.settings import ValidateSettings
from capmodel.engine.context import Context
from capmodel.engine.graph import LOSSES, TRUE_UPS, Step
from capmodel.engine.settings import Settings
from capmodel.engine.stage import Stage
from capmodel.errors import InputError
from capmodel.files.config.loading import Where
from capmodel.report.results.base import Headline, Result, Results
from capmodel.report.results.capital import CapitalFigures, LossResult
from capmodel.report.results.group import ENTITY_LOSSES, restated
from capmodel.report.results.records import flattened
from capmodel.report.wording import Line, number


@dataclass(frozen=True, kw_only=True)
class TrueUpResult(Result):
    """The figures of the last stage with losses, restated. Its losses are passed on as they are."""

    STANDING = 5

    capital: CapitalFigures = flattened()

    def headline(self) -> Headline:
        return self.capital.headline()

    def lines(self) -> Iterator[Line]:
        return self.capital.lines()

    def leading_lines(self, results: Results) -> Iterable[Line]:
        source = results.find(LossResult)
        return replace(source, capital=self.capital).leading_lines(results) if source else self.lines()


def step(settings: Settings) -> Step:
    if not settings.asks_for_true_up:
        return Step(lacks="`true_up: true` in the balance sheet")
    return Step(needs=(LOSSES, TRUE_UPS), yields=(LOSSES,))


def check_true_up(context: Context) -> None:
    settings = context.settings
    if not settings.asks_for_true_up:
        return
    entities = context.assumptions.balance.entities
    asking = next((each.name for each in entities if each.reporting.true_up is not None), None)
    place = context.where("balance_sheet", *(("entities", asking) if asking else ()), "true_up")
    if settings.proxy_source is None or not settings.has_risks:
        raise InputError(
            f"{place}: a true-up is for a proxy's error at the SCR, so it needs `risks`, a `proxy` and `validate`. "
            "Add them, or remove `true_up`."
        )
    if settings.section(ValidateSettings) is None:
        raise InputError(f"{place}: the true-up is measured by `validate`. Add that section, or remove `true_up`.")


def with_true_ups(sheet: BalanceSheet, context: Context) -> BalanceSheet:
    """The sheet with the true-ups that it asks for, in a stage that needs TRUE_UPS if it does."""
    if not sheet.asks_for_true_up:
        return sheet
    return ValidateResult.from_summary(context.upstream.summary(TRUE_UPS)).applied_to(sheet)


def require_true_ups(sheet: BalanceSheet, where: Where) -> None:
    if not sheet.true_ups_known:
        raise InputError(
            f"{where('balance_sheet')}: `validate` could not measure a true-up that is asked for. It needs a finite "
            "SCR from the proxy and, for an entity, results by component. Give those, or remove `true_up`."
        )


def compute(context: Context, out: Path) -> TrueUpResult:
    folder, source = context.upstream.folder, context.graph.provider(LOSSES, before=context.stage)
    assert source is not None
    for name in {"losses", ENTITY_LOSSES} & set(folder.tables(source)):
        shutil.copyfile(folder.file(source, f"{name}.parquet"), out / f"{name}.parquet")
    capital = LossResult.from_summary(folder.summary(source)).figures
    assert capital.solvency is not None
    sheet = with_true_ups(capital.solvency.applied_to(context.assumptions.balance), context)
    require_true_ups(sheet, context.where)
    warnings = []
    if capital.exact and (amount := sheet.reporting.true_up):
        warnings.append(
            f"the true-up of {number(amount)} is for the proxy's error, which the heavy runs have already taken out of "
            "the modelled SCR. It is added as asked, and so is a margin."
        )
    return TrueUpResult(capital=restated(capital, sheet), warnings=warnings)


STAGE = Stage(step=step, compute=compute, read=TrueUpResult.from_summary, check=check_true_up, guard=check_true_up)
