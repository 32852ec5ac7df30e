"""One factor's settings to its distribution."""

import numpy as np

from capmodel.errors import InputError, located
from capmodel.files.config.values import sources
from capmodel.files.tables.cells import readings
from capmodel.files.tables.losses import WEIGHT_LABELS, row_weights, warn_of_repeated_years
from capmodel.files.tables.reader import read_table
from capmodel.files.tables.source import Source
from capmodel.files.tables.table import Table
from capmodel.files.tables.unused import optional, warn_of_unused
from capmodel.risks.marginals.compound import Compound
from capmodel.risks.marginals.continuous import Marginal, empirical, is_discrete, weighted_points
from capmodel.risks.marginals.discrete import outcomes, shares
from capmodel.risks.marginals.mixture import Mixture
from capmodel.risks.marginals.parameters import calibrate, calibrate_discrete
from capmodel.risks.settings import DistributionSettings, Factor, Mixable

# For each file, the columns that factors have taken as their observations so far.
ColumnsRead = dict[tuple[Source, ...], list[str]]


def build_marginal(name: str, factor: Factor, read: ColumnsRead | None = None) -> Marginal:
    if factor.data:
        return _empirical(name, factor, {} if read is None else read)
    if factor.frequency is None or factor.severity is None:
        return _mixable(name, factor)
    with located("frequency"):
        frequency = _mixable(name, factor.frequency)
    with located("severity"):
        severity = _mixable(name, factor.severity)
    compound = Compound(frequency, severity)
    compound.quantile(np.array([0.5]))  # what cannot be computed is reported here, with its place
    return compound


def _mixable(name: str, factor: Mixable) -> Marginal:
    if factor.parts is None:
        return _plain(name, factor)
    parts, weights = [], []
    for number, part in enumerate(factor.parts, 1):
        with located(f"part {number}"):
            marginal = _plain(name, part)
        if part.weight:
            parts.append(marginal)
            weights.append(part.weight)
    return Mixture(tuple(parts), shares(weights, "weights"))


def _plain(name: str, factor: DistributionSettings) -> Marginal:
    if factor.value is not None:
        return outcomes({factor.value: 1.0})
    if factor.outcomes is not None:
        return outcomes(factor.outcomes)
    if factor.data:
        return _empirical(name, factor)
    truncation = _truncation(factor)
    given = dict(factor.model_extra or {}) | factor.model_dump(include={"mean", "sd"}, exclude_none=True)
    percentiles = (factor.percentiles or {}) | ({} if factor.median is None else {0.5: factor.median})
    if not is_discrete(factor.dist):
        return calibrate(factor.dist, given, percentiles, truncation)
    if percentiles:
        raise InputError("percentiles do not settle a discrete distribution. Give its parameters.")
    return calibrate_discrete(factor.dist, given, truncation)


def _truncation(factor: DistributionSettings) -> tuple[float, float]:
    low, high = factor.truncate
    return -np.inf if low is None else low, np.inf if high is None else high


def _empirical(name: str, factor: DistributionSettings, read: ColumnsRead | None = None) -> Marginal:
    """`read` is given for a whole factor, each of whose observations is a year's. A severity's are not."""
    assert factor.data is not None
    labels = [factor.column] if factor.column else [name, "value"]
    table = read_table(sources(factor.data), [*labels, "probability", "percentile"])
    levels = table.find("probability", "percentile") or optional(table, "probability", "equal")
    # A header that is a number is really the first observation.
    alone = len(table.columns) == 1 and not factor.column and not readings(table.labels[0])
    column = table.columns[0] if alone else table.column(*labels)
    values, probabilities = column.numbers(), None if levels is None else levels.numbers()
    if (weights := table.find(*WEIGHT_LABELS)) is not None and weights is not column:
        if levels is not None:
            raise InputError(f"{table.name}: has both '{levels.label}' and '{weights.label}'. List one under `ignore`.")
        values, probabilities = weighted_points(values, row_weights(weights))
        del table.reading.defaults["probability"]
    if levels is None and read is not None:
        warn_of_repeated_years(table, "If the rows are events, give the file under `risks.tables`.")
        _warn_of_rows_apart(table, column.label, read.setdefault(tuple(sources(factor.data)), []))
    # A history with a column for each factor has other columns for good reason.
    if levels is None and not factor.column and table.find(name) is None:
        warn_of_unused(table)
    if probabilities is not None and probabilities.max() > 1:
        probabilities = probabilities / 100
    return empirical(values, probabilities, _truncation(factor))


def _warn_of_rows_apart(table: Table, label: str, earlier: list[str]) -> None:
    """Once for a file, at its second column. The column is added to those read `earlier`."""
    if label in earlier:
        return
    earlier.append(label)
    if len(earlier) == 2:
        table.reading.warn(
            f"{table.name}: '{earlier[0]}' and '{label}' are drawn apart, so a scenario mixes values from different "
            "rows, tied only by the copula. To keep each row whole, give the file under `risks.tables`."
        )
