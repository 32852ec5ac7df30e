"""The regressions as a proxy method: their settings, joined to the code that fits them."""

from pathlib import Path
from typing import ClassVar

from capmodel.capital.bounds import Proxy
from capmodel.files.store.folder import RunFolder
from capmodel.models.spending import CostEstimate
from capmodel.proxies.base import FitContext, Refitter
from capmodel.proxies.regression.envelope import Envelope
from capmodel.proxies.regression.fit import fit_regression
from capmodel.proxies.regression.network import Layers, Networks
from capmodel.proxies.regression.points import check_points, design_cost
from capmodel.proxies.regression.polynomial import Polynomial
from capmodel.proxies.regression.proxy import RegressionProxy
from capmodel.proxies.regression.refit import StoredFit
from capmodel.proxies.regression.result import RegressionResult
from capmodel.proxies.regression.settings import Fitting, RegressionSettings
from capmodel.report.results.proxy import ProxyResult
from capmodel.risks.domain import Domain

_NETWORK_KEYS = ("layers", "networks", "steps")
_POLYNOMIAL_KEYS = tuple(key for key in Fitting.model_fields if key not in ("method", "penalty", *_NETWORK_KEYS))
# Weights of a network that one core evaluates in a microsecond.
_WEIGHTS_PER_MICROSECOND = 4_000


class Regression(RegressionSettings):
    """A polynomial or an ensemble of networks, fitted straight to the loss, or to each of its components."""

    RESULT = RegressionResult
    SAVED: ClassVar = {
        "regression": RegressionProxy,
        "polynomial": Polynomial,
        "networks": Networks,
        "layers": Layers,
        "envelope": Envelope,
        "domain": Domain,
    }

    def microseconds(self, proxy: Proxy) -> float:
        assert isinstance(proxy, RegressionProxy)
        weights = sum(each.size for each in proxy.networks.values())
        return super().microseconds(proxy) + weights / _WEIGHTS_PER_MICROSECOND

    def idle_keys(self) -> dict[str, str]:
        methods = {each.method for each in (self, *self.compare)}
        if "network" not in methods:
            return dict.fromkeys(_NETWORK_KEYS, "it is for `method: network`.")
        design_has_terms = not self.data and self.design.type in ("chebyshev", "legendre", "listed")
        if methods == {"network"} and not design_has_terms:
            return dict.fromkeys(_POLYNOMIAL_KEYS, "a network has no terms to choose.")
        return {}

    def cost(self, context: FitContext) -> CostEstimate | None:
        return None if self.data else design_cost(context, self)

    def check(self, context: FitContext) -> None:
        check_points(context, self)

    def fit(self, context: FitContext, out: Path) -> tuple[Proxy, ProxyResult]:
        return fit_regression(context, self, out)

    def refitter(self, context: FitContext, run: RunFolder, stage: str) -> Refitter:
        return StoredFit.read(context, self, run, stage)
