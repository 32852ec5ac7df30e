"""`screen`: proved bounds for a book, from portfolios solved at a few anchors."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, ClassVar, Literal, cast

import numpy as np
from pydantic import Field

from capmodel.arrays import length, take
from capmodel.capital.allocation import neighbours
from capmodel.capital.bounds import Proxy
from capmodel.capital.estimators import tail_rank, value_at_risk
from capmodel.errors import located
from capmodel.files.config.values import Count, option
from capmodel.models.base import Traits
from capmodel.models.matching.book import Book
from capmodel.models.matching.credit import Credit
from capmodel.models.matching.model import BookModel
from capmodel.models.matching.restatement import Restatement, require_flat_spread
from capmodel.models.spending import CostEstimate
from capmodel.proxies.base import FitContext, ProxyMethod
from capmodel.proxies.screen.proxy import ScreenProxy, fit_screen
from capmodel.report.results.proxy import ProxyResult

_SCREEN_PILOT = 20_000


@dataclass(frozen=True, kw_only=True)
class ScreenResult(ProxyResult):
    anchors: int


class ScreenSettings(ProxyMethod):
    """Proved bounds for the `matching` model, from portfolios solved at a few anchor scenarios."""

    method: Literal["screen"]
    anchors: Annotated[Count, Field(le=10_000)] = option(200, "How many scenarios to solve as anchors.")

    RESULT = ScreenResult
    SAVED: ClassVar = {"screen": ScreenProxy, "book": Book, "credit": Credit, "restatement": Restatement}

    def lacks(self, model: Traits | None, has_risks: bool) -> str | None:
        return None if model and model.book and has_risks else "a `matching` model and `risks` to screen"

    def cost(self, context: FitContext) -> CostEstimate:
        return CostEstimate(runs=self.anchors, trips=0, remedy="lower `proxy.anchors`")

    def check(self, context: FitContext) -> None:
        with located(context.where("proxy")):
            require_flat_spread(cast(BookModel, context.models.model).programme, "screen")

    def microseconds(self, proxy: Proxy) -> float:
        return 1 + cast(ScreenProxy, proxy).book.layout.entries / 1500

    def unbounded_warning(self, scenarios: int) -> str:
        return (
            f"{scenarios:,} scenario(s) may be infeasible: the screen found no portfolio that matches. Only those that "
            "are valued are counted as such, and the expected shortfall may be infinite."
        )

    def fit(self, context: FitContext, out: Path) -> tuple[Proxy, ProxyResult]:
        """A few anchors from the whole distribution find the tail, where the rest then go."""
        self.check(context)
        valued, level = cast(BookModel, context.models.model).valued, context.level
        pilot = context.assumptions.factors.scenarios.sample(_SCREEN_PILOT, "pilot", repeats=True)
        broad = np.arange(min(max(1, self.anchors // 5), length(pilot)))
        rough = fit_screen(valued, take(pilot, broad)).loss(pilot)
        window = max(6 * tail_rank(level, len(rough)), self.anchors)
        near = np.setdiff1d(neighbours(rough, value_at_risk(rough, level), window), broad)[: self.anchors - len(broad)]
        anchors = np.concatenate([broad, near])
        return fit_screen(valued, take(pilot, anchors)), ScreenResult(
            method="screen",
            bounds="proved",
            anchors=len(anchors),
            heavy_runs=len(anchors),
            base_own_funds=valued.base_own_funds,
        )
