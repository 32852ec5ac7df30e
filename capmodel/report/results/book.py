"""A matching book's adjustment and the supervisor's tests, on its base portfolio."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from capmodel.report.results.records import Record
from capmodel.report.wording import Line, number


@dataclass(frozen=True, kw_only=True)
class BookTests(Record):
    """See `capmodel.matching.supervisor`."""

    test_1_shortfall: float
    test_1_year: int | None = None
    test_1_passed: bool
    test_3_scaling: float
    test_3_assets: float
    test_3_adjustment: float
    test_3_passed: bool


@dataclass(frozen=True, kw_only=True)
class BookFigures(Record):
    matching_adjustment: float  # annually compounded, as a fraction
    matching_adjustment_benefit: float
    matching_tests: BookTests
    no_sensitivities: str | None = None  # why there are none

    def lines(self) -> Iterator[Line]:
        tests, benefit = self.matching_tests, number(self.matching_adjustment_benefit)
        if math.isfinite(self.matching_adjustment):
            yield "Matching adjustment", f"{1e4 * self.matching_adjustment:.1f} bp, worth {benefit}"
        verdict = "within" if tests.test_1_passed else "FAILS: over"
        yield "PRA Test 1", f"accumulated shortfall {tests.test_1_shortfall:.2%}, {verdict} 3%"
        verdict = "within" if tests.test_3_passed else "needs explaining: outside"
        yield "PRA Test 3", f"scaling factor {tests.test_3_scaling:.2%}, {verdict} 99% to 100%"
