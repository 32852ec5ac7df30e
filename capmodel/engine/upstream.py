"""What the earlier stages of a run have written, found by what each of them yields."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from capmodel.capital.bounds import Proxy
from capmodel.capital.figures import Bounded
from capmodel.engine.graph import BOUNDS, LOSSES, PROXY, SCENARIOS, Graph
from capmodel.files.store.folder import RunFolder
from capmodel.files.store.parquet import StoredTable
from capmodel.proxies.saved import load_proxy
from capmodel.report.results.capital import CapitalFigures, LossResult
from capmodel.report.results.group import ENTITY_LOSSES, read_entity_losses
from capmodel.report.results.proxy import ProxyResult
from capmodel.report.results.solvency import Solvency


@dataclass
class Upstream:
    graph: Graph
    folder: RunFolder

    def provider(self, product: str) -> str:
        """The stage that yields something that this one said that it needs."""
        stage = self.graph.provider(product)
        assert stage is not None
        return stage

    def summary(self, product: str) -> dict[str, Any]:
        return self.folder.summary(self.provider(product))

    def table(self, product: str, name: str) -> StoredTable:
        return self.folder.table(self.provider(product), name)

    @cached_property
    def proxy(self) -> Proxy:
        return load_proxy(self.folder)

    @property
    def proxy_result(self) -> ProxyResult:
        return ProxyResult.from_summary(self.summary(PROXY))

    @property
    def scenarios(self) -> StoredTable:
        return self.table(SCENARIOS, "scenarios")

    def losses(self, product: str = LOSSES) -> StoredTable:
        """The table of the most accurate losses so far; or, if `product` is BOUNDS, of the proxy's losses."""
        return self.table(product, "losses")

    def capital(self, product: str = LOSSES) -> CapitalFigures:
        """The figures of those losses, and so as modelled."""
        figures = self.figures(product)
        return figures.before_tax or figures

    def solvency(self, product: str = LOSSES) -> Solvency | None:
        return self.figures(product).solvency

    def figures(self, product: str = LOSSES) -> CapitalFigures:
        """Those of the same stage, as reported."""
        return LossResult.from_summary(self.summary(product)).figures

    def entity_losses(self, name: str, product: str = LOSSES) -> Bounded:
        return read_entity_losses(self.table(product, ENTITY_LOSSES), name)

    @property
    def components(self) -> StoredTable:
        """The losses that come with their components."""
        return self.losses(BOUNDS if self.graph.provider(BOUNDS) else LOSSES)
