"""Settings for proxies, their bounds and their roll-forward."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from capmodel.config.values import (
    Count,
    Expression,
    File,
    Integer,
    Label,
    Level,
    Names,
    NotNegative,
    Number,
    Positive,
    Section,
    Share,
    Tables,
    one_or_by_name,
    option,
    several,
)


def _rising(ends: tuple[float, float]) -> tuple[float, float]:
    if ends[0] >= ends[1]:
        raise ValueError("give [lowest, highest], with the lowest first")
    return ends


Range = Annotated[tuple[Number, Number], AfterValidator(_rising)]
Ranges: Any = one_or_by_name(Range)
Degrees: Any = one_or_by_name(Annotated[Integer, Field(ge=0, le=30)])
Points = Annotated[Integer, Field(ge=2, le=60)]
Fitter = Literal["ols", "exhaustive", "stepwise", "genetic", "lasso", "relaxed-lasso", "ridge", "elastic-net"]
_DOMAIN = "`[lowest, highest]` for every factor, or by factor. Default: from the risks."


class GivenSettings(Section):
    """A proxy that the firm already has."""

    method: Literal["given"]
    loss: Expression = option(..., "The proxy's loss, as a formula over the scenario columns.")
    lower: Expression = option("-inf", "A lower bound on the exact loss.")
    upper: Expression = option("inf", "An upper bound on the exact loss.")


class Refinement(Section):
    """Attribute the error on a pilot run, give the largest contributors more points, and repeat."""

    pilot: Annotated[Count, Field(le=65_536)] = option(10_000, "Scenarios in the pilot.")
    share: Share = option(0.01, "A proxy with more than this share of the error is refined.")
    points: Points = option(..., "The refined proxies' points per factor.")


class ChebyshevSettings(Section):
    """A Chebyshev interpolant for each entry of a matching programme's A, b and c."""

    method: Literal["chebyshev"]
    points: Points = option(7, "Interpolation points per factor.")
    domain: Ranges | None = option(None, _DOMAIN)
    refine: Refinement | None = option(None, "Default: no refinement.")


class ScreenSettings(Section):
    """Proved bounds for the `matching` model, from portfolios solved at a few anchor scenarios."""

    method: Literal["screen"]
    anchors: Annotated[Count, Field(le=10_000)] = option(200, "How many scenarios to solve as anchors.")


class Design(Section):
    """The fitting points that the heavy model values."""

    type: Literal["sobol", "uniform", "chebyshev", "legendre", "listed"] = option("sobol", "How they are chosen.")
    points: Count = option(2_000, "How many, for `sobol` and `uniform`.")
    scenarios: Tables | None = option(None, "For `listed`: scenarios. A factor with no column stays at its base.")
    percentiles: tuple[Level, ...] = option((), "For `listed`: each factor alone, and each pair, at these.")
    near_scr: Annotated[Integer, Field(ge=0)] = option(0, "Further points, around the SCR of a first fit.")


class Fitting(Section):
    """How terms are chosen and fitted."""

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
    penalty: Positive | None = option(None, "On standardised data. Default: chosen by cross-validation.")
    l1_ratio: Annotated[Share, Field(gt=0)] = option(0.5, "For `elastic-net`: the LASSO's share of the penalty.")

    @classmethod
    def from_short_form(cls, value: Any) -> Any:
        return {"method": value} if isinstance(value, str) else value


class ResidualBounds(Section):
    """Empirical bounds, from residuals that were not fitted on."""

    type: Literal["constant", "boundary"] = option("constant", "One width everywhere, or boundary regressions.")
    points: Annotated[Integer, Field(ge=12)] = option(300, "Heavy runs spent on them, where the model values a design.")
    holdout: Annotated[Share, Field(gt=0, le=0.5)] = option(0.2, "The share of `data` held out for them.")


class RegressionSettings(Fitting):
    """A polynomial fitted straight to the loss, or to each of its components."""

    data: Tables | None = option(None, "Fitting points and their results. Default: the model values a `design`.")
    target: Names = option(("loss",), "The column to fit; or several, which are components and add up.")
    factors: Names | None = option(None, "The columns to fit on. Default: the risks', or else all the others.")
    base_own_funds: Number | None = option(None, "Says that `target` holds own funds; the loss is this less it.")
    standard_error: Label | None = option(None, "A column of `data`: each point's noise, which sets its weight.")
    weighting: Literal["auto", "equal", "variance"] = option(
        "auto", "`variance` models the noise and weights by its inverse; `auto` does if residuals look like noise."
    )
    design: Design = option(Design.model_construct(), "Used where there is no `data`.")
    domain: Ranges | None = option(None, _DOMAIN)
    inner: Annotated[Integer, Field(ge=2)] = option(10, "For a nested model: inner samples per fitting point.")
    check_inner: Annotated[Integer, Field(ge=2)] = option(10_000, "And per point that sets bounds or validates.")
    link: Literal["identity", "log"] = option("identity", "`log` keeps the loss above `floor`.")
    floor: Number | None = option(None, "The least possible loss. Default: the model's, or else 0.")
    bounds: ResidualBounds = option(ResidualBounds.model_construct(), "How the bounds are measured.")
    compare: Annotated[tuple[Fitting, ...], several(Fitting | Fitter)] = option(
        (), "Other fitters to try on the same points: names, or mappings of the keys that differ."
    )


ProxySettings = Annotated[
    GivenSettings | ChebyshevSettings | ScreenSettings | RegressionSettings, Field(discriminator="method")
]


class BoundSettings(Section):
    """How a proxy's measured errors become bounds on the loss."""

    method: Literal["certified", "first-order"] = option("certified", "For `chebyshev` proxies.")
    prudence: Positive | None = option(
        None, "Multiplies the measured errors. Default: 1.05 for `chebyshev`, 1.5 for regressions, 1 for `given`."
    )


class Move(Section):
    """How one factor's market has moved since the proxy was fitted."""

    shift: Number = option(0.0, "For an absolute risk: the new level less the old.")
    scale: Positive = option(1.0, "For a relative risk: the new level over the old.")
    limit: Positive | None = option(None, "A trigger: the largest acceptable |shift| or |scale − 1|.")

    @model_validator(mode="after")
    def _one_move(self) -> Self:
        if self.shift != 0 and self.scale != 1:
            raise ValueError("give a `shift` or a `scale`, not both")
        return self


class BackTest(Section):
    """Heavy results at the new date, which test the rolled proxy and set its bounds."""

    data: Tables | None = option(None, "Scenarios and their `loss`. Default: the model values `points`.")
    points: Annotated[Integer, Field(ge=0)] = option(200, "Heavy runs. With 0, or no model, the bounds are infinite.")
    limit: Positive = option(0.05, "A trigger: the largest acceptable root mean square error, as a share of the SCR.")


class RollForwardSettings(Section):
    """Carries an earlier run's regression proxy to this date, in place of fitting one."""

    run: File = option(..., "The earlier run folder.")
    moves: dict[str, Move] = option({}, "By factor.")
    volumes: dict[str, NotNegative] = option({}, "By component, or `loss` for all: the new volume over the old.")
    overlays: dict[str, Expression] = option({}, "Named formulas that are added to the loss.")
    back_test: BackTest = option(BackTest.model_construct(), "How the rolled proxy is tested.")
