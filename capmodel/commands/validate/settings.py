"""Settings for testing a proxy against heavy results."""

from typing import Annotated, Literal

from pydantic import Field

from capmodel.files.config.values import (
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
    option,
    several,
)

Test = Literal[
    "independence",
    "homoscedasticity",
    "normality",
    "sign_bias",
    "overfitting",
    "relative_error",
    "ranking",
    "scr_misestimation",
    "change_of_form",
    "slices",
    "scr_sensitivity",
]


class Thresholds(Section):
    """Where each test passes or fails."""

    significance: Level = option(0.01, "The p-value below which a statistical test fails.")
    correlation: Share = option(0.3, "The largest correlation of the errors with a factor.")
    overfitting: Positive = option(2.0, "The largest ratio of held-out to in-sample root mean square error.")
    relative_error: Positive = option(0.1, "The error allowed in a scenario, as a share of its movement from base.")
    minimum_movement: NotNegative | None = option(
        None, "Smaller movements are left out of that test. Default: half their standard deviation."
    )
    pass_share: Share = option(0.8, "The share of scenarios that must be within `relative_error`.")
    maximum_error: Positive | None = option(None, "The largest absolute error allowed in any scenario.")
    rank_correlation: Share = option(0.95, "The least Spearman correlation of proxy with heavy results.")
    allocation: Positive = option(0.05, "The largest error in a component's share of the worst scenarios' loss.")
    scr_misestimation: Positive = option(0.025, "The largest error near the SCR, as a share of it.")
    change_of_form: Share = option(0.5, "The largest share of terms added or removed since `previous`.")
    slices: Positive = option(0.1, "The largest error along a slice, as a share of the range of all slices.")
    scr_sensitivity: Positive = option(0.05, "The largest move in the SCR under another choice of terms or settings.")


class TrueUp(Section):
    """An addition to the proxy's SCR for its measured understatement. It is never negative."""

    method: Literal["error", "threshold", "trailing", "simulated"] = option("error", "Which form is applied.")
    history: tuple[Number, ...] = option((), "For `trailing`: earlier periods' errors, as shares of their SCRs.")


class ValidateSettings(Section):
    """Tests of the proxy on scenarios that it was not fitted on."""

    data: Tables | None = option(None, "Scenarios and their heavy results. Default: the model values `points`.")
    target: Names | None = option(None, "The results' columns. Default: as in `proxy`, else `loss`.")
    standard_error: Label | None = option(
        None, "The column of `data` with each result's noise. Default: any of this name."
    )
    points: Annotated[Integer, Field(ge=8)] = option(200, "Heavy runs, drawn from the risks.")
    previous: File | None = option(None, "An earlier run folder, for the change of form.")
    thresholds: Thresholds = option(Thresholds.model_construct(), "Where each test passes or fails.")
    gate: Annotated[tuple[Test, ...], several(Test)] = option(
        ("relative_error", "ranking", "scr_misestimation"), "The tests whose failure gives exit 1. The rest advise."
    )
    gate_components: bool = option(False, "Whether those tests gate on each component too, and not only the total.")
    true_up: TrueUp = option(TrueUp.model_construct(), "The adjustment to the SCR.")
