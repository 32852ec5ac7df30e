"""Warnings about a split: what it shows to be wrong with the inputs, and where it cannot be relied on."""

from collections.abc import Iterator, Sequence

import numpy as np

from capmodel.capital.allocation import Window
from capmodel.commands.attribute.parts import BASE, Part, Split
from capmodel.commands.attribute.valuer import Valuer
from capmodel.errors import some
from capmodel.report.wording import number

# Errors above this share of the SCR are worth a warning.
_MATERIAL = 0.02
MISPLACED = (
    "the scenarios around the SCR were picked by proxy losses that are too rough to rank them, so the "
    "contributions follow the proxy's errors too. Improve the proxy."
)


def misplaced(window: Window, valuer: Valuer) -> bool:
    """Whether the window's true losses stray from those that chose it by enough to bend the split."""
    errors = valuer.loss(window.scenarios) - window.loss
    return bool(np.median(np.abs(errors)) > _MATERIAL * abs(window.scr))


def likely_mistakes(rows: Sequence[Part], split: Split) -> Iterator[str]:
    scr = split.window.scr
    parts = [row for row in rows if row.kind == "component"]
    for row in parts if len(parts) > 2 else ():
        if abs(2 * row.contribution.value - scr) < 1e-4 * abs(scr):
            yield f"the component '{row.name}' is the sum of the others. If it is their total, the SCR is doubled."
    base = sum(row.contribution.value for row in rows if row.name == BASE)
    if split.from_data and abs(base) > abs(scr) / 2:
        yield (
            f"the loss with no stress is {base:.6g}, most of the SCR. If `target` holds own funds, set "
            "`proxy.base_own_funds`; if the factors' base values are not 0, set `risks.base`."
        )


def surrogate_doubts(rows: Sequence[Part], split: Split) -> Iterator[str]:
    figures = [(row.name, each) for row in rows for each in (row.contribution, row.shapley, row.standalone)]
    figures = [(name, each) for name, each in figures if not name.startswith("(")]
    opening, remedy = "the split by factor rests on a surrogate fitted to the run's losses", "Add a `proxy` section"
    if unseen := [(name, each) for name, each in figures if np.isinf(each.doubt)]:
        fate = "are left out" if any(np.isnan(each.value) for _, each in unseen) else "have no interval"
        yield (
            f"{opening}, and too few scenarios are like those in which {some(dict(unseen))} move(s) alone, so some "
            f"figures {fate}. {remedy}, or check `risks.base`."
        )
    elif (worst := max((each.doubt for _, each in figures), default=0.0)) > _MATERIAL * abs(split.window.scr):
        off = number(float(f"{worst:.2g}"), 2)
        yield f"{opening}, so a figure may be off by up to {off}: see the intervals in capital.parquet. {remedy}."
