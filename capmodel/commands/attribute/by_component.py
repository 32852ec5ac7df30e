"""The SCR by component and by entity. These add up, so each one's Shapley share is its contribution."""

from collections.abc import Callable, Mapping

import numpy as np

from capmodel.arrays import COMPONENT, Array, Columns
from capmodel.capital.figures import Bounded, Figure
from capmodel.capital.standalone import largest_size, standalone_scr
from capmodel.commands.attribute.parts import Part, Split
from capmodel.models.protocols import components_of, from_components
from capmodel.proxies.cheap_loss import CheapLoss


def by_component(split: Split, cheap: CheapLoss) -> list[Part]:
    """Only the group's part of each, and only of entities that diversify."""
    valuation, basis = _near_the_scr(split, cheap)
    owners = {name: entity for entity in split.sheet.entities for name in entity.components}

    def whole(name: str) -> Array | None:
        if COMPONENT + name not in split.components.names:
            return None
        loss = split.components.column(COMPONENT + name)
        return owners[name].counted(loss) if name in owners else loss

    rows = _rows("component", split, split.sheet.by_component(valuation) if valuation else {}, whole, basis)
    return rows or [Part("component", "loss", split.basis, split.whole, split.whole, split.whole)]


def by_entity(split: Split, losses_of: Callable[[str], Bounded]) -> list[Part]:
    """Those that diversify."""
    entities = {entity.name: entity for entity in split.sheet.diversified}
    if not entities:
        return []

    def whole(name: str) -> Array:
        return entities[name].counted(losses_of(name).loss)

    parts = {name: whole(name)[split.window.rows] for name in entities}
    return _rows("entity", split, parts, whole, "proxy" if split.proxied else "exact")


def _near_the_scr(split: Split, cheap: CheapLoss) -> tuple[Columns, str]:
    """The window's valuation, which is empty if the loss has no components, and its basis."""
    names = [name for name in split.components.names if name.startswith(COMPONENT)]
    if names:
        parts = components_of(split.components.rows(split.window.rows, names))
        return from_components(parts), "proxy" if split.proxied else "exact"
    parts = components_of(cheap.valuation(split.window.scenarios)) if cheap.valuation else {}
    return from_components(parts) if parts else {}, "exact"


def _rows(
    kind: str, split: Split, parts: Mapping[str, Array], whole: Callable[[str], Array | None], basis: str
) -> list[Part]:
    """`parts` are over the window, and `whole` gives one over all the scenarios, if it is known."""
    total = sum(parts.values(), np.zeros(len(split.window.rows)))
    usable = np.isfinite(total)
    smoothing, rows = split.smoothing(total, usable), []
    for name, values in parts.items() if usable.any() else ():
        loss = whole(name)
        contribution = smoothing(values[usable], extreme=0.0 if loss is None else largest_size(loss))
        alone = Figure() if loss is None else standalone_scr(Bounded.exactly(loss), split.measure)
        rows.append(Part(kind, name, basis, contribution, contribution, alone))
    return rows
