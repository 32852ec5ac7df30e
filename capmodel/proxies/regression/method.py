"""The regressions as a proxy method: their settings, joined to the code that fits them."""

from pathlib import Path
from typing import ClassVar

from capmodel.capital.bounds import Proxy
from capmodel.files.store.folder import RunFolder
from capmodel.models.spending import CostEstimate
from capmodel.proxies.base import FitContext, Refitter
from capmodel.proxies.regression.envelope import Envelope
from capmodel.proxies.regression.fit import fit_regression
from capmodel.proxies.regression.points import check_points, design_cost
from capmodel.proxies.regression.polynomial import Polynomial
from capmodel.proxies.regression.proxy import RegressionProxy
from capmodel.proxies.regression.refit import StoredFit
from capmodel.proxies.regression.result import RegressionResult
from capmodel.proxies.regression.settings import RegressionSettings
from capmodel.report.results.proxy import ProxyResult
from capmodel.risks.domain import Domain


class Regression(RegressionSettings):
    """A polynomial fitted straight to the loss, or to each of its components."""

    RESULT = RegressionResult
    SAVED: ClassVar = {"regression": RegressionProxy, "polynomial": Polynomial, "envelope": Envelope, "domain": Domain}

    def cost(self, context: FitContext) -> CostEstimate | None:
        return None if self.data else design_cost(context, self)

    def check(self, context: FitContext) -> None:
        check_points(context, self)

    def fit(self, context: FitContext, out: Path) -> tuple[Proxy, ProxyResult]:
        return fit_regression(context, self, out)

    def refitter(self, context: FitContext, run: RunFolder, stage: str) -> Refitter:
        return StoredFit.read(context, self, run, stage)
