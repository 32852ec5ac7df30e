"""Credit ratings as agencies and supervisors write them."""

import re
import unicodedata
from collections.abc import Sequence

GOVERNMENT = "government"
_GOVERNMENTS = {"government", "governments", "govt", "sovereign", "sovereigns", "gilt", "gilts"}
# Credit quality steps, by the letters of S&P and Fitch, and of Moody's.
_STEPS = {"aaa": 0, "aa": 1, "a": 2, "bbb": 3, "baa": 3, "bb": 4, "ba": 4, "b": 5, "ccc": 6, "caa": 6, "ccc/c": 6}
_BELOW_CCC = {"cc": 2, "ca": 2, "c": 3}
_NOTCHES = {"+": -1, "1": -1, "": 0, "2": 0, "-": 1, "3": 1}
_LETTERS = re.compile(r"([abc/]+)([-+123]?)")
_STEP = re.compile(r"(?:cqs_?)?([0-6])(?:[.,]0+)?")


def rating_key(label: str) -> str:
    """A rating without its case or spacing. Unlike other labels, it keeps its minus sign."""
    return re.sub(r"\s+", "", unicodedata.normalize("NFKC", label)).casefold().replace("−", "-").replace("–", "-")


def sector_key(label: str) -> str:
    key = re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", label)).casefold()
    return GOVERNMENT if key in _GOVERNMENTS else key


def names_a_government(sector: str) -> bool:
    """Whether any word of the label names a government, as in UK Gilts."""
    return any(word in _GOVERNMENTS for word in re.split(r"[\W_]+", sector.casefold()))


def rating_rank(label: str) -> tuple[int, int] | None:
    """The credit quality step and the notch within it, both rising with risk. None for a firm's own grade."""
    key = rating_key(label)
    if step := _STEP.fullmatch(key):
        return int(step[1]), 0
    if key in _BELOW_CCC:
        return 6, _BELOW_CCC[key]
    letters = _LETTERS.fullmatch(key)
    if letters and letters[1] in _STEPS:
        return _STEPS[letters[1]], _NOTCHES[letters[2]]
    return None


def find_rating(label: str, known: Sequence[str]) -> int | None:
    """The position of the same rating, in any agency's spelling; failing that, of its letter without the notch."""
    keys = [rating_key(each) for each in known]
    if rating_key(label) in keys:
        return keys.index(rating_key(label))
    rank, ranks = rating_rank(label), [rating_rank(each) for each in known]
    if rank is None:
        return None
    return next((ranks.index(each) for each in (rank, (rank[0], 0)) if each in ranks), None)
