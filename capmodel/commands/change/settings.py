"""The `change` section."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from capmodel.files.config.values import File, Names, Section, option

OPENING, OTHER = "opening", "other"


class ChangeSettings(Section):
    """The analysis of change from an earlier config to this one, in steps that the firm names."""

    # The stage is always computed afresh, and an earlier run need hold no proxy by which to be known.
    OPERATIONAL = ("run",)

    earlier: File = Field(alias="from", description="The earlier config.")
    steps: dict[str, Annotated[Names, Field(min_length=1)]] = option(
        {}, "In order, each step's name and the keys that take their new values in it, such as `[model.curve]`."
    )
    run: File | None = option(
        None,
        "The earlier config's run folder, whose figures open the analysis. Default: the prior's, the "
        "roll-forward's or its own.",
    )

    @model_validator(mode="after")
    def _free_names(self) -> Self:
        if taken := {OPENING, OTHER} & set(self.steps):
            raise ValueError(f"'{min(taken)}' is a row of every analysis, and cannot name a step. Rename it")
        return self
