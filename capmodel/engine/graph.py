"""Which stages a command needs, and in what order, from what each says that it needs and yields."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

# What stages hand to one another.
SCENARIOS = "scenarios"  # scenarios.parquet
PROXY = "proxy"  # a saved proxy, and a ProxyResult
BOUNDS = "bounds"  # the proxy's losses.parquet, with bounds and components
LOSSES = "losses"  # losses.parquet, and a LossResult. Each stage that yields them improves on the last.
TRUE_UPS = "true-ups"  # a ValidateResult


@dataclass(frozen=True, kw_only=True)
class Step:
    """One stage under one config."""

    lacks: str | None = None  # what the config must have for it to run
    needs: tuple[str, ...] = ()  # what earlier stages must yield
    uses: tuple[str, ...] = ()  # the sections of the config that it reads. `model` brings the valuation date.
    yields: tuple[str, ...] = ()
    in_run: bool | None = None  # whether `run` does it; by default, if it lacks nothing


def first_lacking(*needs: tuple[object, str]) -> str | None:
    """Each need is a condition and its description. Gives the description of the first that is not met."""
    return next((what for met, what in needs if not met), None)


@dataclass(frozen=True)
class Graph:
    steps: Mapping[str, Step]  # in an order in which they can run

    def provider(self, product: str, before: str | None = None) -> str | None:
        """The last stage that yields it; or the last before this one."""
        names = list(self.steps)
        earlier = names[: names.index(before)] if before else names
        return next((name for name in reversed(earlier) if product in self.steps[name].yields), None)

    def after(self, stage: str) -> list[str]:
        """The stages whose results it reads."""
        providers = (self.provider(product, stage) for product in self.steps[stage].needs)
        return list(dict.fromkeys(name for name in providers if name))

    def asked_of_run(self) -> list[str]:
        return [name for name, step in self.steps.items() if (not step.lacks if step.in_run is None else step.in_run)]

    def with_earlier(self, wanted: Iterable[str]) -> list[str]:
        needed = set(wanted)
        for name in reversed(list(self.steps)):
            if name in needed and self.steps[name].lacks is None:
                needed |= set(self.after(name))
        return [name for name in self.steps if name in needed]
