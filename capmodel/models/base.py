"""What a kind of model declares: its settings, how they are built into a model, and its traits."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Any, ClassVar, Literal

from capmodel.arrays import Array, Columns
from capmodel.errors import InputError, some, suggest
from capmodel.files.config.loading import Where
from capmodel.files.config.values import Label, Section, option
from capmodel.models.protocols import Model
from capmodel.risks.joint import Risks
from capmodel.risks.loss_table import LossTable
from capmodel.risks.marginals.continuous import Parametric
from capmodel.risks.scenarios import Scenarios


@dataclass(frozen=True)
class Traits:
    """What the stages may know of a model without building it."""

    nested: bool = False  # it gives inner samples, and no exact loss
    firms_own: bool = False  # it may be slow, so it is never run unasked
    handed_off: bool = False  # its results come back in a later call
    extra_runs: int = 0  # scenarios that the seam values of its own accord: the base, for own funds
    tolerant: bool = False  # a scenario in which it fails counts as the worst loss
    noise: float | None = None  # the standard error of a result that comes with none, if that is declared
    spot_check: str = "never"  # when a known scenario is valued again: also `auto` or `always`
    folder: Path = Path()  # where a firm's function or command runs
    programme: bool = False  # it is a matching programme, whose data can be proxied
    book: bool = False  # and that programme is a book of cash flows
    from_base: bool = False  # it measures the loss from `risks.base`, which is then part of its identity
    own_base: float | None = None  # if it brings its own risks, their value in the base scenario
    # Part of its identity. Raise it with any correction to a built-in model's results, or ledgers would go on
    # serving the old ones.
    revision: int = 1
    quick_budget: int = 0  # up to this many inner samples are done before worker processes could start


@dataclass(frozen=True)
class BuildContext:
    """Where a model is being built."""

    where: Where
    base: dict[str, float]  # every factor, and its base value
    valuation_date: date | None = None
    identity: str = ""
    folder: Path = Path()  # the run folder
    portable: bool = False  # whether workers may lack our disk
    ledger: Path = Path()  # the folder of this model's results
    loss_tables: dict[str, LossTable] = field(default_factory=dict)
    edition: str = ""  # changes whenever one of the model's files is saved, even with the same contents

    def require(self, names: Sequence[str]) -> None:
        if absent := [name for name in names if name not in self.base]:
            raise InputError(f"{self.where('model')}: needs the risk factor(s) {some(absent)}. Add them.")

    def among(self, names: Sequence[str]) -> tuple[str, ...]:
        """The factors that a model with fixed names can read. Any other is likely a misspelling."""
        for name in self.base:
            if name not in names:
                place = self.where("risks", "factors", name)
                raise InputError(f"{place}: this model has no such risk. {suggest(name, names)}")
        return tuple(name for name in names if name in self.base)


class ModelSettings(Section):
    """The base of each kind's settings, which adds `type: Literal["its name"]`."""

    version: Label | None = option(None, "Change it when the model changes in a way that capmodel cannot see.")

    # How its losses feel the valuation date, for an analysis of change.
    DATED: ClassVar[Literal["always", "never", "through tables"]] = "always"

    @property
    def kind(self) -> str:
        return self.choices("type")[0]

    @property
    def traits(self) -> Traits:
        return Traits()

    def build(self, context: BuildContext) -> Model:
        raise NotImplementedError

    def portable(self) -> dict[str, Any]:
        """For its identity: the settings that one system writes otherwise than another, in one form."""
        return {}

    def lacks_code(self) -> bool:
        """Whether it runs code of the firm's, none of which its identity covers."""
        return False

    def own_risks(self, where: Where) -> Risks | None:
        """The risks that it brings with it, if it does."""
        return None

    def check_risks(self, risks: Scenarios, where: Where) -> None:
        """Say if a factor is not distributed as the model assumes."""

    def check_tables(self, where: Where, valuation_date: date | None) -> None:
        """Raise whatever can be found wrong while the risks, and so the factors, are unknown."""

    @classmethod
    def loss_from_record(cls, record: Mapping[str, Any]) -> Callable[[Columns], Array] | None:
        """Its loss, if the settings stored in a run folder are all that it takes."""
        return None

    def parameters_only(self) -> dict[str, Any]:
        return self.model_dump(exclude={"type", "version"})


def standard_normals(names: Sequence[str]) -> Risks:
    return Risks(dict.fromkeys(names, Parametric("norm", {"loc": 0.0, "scale": 1.0})))
