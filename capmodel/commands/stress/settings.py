"""Settings for stress tests."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from capmodel.files.config.values import (
    Count,
    Expression,
    Integer,
    Label,
    Level,
    Names,
    Number,
    Positive,
    Section,
    Share,
    Tables,
    option,
    several,
)

Divergence = Literal["chi2", "kl", "hellinger", "triangular", "le-cam", "alpha", "wasserstein"]
KINDS = ("mean", "sd", "moment", "var", "es", "probability")


class StatisticTarget(Section):
    """Where a statistic should go: one of `value`, `ratio` and `hold`."""

    value: Number | None = option(None, "The stressed value.")
    ratio: Number | None = option(None, "The stressed value over the baseline.")
    hold: bool = option(False, "Keep the baseline value.")
    variable: Label | None = option(None, "A column, or a formula of columns. Default: the stress's.")

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if (self.value is not None) + (self.ratio is not None) + self.hold != 1:
            raise ValueError("give exactly one of `value`, `ratio` and `hold: true`")
        return self

    @property
    def holds(self) -> bool:
        return self.hold or self.ratio == 1

    def from_baseline(self, baseline: float) -> float:
        return self.value if self.value is not None else baseline * (1.0 if self.ratio is None else self.ratio)


class MomentTarget(StatisticTarget):
    """A raw moment, E[xᵏ]. It takes a target's keys too."""

    order: Number = option(..., "k.")


class TailTarget(StatisticTarget):
    """A VaR or an expected shortfall. It takes a target's keys too."""

    level: Level | None = option(None, "Default: the section's `level`.")


class IntervalTarget(StatisticTarget):
    """The probability that above < x ≤ up_to. It takes a target's keys too."""

    above: Number | None = option(None, "Default: no lower end.")
    up_to: Number | None = option(None, "Default: no upper end.")


class Stress(Section):
    """One stress. Each kind of constraint takes a mapping, or a list of them; all hold at once."""

    divergence: Divergence = option("chi2", "What the weights minimise.")
    alpha: Number | None = option(None, "For `divergence: alpha`.")
    variable: Label | None = option(None, "A column, or a formula of columns. Default: the output.")
    floor: Annotated[Share, Field(lt=1)] = option(0.0, "The least weight that a scenario may get.")
    mean: Annotated[tuple[StatisticTarget, ...], several(StatisticTarget)] = option((), "Stresses the mean.")
    sd: Annotated[tuple[StatisticTarget, ...], several(StatisticTarget)] = option(
        (), "The mean is held unless it is stressed too."
    )
    moment: Annotated[tuple[MomentTarget, ...], several(MomentTarget)] = option((), "Stresses a moment.")
    var: Annotated[tuple[TailTarget, ...], several(TailTarget)] = option((), "Stresses the VaR.")
    es: Annotated[tuple[TailTarget, ...], several(TailTarget)] = option((), "The VaR is held unless stressed too.")
    probability: Annotated[tuple[IntervalTarget, ...], several(IntervalTarget)] = option((), "Of an interval.")
    budget: Positive | None = option(None, "In place of constraints: the worst mean within this divergence.")
    direction: Literal["up", "down"] = option("up", "Which way `budget` pushes the mean.")
    weights: Label | None = option(None, "In place of constraints: the user's own weights, a column or formula.")

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        constrained = any(getattr(self, kind) for kind in KINDS)
        if constrained + (self.budget is not None) + (self.weights is not None) != 1:
            raise ValueError(f"give constraints ({', '.join(KINDS)}), or a `budget`, or `weights`")
        if (self.divergence == "alpha") != (self.alpha is not None):
            raise ValueError("`divergence: alpha` needs `alpha`, and no other divergence takes it")
        others = self.moment or self.var or self.probability or self.floor or not constrained
        if self.divergence == "wasserstein" and others:
            raise ValueError("`divergence: wasserstein` takes only `mean`, `sd` and `es`. Choose another for the rest")
        return self


class Sweep(Section):
    """Pushes each variable's mean up under each α-divergence: as far as each budget allows, and by each size."""

    alphas: Annotated[tuple[Number, ...], several(Number)] = option((1.0, 1.5, 2.0, 2.5, 3.0), "1 is KL; 2 is χ²/2.")
    budgets: Annotated[tuple[Positive, ...], several(Number)] = option((0.5,), "The divergences allowed.")
    sizes: Annotated[tuple[Number, ...], several(Number)] = option((), "Rises in the mean, such as `[5%, 10%]`.")


class Uncertainty(Section):
    """Repeats the sensitivities under risks re-estimated from small samples of themselves."""

    method: Literal["resimulate", "reweight"] = option("resimulate", "Draw new scenarios, or re-weight the run's.")
    replications: Annotated[Integer, Field(ge=2)] = option(50, "How many re-estimates.")
    sample_size: Annotated[Integer, Field(ge=5)] = option(20, "Observations behind each.")
    correlations: Literal["fixed", "estimated"] = option("fixed", "Whether the copula is re-estimated too.")
    scenarios: Count | None = option(None, "For `resimulate`. Default: as many as the run has.")


class StressSettings(Section):
    """Stress tests by re-weighting scenarios."""

    data: Tables | None = option(None, "Default: the run's scenarios and losses.")
    probabilities: Label | None = option(None, "The column of `data` that holds them. Default: `weight`, if any.")
    output: Label = option("loss", "The column of the output.")
    derived: dict[str, Expression] = option({}, "Further columns, as formulas of the others.")
    variables: Names | None = option(None, "The inputs whose sensitivities are wanted. Default: every other column.")
    level: Level = option(0.95, "Of the VaR and ES that are reported.")
    stresses: Annotated[dict[str, Stress], Field(min_length=1)] = option(..., "By name.")
    subsamples: Annotated[Integer, Field(ge=0, le=10_000)] = option(
        12, "Each stress is solved again on this many, for its sampling errors. 0 gives none."
    )
    sweep: Sweep | None = option(None, "Default: none.")
    uncertainty: Uncertainty | None = option(None, "Default: none.")

    @model_validator(mode="after")
    def _free_names(self) -> Self:
        if taken := {"base", "scenario"} & set(self.stresses):
            raise ValueError(f"'{min(taken)}' has a meaning in the output tables, and cannot name a stress. Rename it")
        return self
