"""The report's parts on what-ifs."""

from collections.abc import Iterator, Sequence

import numpy as np

from capmodel.commands.what_if.result import NO_ERROR, MoveFigures, WhatIfResult
from capmodel.report.headline import ROUGH
from capmodel.report.page import Section, Table
from capmodel.report.reader import Reader

_SHOWN = ("name", "own_funds", "scr", "solvency_ratio", "scr_lower", "scr_upper", "basis", "proxy_error")
_MOST_FOR_THE_BOARD = 6


def sections(reader: Reader, stage: str) -> Iterator[Section]:
    result, money = reader.results.find(WhatIfResult), reader.amounts
    assert result is not None
    moves, rows = _worst(result.moves), []
    funded = any(np.isfinite(each.own_funds) for each in moves)
    for each in moves:
        ratio = f"{each.solvency_ratio:.0%}" if np.isfinite(each.solvency_ratio) else "none"
        rough = each.basis == "proxy" and (each.outside_share > 0 or each.proxy_error == NO_ERROR)
        rough |= each.scr_upper - each.scr_lower > ROUGH * abs(each.scr)
        position = [money(each.own_funds), money(each.scr), ratio] if funded else [money(each.loss), money(each.scr)]
        rows.append([each.name + " *" * rough, *position])
    headings = ["move", "own funds", "SCR", "ratio"] if funded else ["move", "loss", "SCR"]
    notes = [f"The worst {len(moves)} of {len(result.moves)} moves."] * (len(moves) < len(result.moves))
    notes += ["* Only an indication: it rests on the proxy where that is rough or untested."] * any(
        row[0].endswith(" *") for row in rows
    )
    short = [at for at, each in enumerate(moves) if each.solvency_ratio < 1]
    table = Table("", headings, rows, [each != "move" for each in headings], short)
    yield Section("What if", " ".join(notes), tables=[table], board=4)
    caption = "The position after each move. The SCR is after tax"
    yield Section("What-ifs, with their errors", tables=reader.some_columns(stage, "results", caption, _SHOWN))


def _worst(moves: Sequence[MoveFigures]) -> list[MoveFigures]:
    """In the config's order: those with the lowest ratios, or with no own funds the greatest loss and SCR."""
    ranked = sorted(moves, key=lambda each: (np.nan_to_num(each.solvency_ratio, nan=np.inf), -each.loss - each.scr))
    names = {each.name for each in ranked[:_MOST_FOR_THE_BOARD]}
    return [each for each in moves if each.name in names]
