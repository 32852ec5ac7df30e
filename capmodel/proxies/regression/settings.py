"""A regression's settings and traits."""

from typing import Annotated, Any, Literal

from pydantic import Field

from capmodel.files.config.values import (
    Count,
    File,
    Integer,
    Label,
    Level,
    Names,
    Number,
    Positive,
    Section,
    Share,
    Tables,
    one_or_by_name,
    option,
    several,
)
from capmodel.proxies.base import DOMAIN_HELP, ProxyMethod, ProxyTraits, Ranges

Degrees: Any = one_or_by_name(Annotated[Integer, Field(ge=0, le=30)])


Fitter = Literal[
    "ols", "exhaustive", "stepwise", "genetic", "lasso", "relaxed-lasso", "ridge", "elastic-net", "network"
]

EMPIRICAL_PRUDENCE = 1.5


class Design(Section):
    """The fitting points that the heavy model values."""

    type: Literal["sobol", "uniform", "risks", "chebyshev", "legendre", "listed"] = option(
        "sobol", "How they are chosen. `risks` draws them from the risks, widened; the rest fill the domain."
    )
    points: Count = option(2_000, "How many, for `sobol`, `uniform` and `risks`.")
    widen: Annotated[Number, Field(ge=1, le=5)] = option(
        2.0, "For `risks`: each draw is stretched by a factor from 1 to this."
    )
    scenarios: Tables | None = option(None, "For `listed`: scenarios. A factor with no column stays at its base.")
    percentiles: tuple[Level, ...] = option((), "For `listed`: each factor alone, and each pair, at these.")
    near_scr: Annotated[Integer, Field(ge=0)] = option(0, "Further points, around the SCR of a first fit.")


class Fitting(Section):
    """How terms are chosen and fitted, or networks trained."""

    method: Fitter = option(..., "The fitter.")
    max_degree: Degrees | None = option(None, "The highest power of each factor, or by factor.")
    max_total_degree: Annotated[Integer, Field(ge=0, le=30)] | None = option(None, "The highest sum of powers.")
    max_interaction: Count | None = option(None, "The most factors in one term.")
    max_terms: Count = option(300, "The most terms that a search may select, the constant included.")
    terms: tuple[Label, ...] | None = option(None, "The candidate terms, such as `[rate, rate^2, rate*equity]`.")
    form: File | None = option(None, "An earlier run folder, whose terms are the candidates.")
    direction: Literal["forward", "backward", "both"] = option("forward", "For `stepwise`.")
    criterion: Literal["aic", "bic", "cv"] = option("aic", "What a search minimises; `cv` is cross-validation.")
    resample: bool = option(False, "For `stepwise`: judge each step on a fresh sample of the points.")
    folds: Annotated[Integer, Field(ge=2, le=20)] = option(5, "Folds for cross-validation, and for a penalty.")
    population: Annotated[Integer, Field(ge=4)] = option(100, "For `genetic`: models in each generation.")
    generations: Count = option(50, "For `genetic`.")
    penalty: Positive | None = option(None, "On standardised data. Default: chosen on points that are left out.")
    l1_ratio: Annotated[Share, Field(gt=0)] = option(0.5, "For `elastic-net`: the LASSO's share of the penalty.")
    layers: Annotated[tuple[Annotated[Integer, Field(ge=1, le=1024)], ...], Field(min_length=1, max_length=8)] = option(
        (48, 32), "For `network`: a list of the units in each hidden layer."
    )
    networks: Annotated[Integer, Field(ge=1, le=100)] = option(5, "For `network`: how many are averaged.")
    steps: Count = option(6_000, "For `network`: the steps of training, each on one batch of points.")

    @classmethod
    def from_short_form(cls, value: Any) -> Any:
        return {"method": value} if isinstance(value, str) else value


class ResidualBounds(Section):
    """Empirical bounds, from residuals that were not fitted on."""

    type: Literal["constant", "boundary"] = option("constant", "One width everywhere, or boundary regressions.")
    points: Annotated[Integer, Field(ge=12)] = option(300, "Heavy runs spent on them, where the model values a design.")
    holdout: Annotated[Share, Field(gt=0, le=0.5)] = option(0.2, "The share of `data` held out for them.")


class RegressionSettings(Fitting, ProxyMethod):
    """The keys of every regression."""

    data: Tables | None = option(None, "Fitting points and their results. Default: the model values a `design`.")
    target: Names = option(("loss",), "The column to fit; or several, which are components and add up.")
    factors: Names | None = option(None, "The columns to fit on. Default: the risks', or else all the others.")
    base_own_funds: Number | None = option(None, "Says that `target` holds own funds; the loss is this less it.")
    standard_error: Label | None = option(
        None, "The column of `data` with each point's noise, which sets its weight. Default: any of this name."
    )
    weighting: Literal["auto", "equal", "variance"] = option(
        "auto", "`variance` models the noise and weights by its inverse; `auto` does if residuals look like noise."
    )
    design: Design = option(Design.model_construct(), "Used where there is no `data`.")
    domain: Ranges | None = option(None, DOMAIN_HELP)
    inner: Annotated[Integer, Field(ge=2)] = option(10, "For a nested model: inner samples per fitting point.")
    check_inner: Annotated[Integer, Field(ge=2)] = option(10_000, "And per point that sets bounds or validates.")
    link: Literal["identity", "log"] = option("identity", "`log` keeps the loss above `floor`.")
    floor: Number | None = option(None, "The least possible loss. Default: the model's, or else 0.")
    bounds: ResidualBounds = option(ResidualBounds.model_construct(), "How the bounds are measured.")
    compare: Annotated[tuple[Fitting, ...], several(Fitting | Fitter)] = option(
        (), "Other fitters to try on the same points: names, or mappings of the keys that differ."
    )

    @property
    def traits(self) -> ProxyTraits:
        return ProxyTraits(
            runs_model=not self.data,
            prudence=EMPIRICAL_PRUDENCE,
            empirical=True,
            by_component=self.link != "log",
            domain=self.domain,
            factors=self.factors,
            data=self.data,
            target=self.target,
            base_own_funds=self.base_own_funds,
            check_inner=self.check_inner,
        )
