"""How far the sensitivities move when the risks' parameters are uncertain (Makam 2023, section 3.2.2)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from capmodel.arrays import COMPONENT, Array, Columns, concatenate
from capmodel.capital.bounds import Proxy
from capmodel.capital.reweighting.sensitivity import importance_ranks, mean_rank_correlation, sensitivities
from capmodel.commands.stress.data import StressData, named_columns
from capmodel.commands.stress.result import UncertaintyFigures
from capmodel.commands.stress.settings import StressSettings, Uncertainty
from capmodel.commands.stress.specs import solve_stress
from capmodel.errors import InputError
from capmodel.files.store.parquet import from_rows, write_table
from capmodel.parallel import Pool
from capmodel.risks.fitting.reestimation import log_density, parametric, reestimate
from capmodel.risks.joint import Risks, Sampler

_FEW_EFFECTIVE = 1_000


@dataclass(frozen=True)
class Replicator:
    settings: StressSettings
    uncertainty: Uncertainty
    sampler: Sampler
    output: str
    inputs: list[str]
    value: Callable[[Columns], Columns] | None  # for re-simulation
    columns: Columns  # for re-weighting, with `density` their log density under the stated risks
    density: Array | None

    def __call__(self, index: int) -> tuple[Array, float]:
        """(stresses, inputs, reverse and forward), NaN where a stress cannot be met; and the effective sample."""
        sampler, uncertainty = self.sampler, self.uncertainty
        history = _draw(Sampler(sampler.risks, uncertainty.sample_size, sampler.seed, purpose=f"history {index}"))
        risks = reestimate(sampler.risks, history, dependence=uncertainty.correlations == "estimated")
        columns, p = self._resimulated(risks, index) if self.value else self._reweighted(risks)
        found = np.full((len(self.settings.stresses), len(self.inputs), 2), np.nan)
        for at, stress in enumerate(self.settings.stresses.values()):
            try:
                stressed = solve_stress(stress, columns, p, self.output, self.settings.level)
            except InputError:
                continue
            inputs = {name: columns[name] for name in self.inputs}
            rows = sensitivities(inputs, stressed.response, stressed.found, stress.floor, both_ways=False)
            found[at] = [(row["reverse"], row["forward"]) for row in rows]
        return found, float(1 / (p @ p))

    def _resimulated(self, risks: Risks, index: int) -> tuple[Columns, Array]:
        assert self.value is not None
        count = self.uncertainty.scenarios or self.sampler.scenarios
        factors = _draw(replace(self.sampler, risks=risks, scenarios=count, purpose=f"replication {index}"))
        return named_columns(factors, self.value(factors), self.settings), np.full(count, 1 / count)

    def _reweighted(self, risks: Risks) -> tuple[Columns, Array]:
        ratios = log_density(risks, self.columns) - self.density
        p = np.maximum(np.exp(ratios - ratios.max()), 1e-200)
        return self.columns, p / p.sum()


def _draw(sampler: Sampler) -> dict[str, Array]:
    return concatenate([sampler.block(index) for index in range(sampler.blocks)])


def by_proxy(proxy: Proxy, factors: Columns) -> dict[str, Array]:
    estimate = proxy.estimate(factors, method="first-order", prudence=1.0)
    return {"loss": estimate.loss} | {COMPONENT + name: values for name, values in estimate.components.items()}


def require_parametric(sampler: Sampler | None) -> Sampler:
    if sampler is None:
        raise InputError("it needs scenarios drawn from `risks.factors`, and no `stress.data`.")
    for name, marginal in sampler.risks.marginals.items():
        parametric(name, marginal)
    return sampler


def replicate(
    out: Path,
    settings: StressSettings,
    data: StressData,
    sampler: Sampler,
    value: Callable[[Columns], Columns] | None,
    pool: Pool,
    warnings: list[str],
) -> UncertaintyFigures:
    """With `value`, new scenarios are drawn and valued; without, the run's are re-weighted."""
    uncertainty = settings.uncertainty
    assert uncertainty is not None
    if not data.inputs:
        raise InputError("there are no inputs to rank.")
    common = settings, uncertainty, sampler, data.output, data.inputs
    if value is None:
        replicator = Replicator(*common, None, data.columns, log_density(sampler.risks, data.columns))
    else:
        replicator = Replicator(*common, value, {}, None)

    count = uncertainty.replications
    results = list(pool.map(replicator, [(index,) for index in range(count)], total=count, label="replications"))
    found, smallest = np.array([each for each, _ in results]), min(size for _, size in results)
    if smallest < min(_FEW_EFFECTIVE, len(data.p) / 10):
        warnings.append(
            f"re-weighting for parameter uncertainty leaves as few as {smallest:.3g} effective scenarios. Use "
            "`resimulate`."
        )

    draws, spread, frequencies, correlations = [], [], [], {}
    for at, name in enumerate(settings.stresses):
        met = np.flatnonzero(~np.isnan(found[:, at, :, 0]).all(axis=1))
        if len(met) < count:
            warnings.append(
                f"{name}: could not be met in {count - len(met)} of {count} replications, which are left out."
            )
        if len(met) < 2:
            raise InputError(f"{name} can be met in fewer than two replications. Choose a milder stress.")
        reverse, forward = np.moveaxis(found[met, at], 2, 0)
        ranks, average = importance_ranks(reverse), importance_ranks(reverse.mean(axis=0))
        correlations[name] = mean_rank_correlation(ranks)
        for column, factor in enumerate(data.inputs):
            key, own = {"stress": name, "factor": factor}, ranks[:, column]
            draws += [
                key | {"replication": int(index) + 1, "reverse": one, "forward": other, "reverse_rank": rank}
                for index, one, other, rank in zip(met, reverse[:, column], forward[:, column], own, strict=True)
            ]
            frequencies += [
                key | {"rank": rank, "frequency": np.mean(own == rank)} for rank in range(1, len(data.inputs) + 1)
            ]
            row = key | _spread("reverse", reverse[:, column]) | _spread("forward", forward[:, column])
            spread.append(row | {"reverse_rank": average[column], "rank_frequency": np.mean(own == average[column])})
    for table, rows in (("replications", draws), ("uncertainty", spread), ("rank_frequencies", frequencies)):
        write_table(out / f"{table}.parquet", from_rows(rows))
    return UncertaintyFigures(method=uncertainty.method, replications=count, mean_rank_correlation=correlations)


def _spread(name: str, values: Array) -> dict[str, Any]:
    low, high = np.quantile(values, [0.05, 0.95])
    return {
        f"{name}_mean": values.mean(),
        f"{name}_sd": values.std(ddof=1),
        f"{name}_lower": low,
        f"{name}_upper": high,
    }
