"""Every proxy method. Adding one is its module and a line here."""

from capmodel.by_name import load_all
from capmodel.proxies.base import ProxyMethod

METHODS: list[type[ProxyMethod]] = load_all(
    "capmodel.proxies.learning.settings:LearningSettings",
    "capmodel.proxies.given:GivenSettings",
    "capmodel.proxies.chebyshev.settings:ChebyshevSettings",
    "capmodel.proxies.screen.settings:ScreenSettings",
    "capmodel.proxies.regression.method:Regression",
)


def method_named(name: str) -> type[ProxyMethod]:
    return next(each for each in METHODS if name in each.choices("method"))
