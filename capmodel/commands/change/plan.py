"""How each step's config is run: which proxy it starts from, and its share of the heavy runs."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from capmodel.capital.balance.sheet import BalanceSheet
from capmodel.commands.change.settings import OPENING
from capmodel.commands.change.steps import StepConfig
from capmodel.engine.overview import Overview
from capmodel.engine.settings import Config
from capmodel.errors import located
from capmodel.files.config import tree
from capmodel.files.config.tree import Tree
from capmodel.proxies.regression.result import RegressionResult
from capmodel.proxies.saved import proxy_stage

# Shares of `spend.runs`: for a learning proxy with nothing to start from, after a change of model, and otherwise.
_AFRESH, _NEW_MODEL, _SAME_MODEL = 3.0, 1.0, 0.8


@dataclass(frozen=True, kw_only=True)
class PlannedStep(StepConfig):
    folder: Path
    weight: float  # its share of `spend.runs`, relative to the other steps
    validates: bool  # whether its run measures a true-up, for itself or for the steps that restate it


@dataclass(frozen=True)
class Planner:
    new: Config
    out: Path
    validate: Callable[[Tree], Config]

    @property
    def together(self) -> bool:
        """Whether the model is run by hand. Then no step waits for another, so that all requests go out in one trip."""
        return self.new.settings.model_traits.handed_off

    def plan(self, steps: Sequence[StepConfig], *, opening_known: bool, opening_validated: bool) -> list[PlannedStep]:
        """With `opening_known`, an earlier run gives the first step's figures, so that step is not run.

        A step that restates takes any true-up from the last run before it, which must therefore be validated. If that
        is an earlier run that was not, the step is run after all.
        """
        steps, validated, last_run = list(steps), set(), 0
        for at, step in enumerate(steps):
            asks = self.sheet(step).asks_for_true_up
            if step.restates and asks and last_run == 0 and opening_known and not opening_validated:
                steps[at] = step = replace(step, restates=False)
            last_run = last_run if step.restates else at
            validated |= {last_run} if asks else set()
        return [
            PlannedStep(
                **vars(step),
                folder=self.out / "steps" / f"{at:02}",
                weight=self._weight(step, opening_known),
                validates=at in validated,
            )
            for at, step in enumerate(steps)
        ]

    def sheet(self, step: StepConfig) -> BalanceSheet:
        """As the step states it."""
        stated = self._validated(step, {"balance_sheet": step.contents.get("balance_sheet")}).settings.balance_sheet
        return stated.build() if stated else BalanceSheet()

    def _weight(self, step: StepConfig, opening_known: bool) -> float:
        if step.restates or (step.name == OPENING and opening_known):
            return 0.0
        if not self.new.settings.fitting.settles or (self.together and not opening_known):
            return _NEW_MODEL  # no step learns from another, so all have equal shares
        if step.name == OPENING:
            return _AFRESH
        return _NEW_MODEL if step.changes("model", "valuation_date") else _SAME_MODEL

    def config(
        self, step: PlannedStep, start: Overview | None, runs: int | None, without: Iterable[tuple[str, str]] = ()
    ) -> Config:
        """`start` is the run whose proxy it starts from, if one is ready.

        It goes `without` some watched regions, each given by its section and its name.
        """
        written, settings = self.new.document.contents, self.new.settings
        contents = step.contents | {"name": self.new.name, "ledger": str(settings.ledger or self.out / "ledger")}
        if not step.validates:
            contents = tree.with_value(contents, "validate", None)
        if settings.spend:
            contents["spend"] = {"runs": runs, "trips": settings.spend.trips}
        if settings.fitting.settles and not settings.roll_forward:
            contents = self._learning(contents, start)
        elif settings.roll_forward and step.name != OPENING:
            contents = self._rolled(contents, last=step.contents.get("roll_forward") is written["roll_forward"])
        elif start is not None:
            contents = self._on_same_points(contents, step, start)
        if not settings.fitting.settles and step.name != OPENING:
            # A proxy may meet a model that it was not made for.
            contents = tree.with_value(contents, "target_exact.on_violation", "widen")
        if self.together and tree.get(contents, "model.requests"):
            for key in ("requests", "results"):
                contents = tree.with_value(contents, f"model.{key}", tree.get(written, f"model.{key}"))
            contents = tree.with_value(contents, "model.label", step.name)
        risks = (tree.get(contents, "risks.factors") or {}) | (tree.get(contents, "risks.tables") or {})
        if categories := _among(written.get("categories"), risks or None):
            contents |= {"categories": categories, "attribute": {"reverse_stress": []}}
        for section, region in without:
            kept = {name: each for name, each in tree.get(contents, f"{section}.watch").items() if name != region}
            contents = tree.with_value(contents, f"{section}.watch", kept)
        return self._validated(step, contents)

    def _validated(self, step: StepConfig, contents: Tree) -> Config:
        with located(f"{self.new.document.where('change', 'steps')}: at the step '{step.name}'"):
            return self.validate(contents)

    def _learning(self, contents: Tree, start: Overview | None) -> Tree:
        own, proxy = contents.get("proxy") or {}, self.new.document.contents["proxy"]
        prior = own.get("prior") if own.get("method") == proxy["method"] else None
        if start is not None and proxy_stage(start.run):
            prior = str(start.run.path)
        kept = {name: each for name, each in contents.items() if name not in ("roll_forward", "bound", "target_exact")}
        return kept | {"proxy": proxy | {"prior": prior}}

    def _rolled(self, contents: Tree, *, last: bool) -> Tree:
        """The earlier proxy, with the moves and volumes of the steps so far. A table of results tests only the last."""
        stated = self.new.document.contents["roll_forward"]
        test = stated.get("back_test") or {}
        back_test = test if last else tree.with_value(test, "data", None)
        return contents | {
            "roll_forward": (contents.get("roll_forward") or {}) | {"run": stated["run"], "back_test": back_test}
        }

    def _on_same_points(self, contents: Tree, step: PlannedStep, start: Overview) -> Tree:
        """If only the risks moved, a regression keeps its domain, and so the points that were paid for."""
        fitted = start.results.find(RegressionResult)
        factors = tree.get(contents, "risks.factors") or {}
        only_risks = not step.changes("model", "valuation_date", "proxy", "seed")
        if not (fitted and fitted.heavy_runs and only_risks and set(fitted.domain) == set(factors)):
            return contents
        return tree.with_value(
            contents, "proxy.domain", {name: [repr(end) for end in ends] for name, ends in fitted.domain.items()}
        )


def _among(categories: Any, factors: Mapping[str, Any] | None) -> Any:
    """The new config's categories, less the factors that a step does not have yet."""
    if isinstance(categories, dict):
        kept = {name: _among(each, factors) for name, each in categories.items()}
        return {name: each for name, each in kept.items() if each}
    if factors is None or categories is None:
        return categories
    return [name for name in (categories if isinstance(categories, list) else [categories]) if name in factors]
