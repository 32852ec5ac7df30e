"""What `roll-forward` yields."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from capmodel.proxies.regression.result import PolynomialResult
from capmodel.report.wording import Line


@dataclass(frozen=True, kw_only=True)
class RollResult(PolynomialResult):
    triggers: int
    triggers_breached: int

    def lines(self) -> Iterator[Line]:
        yield from super().lines()
        yield "Triggers breached", f"{self.triggers_breached} of {self.triggers}"

    def brief_lines(self, *, after_scr: bool) -> Iterable[Line]:
        return self.lines()

    def captions(self) -> dict[str, str]:
        return {"triggers": "Triggers"} | super().captions()
