"""The result of a stage that yields a proxy. Each method adds its own figures to it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from capmodel.report.page import ReportSection
from capmodel.report.reader import ReportReader
from capmodel.report.results.base import Result
from capmodel.report.results.records import flattened
from capmodel.report.results.settled import Settled
from capmodel.report.wording import Line, counts


@dataclass(frozen=True, kw_only=True)
class ProxyResult(Result):
    method: str
    bounds: str  # what they rest on
    base_own_funds: float | None = None
    settled: Settled | None = flattened(default=None)

    def lines(self) -> Iterator[Line]:
        yield "Proxy", self.title
        yield from counts({**self.sizes(), "Heavy runs for the proxy": self.heavy_runs})

    @property
    def title(self) -> str:
        return self.method

    def sizes(self) -> dict[str, float | None]:
        """The method's own figures, by their labels."""
        return {}

    def proxy_remedy(self) -> str | None:
        return self.settled.remedy if self.settled else None

    def brief_lines(self, *, after_scr: bool) -> Iterable[Line]:
        return () if after_scr else self.lines()

    def section(self, reader: ReportReader, stage: str) -> ReportSection:
        """Its part of the report. Lines that are indented repeat a table, and are left out."""
        lines = [line for line in self.lines() if line[0][0] != " "]
        return ReportSection("The proxy", lines=lines, tables=reader.tables(stage, **self.captions()))

    def captions(self) -> dict[str, str]:
        """The tables that the report shows, if they were written."""
        return {}
