"""`learning`: a proxy that picks the run's own scenarios, values them in rounds, and refits after each."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Discriminator, Field, Tag

from capmodel.capital.bounds import Proxy
from capmodel.errors import InputError, located, some
from capmodel.files.config.values import Expression, File, Number, Section, option
from capmodel.files.store.folder import RunFolder
from capmodel.formula import Formula
from capmodel.models.base import Traits
from capmodel.models.spending import CostEstimate
from capmodel.proxies.base import FitContext, ProxyMethod, ProxyTraits
from capmodel.proxies.learning.fit import Course, run_course, written_up
from capmodel.proxies.learning.format2 import FORMAT_2_KINDS, SharedProxy
from capmodel.proxies.learning.group import problem_for
from capmodel.proxies.learning.problem import BaseScenario, LearningProblem
from capmodel.proxies.learning.proxy import SAVED_KINDS, LearntProxy
from capmodel.proxies.learning.result import LearningResult
from capmodel.proxies.learning.schedule import Schedule
from capmodel.proxies.learning.trainer import relearnt
from capmodel.proxies.saved import load_proxy, proxy_stage
from capmodel.proxies.watch import watched
from capmodel.report.results.proxy import ProxyResult


class PriorFormula(Section):
    """The firm's present proxy."""

    loss: Expression = option(..., "Its loss, as a formula of the factors.")


Prior = Annotated[
    Annotated[File, Tag("(folder)")] | Annotated[PriorFormula, Tag("(formula)")],
    Discriminator(lambda value: "(formula)" if isinstance(value, dict | PriorFormula) else "(folder)"),
]


class LearningSettings(ProxyMethod):
    """A Gaussian process for each component. It chooses its own heavy runs, and carries an error for every scenario."""

    method: Literal["learning"]
    prior: Prior | None = option(None, "What it starts from: an earlier run folder, or `{loss: FORMULA}`.")
    watch: dict[str, Expression] = option(
        {}, "By name, conditions under which the model is known to change its behaviour."
    )
    tolerance: Annotated[Number, Field(gt=0, lt=1)] | None = option(
        None, "Stop once the interval is within this share of the SCR, on each side. Default: go on until it is exact."
    )

    RESULT = LearningResult
    SAVED: ClassVar = SAVED_KINDS | FORMAT_2_KINDS

    @property
    def traits(self) -> ProxyTraits:
        return ProxyTraits(
            settles=True,
            by_component=True,
            watch=self.watch,
            tolerance=self.tolerance,
            earlier_run=self.prior if isinstance(self.prior, Path) else None,
        )

    def lacks(self, model: Traits | None, has_risks: bool) -> str | None:
        if model and model.nested:
            return "a `model` that is not nested, to learn from; a nested one takes a regression, or `mlmc`"
        return None if has_risks else "`risks`, whose scenarios it learns on"

    def cost(self, context: FitContext) -> CostEstimate:
        factors, count = context.assumptions.factors, context.assumptions.factors.scenarios.count
        problem = problem_for(context.assumptions.balance, context.assumptions.measure)
        # The prior is not opened, as its run may be still to come. Any folder is taken to hold a learnt one.
        prior = "learnt" if isinstance(self.prior, Path) else "guide" if self.prior else None
        schedule = Schedule(
            replace(problem, tolerance=self.tolerance), count, len(factors.base), None, list(self.watch), prior
        )
        most = min(count + problem.constants.repeats, schedule.default_cap)
        return CostEstimate(
            runs=schedule.fewest, adaptive=True, likely=min(most, schedule.usual), most=most, remedy="use fewer factors"
        )

    def check(self, context: FitContext) -> None:
        self._problem(context)

    def fit(self, context: FitContext, out: Path) -> tuple[Proxy, ProxyResult]:
        problem, stored = self._problem(context), context.run.upstream.scenarios
        borrowed = context.models.valued_by(self.prior) if isinstance(self.prior, Path) else []
        prior = problem.prior
        if isinstance(prior, SharedProxy):
            prior = None if borrowed else relearnt(prior, prior.seen, context.workers)
        problem = replace(problem, prior=prior, same_model=bool(borrowed))
        if context.models.heavy.extras:  # every loss is measured from own funds in the base scenario
            base = [context.assumptions.factors.base[name] for name in problem.factors or ()]
            problem = replace(problem, base=BaseScenario(np.array(base)))
        aim = [self.watch, self._prior_in_brief()]
        course = Course(problem, stored, context.run.budget, aim, stored.column("scenario"), borrowed)
        learnt = run_course(context, course)
        return learnt.proxy, written_up(out, course, learnt, grouped=bool(context.assumptions.balance.entities))

    def _problem(self, context: FitContext) -> LearningProblem:
        factors = context.models.model.factors or tuple(context.assumptions.factors.base)
        return replace(
            problem_for(context.assumptions.balance, context.assumptions.measure),
            factors=factors,
            tolerance=self.tolerance,
            watch=watched(self.watch, factors, partial(context.where, "proxy", "watch")),
            prior=self._prior(context, factors),
            seed=context.seed,
        )

    def _prior(self, context: FitContext, factors: Sequence[str]) -> Proxy | Formula | None:
        with located(context.where("proxy", "prior")):
            if isinstance(self.prior, PriorFormula):
                formula = Formula(self.prior.loss)
                formula.columns(factors)
                return formula
            if self.prior is None:
                return None
            earlier = load_proxy(RunFolder.open(self.prior))
            absent = [name for name in earlier.factors if name not in factors]
            if absent and not isinstance(earlier, LearntProxy | SharedProxy):
                raise InputError(f"its proxy needs {some(absent)}, which this model does not read. Leave `prior` out.")
            return earlier

    def _prior_in_brief(self) -> object:
        """What tells it from another prior, and stays the same when its folder is moved or replayed elsewhere."""
        if not isinstance(self.prior, Path):
            return self.prior and self.prior.loss
        run = RunFolder.open(self.prior)
        summary = run.summary(str(proxy_stage(run)))
        return [run.index["name"], run.index["valuation_date"], summary.get("method"), summary.get("heavy_runs")]
