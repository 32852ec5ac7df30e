"""The regressions as a proxy method: their settings, joined to the code that fits them."""

from pathlib import Path
from typing import ClassVar

from capmodel.capital.bounds import Proxy
from capmodel.files.store.folder import RunFolder
from capmodel.models.spending import Bill
from capmodel.proxies.base import Bench, Refitter
from capmodel.proxies.regression.envelope import Envelope
from capmodel.proxies.regression.fit import fit_regression
from capmodel.proxies.regression.points import check_points, design_bill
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

    def bill(self, bench: Bench) -> Bill | None:
        return None if self.data else design_bill(bench, self)

    def check(self, bench: Bench) -> None:
        check_points(bench, self)

    def fit(self, bench: Bench, out: Path) -> tuple[Proxy, ProxyResult]:
        return fit_regression(bench, self, out)

    def refitter(self, bench: Bench, run: RunFolder, stage: str) -> Refitter:
        return StoredFit.read(bench, self, run, stage)
