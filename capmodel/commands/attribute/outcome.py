"""Profit and loss attribution: the year's actual loss, split by the model's factors and placed in the forecast."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from capmodel.arrays import Array, Columns, length, repeat
from capmodel.capital.allocation import Members, members_among
from capmodel.capital.estimators import quantiles
from capmodel.capital.shapley import shapley_shares
from capmodel.commands.attribute.group_loss import cheap_group_loss
from capmodel.commands.attribute.hierarchy import Category
from capmodel.commands.attribute.outcome_inputs import Forecast, OutcomeSettings, forecasting_run, require_same_unit
from capmodel.commands.attribute.parts import BASE, NEGLIGIBLE, UNEXPLAINED
from capmodel.commands.attribute.result import OutcomeFigures
from capmodel.engine.context import Context
from capmodel.engine.graph import LOSSES, first_lacking
from capmodel.engine.settings import Settings
from capmodel.errors import InputError, located, some
from capmodel.files.store.parquet import from_rows, write_table
from capmodel.models.spending import CostEstimate
from capmodel.proxies.cheap_loss import CheapLoss
from capmodel.report.wording import number
from capmodel.streams import stream

PROXY_ERROR = "(proxy error)"
# Where Shapley's orders are sampled, this many independent samples give the shares and their standard errors.
_SAMPLES = 32


def confirms_outcome(settings: Settings) -> bool:
    """Whether one heavy run is made in the outcome's scenario."""
    return settings.section(OutcomeSettings) is not None and settings.spend is not None and settings.has_exact_model


def outcome_cost(context: Context) -> CostEstimate | None:
    if not confirms_outcome(context.settings):
        return None
    return CostEstimate(runs=1, trips=0, early=partial(_scenario, context), remedy="remove `outcome`")


def check_outcome(context: Context) -> None:
    settings = context.settings.section(OutcomeSettings)
    if settings is None:
        return
    if lacking := first_lacking(context.settings.needs_losses):
        raise InputError(f"{context.where('outcome')}: needs {lacking}.")
    _moves(context)
    if settings.forecast:
        with located(context.where("outcome", "forecast")):
            if settings.forecast.resolve() == context.out.resolve():
                raise InputError("is this run's own folder. Give last year's, or leave it out.")
            require_same_unit(forecasting_run(settings.forecast), context.settings.unit)


def _moves(context: Context) -> dict[str, float]:
    settings = context.settings.section(OutcomeSettings)
    assert settings is not None
    return settings.moves(context.assumptions.factors.base, context.where)


def _scenario(context: Context) -> dict[str, Array]:
    moves = _moves(context)
    return repeat({name: value + moves.get(name, 0.0) for name, value in context.assumptions.factors.base.items()})


def attribute_outcome(
    context: Context, out: Path, categories: Sequence[Category]
) -> tuple[OutcomeFigures | None, list[str]]:
    """Writes its tables, and returns the figures with any warnings."""
    settings = context.settings.section(OutcomeSettings)
    if settings is None:
        return None, []
    sheet, base = context.assumptions.balance.all_diversifying(), context.assumptions.factors.base
    cheap, moves, scenario = cheap_group_loss(context, sheet), _moves(context), _scenario(context)
    estimate, at_base = cheap.estimate(scenario), float(cheap.loss(repeat(base))[0])
    on_cheap = float(estimate.loss[0])
    modelled, lower, upper, basis = on_cheap, float(estimate.lower[0]), float(estimate.upper[0]), str(cheap.basis)
    if confirms_outcome(context.settings):
        valuation = context.models.component_check.value(context.models.heavy, scenario)
        modelled = lower = upper = float(sheet.diversified_loss(valuation)[0])
        basis = "confirmed"
    members = context.assumptions.scenarios.members
    shares = _shares(cheap, base, members, moves, stream(context.settings.seed, "outcome"))
    if not np.isfinite([modelled, on_cheap, at_base, *(each.sum() for each in shares.values())]).all():
        raise InputError(
            f"{context.where('outcome', 'factors')}: the loss is not finite after these moves, or after some of them, "
            "so it cannot be split. Check that each is a move from the base, in the factor's own units."
        )

    rest = {BASE: at_base, PROXY_ERROR: modelled - on_cheap}
    rest = {
        name: amount
        for name, amount in rest.items()
        if abs(amount) > NEGLIGIBLE * max(abs(modelled), abs(settings.loss))
    }
    by_risk = {risk: moves.get(factors[0], 0.0) for risk, factors in members.items()}  # a table's is its first column's
    _write_tables(out, shares, by_risk, categories, rest | {UNEXPLAINED: settings.loss - modelled}, cheap.basis)
    forecast = _forecast(context, settings)
    percentile, error = forecast.percentile(settings.loss)
    low, median, high, tail = quantiles(forecast.loss, [0.05, 0.5, 0.95, 0.995], forecast.weights).tolist()
    figures = OutcomeFigures(
        outcome_loss=settings.loss,
        outcome_modelled=modelled,
        outcome_modelled_lower=lower,
        outcome_modelled_upper=upper,
        outcome_basis=basis,
        outcome_unexplained=settings.loss - modelled,
        outcome_percentile=percentile,
        outcome_percentile_error=error,
        forecast_basis=forecast.basis,
        forecast_date=forecast.date,
        forecast_lower=low,
        forecast_median=median,
        forecast_upper=high,
        forecast_tail=tail,
    )
    warnings = []
    if idle := [f"'{name}'" for name, move in moves.items() if move and name not in (cheap.factors or base)]:
        warnings.append(f"`outcome` moves {some(idle)}, which the loss does not read.")
    if estimate.outside is not None and estimate.outside[0]:
        doubtful = "its split" if basis == "confirmed" else "its modelled loss and the split"
        warnings.append(f"the outcome lies beyond what the {cheap.basis} has seen, so {doubtful} may be far out.")
    if percentile in (0, 1):
        warnings.append(
            f"the outcome's loss of {number(settings.loss)} lies beyond every scenario of the forecast. Check its "
            "unit and its sign: a profit is negative."
        )
    return figures, warnings


def _shares(
    cheap: CheapLoss, base: Mapping[str, float], members: Members, moves: Mapping[str, float], rng: np.random.Generator
) -> dict[str, Array]:
    """Each risk's Shapley share: one entry if it is exact, and otherwise one for each sample of orders."""
    moved = {name: base[name] + move for name, move in moves.items() if move}

    def loss(factors: Columns) -> Array:
        return cheap.loss(repeat(base, length(factors)) | dict(factors))

    found: dict[str, Array] = {}
    if moved:
        split = partial(shapley_shares, loss, base=base, rng=rng, members=members_among(members, moved))
        shares = split(repeat(moved))
        found = shares.values if shares.orders is None else split(repeat(moved, _SAMPLES)).values
    return {name: found.get(name, np.zeros(1)) for name in members}


def _write_tables(
    out: Path,
    shares: Mapping[str, Array],
    moves: Mapping[str, float],
    categories: Sequence[Category],
    rest: Mapping[str, float],
    basis: str,
) -> None:
    """`rest` holds the rows that take the factors' shares to the actual loss."""

    def row(name: str, samples: Array) -> dict[str, object]:
        error = samples.std(ddof=1) / np.sqrt(len(samples)) if len(samples) > 1 else 0.0
        return {"name": name, "loss": float(samples.mean()), "standard_error": float(error), "basis": basis}

    others = [row(name, np.array([amount])) | {"basis": ""} for name, amount in rest.items()]
    by_factor = [row(name, samples) | {"move": moves.get(name, 0.0)} for name, samples in shares.items()]
    write_table(out / "outcome.parquet", from_rows(by_factor + [each | {"move": np.nan} for each in others]))
    every = [each for top in categories for each in top.walk()]
    if grouped := [row(each.name, sum((shares[name] for name in each.factors), np.zeros(1))) for each in every]:
        write_table(out / "outcome_categories.parquet", from_rows(grouped + others))


def _forecast(context: Context, settings: OutcomeSettings) -> Forecast:
    if settings.forecast is None:
        upstream = context.upstream
        return Forecast.read(upstream.folder, upstream.provider(LOSSES), upstream.figures())
    earlier = forecasting_run(settings.forecast)
    assert earlier.headline is not None
    return Forecast.read(earlier.run, str(earlier.source), earlier.headline)
