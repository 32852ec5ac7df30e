"""What a proxy method declares: its settings, its traits, how it is fitted, and what it saves."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, ClassVar, Protocol

from pydantic import AfterValidator

from capmodel.arrays import Array, Columns
from capmodel.capital.balance.sheet import BalanceSheet
from capmodel.capital.bounds import Proxy
from capmodel.capital.figures import Measure
from capmodel.capital.settling import Budget
from capmodel.files.config.loading import Where
from capmodel.files.config.values import Number, Section, TableFile, one_or_by_name
from capmodel.files.store.folder import RunFolder
from capmodel.files.store.parquet import StoredTable
from capmodel.models.account import Account
from capmodel.models.base import Traits
from capmodel.models.protocols import Model
from capmodel.models.seam import Heavy
from capmodel.models.spending import CostEstimate
from capmodel.parallel import Pool
from capmodel.proxies.observations import Observer
from capmodel.proxies.regression.proxy import RegressionProxy
from capmodel.report.results.proxy import ProxyResult
from capmodel.risks.factors import Factors


def _rising(ends: tuple[float, float]) -> tuple[float, float]:
    if ends[0] >= ends[1]:
        raise ValueError("give [lowest, highest], with the lowest first")
    return ends


Range = Annotated[tuple[Number, Number], AfterValidator(_rising)]


Ranges: Any = one_or_by_name(Range)


DOMAIN_HELP = "`[lowest, highest]` for every factor, or by factor. Default: from the risks."


@dataclass(frozen=True)
class ProxyTraits:
    """What the stages may know of a proxy from its settings."""

    runs_model: bool = True  # it is fitted to the `model`
    settles: bool = False  # it values the run's own scenarios as it is fitted, and its result is `settled`
    watch: Mapping[str, str] = field(default_factory=dict)  # regions to explore, for one that settles
    tolerance: float | None = None  # likewise
    empirical: bool = False  # its bounds are measured on held-out points
    earlier_run: Path | None = None  # the run folder that it starts from
    prudence: float = 1.0  # the default of `bound.prudence`
    takes_bound_method: bool = False  # `bound.method` says what its bounds rest on
    by_component: bool = False  # it can bound the loss of any group of components
    domain: Any = None  # as stated
    factors: tuple[str, ...] | None = None  # as stated
    # Where a table of heavy results is read, it is laid out as this one is.
    data: tuple[TableFile, ...] | None = None
    target: tuple[str, ...] = ("loss",)
    base_own_funds: float | None = None
    check_inner: int = 10_000  # inner samples behind each of a nested model's results that test it


class RiskService(Protocol):
    """What the config assumes."""

    @property
    def factors(self) -> Factors: ...

    @property
    def measure(self) -> Measure: ...

    @property
    def balance(self) -> BalanceSheet: ...


class ModelService(Protocol):
    """The heavy model. All but `model` open the ledger, and so are not for `check`."""

    @property
    def model(self) -> Model: ...

    @property
    def heavy(self) -> Heavy: ...

    @property
    def observer(self) -> Observer: ...

    @property
    def account(self) -> Account: ...

    @property
    def by_hand(self) -> bool:
        """Whether its results are handed back later, so that trips to it are dear."""

    def valued_by(self, other: Path) -> list[dict[str, Array]]:
        """The scenarios that another run folder has valued on this very model."""


class EarlierStages(Protocol):
    @property
    def scenarios(self) -> StoredTable: ...


class RunService(Protocol):
    """The run in progress. None of this is known while costs are being estimated."""

    @property
    def upstream(self) -> EarlierStages: ...

    @property
    def budget(self) -> Budget:
        """This stage's share of the caps."""

    def room(self) -> Budget:
        """What the folder's earlier requests leave of them."""


@dataclass(frozen=True)
class FitContext:
    """What a proxy is fitted to. The engine supplies the services."""

    where: Where
    seed: int
    level: float
    assumptions: RiskService
    models: ModelService
    run: RunService
    workers: Pool


@dataclass(frozen=True)
class ErrorParts:
    """A proxy's error in some scenarios, by what causes it."""

    names: Sequence[str]
    widths: Array
    groups: Mapping[str, Sequence[str | None]]  # for each way of grouping the names, each one's group


class Refitter(Protocol):
    """Fits a regression again, in other ways, on the points that it was fitted on."""

    @property
    def proxy(self) -> RegressionProxy: ...

    @property
    def in_sample_rmse(self) -> float: ...

    @property
    def held_out_rmse(self) -> float | None: ...

    def alternatives(self) -> Iterator[tuple[str, RegressionProxy]]:
        """By choices that a careful user might as well have made."""

    def parsimonious(self) -> RegressionProxy | None:
        """With few terms, if the points are noisy."""


class ProxySource(Section):
    """Settings that yield a proxy. The later stages ask these, and never what class the proxy is."""

    @property
    def traits(self) -> ProxyTraits:
        return ProxyTraits()

    def microseconds(self, proxy: Proxy) -> float:
        """Roughly what bounding one scenario takes. It decides only how the work is divided."""
        return 0.2

    def unbounded_warning(self, scenarios: int) -> str | None:
        """What it means that this many scenarios have no finite bound, if there is more to say."""
        return None

    def error_parts(self, proxy: Proxy, scenarios: Columns) -> ErrorParts | None:
        return None

    def loss_reads(self, proxy: Proxy, factors: Factors) -> tuple[str, ...] | None:
        """The factors that its loss depends on. None if it is only a column of imported results."""
        return proxy.factors

    def refitter(self, context: FitContext, run: RunFolder, stage: str) -> Refitter | None:
        return None


class ProxyMethod(ProxySource):
    """The base of each method's settings, which adds `method: Literal["its name"]`."""

    RESULT: ClassVar[type[ProxyResult]] = ProxyResult
    # The dataclasses that its proxy is made of, by their names in the saved file.
    SAVED: ClassVar[Mapping[str, type]] = {}

    def lacks(self, model: Traits | None, has_risks: bool) -> str | None:
        """What the config must have for this method, beyond a model if it runs one."""
        return None

    def idle_keys(self) -> dict[str, str]:
        """Its keys that would do nothing beside its others, each with the reason."""
        return {}

    def cost(self, context: FitContext) -> CostEstimate | None:
        """The heavy runs that fitting it takes, if any."""
        return None

    def check(self, context: FitContext) -> None:
        """Raise whatever can be found wrong before any heavy run."""

    def fit(self, context: FitContext, out: Path) -> tuple[Proxy, ProxyResult]:
        """The proxy and its figures. It may write tables of its own to `out`."""
        raise NotImplementedError
