"""Scenarios in which the heavy model failed: which they were, and the remedy that fits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from capmodel.errors import RunError, some
from capmodel.models.protocols import ExactModel

_MOST_NAMED = 5
_MOST_IN_A_ROW = 200
FITTING_REMEDY = (
    "Such points test or fit the proxy, and may lie far beyond the real scenarios. Make the model valid there, or "
    "narrow `proxy.domain`."
)
_REAL_REMEDY = "Make the model valid there, or limit the risks with `truncate`."
WORST_REMEDY = "If the firm could not survive it, `model.on_failure: worst` counts it as the worst loss."
_BASE_REMEDY = "Every loss is measured from it. Mend the model, or set the factors' base values under `risks.base`."


@dataclass(frozen=True)
class Failure:
    scenario: Mapping[str, float]
    label: str | None  # its id, if it is one of the run's own scenarios
    cause: str  # empty if the result was not a number
    is_base: bool = False

    def __str__(self) -> str:
        values = some((f"{name} = {value:.6g}" for name, value in self.scenario.items()), 30)
        if self.is_base:
            return f"the base scenario, with {values}"
        if self.label is None:
            return f"a fitting point, not a real scenario, with {values}"
        return f"the real scenario {self.label}, with {values}"


@dataclass
class FailureLimit:
    """When to stop looking for the scenarios at fault, since a model that fails everywhere costs a call for each."""

    tolerant: bool
    failed: int = 0  # in all; or if tolerant, since the last success

    def note(self, *, valued: int = 0, failed: int = 0) -> None:
        self.failed = 0 if valued and self.tolerant and not self.spent else self.failed + failed

    @property
    def spent(self) -> bool:
        return self.failed >= (_MOST_IN_A_ROW if self.tolerant else _MOST_NAMED)

    def require_hope(self, causes: Mapping[int, str]) -> None:
        if self.tolerant and self.spent:
            raise RunError(
                f"the model failed in {_MOST_IN_A_ROW} scenarios in a row, so they do not count as the worst loss: "
                f"it is likely broken. Results so far are kept.\n{causes[max(causes)]}"
            )


def refusal(failures: Sequence[Failure], model: ExactModel) -> RunError:
    first = failures[0]
    what = "the model failed" if first.cause else "the model's result is not a number"
    if first.is_base:
        remedy = _BASE_REMEDY
    elif first.label is None:
        remedy = FITTING_REMEDY
    else:
        remedy = f"{_REAL_REMEDY} {WORST_REMEDY}" if model.MAY_TOLERATE else _REAL_REMEDY
    others = [each.label for each in failures[1:] if each.label]
    also = f" It also failed in scenario {some(others)}." if others else ""
    message = (
        f"{what} in {len(failures):,} scenario(s). The first is {first}.{also} {remedy} The other results are kept."
    )
    return RunError("\n".join([message, first.cause]).rstrip())


def counted_as_worst(failures: Sequence[Failure]) -> str:
    """The warning for a stage that carried on past these."""
    first = failures[0]
    cause = first.cause.splitlines()[-1].strip() if first.cause else "its result is not a number"
    others = [each.label for each in failures[1:] if each.label]
    also = f" The others include scenario {some(others, 20)}." if others else ""
    return (
        f"the model failed in {len(failures):,} scenario(s), which count as the worst loss (`on_failure: worst`). "
        f"The first is {first}: {cause.rstrip('.')}.{also} --force tries them again."
    )
