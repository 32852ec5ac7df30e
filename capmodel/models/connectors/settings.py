"""The settings that all connectors share."""

import re
from contextlib import suppress
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, model_validator

from capmodel.arrays import is_standard_error
from capmodel.files.config.document import Text
from capmodel.files.config.values import Count, File, Files, Names, NotNegative, option, to_decimal
from capmodel.files.tables.results import ResultsLayout
from capmodel.models.base import ModelSettings, Traits
from capmodel.models.protocols import OWN_FUNDS


def _typed(value: Any) -> Any:
    """YAML's text as numbers and booleans where it reads as such. A code such as 007 stays text."""
    if isinstance(value, dict):
        return {str(key): _typed(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_typed(each) for each in value]
    if not isinstance(value, str):
        return value
    if value.casefold() in ("true", "false"):
        return value.casefold() == "true"
    if not re.match(r"[+-]?0\d", value):
        with suppress(ValueError):
            number = to_decimal(value)
            return float(number) if set(value) & set(".eE%") else int(number)
    return str(value)


def _parameters(value: Any) -> Any:
    return dict(sorted(_typed(value).items())) if isinstance(value, dict) else value


def parameter_text(value: Any) -> str:
    """As another program is given it."""
    if isinstance(value, dict | list) or value is None:
        raise ValueError("for this type of model each of `parameters` is one number or word")
    return str(value).lower() if isinstance(value, bool) else str(value)


class OwnModel(ModelSettings):
    returns: Literal["loss", "own_funds"] = option(
        "loss", "What the model gives. With `own_funds` the base scenario is valued too, and losses are from it."
    )
    parameters: Annotated[dict[str, Any], BeforeValidator(_parameters)] = option(
        {}, 'Keyword arguments of a function, `"{name}"` in a command, or further columns of a request.'
    )
    on_failure: Literal["stop", "worst"] = option(
        "stop", "`worst` counts a scenario in which the model fails as an infinite loss, and reports it."
    )
    noise: NotNegative | None = option(
        None, "For a stochastic model: the standard deviation of a result that comes with no `standard_error`."
    )
    inputs: Files = option((), "Files or folders that the model reads. A change to one makes it a new model.")
    batch: Count | None = option(None, "The most scenarios in one call, or in one request file.")

    OPERATIONAL: ClassVar[tuple[str, ...]] = (
        "folder",
        "requests",
        "results",
        "batch",
        "timeout",
        "retries",
        "decimal",
        "products",
        "label",
        "accept",
        "spot_check",
    )

    @property
    def traits(self) -> Traits:
        return Traits(
            firms_own=True,
            extra_runs=int(self.returns == OWN_FUNDS),
            tolerant=self.on_failure == "worst",
            noise=self.noise,
        )


class ReturnsFiles(OwnModel):
    components: Names = option((), "Result columns, or rows of a scenario, that add up to its loss or own funds.")
    products: Names = option((), "Where results have a row for each product, their names. The rows are added up.")
    decimal: Literal[".", ","] | None = option(None, "The results' decimal mark, where no cell settles it.")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.products and self.components and set(self.products) != set(self.components):
            raise ValueError(
                "`products` and `components` differ. To keep each product's share, give `components` alone"
            )
        for value in self.parameters.values():
            parameter_text(value)
        return self

    @property
    def layout(self) -> ResultsLayout:
        components = tuple(name for name in self.components if not is_standard_error(name))
        return ResultsLayout(self.returns, components, self.products)


class InConfigFolder(OwnModel):
    folder: File = option(".", "The model's working folder. Default: that of the config that names it.")
    spot_check: Literal["auto", "always", "never"] = option(
        "auto", "When a known scenario is valued again, to test that the ledger's results are still the model's."
    )

    @property
    def traits(self) -> Traits:
        return replace(super().traits, spot_check=self.spot_check, folder=self.folder)

    @classmethod
    def from_short_form(cls, value: object) -> object:
        if isinstance(value, dict) and "folder" not in value:
            named = next((key for key in value if key in ("function", "command")), None)
            given = value.get(named)
            first = given[0] if isinstance(given, list) and given else given
            if isinstance(first, Text):
                return value | {"folder": first.folder.absolute()}
        return value
