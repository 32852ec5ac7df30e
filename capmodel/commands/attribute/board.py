"""The board's view of `attribute`: how capital builds up, and the scenario that sets it."""

from collections.abc import Iterator

import numpy as np

from capmodel.arrays import Columns, take
from capmodel.report import charts
from capmodel.report.charts import Bar
from capmodel.report.money import Money
from capmodel.report.page import ReportSection, ReportTable
from capmodel.report.reader import ReportReader
from capmodel.report.results.base import Headline
from capmodel.report.wording import number, plural

_MOST_BARS, _MOST_NAMED = 6, 5
# Shares of the SCR: too little to remark on, and too little to show in its digits.
_SLIGHT, _UNSEEN = 0.01, 1e-4
_DIVERSIFICATION, _TOGETHER = "diversification", "risks acting together"
_MEANINGS = {
    _DIVERSIFICATION: " Diversification allows for their not all striking at once.",
    _TOGETHER: " Together they need more than their sum, so there is no benefit from diversification.",
}


def board_panels(reader: ReportReader, stage: str, capital: Columns) -> Iterator[ReportSection]:
    if not len(capital["name"]) or reader.headline is None:
        return
    if bars := _build_up(capital, reader.headline):
        chart = charts.waterfall("From stand-alone risks to the SCR", bars, reader.amounts)
        reading = "The first bars are what each risk would need by itself."
        reading += "".join(_MEANINGS.get(name, "") for name in dict.fromkeys(bar.name for bar in bars))
        if reader.headline.solvency and reader.headline.solvency.undiversified:
            reading += " The risks leave out the entities kept apart."
        reading += _error_sentence(_risks(capital), reader.amounts)
        yield ReportSection("What the capital is for", charts=[chart.read_as(reading)], board=2)
    yield from _biting_scenario(reader, stage, take(capital, capital["kind"] == "factor"))


def _risks(capital: Columns) -> Columns:
    """The top-level categories, or else the factors."""
    rows = take(capital, capital["kind"] == "category")
    rows = take(rows, np.array(["/" not in name for name in rows["name"]], dtype=bool))
    if not len(rows["name"]):
        rows = take(capital, capital["kind"] == "factor")
    own = np.array([not name.startswith("(") or name == "(uncategorised)" for name in rows["name"]], dtype=bool)
    return take(rows, own)


def _error_sentence(risks: Columns, money: Money) -> str:
    """The widest of the stand-alone figures' 95% intervals. The oldest run folders have none."""
    if "standalone_lower" not in risks:
        return ""
    worst = np.max([risks["standalone_upper"] - risks["standalone"], risks["standalone"] - risks["standalone_lower"]])
    if not np.isfinite(worst):
        return " Their errors are not known."
    return f" A risk's figure could be out by {money.at_most(worst)}."


def _build_up(capital: Columns, headline: Headline) -> list[Bar]:
    """Empty if a stand-alone figure is missing."""
    risks = _risks(capital)
    names, alone = risks["name"], risks["standalone"]
    if not len(alone) or not np.isfinite(alone).all():
        return []
    order = np.argsort(-alone, kind="stable")
    shown = len(order) if len(order) <= _MOST_BARS + 1 else _MOST_BARS
    bars = [Bar(names[at], float(alone[at])) for at in order[:shown]]
    if rest := len(order) - shown:
        bars.append(Bar(plural(rest, "other risk"), float(alone[order[shown:]].sum())))
    base = float(capital["contribution"][(capital["kind"] == "factor") & (capital["name"] == "(base)")].sum())
    if abs(base) > _SLIGHT * abs(headline.scr):
        bars.append(Bar("loss with no stress", base))
    held = headline.solvency
    undiversified, modelled = (held.undiversified, held.scr_modelled) if held else (0.0, headline.scr)
    pooled = modelled - undiversified
    rest_of_it = pooled - sum(bar.amount for bar in bars)
    if len(order) > 1:
        bars.append(Bar(_TOGETHER if rest_of_it > _SLIGHT * abs(headline.scr) else _DIVERSIFICATION, rest_of_it))
    elif abs(rest_of_it) > _UNSEEN * abs(headline.scr):
        bars.append(Bar("other", rest_of_it))
    bars += [Bar("entities kept apart", undiversified)] if undiversified else []
    if held and held.beyond_tax:  # the steps from here to the reported SCR have a panel of their own
        return [*bars, Bar("modelled SCR", modelled, total=True)]
    bars += [Bar(name, amount) for name, amount in held.steps.items()] if held else []
    return [*bars, Bar("SCR", headline.scr, total=True)]


def _biting_scenario(reader: ReportReader, stage: str, factors: Columns) -> Iterator[ReportSection]:
    """The average of the scenarios around the SCR, since any one of them is mostly chance."""
    shares = dict(zip(factors["name"], factors.get("shapley", factors["contribution"]), strict=True))
    scenario = reader.read(stage, "scenarios")
    moves: dict[str, tuple[str, float, float]] = {}
    for at, risk in enumerate(scenario.get("risk", scenario["factor"])):
        # A loss table is shown by its first column, which ranks its years.
        moves.setdefault(risk, (scenario["factor"][at], scenario["base"][at], scenario["smoothed"][at]))
    leading = sorted((name for name in moves if np.isfinite(shares.get(name, np.nan))), key=lambda name: -shares[name])
    source = next((name for name in reader.results if name != stage and "scenarios" in reader.run.tables(name)), None)
    if not leading or source is None:
        return
    stored, money, rows, phrases = reader.run.table(source, "scenarios"), reader.amounts, [], []
    weights = stored.column("weight") if "weight" in stored.names else None
    for name in leading[:_MOST_NAMED]:
        factor, base, value = moves[name]
        values, label = stored.column(factor), name if factor == name else f"{name} ({factor})"
        below = float(np.average((values < value) + (values == value) / 2, weights=weights))
        rows.append([label, number(float(value), 3), _percentile(below), _odds(below), money(shares[name])])
        if shares[name] > 0.15 * shares[leading[0]] > 0 and value != base:
            phrases.append(f"{name} {'rises' if value > base else 'falls'} ({_odds(below)})")
    words = ", ".join(phrases[:3]).rsplit(", ", 1)
    note = f"In a typical year that loses the SCR, {' and '.join(words)}." if phrases else ""
    table = ReportTable(
        "", ["risk", "value", "percentile", "how rare", "amount lost"], rows, [False, True, True, True, True]
    )
    yield ReportSection("The scenario that sets it", note, tables=[table], board=3)


def _percentile(below: float) -> str:
    return f"{below:.1%}" if min(below, 1 - below) < 0.1 else f"{below:.0%}"


def _odds(below: float) -> str:
    tail = min(below, 1 - below)
    return f"1 in {float(f'{1 / tail:.2g}'):,.0f}" if tail > 0 else "the extreme"
