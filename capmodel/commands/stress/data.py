"""The columns that stresses work on: a user's table, or the run's scenarios and losses."""

from dataclasses import dataclass, replace

import numpy as np

from capmodel.arrays import COMPONENT, Array, Columns, take
from capmodel.capital.figures import Bounded, Measure
from capmodel.commands.stress.settings import StressSettings
from capmodel.commands.stress.specs import evaluate
from capmodel.engine.context import Context
from capmodel.engine.graph import LOSSES
from capmodel.errors import InputError, located, suggest
from capmodel.files.config.values import sources
from capmodel.files.tables.record import warn_once
from capmodel.files.tables.scenarios import read_scenarios
from capmodel.files.tables.table import match_labels
from capmodel.report.results.capital import read_losses
from capmodel.report.results.group import MODEL_LOSS


@dataclass(frozen=True)
class StressData:
    """Scenarios of probability 0 are left out of `columns` and `p`."""

    ids: Array
    possible: Array
    columns: dict[str, Array]
    p: Array
    output: str
    inputs: list[str]
    source: str
    proxied: bool = False  # whether the output may be a proxy's
    bounds: Bounded | None = None  # of the output, if it is a proxy's loss
    added: float = 0.0  # SCRs that the output holds as a constant, and that taking off its mean would lose

    def scr(self, measure: Measure, q: Array) -> float:
        """Under these probabilities."""
        return measure.weighted(q)(self.columns[self.output]) + self.added


def named_columns(factors: Columns, valuation: Columns, settings: StressSettings) -> dict[str, Array]:
    """Factors, the loss, its components and details under their own names, and the derived columns."""
    columns = dict(factors)
    for name, values in valuation.items():
        if values.dtype.kind == "f":
            short = name.removeprefix(COMPONENT)
            columns[name if short in columns else short] = values
    for name, text in settings.derived.items():
        columns[name] = evaluate(text, columns)
    return columns


def load(context: Context, settings: StressSettings) -> StressData:
    where = context.where
    valuation: dict[str, Array] = {}
    within_tables: set[str] = set()
    if settings.data:
        table = read_scenarios(sources(settings.data), settings.probabilities, [settings.output])
        ids, weights, factors, source = table.ids, table.weights, table.whole(), "data"
        likely = [name for name in factors if name.casefold() in ("p", "prob", "probability", "probabilities")]
        if likely and weights is None:
            warn_once(
                f"{where('stress', 'data')}: every row counts equally. If '{likely[0]}' holds their probabilities, "
                f"set `probabilities: {likely[0]}`."
            )
    else:
        source, stored = context.upstream.provider(LOSSES), context.upstream.scenarios
        ids, weights, factors = (
            stored.column("scenario"),
            context.assumptions.measure.weights,
            stored.read(tuple(context.assumptions.factors.base)),
        )
        # A loss table is one input, under its own name, with the values of the column that ranks its years.
        for name, members in context.assumptions.scenarios.members.items():
            factors[name] = factors[members[0]]
            within_tables |= set(members) - {name}
        parts = context.upstream.components
        valuation = parts.read([name for name in parts.names if name not in ("scenario", "lower", "upper", MODEL_LOSS)])
        valuation["loss"] = context.upstream.losses().column("loss")
        if infinite := int(np.isinf(valuation["loss"]).sum()):
            raise InputError(
                f"{where('stress')}: {infinite:,} losses are infinite. Make them finite; a `matching` model "
                "has `injection_penalty` for that."
            )
    with located(where("stress", "derived")):
        columns = named_columns(factors, valuation, settings)
    names = list(columns)

    def find(label: str, key: str) -> str:
        position = match_labels(names, [label])[0]
        if position is None:
            raise InputError(f"{where('stress', key)}: there is no column '{label}'. {suggest(label, names)}")
        return names[position]

    output = find(settings.output, "output")
    own_weights = {stress.weights for stress in settings.stresses.values()}
    others = [name for name in names if name != output and name not in own_weights | within_tables]
    inputs = [find(name, "variables") for name in settings.variables] if settings.variables else others
    possible = np.ones(len(ids), dtype=bool) if weights is None else weights > 0
    p = np.full(len(ids), 1 / len(ids)) if weights is None else weights[possible] / weights.sum()
    if not possible.all():
        columns = {name: values[possible] for name, values in columns.items()}
    data = StressData(ids, possible, columns, p, output, inputs, source)
    return data if settings.data else _of_the_run(data, context)


def _of_the_run(data: StressData, context: Context) -> StressData:
    proxied = context.settings.proxy_source is not None
    if data.output != "loss":
        return replace(data, proxied=proxied)
    bounds = Bounded(**take(vars(read_losses(context.upstream.losses())), data.possible)) if proxied else None
    solvency = context.upstream.solvency()
    added = solvency.undiversified if solvency and context.settings.capital.less_mean else 0.0
    return replace(data, proxied=proxied, bounds=bounds, added=added)
