"""`roll-forward`: carry an earlier run's proxy to this date, back-test it, and check the triggers."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from capmodel.arrays import BLOCK, Columns, concatenate, repeat
from capmodel.commands.proxy_fit import sections
from capmodel.engine.context import Context
from capmodel.engine.graph import PROXY, Step
from capmodel.engine.settings import Settings
from capmodel.engine.stage import Stage
from capmodel.errors import InputError, located, some, suggest
from capmodel.files.store.parquet import from_rows, write_table
from capmodel.formula import Formula
from capmodel.models.spending import CostEstimate
from capmodel.proxies.base import FitContext, ProxyTraits
from capmodel.proxies.observations import Observations, read_observations
from capmodel.proxies.regression.component_errors import write_component_errors
from capmodel.proxies.regression.envelope import Envelope
from capmodel.proxies.regression.fit import FEWEST_HELD_OUT, bound_residuals, proxy_terms, write_terms
from capmodel.proxies.regression.proxy import TOTAL, RegressionProxy, roll_forward
from capmodel.proxies.regression.result import PolynomialResult
from capmodel.proxies.regression.rolled import BackTest, RollForwardSettings
from capmodel.proxies.saved import load_regression, save_proxy
from capmodel.report.wording import Line
from capmodel.risks.design import space_filling
from capmodel.risks.domain import Domain
from capmodel.risks.scenarios import Scenarios
from capmodel.streams import stream

# Re-basing that moves the loss by more than this share of the SCR is worth a warning.
_MATERIAL = 0.005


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


@dataclass(frozen=True)
class Trigger:
    """A row of triggers.parquet: a measure that calls for a fresh fit once it is over its limit."""

    trigger: str
    name: str
    value: float
    limit: float

    @property
    def breached(self) -> bool:
        return bool(self.value > self.limit)


def rolled_proxy(fit_context: FitContext, settings: RollForwardSettings) -> tuple[RegressionProxy, Envelope | None]:
    """The proxy at the new date; and its old bounds, scaled by the largest volume."""
    where = fit_context.where
    with located(where("roll_forward", "run")):
        old = load_regression(settings.run)
    base = (
        fit_context.assumptions.factors.base
        if fit_context.assumptions.factors.risks
        else dict.fromkeys(old.factors, 0.0)
    )
    if absent := [name for name in old.factors if name not in base]:
        raise InputError(f"{where('risks')}: the earlier proxy needs {some(absent)}. Add them, or fit afresh.")
    for key, known in (("moves", old.factors), ("volumes", (*old.parts, TOTAL))):
        for name in getattr(settings, key):
            if name not in known:
                raise InputError(
                    f"{where('roll_forward', key, name)}: is not in the earlier proxy. {suggest(name, known)}"
                )
    overlays = {name: Formula(text) for name, text in settings.overlays.items()}
    for name, formula in overlays.items():
        with located(where("roll_forward", "overlays", name)):
            formula.columns(old.factors)
            if name in old.parts:
                raise InputError("is the name of a component. Give the overlay another.")
    moves = {name: (move.shift, move.scale) for name, move in settings.moves.items()}
    proxy = replace(roll_forward(old, base, moves, settings.volumes), overlays=overlays)
    largest = max(settings.volumes.get(name, 1.0) if name != TOTAL else 1.0 for name in old.parts)
    return proxy, old.envelope and old.envelope.scaled(largest * settings.volumes.get(TOTAL, 1.0))


def compute(context: Context, out: Path) -> RollResult:
    settings, fit_context = context.settings.roll_forward, context.fit_context
    assert settings is not None
    proxy, old_envelope = rolled_proxy(fit_context, settings)
    old, warnings = load_regression(settings.run), []
    if dropped := [name for name in old.overlays if name not in proxy.overlays]:
        warnings.append(f"the earlier run's overlays ({some(dropped)}) are not carried. State them again if they hold.")
    triggers = [
        Trigger("market move", name, abs(move.shift) + abs(move.scale - 1), move.limit)
        for name, move in settings.moves.items()
        if move.limit is not None
    ]
    scr, pilot = None, None
    if risks := fit_context.assumptions.factors.risks:
        pilot = risks.sample(BLOCK, "pilot", repeats=True)
        loss = proxy.loss(pilot)
        scr = fit_context.assumptions.measure.weighted(np.ones(len(loss)))(loss)
        triggers += _domain_triggers(proxy.domain, risks, fit_context.level)
        warnings += _rebasing_warnings(old, proxy, risks.base, scr)

    result = RollResult(
        method="roll-forward",
        bounds="none",
        heavy_runs=0,
        terms=proxy_terms(proxy),
        domain=proxy.domain.ranges,
        triggers=0,
        triggers_breached=0,
    )
    seen = _back_test(
        fit_context, settings.back_test, context.settings.fitting, proxy, pilot if context.settings.model else None
    )
    if seen is None:
        warnings.append("there is no back-test, so the bounds are infinite. Give a `model` or `back_test.data`.")
    else:
        residuals = seen.total - proxy.loss(seen.factors)
        envelope = bound_residuals(out, proxy.domain, seen, residuals, "constant")
        if old_envelope:  # a back-test has fewer points than the fit had, so it can only widen the bounds
            envelope = old_envelope.at_least(float(envelope.above[0]))
        proxy = replace(proxy, envelope=envelope)
        write_component_errors(out, fit_context, (seen, proxy), None)
        error = float(np.sqrt(max(np.mean(residuals**2 - seen.noise**2), 0.0)))
        size = abs(scr) if scr is not None else float(np.abs(seen.total).max())
        triggers.append(Trigger("back-test error over the SCR", TOTAL, error / (size or 1.0), settings.back_test.limit))
        paid = not settings.back_test.data and context.settings.has_exact_model
        result = replace(
            result,
            bounds="empirical",
            held_out_rmse=error,
            held_out_points=len(seen),
            heavy_runs=len(seen) if paid else 0,
        )

    save_proxy(out, proxy)
    write_terms(out, proxy)
    if triggers:
        write_table(
            out / "triggers.parquet", from_rows([asdict(each) | {"breached": each.breached} for each in triggers])
        )
    failures = [
        f"trigger breached: {each.trigger} ({each.name}) is {each.value:.4g}, over {each.limit:g}. "
        "Fit the proxy afresh."
        for each in triggers
        if each.breached
    ]
    return replace(
        result, triggers=len(triggers), triggers_breached=len(failures), warnings=warnings, failures=failures
    )


def _domain_triggers(domain: Domain, risks: Scenarios, level: float) -> Iterator[Trigger]:
    reaches = domain.to_unit({name: risks.quantiles(name, [1 - level, level]) for name in domain.factors})
    for name, ends in reaches.items():
        yield Trigger("1-in-200 over the domain's half-width", name, float(np.abs(ends).max()), 1.0)


def _rebasing_warnings(
    old: RegressionProxy, new: RegressionProxy, base: Mapping[str, float], scr: float
) -> Iterator[str]:
    lost = float(replace(old, overlays={}).loss(repeat(base))[0] - new.loss(repeat(base))[0])
    if abs(lost) > _MATERIAL * abs(scr):
        yield (
            f"the earlier proxy's loss in the base scenario is {lost:.6g} more than this one's, which is re-based "
            f"to 0. If that loss is real, keep it with `roll_forward.overlays: {{base_loss: {lost:.6g}}}`."
        )


def _back_test(
    fit_context: FitContext, test: BackTest, layout: ProxyTraits, proxy: RegressionProxy, pilot: Columns | None
) -> Observations | None:
    """Half of the points fill the domain, where the bounds must hold; half are drawn from the risks.

    With no `pilot`, there is no model to run or no risks to draw from.
    """
    if test.data:
        seen = read_observations(test.data, layout.target, proxy.factors, base_own_funds=layout.base_own_funds)
        return seen if len(seen) >= FEWEST_HELD_OUT else None
    if pilot is None or test.points < FEWEST_HELD_OUT:
        return None
    drawn = fit_context.assumptions.factors.scenarios.sample(min(test.points // 2, BLOCK), "back-test")
    box = Domain(Domain.around(pilot).ranges | proxy.domain.ranges)
    filled = space_filling(box, test.points - test.points // 2, stream(fit_context.seed, "back-test"), sobol=False)
    filled = fit_context.assumptions.factors.in_whole_years(filled)
    return fit_context.models.observer(concatenate([filled, drawn]), "back-test")


def step(settings: Settings) -> Step:
    if not settings.roll_forward:
        return Step(lacks="a `roll_forward` section")
    model = ("model",) if settings.model else ()
    return Step(uses=("roll_forward", "proxy", "risks", "capital", "seed", "entities", *model), yields=(PROXY,))


def cost(context: Context) -> CostEstimate | None:
    settings = context.settings
    assert settings.roll_forward is not None
    test = settings.roll_forward.back_test
    if test.data or test.points < FEWEST_HELD_OUT or not (settings.has_exact_model and settings.has_risks):
        return None
    return CostEstimate(runs=test.points, remedy="lower `roll_forward.back_test.points`")


def check(context: Context) -> None:
    assert context.settings.roll_forward is not None
    rolled_proxy(context.fit_context, context.settings.roll_forward)


STAGE = Stage(step=step, compute=compute, read=RollResult.from_summary, check=check, cost=cost, sections=sections)
