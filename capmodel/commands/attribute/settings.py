"""The `attribute` and `categories` sections."""

from typing import Annotated, Any

from pydantic import BeforeValidator, ConfigDict, Field

from capmodel.files.config.values import Integer, Section, option, several, to_decimal

OWN_FUNDS = "own_funds"


def _amount(value: Any) -> float | str:
    if value == OWN_FUNDS:
        return OWN_FUNDS
    try:
        amount = float(to_decimal(value))
    except ValueError:
        amount = 0.0
    if not 0 < amount < float("inf") or "%" in str(value):
        raise ValueError(f"'{value}' is not an amount to lose. Give one above 0, or `{OWN_FUNDS}`")
    return amount


Amounts = Annotated[tuple[Annotated[float | str, BeforeValidator(_amount)], ...], several(float | str)]


class AttributeSettings(Section):
    """The allocation of the SCR."""

    window: Annotated[Integer, Field(ge=2)] | None = option(
        None, "Scenarios smoothed over. Default: as many as lie beyond the SCR, from 10 to 5,000."
    )
    reverse_stress: Amounts | None = option(
        None,
        "Amounts to lose, or `own_funds`, for which to find the likeliest scenarios. Default: own funds, if known.",
    )
    confirm: bool | None = option(
        None,
        "Whether to set aside a twentieth of `spend.runs`, to confirm reverse scenarios and stand-alone SCRs on a "
        "firm's model. Default: use only runs that are left over.",
    )


class CategorySettings(Section):
    """Each key names a category, and holds a list of factors or further categories."""

    model_config = ConfigDict(extra="allow")
