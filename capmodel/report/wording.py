"""Numbers as sensibly rounded text, for the terminal and the report alike."""

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

Line = tuple[str, str]

_FOR_READERS = ContextVar("for_readers", default=False)
_SIZES = ((1e12, "tn"), (1e9, "bn"), (1e6, "m"))
# On a page, a figure smaller than this is rounding.
_ROUNDING = 1e-9
_EXPONENT = re.compile(r"(?<![\w.])\d(?:\.\d+)?e(?:\+\d\d|-0\d)\b")


@contextmanager
def for_readers() -> Iterator[None]:
    """Inside, large amounts are written as 339.5m, and nothing has an exponent. A terminal keeps every digit."""
    token = _FOR_READERS.set(True)
    try:
        yield
    finally:
        _FOR_READERS.reset(token)


def is_for_readers() -> bool:
    return _FOR_READERS.get()


def size_of(value: float) -> tuple[float, str]:
    """The largest of millions, billions and trillions that it reaches, and that size's suffix."""
    return next((each for each in _SIZES if abs(value) >= each[0]), (1.0, ""))


def abridged(value: float, decimals: int, like: float | None = None) -> str:
    """Rounded to these decimals, which may be negative; for readers, in millions or billions if it or `like` is."""
    size, suffix = size_of(value if like is None else like) if _FOR_READERS.get() else (1.0, "")
    shown = max(0, decimals + round(math.log10(size)))
    return f"{round(value, decimals) / size + 0.0:,.{shown}f}{suffix}"


def plural(count: int, noun: str) -> str:
    ending = "" if count == 1 else "s"
    return f"{count:,} {noun}{ending}"


def joined(*phrases: str) -> str:
    """Those that are not empty, with commas between them."""
    return ", ".join(phrase for phrase in phrases if phrase)


def agreed(text: str) -> str:
    """With each `noun(s)` made to agree with the count before it."""
    counted = re.sub(r"(?<![\d,.])1( (?:[a-z-]+ ){0,2}[a-z]+)\(s\)", r"1\1", text)
    return re.sub(r"(?<=[a-z])\(s\)", "s", counted)


def readable(text: str) -> str:
    """A message that was written for a terminal, with its nouns agreed and no exponents."""
    with for_readers():
        return _EXPONENT.sub(lambda found: number(float(found[0]), 4), agreed(text))


def number(value: Any, digits: int = 5) -> str:
    """To `digits` significant figures, but never dropping whole units."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if value is None or isinstance(value, str):
        return str(value or "")
    if isinstance(value, int):
        return f"{value:,}"
    if not math.isfinite(value):
        return "" if math.isnan(value) else "∞" if value > 0 else "−∞"
    if _FOR_READERS.get():
        if abs(value) < _ROUNDING:
            return "0"
        decimals = (digits if abs(value) >= 1e-4 else min(digits, 2)) - 1 - math.floor(math.log10(abs(value)))
        return abridged(value, decimals if abs(value) >= 1e6 else max(decimals, 0))
    if value == 0 or not 1e-4 <= abs(value) < 1e15:
        return f"{value:.{min(digits, 3)}g}"
    return f"{value:,.{max(0, digits - 1 - math.floor(math.log10(abs(value))))}f}"


def between(low: float, high: float) -> str:
    """With as many digits as it takes to tell the ends apart."""
    if not (math.isfinite(low) and math.isfinite(high)):
        first = number(low) if math.isfinite(low) else "no lower limit"
        last = number(high) if math.isfinite(high) else "no upper limit"
        return f"{first} to {last}"
    digits = next((count for count in range(4, 12) if number(low, count) != number(high, count)), 4) + 1
    return f"{number(low, digits)} to {number(high, digits)}"


def counts(figures: Mapping[str, float | None]) -> Iterator[Line]:
    """A line for each figure that is there, and is not 0."""
    yield from ((label, number(value)) for label, value in figures.items() if value)
