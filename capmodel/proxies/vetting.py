"""Sets the components that a model gives against the entities that are to hold them."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from capmodel.arrays import COMPONENT, Array, Columns, take
from capmodel.capital.balance.sheet import BalanceSheet, component_names
from capmodel.errors import InputError
from capmodel.files.config.loading import Where
from capmodel.models.protocols import Valuation
from capmodel.models.seam import Heavy


def require_components(sheet: BalanceSheet, components: Collection[str], where: Where) -> None:
    faults = []
    for entity, fault in sheet.mismatches(components):
        place = where("balance_sheet", "entities", *([entity] if entity else []))
        faults.append(f"{place}: {fault}")
    if faults:
        raise InputError("\n".join(faults))


@dataclass
class Vetting:
    """A firm's model names its components only when it runs, so its first scenario is valued alone."""

    sheet: BalanceSheet
    where: Where
    probing: bool  # never for a hand-off, where it would take a trip

    def value(self, heavy: Heavy, scenarios: Columns, ids: Array | None = None) -> Valuation:
        if self.probing and self.sheet.entities:
            self.probing = False
            self.value(heavy, take(scenarios, slice(1)), None if ids is None else ids[:1])
        valuation = heavy.value(scenarios, ids)
        if not self.sheet.entities:
            return valuation
        if np.isfinite(valuation["loss"]).any() or component_names(valuation):
            require_components(self.sheet, component_names(valuation), self.where)
            return valuation
        # The model failed in all of these scenarios, which counts as the worst loss in every component.
        held = (name for entity in self.sheet.entities for name in entity.components)
        return valuation | {COMPONENT + name: valuation["loss"] for name in held if self.sheet.by_components}
