"""The SCR by component and by entity. These add up, so each one's Shapley share is its contribution."""

from collections.abc import Callable, Mapping

import numpy as np

from capmodel.arrays import COMPONENT, Array, Columns
from capmodel.capital.balance.sheet import Entity
from capmodel.capital.figures import Bounded, Figure
from capmodel.capital.standalone import largest_size, standalone_scr
from capmodel.commands.attribute.parts import Part, Split, as_far_off_as, few_of
from capmodel.commands.attribute.proxy_margins import PartMargin
from capmodel.models.protocols import components_of, from_components
from capmodel.proxies.cheap_loss import CheapLoss


def by_component(split: Split, cheap: CheapLoss, margins: Mapping[str, PartMargin]) -> list[Part]:
    """Only the group's part of each, and only of entities that diversify. `margins` is empty if there is no proxy."""
    valuation, basis = _near_the_scr(split, cheap)
    owners = {name: entity for entity in split.sheet.entities for name in entity.components}

    def whole(name: str) -> Bounded | None:
        if COMPONENT + name not in split.components.names:
            return None
        loss = split.components.column(COMPONENT + name)
        losses = margins[name].by_rank.around(loss) if name in margins else Bounded.exactly(loss)
        return _counted(owners[name], losses) if name in owners else losses

    parts = split.sheet.by_component(valuation) if valuation else {}
    rows = _rows("component", split, parts, whole, _in_window(split, margins, owners), basis)
    return rows or [Part("component", "loss", split.basis, split.whole, split.whole, split.whole)]


def by_entity(
    split: Split, losses_of: Callable[[str], Bounded], scrs: Mapping[str, Figure], margins: Mapping[str, PartMargin]
) -> list[Part]:
    """Those that diversify. Each one's stand-alone figure is the group's part of its SCR, with that SCR's error."""
    entities = {entity.name: entity for entity in split.sheet.diversified}
    if not entities:
        return []

    def whole(name: str) -> Bounded:
        loss = losses_of(name).loss
        return _counted(entities[name], as_far_off_as(loss, scrs[name]) if split.proxied else Bounded.exactly(loss))

    parts = {name: each.counted(losses_of(name).loss[split.window.rows]) for name, each in entities.items()}
    basis = "proxy" if split.proxied else "exact"
    return _rows("entity", split, parts, whole, _in_window(split, margins, entities), basis)


def _counted(entity: Entity, losses: Bounded) -> Bounded:
    if losses.lower is losses.loss:
        return Bounded.exactly(entity.counted(losses.loss))
    return Bounded(*map(entity.counted, (losses.loss, losses.lower, losses.upper)))


def _in_window(split: Split, margins: Mapping[str, PartMargin], owners: Mapping[str, Entity]) -> dict[str, Array]:
    """The margin of the group's part of each loss."""
    few, nearest = few_of(split.window.scenarios)
    return {
        name: (owners[name].share if name in owners else 1.0) * each.at(few)[nearest] for name, each in margins.items()
    }


def _near_the_scr(split: Split, cheap: CheapLoss) -> tuple[Columns, str]:
    """The window's valuation, which is empty if the loss has no components, and its basis."""
    names = [name for name in split.components.names if name.startswith(COMPONENT)]
    if names:
        parts = components_of(split.components.rows(split.window.rows, names))
        return from_components(parts), "proxy" if split.proxied else "exact"
    parts = components_of(cheap.valuation(split.window.scenarios)) if cheap.valuation else {}
    return from_components(parts) if parts else {}, "exact"


def _rows(
    kind: str,
    split: Split,
    parts: Mapping[str, Array],
    whole: Callable[[str], Bounded | None],
    margins: Mapping[str, Array],
    basis: str,
) -> list[Part]:
    """`parts` and their `margins` are over the window, and `whole` gives one over all the scenarios, if it is known."""
    total = sum(parts.values(), np.zeros(len(split.window.rows)))
    usable = np.isfinite(total)
    smoothing, rows = split.smoothing(total, usable), []
    for name, values in parts.items() if usable.any() else ():
        losses, margin = whole(name), margins[name][usable] if name in margins else None
        contribution = smoothing(values[usable], margin, 0.0 if losses is None else largest_size(losses.loss))
        alone = Figure() if losses is None else standalone_scr(losses, split.measure)
        rows.append(Part(kind, name, basis, contribution, contribution, alone))
    return rows
