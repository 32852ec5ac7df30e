"""Warns if a model's loss in the base scenario is far from 0, which suggests that it returns own funds.

This takes no heavy run. Unless the base scenario is among the results, its loss is read off a regression on them.
"""

from collections.abc import Mapping

import numpy as np

from capmodel.arrays import Array, Columns

OPENING = "the model's loss in the base scenario is"
# The loss is large beyond this many of the results' standard deviations, and sure beyond this many of its own errors.
_LARGE, _SURE = 0.5, 4.0
# The results surround the base if it is within this many standard deviations of their mean, in every direction.
_SURROUNDED = 1.5


def base_loss_warning(factors: Columns, loss: Array, base: Mapping[str, float]) -> str | None:
    finite = np.isfinite(loss)
    moves = np.column_stack([values[finite] - base[name] for name, values in factors.items()])
    loss = loss[finite]
    if len(loss) < 3:
        return None
    at_base = ~moves.any(axis=1)
    found = float(loss[at_base][0]) if at_base.any() else _estimate(moves[:, moves.std(axis=0) > 0], loss)
    if found is None or abs(found) <= _LARGE * loss.std():
        return None
    size = f"{found:.6g}" if at_base.any() else f"about {found:.3g}, judging by its other results"
    return (
        f"{OPENING} {size}, where 0 is expected. If it returns own funds, the SCR is wrong: set "
        "`model.returns: own_funds`. If the factors' base values are not as stated, set `risks.base`."
    )


def _estimate(moves: Array, loss: Array) -> float | None:
    """None unless the results show that it is not 0. `moves` is (scenarios, factors), from the base."""
    if not moves.shape[1] or len(loss) < 2 * (moves.shape[1] + 2):
        return None
    moves = moves / moves.std(axis=0)
    # Curves, and kinks at the base, would otherwise pass for a constant.
    curved = np.hstack([moves, np.abs(moves), moves**2])
    if _surround_base(moves) and len(loss) >= 2 * (curved.shape[1] + 1):
        constant, error = _constant(curved, loss)
        return constant if abs(constant) > _SURE * error else None
    # A line through a tail says little of the base, unless it shows the supposedly worst scenarios as gains on it.
    constant, error = _constant(moves, loss)
    return constant if constant - max(float(np.median(loss)), 0.0) > _SURE * error + _LARGE * loss.std() else None


def _surround_base(moves: Array) -> bool:
    """Whether the base is near the scenarios' mean, and not in a gap, as it is between two tails."""
    from scipy.special import chdtri

    centre = moves.mean(axis=0)
    precision = np.linalg.pinv(np.atleast_2d(np.cov(moves.T)))
    nearest = np.sum(moves @ precision * moves, axis=1).min()
    # A share of normal draws that is all but sure to hold one of so many, and the squared distance that it lies within.
    share = np.clip(20 / len(moves), 0.1, 0.5)
    return bool(centre @ precision @ centre < _SURROUNDED**2 and nearest < chdtri(moves.shape[1], 1 - share))


def _constant(terms: Array, loss: Array) -> tuple[float, float]:
    """The least-squares prediction where every term is 0, and its standard error."""
    design = np.column_stack([np.ones(len(loss)), terms])
    solver = np.linalg.pinv(design)
    coefficients = solver @ loss
    variance = np.sum((loss - design @ coefficients) ** 2) / (len(loss) - design.shape[1])
    return float(coefficients[0]), float(np.sqrt(variance * (1 + solver[0] @ solver[0])))
