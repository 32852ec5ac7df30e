"""The whole config."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field

from capmodel.config.models import ModelSettings
from capmodel.config.proxies import BoundSettings, ProxySettings, RollForwardSettings
from capmodel.config.risks import CapitalSettings, RiskSettings
from capmodel.config.stress import StressSettings
from capmodel.config.validation import ValidateSettings
from capmodel.config.values import Count, Day, Integer, Label, Number, Positive, Section, option

Runs = Annotated[Integer, Field(ge=0)]


class TargetSettings(Section):
    """Heavy runs on the scenarios that can decide the SCR."""

    budget: Runs | None = option(None, "The most targeted runs. Default: as many as are needed.")
    batch: Count | None = option(None, "Runs per round. Default: 50, or a fortieth of the one-shot set if more.")
    audit: Runs = option(20, "Extra runs, outside the target set and the budget, that only test the bounds.")
    strategy: Literal["rounds", "one-shot"] = option("rounds", "`one-shot` values the whole target set at once.")
    standard_error: bool = option(False, "Also value the scenarios that decide the standard error.")
    neglected_weight: Annotated[Number, Field(ge=0, lt=1)] = option(
        0.001, "The share of the Harrell-Davis or bootstrap weights whose ranks may keep their proxy error."
    )


class AttributeSettings(Section):
    """The allocation of the SCR."""

    window: Annotated[Integer, Field(ge=2)] | None = option(
        None, "Scenarios smoothed over. Default: as many as lie beyond the SCR, from 10 to 5,000."
    )


class MlmcSettings(Section):
    """The SCR of a nested model, with no proxy."""

    method: Literal["auto", "nested", "geometric", "adaptive"] = option("auto", "The estimator.")
    budget: Annotated[Integer, Field(ge=10_000)] | None = option(
        None, "Inner samples, pilots included. Default: 4e6; with `tolerance`, a cap whose default is 1e10."
    )
    tolerance: Positive | None = option(None, "The SCR's target root mean square error.")
    threshold: Number | None = option(None, "Also estimate the probability of a loss above this.")
    inner: Annotated[Integer, Field(ge=2)] | None = option(
        None, "Inner samples: per scenario for `nested`, else at level 0. Default: from the pilot, or 32."
    )
    antithetic: bool = option(True, "For `geometric`: use both halves of each level's inner samples.")


def _folder_name(name: str) -> str:
    if name.strip(". ") == "" or set(name) & set("/\\\0"):
        raise ValueError("it names the run's folder, so it cannot be blank or hold a slash")
    return name


class Settings(Section):
    """A config. It needs only the sections that its stages use."""

    extends: str | None = option(None, "Another config, of which this one states only the changes.")
    name: Annotated[Label, AfterValidator(_folder_name)] | None = option(None, "Default: the config file's stem.")
    valuation_date: Day | None = option(None, "Part of the run folder's name, and of the model's identity.")
    seed: Integer = option(0, "Every random draw follows from it.")
    unit: Label | None = option(None, "The unit of money, such as `EUR m`, for the report's labels.")
    risks: RiskSettings | None = option(None, "The scenarios.")
    model: ModelSettings | None = option(None, "The heavy model, by `type`.")
    capital: CapitalSettings = option(CapitalSettings.model_construct(), "The level and the estimator.")
    proxy: ProxySettings | None = option(None, "The proxy, by `method`.")
    roll_forward: RollForwardSettings | None = option(None, "Takes the place of `proxy`.")
    validation: ValidateSettings | None = Field(None, alias="validate", description="Tests of the proxy.")
    bound: BoundSettings = option(BoundSettings.model_construct(), "The proxy's bounds.")
    target_exact: TargetSettings = option(TargetSettings.model_construct(), "The targeted heavy runs.")
    attribute: AttributeSettings = option(AttributeSettings.model_construct(), "The allocation of the SCR.")
    stress: StressSettings | None = option(None, "Stress tests.")
    mlmc: MlmcSettings | None = option(None, "Nested and multilevel Monte Carlo.")

    @classmethod
    def from_short_form(cls, value: Any) -> Any:
        """These sections ask for their stage by being there, even if they are empty."""
        return {key: {} if each is None and key in ("validate", "mlmc") else each for key, each in value.items()}
