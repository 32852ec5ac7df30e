"""The `mlmc` section."""

from typing import Annotated, Literal

from pydantic import Field

from capmodel.files.config.values import Integer, Number, Positive, Section, option


class MlmcSettings(Section):
    """The SCR of a nested model, with no proxy."""

    method: Literal["auto", "nested", "geometric", "adaptive"] = option("auto", "The estimator.")
    budget: Annotated[Integer, Field(ge=10_000)] | None = option(
        None, "Inner samples, pilots included. Default: 4e6; with `tolerance`, a cap whose default is 1e10."
    )
    tolerance: Positive | None = option(None, "The SCR's target root mean square error.")
    threshold: Number | None = option(None, "Also estimate the probability of a loss above this.")
    inner: Annotated[Integer, Field(ge=2)] | None = option(
        None, "Inner samples: per scenario for `nested`, else at level 0. Default: chosen by the pilot."
    )
    antithetic: bool = option(True, "For `geometric`: use both halves of each level's inner samples.")
