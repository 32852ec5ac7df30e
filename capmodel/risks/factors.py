"""The factors that a model or proxy reads, whether or not the config says how they are distributed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from capmodel.arrays import Array, Columns
from capmodel.errors import InputError, suggest
from capmodel.files.config.loading import Where
from capmodel.files.config.values import by_factor
from capmodel.risks.domain import Domain
from capmodel.risks.scenarios import Scenarios


@dataclass(frozen=True)
class Factors:
    where: Where
    risks: Scenarios | None  # None if the config has no risks
    stated_domain: Any = None  # `proxy.domain`
    # The domain last fitted on. It stands where the risks give the same but for rounding, and so do its points.
    earlier: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    @property
    def scenarios(self) -> Scenarios:
        if self.risks is None:
            raise InputError(f"{self.where()}: add `risks`, to say how the factors are distributed.")
        return self.risks

    @property
    def base(self) -> dict[str, float]:
        """Every factor and its base value. Without `risks`, the proxy's domain names the factors."""
        if self.risks is not None:
            return self.risks.base
        if not isinstance(self.stated_domain, dict):
            raise InputError(f"{self.where()}: add `risks`, or a `proxy.domain` by factor, to name the factors.")
        return dict.fromkeys(self.stated_domain, 0.0)

    def in_whole_years(self, points: Columns) -> dict[str, Array]:
        """As `Scenarios.in_whole_years`, where there are risks."""
        return self.risks.in_whole_years(points) if self.risks else dict(points)

    def domain(self, names: Sequence[str], tail: float) -> Domain:
        """`proxy.domain`, filled in from the risks, which leave `tail` on each side."""
        ranges = by_factor(self.stated_domain, names)
        for name in ranges:
            if name not in self.base:
                raise InputError(f"{self.where('proxy', 'domain', name)}: is not a factor. {suggest(name, self.base)}")
        rest = [name for name in names if name not in ranges]
        for name, ends in self.scenarios.domain(rest, tail).ranges.items() if rest else ():
            kept = self.earlier.get(name, ends)
            ranges = ranges | {name: kept if np.allclose(kept, ends, rtol=0, atol=1e-9 * np.ptp(ends)) else ends}
        return Domain({name: ranges[name] for name in names})
