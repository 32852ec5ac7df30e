"""The top of the board's page: the figures that matter, and one sentence on how far to trust them."""

from collections.abc import Iterator

import numpy as np

from capmodel.report.money import Money
from capmodel.report.page import ReportSection, ReportTable
from capmodel.report.results.base import Headline
from capmodel.report.results.solvency import Solvency
from capmodel.report.wording import joined

_MOST_ENTITIES = 5
# An SCR whose interval for proxy error is wider than this share of it is shown to a board as an indication.
ROUGH = 0.1
_RESTS_ON = {
    "proved": "are proved",
    "certified": "rest on measured errors and are not proved",
    "first-order": "are approximate and can fail",
    "empirical": "were tested on a sample and are not proved",
    "learned": "are statistical and could miss a rare event",
    "given": "are the firm's own word",
}


def cards(headline: Headline, money: Money) -> list[tuple[str, str, str]]:
    tail = 1 - headline.level
    odds = f"1-in-{1 / tail:,.0f} loss" if 0 < tail <= 0.5 else f"loss at {100 * headline.level:g}%"
    if headline.measure == "es":
        odds = f"mean of the worst {100 * tail:g}% of losses"
    if headline.mean_loss is not None:
        odds += ", less the mean loss"
    detail = joined(money.unit, f"the {odds}", headline.scr_basis)
    scr = "Solvency Capital Requirement", money(headline.scr), detail
    held = headline.solvency
    if held is None or not np.isfinite(held.own_funds):
        meaning = "the average of the losses beyond the SCR"
        if headline.measure or headline.mean_loss is not None:
            meaning = f"the average of the worst {100 * tail:g}% of losses"
        if headline.bounds == "learned" and (headline.es_lower is None or np.isnan(headline.es_lower)):
            meaning += ", with no measured error"
        if held and held.beyond_tax:
            meaning += ", as modelled"
        return [scr, ("Expected shortfall", money(headline.es), meaning), *_mcr_card(held, money)]
    ratio, ends = held.solvency_ratio, (held.solvency_ratio_ci_lower, held.solvency_ratio_ci_upper)
    interval = f"95% interval {ends[0]:.1%} to {ends[1]:.1%}" if np.isfinite(ends).all() else "its error is not known"
    fenced = f"after {money(held.restricted_own_funds)} ring-fenced" if held.restricted_own_funds > 0 else ""
    low, high = held.own_funds_lower, held.own_funds_upper
    noise = f"{money(low)} to {money(high)} for the model's noise" if headline.noise_margin and low < high else ""
    funds = "Own funds", money(held.own_funds), joined(money.unit, fenced, noise)
    if held.tiers_bind:
        available = f"of {money(held.own_funds)} available" + (f" ({noise})" if noise else "")
        funds = "Eligible own funds", money(held.eligible_own_funds), joined(money.unit, available, fenced)
    cover = "Solvency ratio", f"{ratio:.0%}" if np.isfinite(ratio) else "none", interval
    return [scr, funds, cover, *_mcr_card(held, money)]


def _mcr_card(held: Solvency | None, money: Money) -> Iterator[tuple[str, str, str]]:
    figures = held.reported if held else None
    if figures is None or figures.mcr is None:
        return
    if figures.mcr_ratio is not None and np.isfinite(figures.mcr_ratio):
        yield "Cover of the MCR", f"{figures.mcr_ratio:.0%}", f"a Minimum Capital Requirement of {money(figures.mcr)}"
    else:
        yield "Minimum Capital Requirement", money(figures.mcr), money.unit


def reported_panel(headline: Headline, money: Money) -> Iterator[ReportSection]:
    """Tax alone needs no panel: it is the last bar of the capital's build-up."""
    held = headline.solvency
    if held is None or not held.beyond_tax:
        return
    steps = [[name, money(amount, signed=True)] for name, amount in held.steps.items()]
    rows = [["modelled SCR", money(held.scr_modelled)], *steps, [f"SCR {headline.scr_basis}", money(headline.scr)]]
    note = (
        "A charge is shown as what it adds, after diversification." if held.reported and held.reported.charges else ""
    )
    table = ReportTable("", ["step", "amount"], rows, [False, True])
    yield ReportSection("From the modelled to the reported SCR", note, tables=[table], board=2)


def entity_panel(headline: Headline, money: Money) -> Iterator[ReportSection]:
    """The weakest first, since a strong group can hide an entity that does not cover its own SCR."""
    entities = headline.solvency.entities if headline.solvency else ()
    if len(entities) < 2:
        return
    weakest = sorted(entities, key=lambda each: (np.nan_to_num(each.solvency_ratio, nan=np.inf), -each.scr))
    shown = weakest[:_MOST_ENTITIES]
    funded = any(np.isfinite(each.own_funds) for each in shown)
    funds = "eligible funds" if any(each.tiers_bind for each in shown) else "own funds"
    headings = ["entity", funds, "SCR", "ratio"] if funded else ["entity", "SCR"]
    rows = []
    for each in shown:
        ratio = f"{each.solvency_ratio:.0%}" if np.isfinite(each.solvency_ratio) else "none"
        figures = [money(each.eligible_own_funds), money(each.scr), ratio] if funded else [money(each.scr)]
        rough = not each.scr_upper - each.scr_lower <= ROUGH * abs(each.scr)
        rows.append([f"{each.entity} *" if rough else each.entity, *figures])
    notes = ["Each is whole, and before tax."]
    if len(shown) < len(entities):
        order = "weakest" if funded else "largest"
        notes.append(f"The {order} {len(shown)} of {len(entities)}.")
    if any(row[0].endswith(" *") for row in rows):
        notes.append("* Only an indication: the proxy leaves its SCR in doubt.")
    short = [at for at, each in enumerate(shown) if each.solvency_ratio < 1]
    table = ReportTable("", headings, rows, [each != "entity" for each in headings], short)
    yield ReportSection("By entity", " ".join(notes), tables=[table], board=5)


def verdict(headline: Headline, money: Money, *, failed: bool) -> str:
    if failed:
        return "A check failed, so this SCR should not be relied on until that is put right."
    if not np.isfinite(headline.scr):
        return "The loss has no limit in too many scenarios for there to be an SCR."
    if not np.isfinite([headline.ci_lower, headline.ci_upper]).all():
        return "The error in this SCR is not known, so it is only an indication."
    # Rounded outward, so that the range as printed is no narrower than the one found.
    step = money.step
    low, high = np.floor(headline.ci_lower / step) * step, np.ceil(headline.ci_upper / step) * step
    ends = f"between {money(low)} and {money(high)}"
    claim = f"If the model and its risks are right, we are 95% confident that the SCR lies {ends}"
    if headline.model_noise:
        return (
            f"The model's results are noisy, so this SCR is only an indication: its range, {ends}, leaves that noise "
            "out, and the true SCR may lie beyond it."
        )
    if headline.table_error:
        claim += ", allowing for the loss tables' finite length"
    if headline.noise_margin is not None:
        cost = money.at_most(headline.noise_margin)
        return (
            f"{claim}; that includes the proxy's error, which is statistical and could miss a rare event. The model's "
            f"results are noisy, which alone leaves the SCR in doubt by {cost} either way, before any tax; the range "
            "allows for that."
        )
    if headline.bounds is None:
        how = "every scenario was valued in full" if headline.exact else "it is estimated by simulation, with no proxy"
        return f"{claim}; {how}."
    effect = (
        "the proxy adds no error, going by its bounds"
        if headline.exact
        else "that includes the proxy's error, going by its bounds"
    )
    return f"{claim}; {effect}, which {_RESTS_ON.get(headline.bounds, 'are not proved')}."
