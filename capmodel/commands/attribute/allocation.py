"""The SCR by factor, component, entity and category, with stand-alone SCRs."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from capmodel.capital.allocation import Window
from capmodel.capital.figures import Figure
from capmodel.commands.attribute.alone import MovingAlone
from capmodel.commands.attribute.by_factor import FactorSplit, split_by_factor
from capmodel.commands.attribute.hierarchy import CapitalHierarchy, Category
from capmodel.commands.attribute.parts import BASE, INTERACTIONS, NOT_DIVERSIFIED, UNEXPLAINED, Part, Split
from capmodel.commands.attribute.percentiles import Percentiles
from capmodel.commands.attribute.result import Allocation, Leading
from capmodel.errors import some
from capmodel.files.store.parquet import from_rows, write_table
from capmodel.proxies.cheap_loss import CheapLoss
from capmodel.report.wording import number

_LEADING = 8  # factors named in the summary
# Errors above this share of the SCR are worth a warning.
_MATERIAL = 0.02
_MISRANKED = (
    "the scenarios around the SCR were picked by proxy losses that are too rough to rank them, so the "
    "contributions follow the proxy's errors too. Improve the proxy."
)


def allocate(
    out: Path,
    split: Split,
    alone: MovingAlone,
    categories: Sequence[Category],
    components: list[Part],
    entities: list[Part],
    percentiles: Percentiles,
) -> tuple[Allocation, list[str]]:
    """The figures, and any warnings. Each category's and factor's distribution is added to `percentiles`."""
    warnings: list[str] = []
    cheap = alone.cheap
    if by_factor := split_by_factor(split, cheap):
        factors, grouped = _factors_and_categories(by_factor, alone, categories, percentiles)
        by_factor.write_interactions(out)
        warnings += by_factor.warnings()
    else:
        factors = [Part("factor", "(all factors)", cheap.basis, split.whole, split.whole, split.whole)]
        grouped = []
        warnings.append(
            "the loss is not finite when one factor moves alone, so it is not split by factor. Check `risks.base`."
        )
    warnings += _likely_mistakes(factors + components, split)
    if cheap.basis == "surrogate":
        warnings += _surrogate_warnings(factors + grouped, split)
    if cheap.basis == "exact" and split.proxied and _misranked(split.window, cheap):
        factors, components, grouped = (
            [replace(row, basis="proxy") for row in rows] for rows in (factors, components, grouped)
        )
        warnings.append(_MISRANKED)

    rows = _completed("factor", factors, split) + _completed("component", components, split)
    rows += _completed("entity", entities, split) if split.sheet.entities else []
    rows += _completed("category", grouped, split) if grouped else []
    write_table(out / "capital.parquet", from_rows([row.row(split.after_tax.value) for row in rows]))
    hierarchy = CapitalHierarchy(split, {(row.kind, row.name): row for row in rows}, factors[0].basis)
    steps = list(hierarchy.rows(categories)) if grouped else []
    if steps:
        write_table(out / "categories.parquet", from_rows([row.to_row() for row in steps]))

    listed = [row for row in rows if row.kind == "factor"]
    named = [row for row in listed if not row.is_remainder]
    others = [Leading.of(row) for row in listed if row.is_remainder and row.name != INTERACTIONS]
    return Allocation(
        factor_basis=factors[0].basis,
        factor_diversification=_undiversified(factors) - split.window.scr,
        factor_diversification_error=_diversification_error(factors, split),
        component_basis=components[0].basis,
        component_diversification=_undiversified(components) - split.window.scr,
        component_diversification_error=_diversification_error(components, split),
        leading_factors=_leading(listed, [row.contribution.value for row in listed]),
        leading_shares=_leading(named, [row.shapley.value for row in named]) + others,
        shapley_orders=by_factor.orders if by_factor else None,
        surrogate_rmse=cheap.rmse,
        categories=[row for row in steps if row.is_printed] or None,
    ), warnings


def _factors_and_categories(
    by_factor: FactorSplit, alone: MovingAlone, categories: Sequence[Category], percentiles: Percentiles
) -> tuple[list[Part], list[Part]]:
    cheap = by_factor.cheap

    def part(kind: str, name: str, factors: Sequence[str]) -> Part:
        percentiles.add_alone(kind, name, alone(factors).distribution, cheap.basis, fallible=cheap.fallible)
        return by_factor.part(kind, name, factors, alone(factors))

    grouped = [part("category", each.name, each.factors) for top in categories for each in top.walk()]
    every = {name: part("factor", name, [name]) for name in by_factor.split.members}
    factors = [every[name] for name in by_factor.members] + by_factor.remainders("factor")
    return factors, grouped + by_factor.remainders("category") if grouped else []


def _leading(rows: Sequence[Part], sizes: Sequence[float]) -> list[Leading]:
    order = np.argsort(-np.nan_to_num(np.abs(sizes)), kind="stable")[:_LEADING]
    return [Leading.of(rows[at]) for at in order]


def _completed(kind: str, rows: list[Part], split: Split) -> list[Part]:
    """With rows for whatever they leave of the reported SCR. A category within another is not counted twice."""
    top = [row for row in rows if kind != "category" or "/" not in row.name]
    rest = split.window.scr - sum(row.contribution.value for row in top)
    unshared = split.window.scr - sum(row.shapley.value for row in top)
    more = []
    if split.matters(rest) or split.matters(unshared):
        more.append(Part(kind, UNEXPLAINED, rows[0].basis if rows else split.basis, Figure(rest), Figure(unshared)))
    for name, figure in ((NOT_DIVERSIFIED, split.undiversified), *split.adjustments.items()):
        if figure.value:
            more.append(Part(kind, name, split.basis, figure, figure))
    return rows + more


def _standalones(rows: list[Part]) -> list[Figure]:
    alone = [row.standalone for row in rows if not row.is_remainder or len(rows) == 1]
    return alone + [Figure.known(row.contribution.value, row.contribution.margin) for row in rows if row.name == BASE]


def _undiversified(rows: list[Part]) -> float:
    return float(np.sum([figure.value for figure in _standalones(rows)]))


def _diversification_error(rows: list[Part], split: Split) -> float:
    """An upper limit: the standard errors are added up, since how they are correlated is not known.

    Like the rows' own, it is a standard error if they are exact, and else the reach of a 95% interval.
    """
    figures, multiple = [split.whole, *_standalones(rows)], 1.0 if rows[0].basis == "exact" else 1.96
    sampling = multiple * sum(each.standard_error for each in figures)
    return sampling + float(split.together([each.margin for each in figures]))


def _misranked(window: Window, cheap: CheapLoss) -> bool:
    """Whether the window's true losses stray from those that chose it by enough to bend the split."""
    errors = cheap.loss(window.scenarios) - window.loss
    return bool(np.median(np.abs(errors)) > _MATERIAL * abs(window.scr))


def _likely_mistakes(rows: Sequence[Part], split: Split) -> Iterator[str]:
    scr = split.window.scr
    parts = [row for row in rows if row.kind == "component"]
    for row in parts:
        if len(parts) > 2 and abs(2 * row.contribution.value - scr) < 1e-4 * abs(scr):
            yield f"the component '{row.name}' is the sum of the others. If it is their total, the SCR is doubled."
    base = sum(row.contribution.value for row in rows if row.name == BASE)
    if split.from_data and abs(base) > abs(scr) / 2:
        yield (
            f"the loss with no stress is {base:.6g}, most of the SCR. If `target` holds own funds, set "
            "`proxy.base_own_funds`; if the factors' base values are not 0, set `risks.base`."
        )


def _surrogate_warnings(rows: Sequence[Part], split: Split) -> Iterator[str]:
    figures = [(row.name, each) for row in rows for each in (row.contribution, row.shapley, row.standalone)]
    figures = [(name, each) for name, each in figures if not name.startswith("(")]
    opening, remedy = "the split by factor rests on a surrogate fitted to the run's losses", "Add a `proxy` section"
    if unseen := [(name, each) for name, each in figures if np.isinf(each.margin)]:
        fate = "are left out" if any(np.isnan(each.value) for _, each in unseen) else "have no interval"
        yield (
            f"{opening}, and too few scenarios are like those in which {some(dict(unseen))} move(s) alone, so some "
            f"figures {fate}. {remedy}, or check `risks.base`."
        )
    elif (worst := max((each.margin for _, each in figures), default=0.0)) > _MATERIAL * abs(split.window.scr):
        off = number(float(f"{worst:.2g}"), 2)
        yield f"{opening}, so a figure may be off by up to {off}: see the intervals in capital.parquet. {remedy}."
