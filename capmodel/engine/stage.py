"""What a stage declares."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from capmodel.engine.context import Context
from capmodel.engine.graph import Step
from capmodel.engine.settings import Settings
from capmodel.files.config.values import Section
from capmodel.models.spending import CostEstimate
from capmodel.report.page import ReportSection
from capmodel.report.reader import ReportReader
from capmodel.report.results.base import Result


@dataclass(frozen=True)
class Key:
    """A stage's own section of the config."""

    name: str  # as `Step.uses` has it
    kind: type[Section]
    description: str
    optional: bool = True  # it may be absent, and not merely at its defaults
    asks: bool = False  # being there asks for the stage, even if it is empty
    written: str | None = None  # the key in the file, if it is not `name`


def _nothing(*_: object) -> tuple[()]:
    return ()


def _no_cost(context: Context) -> None:
    return None


@dataclass(frozen=True, kw_only=True)
class Stage:
    step: Callable[[Settings], Step]
    compute: Callable[[Context, Path], Result]  # writes its tables to the folder
    read: Callable[[Mapping[str, Any]], Result]  # from summary.json
    keys: tuple[Key, ...] = ()
    check: Callable[[Context], object] = _nothing  # for `check`: raises what can be found wrong at no cost
    guard: Callable[[Context], object] = _nothing  # before any command touches the folder
    cost: Callable[[Context], CostEstimate | None] = _no_cost  # what it asks of the heavy model
    sections: Callable[[ReportReader, str], Iterable[ReportSection]] = _nothing  # of the report, given the stage's name
    by_scenario: tuple[str, ...] = ("losses", "entity_losses")  # tables too long to export
    may_run_model: bool = True
    holds_out: bool = False  # its heavy results test a proxy, so none is ever fitted to them
    # It runs other configs, whose own stages know what is stale. So it is computed whenever it is asked for.
    delegates: bool = False
