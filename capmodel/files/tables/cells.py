"""Numbers and dates as people and spreadsheets write them."""

import re
import unicodedata
from collections.abc import Iterable
from datetime import date, datetime
from decimal import Decimal

from capmodel.errors import InputError

SET_DAY_FIRST = "Set `day_first: true` or false."
_NOISE = re.compile(r"[\s'’_£$€¥\u200b\ufeff]|\b(?:GBP|EUR|USD|CHF)\b")
_SHAPE = re.compile(r"([+-]?)([0-9.,]*[0-9][0-9.,]*)([eE][+-]?[0-9]{1,4})?(%?)")
_GROUPED = re.compile(r"[1-9][0-9]{0,2}(?:(?:;[0-9]{2,3})*;[0-9]{3})")
_SPACED = re.compile(r"[0-9]\s+(?![0-9]{3}(?![0-9]))[0-9]")
_INFINITE = re.compile(r"[+-]?(?:\.?inf|infinity|∞)", re.IGNORECASE)
_CURRENCIES = {"GBP": "£", "EUR": "€", "USD": "$", "JPY": "¥", "CHF": "CHF"}
_NAMED_MONTHS = ("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y")


def fold(label: str) -> str:
    """A label without its case, its spacing or the punctuation between its words."""
    return re.sub(r"[\s_\-\u200b\ufeff]+", "", unicodedata.normalize("NFKC", label)).casefold()


def readings(text: str) -> dict[str, float]:
    """The cell's value for each decimal mark, "." or ",", under which it is a number."""
    text = unicodedata.normalize("NFKC", text).replace("−", "-").replace("–", "-")
    if _SPACED.search(text):
        return {}
    text = _NOISE.sub("", text.removeprefix('="').removesuffix('"'))
    if _INFINITE.fullmatch(text):
        return dict.fromkeys(".,", -float("inf") if text[0] == "-" else float("inf"))
    if text[:1] + text[-1:] == "()" or text[:1] + text[-2:] == "()%":
        text = "-" + text[1:].replace(")", "")
    elif text.endswith("-"):
        text = "-" + text[:-1]
    shape = _SHAPE.fullmatch(text)
    found = {}
    if shape:
        sign, digits, exponent, percent = shape.groups("")
        for mark, separator in (".,", ",."):
            whole, _, fraction = digits.partition(mark)
            grouped = separator not in whole or (not exponent and _GROUPED.fullmatch(whole.replace(separator, ";")))
            if grouped and (not fraction or fraction.isdigit()):
                number = f"{sign}{whole.replace(separator, '')}.{fraction}{exponent}"
                found[mark] = float(Decimal(number).scaleb(-2) if percent else number)
    return found


def currencies(texts: Iterable[str]) -> list[str]:
    """The currencies that these cells name, which `readings` passes over."""
    joined = " ".join(texts)
    return [code for code, sign in _CURRENCIES.items() if code in joined or sign in joined]


def date_readings(text: str) -> dict[bool, date]:
    """The cell's date if the day comes first (True), and if the month does (False)."""
    text = re.sub(r"[T ]+\d\d?:\d\d.*$", "", text.strip())
    parts = re.split(r"[-/.,\s]+", text)
    if len(parts) != 3:
        return {}
    layouts: list[tuple[str, tuple[bool, ...]]]
    if not all(part.isdigit() for part in parts):
        layouts = [(layout, (True, False)) for layout in _NAMED_MONTHS]
    elif len(parts[0]) == 4:
        layouts = [("%Y %m %d", (True, False))]
    else:
        year = "%Y" if len(parts[2]) == 4 else "%y"
        layouts = [(f"%d %m {year}", (True,))]
        if "." not in text:
            layouts.append((f"%m %d {year}", (False,)))
    found: dict[bool, date] = {}
    for layout, orders in layouts:
        try:
            day = datetime.strptime(" ".join(parts), layout).date()
        except ValueError:
            continue
        # Cash flows lie ahead, so a two-digit year is of this century.
        found |= dict.fromkeys(orders, day.replace(year=2000 + day.year % 100) if "%y" in layout else day)
    return found


def read_dates(texts: list[str], day_first: bool | None, remedy: str = SET_DAY_FIRST) -> list[date] | None:
    """The cells as dates, or None if one of them is not a date."""
    found = [date_readings(text) for text in texts]
    orders = [order for order in (True, False) if all(order in each for each in found)]
    if not orders:
        return None
    order = day_first if day_first in orders else orders[0]
    if day_first is None and len(orders) == 2:
        for text, each in zip(texts, found, strict=True):
            if each[True] != each[False]:
                raise InputError(f"'{text}' could have its day or its month first. {remedy}")
    return [each[bool(order)] for each in found]
