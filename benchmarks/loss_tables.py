"""`table_error` against the spread of the SCR over fresh synthetic tables; and the cost of a long event table."""

import resource
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import csv
from scipy import stats

from benchmarks.harness import command, gigabytes, heading, row
from capmodel.arrays import Array, Columns, concatenate
from capmodel.capital.figures import Bounded, Measure
from capmodel.capital.table_error import TableError
from capmodel.risks.copulas.families import Copula
from capmodel.risks.joint import Risks, Sampler
from capmodel.risks.loss_table import LossTable
from capmodel.risks.marginals.continuous import Parametric

TABLES = 200


def pair(correlation: float, dof: float | None = None) -> Copula:
    return Copula("t" if dof else "gaussian", ((1.0, correlation), (correlation, 1.0)), dof)


def net(factors: Columns) -> Array:
    return factors["gross"] - factors["ceded"] + 6 * factors["market"]


@dataclass(frozen=True)
class Case:
    loss: Callable[[Columns], Array] = net
    copula: Copula = pair(0.25)  # noqa: RUF009
    years: int = 10_000
    rate: float = 0.6  # of the events in the table. A year's weight makes up for any rate other than 0.6

    def table(self, years: int, rng: np.random.Generator) -> LossTable:
        counts = rng.poisson(self.rate, years)
        year, loss = np.repeat(np.arange(years), counts), rng.lognormal(1.6, 1.1, counts.sum())
        columns = {"gross": loss, "ceded": np.clip(loss - 15, 0, 60)}
        totals = {name: np.bincount(year, each, years) for name, each in columns.items()}
        return LossTable.ranked(totals, (0.6 / self.rate) ** counts, np.arange(years))

    def run(self, years: int, scenarios: int, seed: int) -> tuple[Measure, Array]:
        table = self.table(years, np.random.default_rng(seed))
        market = Parametric("norm", {"loc": 0.0, "scale": 1.0})
        sampler = Sampler(Risks({"market": market, "cat": table}, self.copula), scenarios, seed)
        loss = self.loss(concatenate([sampler.block(at) for at in range(sampler.blocks)]))
        return replace(Measure.named("order", 0.995, scenarios), tables=TableError(sampler, ("cat",))), loss


CASES = {
    "The table alone": Case(lambda factors: factors["gross"]),
    "Net of reinsurance, with market risk": Case(),
    "The same, t copula": Case(copula=pair(0.5, 4)),
    "The same, Gumbel copula": Case(copula=Copula("gumbel", theta=1.5)),
    "The same, weighted years": Case(rate=1.0),
    "The same, 2,000 years": Case(years=2_000),
    "Market risk leads, correlation 0.8": Case(lambda factors: factors["gross"] + 60 * factors["market"], pair(0.8)),
}


def errors(scenarios: int = 50_000) -> None:
    """The spread is the tables' own: that of the SCR, less that which is left when one table is drawn again."""
    heading("Case", "SCR", "Spread over tables", "RMS `table_error`", "Covered", "Covered without it")
    for label, case in CASES.items():
        long_measure, long_loss = case.run(2_000_000, 2_000_000, 10**6)
        truth, found = long_measure(long_loss), []
        for seed in range(1, TABLES + 1):
            measure, loss = case.run(case.years, scenarios, seed)
            assert measure.tables is not None
            again = case.loss(replace(measure.tables.sampler, seed=TABLES + seed).block(0))
            figures = [each.read(Bounded.exactly(loss)) for each in (measure, replace(measure, tables=None))]
            covered = [each.ci_lower <= truth <= each.ci_upper for each in figures]
            found.append([measure(loss), measure(again), measure.table_error(loss), *covered])
        first, second, error, with_it, without = np.transpose(found)
        spread, typical = np.sqrt(np.cov(first, second)[0, 1]), np.sqrt(np.mean(error**2))
        row(label, truth, spread, typical, f"{with_it.mean():.0%}", f"{without.mean():.0%}")


CONFIG = """
risks:
  scenarios: {scenarios}
  factors: {{market: {{dist: normal}}}}
  tables:
    cat: {{data: {file}, year: Period, years: {years}, columns: {{gross: Loss, ceded: "clip(Loss - 15, 0, 60)"}}}}
  copula: {{correlation: [[1], [0.25, 1]]}}
model: {{type: formula, loss: gross - ceded + 6 * market}}
"""


def write_events(path: Path, rows: int, years: int) -> None:
    """A sample period loss table, with all twelve of its columns."""
    rng = np.random.default_rng(0)
    period, one = rng.integers(1, years + 1, rows, dtype=np.int32), np.ones(rows, dtype=np.int8)
    columns = {"Period": period, "PeriodWeight": np.full(rows, 1 / years), "EventId": np.arange(rows), "Year": period}
    columns |= dict.fromkeys(("Month", "Day", "Hour", "Minute", "SummaryId", "SampleId"), one)
    columns |= {"Loss": rng.lognormal(0, 1.3, rows).round(2), "ImpactedExposure": np.full(rows, 25_000)}
    (csv.write_csv if path.suffix == ".csv" else pq.write_table)(pa.table(columns), path)


def plain(path: Path, years: int, scenarios: int) -> float:
    """The same SCR by a script, with no checks, errors or output."""
    names = ["Period", "Loss"]
    if path.suffix == ".csv":
        events = csv.read_csv(path, csv.ReadOptions(use_threads=False), None, csv.ConvertOptions(include_columns=names))
    else:
        events = pq.read_table(path, columns=names)
    period, loss = (events[name].to_numpy() for name in names)
    gross, ceded = (np.bincount(period - 1, each, years) for each in (loss, np.clip(loss - 15, 0, 60)))
    market, other = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.25], [0.25, 1]], scenarios).T
    year = np.argsort(gross)[(stats.norm.cdf(other) * years).astype(int)]
    return float(np.quantile(gross[year] - ceded[year] + 6 * market, 0.995))


def scale(scratch: Path) -> None:
    """`run` simulates, allocates and writes the report."""
    heading("`capmodel run`", "Rows", "Scenarios", "Seconds", "CPU seconds", "Times a plain script", "Peak memory")
    for suffix in ("csv", "parquet"):
        for rows in (1_000_000, 10_000_000):
            path, years, scenarios = scratch / f"events.{suffix}", rows // 10, rows // 10
            write_events(path, rows, years)
            (scratch / "config.yaml").write_text(CONFIG.format(file=path.name, years=years, scenarios=scenarios))
            before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
            wall, peak = command("run", scratch / "config.yaml", "--jobs", 1, "--out", scratch / f"{suffix}{rows}")
            ours, start = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, time.process_time()
            plain(path, years, scenarios)
            row(
                suffix, f"{rows:,}", f"{scenarios:,}", wall, ours, ours / (time.process_time() - start), gigabytes(peak)
            )


if __name__ == "__main__":
    if "scale" not in sys.argv:
        errors()
    if "errors" not in sys.argv:
        with tempfile.TemporaryDirectory() as folder:
            scale(Path(folder))
