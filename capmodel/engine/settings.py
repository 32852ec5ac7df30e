"""The sections that stages share. Each stage adds its own; see `Key`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, ClassVar, TypeVar

from pydantic import AfterValidator

from capmodel.capital.balance.settings import BalanceSettings
from capmodel.capital.settings import CapitalSettings
from capmodel.files.config.loading import Document
from capmodel.files.config.values import Day, File, Integer, Label, Section, option
from capmodel.files.store.system import folder_name
from capmodel.models.base import ModelSettings, Traits
from capmodel.models.spending import SpendSettings
from capmodel.proxies.base import ProxyMethod, ProxySource, ProxyTraits
from capmodel.proxies.regression.rolled import RollForwardSettings
from capmodel.risks.settings import RiskSettings

S = TypeVar("S", bound=Section)


def _folder_name(name: str) -> str:
    if name.strip(". ") == "" or set(name) & set("/\\\0"):
        raise ValueError("it names the run's folder, so it cannot be blank or hold a slash")
    return name


class Settings(Section):
    """A config. It needs only the sections that its stages use."""

    extends: str | None = option(None, "Another config, of which this one states only the changes.")
    name: Annotated[Label, AfterValidator(_folder_name)] | None = option(None, "Default: the config file's stem.")
    valuation_date: Day | None = option(None, "Part of the run folder's name, and of the model's identity.")
    seed: Integer = option(0, "Every random draw follows from it.")
    unit: Label | None = option(None, "The unit of money, such as `EUR m`, for the report's labels.")
    risks: RiskSettings | None = option(None, "The scenarios.")
    model: ModelSettings | None = option(None, "The heavy model, by `type`.")
    ledger: File | None = option(None, "A folder of heavy results that run folders share. Default: in the run folder.")
    spend: SpendSettings | None = option(None, "Caps on the heavy runs and trips of the whole run.")
    capital: CapitalSettings = option(CapitalSettings.model_construct(), "The level and the estimator.")
    balance_sheet: BalanceSettings | None = option(None, "Entities, own funds, tax, charges, tiers and the MCR.")
    proxy: ProxyMethod | None = option(None, "The proxy, by `method`.")
    roll_forward: RollForwardSettings | None = option(None, "Takes the place of `proxy`.")

    OPERATIONAL = ("ledger",)
    # Keys that ask for their stage by being there, even if they are empty.
    ASKING: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def from_short_form(cls, value: Any) -> Any:
        return {key: {} if each is None and key in cls.ASKING else each for key, each in value.items()}

    def section(self, kind: type[S]) -> S | None:
        """A stage's own section, by its class."""
        return next((value for _, value in self if isinstance(value, kind)), None)

    def section_or_default(self, kind: type[S]) -> S:
        return self.section(kind) or kind()

    @property
    def every_section(self) -> tuple[str, ...]:
        """For `Step.uses`, in a stage that depends on the whole config. Where results are kept is no part of that."""
        return tuple(name for name, value in self if value is not None and name not in self.OPERATIONAL)

    @property
    def model_traits(self) -> Traits:
        return self.model.traits if self.model else Traits()

    @property
    def has_risks(self) -> bool:
        return self.risks is not None or self.model_traits.own_base is not None

    @property
    def has_exact_model(self) -> bool:
        return self.model is not None and not self.model.traits.nested

    @property
    def has_cheap_model(self) -> bool:
        """A built-in model is cheap enough to run without being asked."""
        return self.has_exact_model and not self.model_traits.firms_own

    @property
    def proxy_source(self) -> ProxySource | None:
        return self.roll_forward or self.proxy

    @property
    def fitting(self) -> ProxyTraits:
        """The traits of `proxy`, which still says how tables of results are laid out once it is rolled forward."""
        return self.proxy.traits if self.proxy else ProxyTraits()

    @property
    def model_gives_own_funds(self) -> bool:
        """A firm's model that returns own funds brings a balance sheet with it."""
        return self.model_traits.extra_runs > 0

    @property
    def takes_own_funds_from_model(self) -> bool:
        """Whether the balance sheet leaves any own funds unstated, for a model that may know them."""
        stated = self.balance_sheet is not None and self.balance_sheet.build().own_funds_stated
        return not stated and (self.model_gives_own_funds or (self.balance_sheet is not None and self.has_cheap_model))

    @property
    def asks_for_true_up(self) -> bool:
        return self.balance_sheet is not None and self.balance_sheet.build().asks_for_true_up

    @property
    def usable(self) -> dict[str, Any]:
        """All that `Step.uses` may name: each section, and `entities` for their structure alone."""
        return dict(self) | {"entities": self.balance_sheet.structure if self.balance_sheet else None}

    @property
    def uses_balance(self) -> tuple[str, ...]:
        """For `Step.uses`, in a stage that reads the balance sheet."""
        sections = () if self.balance_sheet is None else ("balance_sheet",)
        return (*sections, "model") if self.takes_own_funds_from_model else sections

    # Conditions that several stages share, each with the words for what is lacking.
    @property
    def needs_risks(self) -> tuple[bool, str]:
        return self.has_risks, "a `risks` section"

    @property
    def needs_proxy(self) -> tuple[bool, str]:
        return self.proxy_source is not None, "a `proxy` section"

    @property
    def needs_losses(self) -> tuple[bool, str]:
        met = self.has_risks and (self.proxy_source is not None or self.has_exact_model)
        return met, "losses: `risks`, with a `proxy` or a `model` that is not nested"


@dataclass(frozen=True)
class Config:
    document: Document
    settings: Settings

    @property
    def path(self) -> Path:
        return self.document.path

    @property
    def name(self) -> str:
        return self.settings.name or self.path.stem

    def default_folder(self) -> Path:
        return Path("runs", folder_name(self.name), str(self.settings.valuation_date or ""))
