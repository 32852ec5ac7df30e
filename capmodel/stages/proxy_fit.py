"""`proxy-fit`: build the proxy and measure its errors."""

from pathlib import Path

import numpy as np
import pyarrow as pa

from capmodel.arrays import length, repeat, take
from capmodel.capital.allocation import neighbours
from capmodel.capital.estimators import tail_rank, value_at_risk
from capmodel.config.proxies import ChebyshevSettings, GivenSettings, RegressionSettings, ScreenSettings
from capmodel.errors import InputError, located
from capmodel.formula import CONSTANTS, Formula
from capmodel.matching.book import Book
from capmodel.proxy.chebyshev import DataProxy, fit_data_proxy, worst_overshoot
from capmodel.proxy.design import space_filling
from capmodel.proxy.given import GivenProxy
from capmodel.proxy.matching import MatchingProxy, shares_near_scr, worth_refining
from capmodel.proxy.screen import fit_screen
from capmodel.stages import regression
from capmodel.stages.context import Context, Summary, has_risks
from capmodel.store.parquet import TableWriter, from_rows, write_table
from capmodel.store.proxies import save_proxy
from capmodel.streams import stream

DATA_PRUDENCE = 1.05
_DOMAIN_TAIL = 1e-8
_MOST_ROUNDS = 8
_SCREEN_PILOT = 20_000


def compute(context: Context, out: Path) -> Summary:
    settings = context.settings.proxy
    if isinstance(settings, RegressionSettings):
        return regression.compute(context, settings, out)
    if isinstance(settings, ChebyshevSettings):
        return _chebyshev(context, settings, out)
    write_table(out / "terms.parquet", {"proxy": [], "term": [], "coefficient": np.zeros(0)})
    if isinstance(settings, ScreenSettings):
        return _screen(context, settings, out)
    assert settings is not None
    save_proxy(out, given_proxy(context, settings))
    return {"method": "given", "bounds": "given", "heavy_runs": 0}


def given_proxy(context: Context, settings: GivenSettings) -> GivenProxy:
    formulas = {key: Formula(getattr(settings, key)) for key in ("loss", "lower", "upper")}
    used: list[str] = []
    for key, formula in formulas.items():
        with located(context.config.where("proxy", key)):
            free = [name for name in formula.names if name not in CONSTANTS]
            used += formula.columns(context.base if has_risks(context.settings) else free)
    return GivenProxy(tuple(dict.fromkeys(used)), *formulas.values())


def _chebyshev(context: Context, settings: ChebyshevSettings, out: Path) -> Summary:
    model, base, level = context.model, context.base, context.settings.capital.level
    domain = context.domain(settings.domain, model.factors, _DOMAIN_TAIL)
    points = np.full(model.programme.layout.entries, settings.points)
    rounds: list[Summary] = []
    refine = settings.refine
    with located(context.config.where("proxy")):
        data, runs = fit_data_proxy(model.programme, domain, base, points)
        pilot = context.scenarios.sample(refine.pilot, "pilot", repeats=True) if refine else {}
        while refine and len(rounds) < _MOST_ROUNDS:
            shares, width = shares_near_scr(MatchingProxy(data, model.solver), pilot, level, DATA_PRUDENCE)
            chosen = worth_refining(shares, points < refine.points, refine.share)
            rounds.append({"round": len(rounds) + 1, "pilot_width": width, "refined": int(chosen.sum())})
            if not chosen.any():
                break
            points = np.where(chosen, refine.points, points)
            data, more = fit_data_proxy(model.programme, domain, base, points, data)
            runs += more

    probes = repeat(base, 64) | space_filling(domain, 64, stream(context.settings.seed, "probe"))
    entry, overshoot = worst_overshoot(data, model.programme, probes)
    names = model.programme.layout.labels()[0]
    if overshoot > 1.5:
        raise InputError(
            f"{context.config.where('proxy')}: with all factors moving, the error in {names[entry]} is {overshoot:.3g} "
            "times its measured bound. It depends on a factor that `depends` leaves out, or is not smooth."
        )
    data = DataProxy(domain, data.groups, data.errors * max(1.0, overshoot))
    save_proxy(out, MatchingProxy(data, model.solver))
    _write_terms(out, data, names)
    if rounds:
        write_table(out / "refinement.parquet", from_rows(rounds))
    return {
        "method": "chebyshev",
        "bounds": "measured on the data",
        "proxies": sum(len(group.entries) for group in data.groups if group.factors),
        "refined": int((points > settings.points).sum()),
        "data_runs": runs + length(probes),
        "heavy_runs": 0,
        "base_own_funds": model.solver.base_own_funds,
        "domain": domain.ranges,
    }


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


def _screen(context: Context, settings: ScreenSettings, out: Path) -> Summary:
    """A few anchors from the whole distribution find the tail, where the rest then go."""
    book, solver, level = context.model.programme, context.model.solver, context.settings.capital.level
    assert isinstance(book, Book)
    pilot = context.scenarios.sample(_SCREEN_PILOT, "pilot", repeats=True)
    broad = np.arange(min(max(1, settings.anchors // 5), length(pilot)))
    rough = fit_screen(book, solver, take(pilot, broad)).loss(pilot)
    window = max(6 * tail_rank(level, len(rough)), settings.anchors)
    near = np.setdiff1d(neighbours(rough, value_at_risk(rough, level), window), broad)[: settings.anchors - len(broad)]
    anchors = np.concatenate([broad, near])
    save_proxy(out, fit_screen(book, solver, take(pilot, anchors)))
    figures = {"anchors": len(anchors), "heavy_runs": len(anchors), "base_own_funds": solver.base_own_funds}
    return {"method": "screen", "bounds": "proved", **figures}
