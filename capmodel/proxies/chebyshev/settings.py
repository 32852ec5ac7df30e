"""`chebyshev`: interpolants for the entries of a matching programme."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, ClassVar, Literal, cast

import numpy as np
import pyarrow as pa
from pydantic import Field

from capmodel.arrays import Columns, length, repeat
from capmodel.capital.bounds import Proxy
from capmodel.errors import InputError, located
from capmodel.files.config.values import Count, Integer, Section, Share, option
from capmodel.files.store.parquet import TableWriter, from_rows, write_table
from capmodel.models.base import Traits
from capmodel.models.matching.highs import Vertex
from capmodel.models.matching.model import BookModel
from capmodel.models.matching.programme import Layout
from capmodel.models.matching.programme_model import MatchingModel
from capmodel.models.matching.restatement import Restatement, require_flat_spread
from capmodel.models.matching.solver import Solver
from capmodel.proxies.base import DOMAIN_HELP, ErrorParts, FitContext, ProxyMethod, ProxyTraits, Ranges
from capmodel.proxies.chebyshev.interpolants import DataProxy, EntryGroup, fit_data_proxy, worst_overshoot
from capmodel.proxies.chebyshev.proxy import MatchingProxy, shares_near_scr, worth_refining
from capmodel.report.results.proxy import ProxyResult
from capmodel.risks.design import space_filling
from capmodel.risks.domain import Domain
from capmodel.streams import stream

DATA_PRUDENCE = 1.05
_DOMAIN_TAIL = 1e-8
_MOST_ROUNDS = 8

Points = Annotated[Integer, Field(ge=2, le=60)]


class Refinement(Section):
    """Attribute the error on a pilot run, give the largest contributors more points, and repeat."""

    pilot: Annotated[Count, Field(le=65_536)] = option(10_000, "Scenarios in the pilot.")
    share: Share = option(0.01, "A proxy with more than this share of the error is refined.")
    points: Points = option(..., "The refined proxies' points per factor.")


@dataclass(frozen=True, kw_only=True)
class ChebyshevResult(ProxyResult):
    proxies: int
    refined: int
    data_runs: int
    domain: Mapping[str, Sequence[float]]

    def sizes(self) -> dict[str, float | None]:
        return {"Data proxies": self.proxies, "Refined": self.refined, "Scenarios of data": self.data_runs}

    def captions(self) -> dict[str, str]:
        return {"refinement": "Refinement on the pilot"}


class ChebyshevSettings(ProxyMethod):
    """A Chebyshev interpolant for each entry of a matching programme's A, b and c."""

    method: Literal["chebyshev"]
    points: Points = option(7, "Interpolation points per factor.")
    domain: Ranges | None = option(None, DOMAIN_HELP)
    refine: Refinement | None = option(None, "Default: no refinement.")

    RESULT = ChebyshevResult
    SAVED: ClassVar = {
        "matching": MatchingProxy,
        "data": DataProxy,
        "group": EntryGroup,
        "domain": Domain,
        "solver": Solver,
        "layout": Layout,
        "vertex": Vertex,
    }

    @property
    def traits(self) -> ProxyTraits:
        return ProxyTraits(prudence=DATA_PRUDENCE, takes_bound_method=True, domain=self.domain)

    def lacks(self, model: Traits | None, has_risks: bool) -> str | None:
        if not (model and model.programme):
            return "a matching model"
        return "`risks` for the pilot of `refine`" if self.refine and not has_risks else None

    def check(self, context: FitContext) -> None:
        context.assumptions.factors.domain(context.models.model.factors, 0.01)
        _restatement(context)

    def microseconds(self, proxy: Proxy) -> float:
        return 2 + cast(MatchingProxy, proxy).solver.layout.entries / 60

    def error_parts(self, proxy: Proxy, scenarios: Columns) -> ErrorParts:
        own = cast(MatchingProxy, proxy)
        names, years, assets = own.solver.layout.labels()
        return ErrorParts(names, own.error_terms(scenarios), {"year": years, "asset": assets})

    def fit(self, context: FitContext, out: Path) -> tuple[Proxy, ProxyResult]:
        model = cast(MatchingModel, context.models.model)
        restatement = _restatement(context)
        base, level = context.assumptions.factors.base, context.level
        domain = context.assumptions.factors.domain(model.factors, _DOMAIN_TAIL)
        points = np.full(model.programme.layout.entries, self.points)
        rounds: list[dict[str, float]] = []
        refine = self.refine
        with located(context.where("proxy")):
            data, runs = fit_data_proxy(model.programme, domain, base, points)
            pilot = context.assumptions.factors.scenarios.sample(refine.pilot, "pilot", repeats=True) if refine else {}
            while refine and len(rounds) < _MOST_ROUNDS:
                shares, width = shares_near_scr(MatchingProxy(data, model.solver), pilot, level, DATA_PRUDENCE)
                chosen = worth_refining(shares, points < refine.points, refine.share)
                rounds.append({"round": len(rounds) + 1, "pilot_width": width, "refined": int(chosen.sum())})
                if not chosen.any():
                    break
                points = np.where(chosen, refine.points, points)
                data, more = fit_data_proxy(model.programme, domain, base, points, data)
                runs += more

        probes = repeat(base, 64) | space_filling(domain, 64, stream(context.seed, "probe"))
        entry, overshoot = worst_overshoot(data, model.programme, probes)
        names = model.programme.layout.labels()[0]
        if overshoot > 1.5:
            raise InputError(
                f"{context.where('proxy')}: with all factors moving, the error in {names[entry]} is {overshoot:.3g} "
                "times its measured bound. It depends on a factor that `depends` leaves out, or is not smooth."
            )
        data = DataProxy(domain, data.groups, data.errors * max(1.0, overshoot))
        _write_terms(out, data, names)
        if rounds:
            write_table(out / "refinement.parquet", from_rows(rounds))
        return MatchingProxy(data, model.solver, restatement), ChebyshevResult(
            method="chebyshev",
            bounds="measured on the data",
            proxies=sum(len(group.entries) for group in data.groups if group.factors),
            refined=int((points > self.points).sum()),
            data_runs=runs + length(probes),
            heavy_runs=0,
            base_own_funds=model.figures().base_own_funds,
            domain=domain.ranges,
        )


def _restatement(context: FitContext) -> Restatement | None:
    model = context.models.model
    if not isinstance(model, BookModel):
        return None
    with located(context.where("proxy")):
        require_flat_spread(model.programme, "chebyshev")
    return Restatement.of(model.valued)


def _write_terms(out: Path, data: DataProxy, names: list[str]) -> None:
    labels, factors = pa.array(names), np.empty(len(names), dtype=object)
    with TableWriter(out / "terms.parquet") as writer:
        for group in data.groups:
            factors[group.entries] = ", ".join(group.factors)
            terms, count = pa.array(group.term_names()), len(group.entries)
            writer.append(
                {
                    "proxy": labels.take(np.repeat(group.entries, len(terms))),
                    "term": terms.take(np.tile(np.arange(len(terms)), count)),
                    "coefficient": group.coefficients.T.ravel(),
                }
            )
    write_table(
        out / "errors.parquet", {"proxy": labels, "error": data.errors, "points": data.points, "factors": factors}
    )
