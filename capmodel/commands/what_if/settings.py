"""The `what_if` section."""

from typing import Self

from pydantic import ConfigDict, Field, model_validator

from capmodel.files.config.values import Number, Section


class WhatIfSettings(Section):
    """Each key names a move, and holds what it adds to some factors: `equity_down: {equity: -0.25}`."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, dict[str, Number]] = Field(init=False)

    @model_validator(mode="after")
    def _some_moves(self) -> Self:
        if not self.moves:
            raise ValueError("names no move. Add one, such as `equity_down: {equity: -0.25}`")
        return self

    @property
    def moves(self) -> dict[str, dict[str, float]]:
        return self.model_extra or {}
