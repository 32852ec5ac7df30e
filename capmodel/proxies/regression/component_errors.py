"""A fitted proxy's errors by component, and the bounds on each entity's loss and the group's that follow."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from capmodel.arrays import COMPONENT, Array, Columns, concatenate
from capmodel.capital.balance.position import GroupLosses
from capmodel.capital.balance.sheet import BalanceSheet
from capmodel.capital.figures import Bounded
from capmodel.files.store.parquet import StoredTable, write_table
from capmodel.proxies.base import FitContext
from capmodel.proxies.observations import Observations
from capmodel.proxies.regression.envelope import Envelope, measure_envelope
from capmodel.proxies.regression.proxy import RegressionProxy

COMPONENT_ERRORS = "component_errors"
Tested = tuple[Observations, RegressionProxy]


def write_component_errors(out: Path, context: FitContext, held_out: Tested, fitted_on: Tested | None) -> None:
    """Heavy results beside those of a proxy that has not seen them, and of one that has."""
    seen, proxy = held_out
    in_parts = context.assumptions.balance.by_components or (len(proxy.parts) > 1 and not proxy.overlays)
    if not in_parts or seen.results.keys() != proxy.parts.keys():
        return
    parts = [_rows(*held_out, held_out=True)]
    if fitted_on:
        parts.append(_rows(*fitted_on, held_out=False))
    write_table(out / f"{COMPONENT_ERRORS}.parquet", concatenate(parts))


def _rows(seen: Observations, proxy: RegressionProxy, *, held_out: bool) -> dict[str, Array]:
    columns = {"held_out": np.full(len(seen), held_out)}
    columns |= {f"factor:{name}": seen.factors[name] for name in proxy.factors}
    columns |= {f"heavy:{name}": values for name, values in seen.results.items()}
    return columns | {f"proxy:{name}": values for name, values in proxy.components(seen.factors).items()}


def _prefixed(columns: Columns, prefix: str) -> dict[str, Array]:
    return {name.removeprefix(prefix): values for name, values in columns.items() if name.startswith(prefix)}


def _valuation(components: Columns) -> dict[str, Array]:
    named = {COMPONENT + name: values for name, values in components.items()}
    return {"loss": np.sum(list(components.values()), axis=0)} | named


@dataclass(frozen=True)
class ComponentErrors:
    """Measures the error in any loss that is made from the components."""

    proxy: RegressionProxy
    columns: Columns  # of the table that `write_component_errors` wrote

    def envelope(self, loss: Callable[[Columns], Array]) -> tuple[Envelope, Array]:
        """And its usage, as `measure_envelope` gives it. `loss` takes a valuation."""
        proxy, columns = self.proxy, self.columns
        assert proxy.envelope is not None
        held, unit = columns["held_out"], proxy.domain.unit_rows(_prefixed(columns, "factor:"))
        heavy, fitted = (_valuation(_prefixed(columns, prefix)) for prefix in ("heavy:", "proxy:"))
        kind = "constant" if len(proxy.envelope.below) == 1 or held.all() else "boundary"
        rounding = 1e-11 * max(float(np.abs(each).max()) for each in heavy.values()) + 1e-300
        # A proxy that was rolled forward keeps its old bounds where its back-test gives narrower ones.
        kept = 1.0
        if held.all():
            tested = measure_envelope(unit, heavy["loss"] - fitted["loss"], "constant", rounding)[0]
            kept = max(1.0, float(np.mean(proxy.envelope(unit)) / tested.above[0]))
        errors = loss(heavy) - loss(fitted)
        envelope, usage = measure_envelope(unit[:, held], errors[held], kind, rounding)
        return envelope.scaled(kept * float(envelope.usage(unit, errors).max(initial=1.0))), usage

    def margin(self, loss: Callable[[Columns], Array], prudence: float) -> Callable[[Columns], Array]:
        """How far that loss may be off in any scenarios, to either side."""
        envelope, domain = self.envelope(loss)[0], self.proxy.domain
        return lambda factors: np.where(
            domain.outside(factors), np.inf, prudence * np.maximum(*envelope(domain.unit_rows(factors)))
        )


@dataclass(frozen=True)
class GroupEnvelopes:
    """Each is measured as the total's is, on the errors of that very loss: errors that offset in the total
    need not offset in an entity, or once shares and ring-fencing are applied."""

    sheet: BalanceSheet
    proxy: RegressionProxy
    diversified: Envelope
    entities: dict[str, Envelope]
    usage: Array  # at each point that drew none of them, the most of any envelope that its error took

    @classmethod
    def measured(cls, sheet: BalanceSheet, proxy: RegressionProxy, table: StoredTable) -> "GroupEnvelopes":
        errors, usages = ComponentErrors(proxy, table.read()), []

        def envelope_of(loss: Callable[[Columns], Array]) -> Envelope:
            envelope, usage = errors.envelope(loss)
            usages.append(usage)
            return envelope

        entities = {each.name: envelope_of(partial(sheet.entity_loss, each)) for each in sheet.entities}
        diversified = envelope_of(sheet.diversified_loss) if sheet.diversified else Envelope.constant(0.0)
        return cls(sheet, proxy, diversified, entities, np.max(usages, axis=0))

    def __call__(self, factors: Columns, valuation: Columns, prudence: float) -> GroupLosses:
        """Around the proxy's `valuation` of these scenarios."""
        unit, outside = self.proxy.domain.unit_rows(factors), self.proxy.domain.outside(factors)

        def bounded(loss: Array, envelope: Envelope) -> Bounded:
            below, above = (np.where(outside, np.inf, prudence * side) for side in envelope(unit))
            return Bounded(loss, loss - below, loss + above)

        losses = self.sheet.entity_losses(valuation)
        entities = {name: bounded(loss, self.entities[name]) for name, loss in losses.items()}
        diversified = self.sheet.diversified_loss(valuation)
        if not self.sheet.diversified:
            return GroupLosses(Bounded.exactly(diversified), entities)
        return GroupLosses(bounded(diversified, self.diversified), entities)
