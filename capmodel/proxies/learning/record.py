"""Every heavy run, with why it was chosen and what was expected of it."""

from dataclasses import dataclass, field

import numpy as np

from capmodel.arrays import COMPONENT, Array, Columns
from capmodel.errors import RunError
from capmodel.proxies.learning.proxy import RUIN

REPEAT = "repeat"
_NUDGE = 1e-9  # of a factor's range


@dataclass(frozen=True)
class Batch:
    """Scenarios chosen for one round."""

    rows: Array
    values: Array  # (scenarios, factors)
    reasons: Array
    chances: Array  # NaN unless exploring


@dataclass
class Record:
    """The runs of scenarios, in order. Nudged repeats are kept apart, as they teach the proxy nothing."""

    values: Array
    rows: Array = field(default_factory=lambda: np.zeros(0, dtype=int))
    outputs: Array = field(default_factory=lambda: np.zeros((0, 1)))  # the total, then the components; finite
    components: tuple[str, ...] = ()
    rounds: Array = field(default_factory=lambda: np.zeros(0, dtype=int))
    reasons: Array = field(default_factory=lambda: np.zeros(0, dtype=str))
    chances: Array = field(default_factory=lambda: np.zeros(0))
    expected: Array = field(default_factory=lambda: np.zeros((0, 4)))  # of the main loss: mean, sd, lower, upper
    surprising: Array = field(default_factory=lambda: np.zeros(0, dtype=bool))
    clear: Array = field(default_factory=lambda: np.zeros(0, dtype=int))  # for a surprise, as in a Lead
    repeats: Array = field(default_factory=lambda: np.zeros((0, 1)))  # the outputs of the nudged repeats
    repeated: Array = field(default_factory=lambda: np.zeros(0, dtype=int))  # the runs that they repeat

    @property
    def runs(self) -> int:
        return len(self.rows) + len(self.repeats)

    @property
    def ruined(self) -> Array:
        ruined: Array = self.outputs[:, 0] >= RUIN
        return ruined

    def add(self, batch: Batch, number: int, valuation: Columns, repeated: Array) -> None:
        """`valuation` has the batch's results, then those of the repeats."""
        count = len(batch.rows)
        if number == 1:
            self.components = tuple(sorted(name[len(COMPONENT) :] for name in valuation if name.startswith(COMPONENT)))
        outputs = _outputs(valuation, self.components, count + len(repeated))
        if number == 1:
            self.outputs, self.repeats, self.repeated = outputs[:0], outputs[count:], repeated
        self.outputs = np.vstack([self.outputs, outputs[:count]])
        self.values = np.vstack([self.values, batch.values])
        self.rows = np.append(self.rows, batch.rows)
        self.rounds = np.append(self.rounds, np.full(count, number))
        self.reasons = np.append(self.reasons, batch.reasons)
        self.chances = np.append(self.chances, batch.chances)
        self.expected = np.vstack([self.expected, np.full((count, 4), np.nan)])
        self.surprising = np.pad(self.surprising, (0, count))
        self.clear = np.pad(self.clear, (0, count))

    def noise(self, spread: float) -> float:
        """The sd of the model's own noise, from how far the repeats differ. Rounding does not count."""
        finite = (self.repeats[:, 0] < RUIN) & ~self.ruined[self.repeated]
        if not finite.any():
            return float("nan")
        gaps = np.abs(self.repeats - self.outputs[self.repeated])[finite, 0]
        noisy = gaps.max() > 1e-4 * spread or np.median(gaps) > 1e-6 * spread
        return float(np.sqrt(np.mean(np.square(gaps)) / 2)) if noisy else 0.0


def _outputs(valuation: Columns, components: tuple[str, ...], count: int) -> Array:
    names = ["loss", *(COMPONENT + name for name in components)]
    if absent := [name for name in names if name not in valuation or len(valuation[name]) != count]:
        raise RunError(f"the model's results lack a value of '{absent[0]}' for each scenario. Return it every time.")
    outputs = np.array([valuation[name] for name in names], dtype=float).T
    ruined = outputs[:, 0] >= RUIN
    if not np.isfinite(outputs[~ruined]).all():
        raise RunError("the model gave a loss, or a component of a finite loss, that is not a number.")
    parts = np.nan_to_num(outputs[ruined], nan=RUIN, posinf=RUIN, neginf=-RUIN)
    outputs[ruined] = np.clip(parts, -RUIN, RUIN)
    return outputs


def nudged(values: Array, sample: Array) -> Array:
    """These scenarios, moved too little to change a loss but enough to be run again; none if no factor can move.

    A factor that takes few values, or whole numbers, may be a count or a key, and stays as it is.
    """
    sample = sample[:2_000]
    varied = np.array([len(np.unique(column)) > len(column) / 2 and (column % 1).any() for column in sample.T])
    if not varied.any():
        return values[:0]
    step = np.maximum(_NUDGE * sample.std(axis=0), 4 * np.abs(np.spacing(values)))
    moved: Array = values + varied * step * np.where(values > sample.mean(axis=0), -1, 1)
    return moved
