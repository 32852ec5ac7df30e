"""Settings for the risk factors."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, ConfigDict, Field, model_validator

from capmodel.errors import suggest
from capmodel.files.config.values import (
    Expression,
    File,
    Integer,
    Label,
    Level,
    Matrix,
    Names,
    Number,
    Positive,
    Section,
    Share,
    Tables,
    option,
    several,
    to_decimal,
)
from capmodel.risks.loss_table import year_column

MAX_FACTORS = 2_000
MAX_SCENARIOS = 200_000_000
MAX_YEARS = 20_000_000
# Columns of the output, which no factor may be called.
RESERVED = frozenset({"scenario", "weight", "loss"})
ARCHIMEDEAN = ("clayton", "gumbel", "frank")
# The distributions that are not scipy.stats families, and the keys that each needs.
_OWN_KEYS = {
    "constant": ("value",),
    "discrete": ("outcomes",),
    "mixture": ("parts",),
    "compound": ("frequency", "severity"),
}
Dof = Annotated[Number, Field(ge=1)]


def _as_probabilities(value: Any) -> Any:
    """Keys are probabilities, or per cent if they say so or if any of them is 1 or more."""
    if not isinstance(value, dict):
        return value
    in_percent = any(to_decimal(key) >= 1 for key in value)
    levels = {
        float(to_decimal(key) / (100 if in_percent and "%" not in str(key) else 1)): v for key, v in value.items()
    }
    if len(levels) < len(value):
        raise ValueError("a percentile is given twice")
    return levels


class DistributionSettings(Section):
    """Any other key is a parameter of the scipy.stats family, such as `df`, `loc` or `scale`."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Number] = Field(init=False)

    dist: str = option(..., "`normal`, `lognormal`, any scipy.stats name, or one that a key below is for.")
    mean: Number | None = option(None, "The variable's own mean, with `sd`.")
    sd: Positive | None = option(None, "The variable's own standard deviation.")
    median: Number | None = option(None, "Short for the 50% entry of `percentiles`.")
    percentiles: Annotated[dict[Level, Number], BeforeValidator(_as_probabilities)] | None = option(
        None, "Values at percentiles, such as `{50%: 0, 99.5%: 0.4}`: one for each parameter not stated."
    )
    truncate: tuple[Number | None, Number | None] = option(
        (None, None), "`[lowest, highest]`, with `null` for no limit. The other keys apply before truncation."
    )
    data: Tables | None = option(
        None, "For `empirical`: observations, with any `weight` column; or values beside a `probability` column."
    )
    column: Label | None = option(None, "The column of `data`. Default: the factor's name, else `value`.")
    value: Number | None = option(None, "For `constant`.")
    outcomes: dict[Number, Share] | None = option(None, "For `discrete`: each value's probability.")

    @model_validator(mode="after")
    def _keys_fit_the_kind(self) -> Self:
        stated = self.model_fields_set - {"dist"} - ({"weight"} & set(type(self).model_fields))
        for kind, keys in _OWN_KEYS.items():
            if self.dist == kind and keys[0] not in type(self).model_fields:
                raise ValueError(f"`dist: {kind}` cannot be nested here. Make it a factor of its own")
            if self.dist == kind and stated != set(keys):
                raise ValueError(f"`dist: {kind}` takes `{'` and `'.join(keys)}`, and nothing else")
            if self.dist != kind and stated & set(keys):
                raise ValueError(f"`{min(stated & set(keys))}` is for `dist: {kind}`, not for `{self.dist}`")
        parameters = stated - {"truncate", "data", "column"}
        if (self.dist == "empirical") != (self.data is not None) or (self.data and parameters):
            raise ValueError("`dist: empirical` takes `data` and no parameters; other distributions take no `data`")
        return self


class MixturePart(DistributionSettings):
    """One part of a mixture. Any other key is a parameter of the scipy.stats family."""

    weight: Share = option(..., "Its probability.")


class Mixable(DistributionSettings):
    """The number or the size of claims. Any other key is a parameter of the scipy.stats family."""

    parts: Annotated[tuple[MixturePart, ...], Field(min_length=1)] | None = option(None, "For `mixture`.")


class Factor(Mixable):
    """One risk factor. Any other key is a parameter of the scipy.stats family, such as `df`, `loc` or `scale`."""

    frequency: Mixable | None = option(None, "For `compound`: the number of claims.")
    severity: Mixable | None = option(None, "For `compound`: the size of each.")


class LossTableSettings(Section):
    """Simulated events or years from another model. A scenario takes one whole year, by its rank under the copula."""

    data: Tables = option(..., "A row for each event, or for each year.")
    columns: Annotated[dict[str, Expression], Field(min_length=1)] = option(
        ..., "Formulas of a row, by name. Each is added up over the year, and becomes a factor."
    )
    year: Label | None = option(None, "The column by which rows are added up. Default: each row is a year.")
    years: Annotated[Integer, Field(ge=1, le=MAX_YEARS)] | None = option(
        None, "How many years were simulated. Those with no row have no loss. Needed with `year`."
    )
    rank_by: Label | None = option(None, "The one of `columns` that the copula ranks. Default: the first.")
    weights: Label | None = option(
        None, "The column of each year's probability. Default: `weight` or `PeriodWeight`, if there is one."
    )
    where: dict[str, Annotated[tuple[Label, ...], Field(min_length=1), several(Label)]] = option(
        {}, "Keeps the rows with these values, such as `{SampleId: 1, SummaryId: [1, 2]}`."
    )

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if self.year is not None and self.years is None:
            raise ValueError(
                "`year` needs `years`, the number of years that were simulated, since a year with no loss has no row"
            )
        if self.rank_by is not None and self.rank_by not in self.columns:
            raise ValueError(f"`rank_by` must be one of `columns`. {suggest(self.rank_by, self.columns).rstrip('.')}")
        return self


class TailGroup(Section):
    """Factors that share degrees of freedom in a t copula."""

    dof: Dof = option(..., "Their degrees of freedom.")
    factors: Annotated[Names, Field(min_length=1)] = option(..., "Their names.")


class VinePair(Section):
    """The copula of two factors in a vine."""

    factors: tuple[str, str] = option(..., "The two factors.")
    given: Names = option((), "The factors on which it is conditional.")
    type: Literal[
        "independent", "gaussian", "t", "clayton", "gumbel", "frank", "joe", "bb1", "bb6", "bb7", "bb8", "tawn"
    ] = option(..., "Its family.")
    tau: Annotated[Number, Field(gt=-1, lt=1)] | None = option(None, "Kendall's tau.")
    dof: Dof | None = option(None, "With `tau`, for `t`.")
    parameters: Annotated[tuple[Number, ...], several(Number)] = option((), "In place of `tau`: pyvinecopulib's own.")
    rotation: Integer = option(0, "90 turns the first factor's ranks over, 270 the second's, and 180 both.")

    @model_validator(mode="after")
    def _one_strength(self) -> Self:
        if (self.tau is not None) + bool(self.parameters) != (self.type != "independent"):
            raise ValueError("give one of `tau` and `parameters`; an `independent` pair takes neither")
        if (self.dof is not None) != (self.type == "t" and self.tau is not None):
            raise ValueError("`type: t` needs `dof` beside `tau`, and nothing else takes it")
        if self.rotation not in (0, 90, 180, 270):
            raise ValueError("`rotation` must be 0, 90, 180 or 270")
        return self


class CopulaSettings(Section):
    """How the factors depend on each other."""

    type: Literal["gaussian", "t", "clayton", "gumbel", "frank", "vine", "independent"] = option(
        "gaussian", "The copula's family."
    )
    correlation: Matrix | None = option(
        None, "A table matched by label, or a list of rows; whole or one triangle. Default: none."
    )
    measure: Literal["linear", "spearman", "kendall"] = option(
        "linear", "What `correlation` holds. `linear` is the copula's own parameter."
    )
    repair: Literal["none", "nearest"] = option("none", "`nearest` replaces an impossible matrix, and writes it out.")
    dof: Dof | None = option(None, "Degrees of freedom of the t copula, for the factors in no group.")
    groups: dict[str, TailGroup] = option(
        {}, "For `t`: groups of factors, by name, with degrees of freedom of their own."
    )
    theta: Positive | None = option(None, "The parameter of a Clayton, Gumbel or Frank copula.")
    tau: Level | None = option(None, "Kendall's tau, in place of `theta`.")
    survival: bool | tuple[str, ...] = option(
        False, "For those three: `true` swaps the tails; a list of factors turns only their ranks over."
    )
    pairs: tuple[VinePair, ...] = option((), "For `vine`: its pair copulas.")
    file: File | None = option(None, "In place of `pairs`: pyvinecopulib's JSON, with the factors in their order.")

    @model_validator(mode="after")
    def _keys_fit_the_family(self) -> Self:
        archimedean = self.type in ARCHIMEDEAN
        if (self.type == "t") != (self.dof is not None or bool(self.groups)):
            raise ValueError("`type: t` needs `dof` or `groups`, and no other copula takes them")
        if (self.theta is not None) + (self.tau is not None) != archimedean:
            raise ValueError("Clayton, Gumbel and Frank copulas take one of `theta` and `tau`; the others take neither")
        if self.survival and not archimedean:
            raise ValueError("only Clayton, Gumbel and Frank copulas take `survival`")
        if bool(self.pairs) + (self.file is not None) != (self.type == "vine"):
            raise ValueError("`type: vine` needs one of `pairs` and `file`, and no other copula takes them")
        if self.correlation is not None and self.type not in ("gaussian", "t"):
            raise ValueError("only the gaussian and t copulas take a `correlation`")
        if self.type == "gumbel" and (self.theta or 1) < 1:
            raise ValueError("a Gumbel copula's `theta` must be 1 or more")
        return self


class RiskSettings(Section):
    """The scenarios: drawn from `factors` and `tables`, or imported from `file`."""

    scenarios: Annotated[Integer, Field(ge=1, le=MAX_SCENARIOS)] = option(100_000, "How many to draw.")
    factors: Annotated[dict[str, Factor], Field(min_length=1, max_length=MAX_FACTORS)] | None = option(
        None, "Each factor's distribution, by name."
    )
    tables: dict[str, LossTableSettings] | None = option(
        None, "Loss tables, by name. Each is one risk, which follows the factors in the copula."
    )
    copula: CopulaSettings = option(CopulaSettings.model_construct(), "Default: independent factors.")
    sampling: Literal["random", "sobol"] = option("random", "Pseudo-random, or scrambled Sobol in replicates.")
    file: Tables | None = option(None, "Scenarios to import: a column for each factor, and perhaps `scenario`.")
    weights: Label | None = option(None, "The column of `file` that holds probabilities. Default: `weight`, if any.")
    base: dict[str, Number] = option({}, "The base scenario, for factors that are not 0 in it.")

    @model_validator(mode="after")
    def _drawn_or_imported(self) -> Self:
        for_drawing = {"scenarios", "factors", "tables", "copula", "sampling"}
        clash = self.model_fields_set & (for_drawing if self.file else {"weights"})
        if clash:
            how = "imported from `file`" if self.file else "drawn"
            remedy = "To join simulations to drawn risks, give them under `tables` in place of `file`"
            remedy = remedy if clash & {"factors", "tables"} else "Remove it"
            raise ValueError(f"`{min(clash)}` does not apply to scenarios that are {how}. {remedy}")
        return self

    @model_validator(mode="after")
    def _names_are_free(self) -> Self:
        """A table of one column may give it the table's own name."""
        taken = dict.fromkeys(self.factors or (), "a factor")
        for name, table in (self.tables or {}).items():
            uses = [] if list(table.columns) == [name] else [(name, "a table")]
            uses += [(column, f"a column of the table '{name}'") for column in table.columns]
            for label, use in [*uses, (year_column(name), f"the year of the table '{name}' in the output")]:
                if label in taken:
                    raise ValueError(f"'{label}' is used twice: it names {taken[label]}, and {use}. Rename one")
                taken[label] = use
        if reserved := RESERVED & set(taken):
            raise ValueError(f"'{min(reserved)}' is a column of the output, and cannot name a factor. Rename it")
        return self
