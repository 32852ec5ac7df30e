"""Other fits on a regression's own points, against which `validate` tests it."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

from capmodel.arrays import COMPONENT
from capmodel.errors import InputError
from capmodel.files.store.folder import RunFolder
from capmodel.files.store.parquet import StoredTable
from capmodel.proxies.base import FitContext
from capmodel.proxies.observations import Observations
from capmodel.proxies.regression.fitter import RegressionFitter
from capmodel.proxies.regression.proxy import TOTAL, RegressionProxy
from capmodel.proxies.regression.result import RegressionResult
from capmodel.proxies.regression.settings import RegressionSettings
from capmodel.proxies.saved import as_regression, load_proxy
from capmodel.streams import stream


@dataclass(frozen=True)
class StoredFit:
    fitter: RegressionFitter
    proxy: RegressionProxy
    points: Observations
    in_sample_rmse: float
    held_out_rmse: float | None
    noisy: bool

    @classmethod
    def read(cls, context: FitContext, settings: RegressionSettings, run: RunFolder, stage: str) -> Self:
        proxy = as_regression(load_proxy(run))
        result = RegressionResult.from_summary(run.summary(stage))
        assert proxy is not None
        points = _stored_points(run.table(stage, "points"))
        noisy = result.inner_samples is not None or bool(points.noise.any())
        return cls(
            RegressionFitter(context, settings, proxy.domain),
            proxy,
            points,
            result.in_sample_rmse,
            result.held_out_rmse,
            noisy,
        )

    def parsimonious(self) -> RegressionProxy | None:
        if not self.noisy:
            return None
        fitter = self.fitter.varied(
            method="stepwise", direction="forward", resample=False, criterion="bic", terms=None, form=None
        )
        return fitter.fit(self.points)[0]

    def alternatives(self) -> Iterator[tuple[str, RegressionProxy]]:
        fitter, points, settings = self.fitter, self.points, self.fitter.settings
        half = stream(fitter.context.seed, "half").permutation(len(points)) % 2 == 0
        trials = {"half of the points": (fitter, points.take(half)), "the other half": (fitter, points.take(~half))}
        if settings.method in ("stepwise", "exhaustive", "genetic"):
            other = "aic" if settings.criterion == "bic" else "bic"
            trials[f"criterion: {other}"] = fitter.varied(criterion=other), points
        if settings.max_total_degree is not None:
            degree = settings.max_total_degree + 1
            trials[f"max_total_degree: {degree}"] = fitter.varied(max_total_degree=degree), points
        for name, (varied, chosen) in trials.items():
            with suppress(InputError):  # too few points, or too many terms, for this choice
                yield name, varied.fit(chosen)[0]


def _stored_points(table: StoredTable) -> Observations:
    """The fitting points, as `fit_regression` wrote them."""
    columns = table.read()
    ids, noise = columns.pop("scenario"), columns.pop("standard_error")
    names = [name for name in columns if name == TOTAL or name.startswith(COMPONENT)]
    results = {name.removeprefix(COMPONENT): columns.pop(name) for name in names}
    return Observations(ids, columns, results, noise)
