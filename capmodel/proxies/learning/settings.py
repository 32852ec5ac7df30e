"""`learning`: a proxy that picks the run's own scenarios, values them in rounds, and refits after each."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Annotated, ClassVar, Literal

from pydantic import Discriminator, Field, Tag

from capmodel.capital.bounds import Proxy
from capmodel.errors import InputError, located, some
from capmodel.files.config.values import Expression, File, Number, Section, option
from capmodel.files.store.folder import RunFolder
from capmodel.formula import Formula
from capmodel.models.base import Traits
from capmodel.models.spending import CostEstimate
from capmodel.proxies.base import FitContext, ProxyMethod, ProxyTraits
from capmodel.proxies.learning import SAVED_KINDS, LearnedProxy, Options, estimate_bill
from capmodel.proxies.learning.fit import fit_learning
from capmodel.proxies.learning.group import aimed_at
from capmodel.proxies.learning.result import LearningResult
from capmodel.proxies.saved import load_proxy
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
    """A Gaussian process that chooses its own heavy runs, and carries an error for every scenario."""

    method: Literal["learning"]
    prior: Prior | None = option(None, "What it starts from: an earlier run folder, or `{loss: FORMULA}`.")
    watch: dict[str, Expression] = option(
        {}, "By name, conditions under which the model is known to change its behaviour."
    )
    tolerance: Annotated[Number, Field(gt=0, lt=1)] | None = option(
        None, "Stop once the interval is within this share of the SCR, on each side. Default: go on until it is exact."
    )

    RESULT = LearningResult
    SAVED: ClassVar = SAVED_KINDS

    @property
    def traits(self) -> ProxyTraits:
        return ProxyTraits(
            settles=True, by_component=True, earlier_run=self.prior if isinstance(self.prior, Path) else None
        )

    def lacks(self, model: Traits | None, has_risks: bool) -> str | None:
        if model and model.nested:
            return "a `model` that is not nested, to learn from; a nested one takes a regression, or `mlmc`"
        return None if has_risks else "`risks`, whose scenarios it learns on"

    def cost(self, context: FitContext) -> CostEstimate:
        options = aimed_at(
            Options(tolerance=self.tolerance),
            context.assumptions.balance,
            context.assumptions.measure,
            context.assumptions.balance.entities,
        )
        found = estimate_bill(
            context.assumptions.factors.scenarios.count,
            len(context.assumptions.factors.base),
            context.assumptions.measure,
            options,
        )
        return CostEstimate(
            runs=found.least, adaptive=True, likely=found.likely, most=found.most, remedy="use fewer factors"
        )

    def check(self, context: FitContext) -> None:
        self._options(context)

    def fit(self, context: FitContext, out: Path) -> tuple[Proxy, ProxyResult]:
        return fit_learning(context, self._options(context), out)

    def _options(self, context: FitContext) -> Options:
        factors = context.models.model.factors or tuple(context.assumptions.factors.base)
        watch = watched(self.watch, factors, partial(context.where, "proxy", "watch"))
        options = Options(
            factors=factors,
            runs=context.run.budget.runs,
            trips=context.run.budget.trips,
            tolerance=self.tolerance,
            watch=watch,
            prior=self._prior(context, factors),
            seed=context.seed,
        )
        return aimed_at(
            options, context.assumptions.balance, context.assumptions.measure, context.assumptions.balance.entities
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
            if absent and not isinstance(earlier, LearnedProxy):
                raise InputError(f"its proxy needs {some(absent)}, which this model does not read. Leave `prior` out.")
            return earlier
