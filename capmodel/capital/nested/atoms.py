"""Whether the loss takes only separate values, as it does if it follows counts alone.

Inner noise smooths such a loss into an even curve, in which no bias can be measured. Its quantile is nevertheless
one of those values, and so may be a step away from the curve's.
"""

import numpy as np

from capmodel.arrays import Array
from capmodel.risks.joint import Risks

# Means that scatter by less than this multiple of their inner variance are of one loss, as far as can be told.
_ALIKE = 1.5


def all_discrete(risks: Risks) -> bool:
    return len(_discrete(risks)) == len(risks.marginals)


def follows_discrete_factors(risks: Risks, normals: Array, batches: Array) -> bool:
    """Whether scenarios that agree in their discrete factors have one loss.

    `normals` are (dimension, scenarios), and `batches` the means of their inner samples (scenarios, batches).
    """
    names = _discrete(risks)
    if not names or not len(batches):
        return False
    factors = risks.from_normals(normals)
    values = np.column_stack([factors[name] for name in names])
    group = np.unique(values, axis=0, return_inverse=True)[1].ravel()
    counts, means = np.bincount(group), batches.mean(axis=1)
    if len(counts) > len(means) / 2:
        return False
    scatter = np.sum((means - (np.bincount(group, means) / counts)[group]) ** 2)
    noise = batches.var(axis=1, ddof=1) / batches.shape[1] @ (1 - 1 / counts[group])
    return bool(scatter < _ALIKE * noise)


def _discrete(risks: Risks) -> list[str]:
    return [name for name, marginal in risks.marginals.items() if marginal.atoms is not None]
