"""Amounts as text: beside an error, with no more digits than it supports; or for a board, all to one precision."""

import math
from dataclasses import dataclass
from typing import Self

from capmodel.capital.figures import Figure, ProxyError
from capmodel.report.wording import abridged, between, number, size_of

# An error below this share of the figure is rounding.
_ROUNDING = 1e-9


def supported(value: float, error: float, like: float | None = None) -> str:
    """Rounded to the error's first digit, or to its second if the first is 1. `like` sets the size, as in a table."""
    if not (math.isfinite(value) and math.isfinite(error)):
        return _to_digits(value, 2, like)
    if error <= _ROUNDING * abs(value):
        return _to_digits(value, 4, like)
    decimals = -math.floor(math.log10(error / 1.95))
    decimals -= round(error * 10**decimals) >= 20
    if decimals > 9:
        return number(round(value, decimals) + 0.0, 4)
    return abridged(value, decimals, like)


def _to_digits(value: float, digits: int, like: float | None) -> str:
    if like is None or not math.isfinite(value) or abs(value) <= _ROUNDING * abs(like) or size_of(like)[0] == 1:
        return number(value, digits)
    return abridged(value, digits - 1 - math.floor(math.log10(abs(value))), like)


def with_error(value: float, error: float, like: float | None = None) -> str:
    """Such as `11.9 ± 0.7`."""
    if not math.isfinite(value):
        return number(value) or "none"
    if not math.isfinite(error):
        return f"{supported(value, error, like)} (error unknown)"
    if error <= _ROUNDING * abs(value):
        return supported(value, error, like)
    like = max(abs(value), error) if like is None else like
    return f"{supported(value, error, like)} ± {supported(error, error, like)}"


def with_standard_error(figure: Figure) -> str:
    return with_error(figure.value, figure.standard_error)


def with_interval(figure: Figure) -> str:
    """With its 95% interval, such as `11.9 (10.5 to 13.3)`."""
    value, lower, upper = figure.value, figure.ci_lower, figure.ci_upper
    error = (upper - lower) / 4  # such an interval is about four standard errors wide
    if not (math.isfinite(value) and math.isfinite(error)) or error <= _ROUNDING * abs(value):
        return with_error(value, error)
    return f"{supported(value, error)} ({supported(lower, error)} to {supported(upper, error)})"


def proxy_interval(figure: Figure) -> str:
    """Its interval for proxy error, with the confidence if it is not a worst case."""
    ends = between(figure.lower, figure.upper)
    return f"{ends} (95%)" if figure.proxy_error is ProxyError.STATISTICAL else ends


@dataclass(frozen=True)
class Money:
    """Writes amounts in one size and to one precision, chosen from the SCR."""

    unit: str
    size: float = 1.0
    suffix: str = ""
    decimals: int = 1

    @classmethod
    def around(cls, amount: float, unit: str | None, *, fine: bool = False) -> Self:
        """Such that this amount has three or four figures; or five, if `fine`."""
        if not math.isfinite(amount) or amount == 0:
            return cls(unit or "")
        size, suffix = size_of(amount)
        figures = math.floor(math.log10(abs(amount) / size)) + 1
        return cls(unit or "", size, suffix, max(0, (5 if fine else 4 if figures == 3 else 3) - figures))

    @property
    def step(self) -> float:
        """What the last digit is worth."""
        return self.size * 10.0**-self.decimals

    def __call__(self, amount: float, *, signed: bool = False) -> str:
        if not math.isfinite(amount):
            return "not known" if math.isnan(amount) else "without limit"
        scaled = round(amount / self.size, self.decimals) + 0.0
        plus = "+" if signed and scaled > 0 else ""
        sign = "−" if scaled < 0 else plus
        return f"{sign}{abs(scaled):,.{self.decimals}f}{self.suffix}"

    def at_most(self, error: float) -> str:
        """Rounded up, so that no error is shown as less than it is."""
        return self(math.ceil(error / self.step) * self.step)
