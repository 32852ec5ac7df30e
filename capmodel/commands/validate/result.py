"""What `validate` yields."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

from capmodel.report.results.base import Result
from capmodel.report.results.records import Record, flattened
from capmodel.report.wording import Line, number, plural


@dataclass(frozen=True, kw_only=True)
class TrueUpFigures(Record):
    proxy_scr: float
    true_up: float
    scr_with_true_up: float
    true_ups: Mapping[str, float]


@dataclass(frozen=True, kw_only=True)
class ValidateResult(Result):
    points: int
    mae: float
    rmse: float
    largest_error: float
    outside_domain_points: int
    tests_passed: int
    tests_failed: int
    tests_not_run: int
    adjustment: TrueUpFigures | None = flattened(default=None)

    def lines(self) -> Iterator[Line]:
        failed = len(self.failures or ())
        yield "Validation", f"{plural(failed, 'required test')} failed" if failed else "no required test failed"
        if self.tests_failed > failed:
            yield (
                "Advice",
                f"{plural(self.tests_failed - failed, 'note')} on the proxy, in the report and validate/tests.parquet",
            )
        yield "Validation error", f"MAE {number(self.mae, 3)}, largest {number(self.largest_error, 3)}"
        if added := self.adjustment:
            yield "True-up", f"{number(added.true_up, 3)}, on the proxy's SCR of {number(added.proxy_scr)}"

    def brief_lines(self, *, after_scr: bool) -> Iterable[Line]:
        return self.lines()

    def compared(self, *, after_scr: bool) -> dict[str, float]:
        return {} if after_scr else {"validation mae": self.mae}
