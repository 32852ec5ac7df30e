"""The inner loops of prediction, compiled."""

import numpy as np

from capmodel.arrays import Array
from capmodel.models.matching.fast.compiled import inlined, kernel


@inlined
def _decay(r: float) -> float:
    """exp(−r) to about 1e-14, as a polynomial, which vectorises where a call to exp does not."""
    t = min(r, 40.0) * (-1 / 64)
    e = 1 / 40320 + t * (1 / 362880 + t * (1 / 3628800))
    e = 1 / 24 + t * (1 / 120 + t * (1 / 720 + t * (1 / 5040 + t * e)))
    e = 1 + t * (1 + t * (1 / 2 + t * (1 / 6 + t * e)))
    e *= e
    e *= e
    e *= e
    e *= e
    e *= e
    return e * e


@kernel
def matern(products: Array, left: Array, right: Array, smooth: float) -> None:
    """Turn inner products into (1 + r + smooth·r²/3)·exp(−r), in place, given each side's squared norms."""
    for i in range(products.shape[0]):
        row = products[i]
        for j in range(len(row)):
            square = max(left[i] + right[j] - 2 * row[j], 0.0)
            r = np.sqrt(square)
            row[j] = (1 + r + smooth * square * (1 / 3)) * _decay(r)


@kernel
def matern_slopes(products: Array, norms: Array, smooth: float, by_square: Array, by_smooth: Array) -> None:
    """The derivatives of `matern` by r² and by `smooth`."""
    for i in range(len(norms)):
        for j in range(len(norms)):
            square = max(norms[i] + norms[j] - 2 * products[i, j], 0.0)
            r = np.sqrt(square)
            decay = _decay(r)
            by_square[i, j] = -decay * (smooth * (1 + r) * (1 / 6) + (1 - smooth) * 0.5)
            by_smooth[i, j] = decay * square * (1 / 3)


@kernel
def add_piecewise(points: Array, knots: Array, levels: Array, slopes: Array, out: Array) -> None:
    """Add to `out` (points, outputs) a piecewise linear function of each input: tables (inputs, pieces, outputs)."""
    for i in range(points.shape[0]):
        for k in range(points.shape[1]):
            x = points[i, k]
            piece = 0
            for j in range(knots.shape[1]):
                piece += x > knots[k, j]
            for c in range(out.shape[1]):
                out[i, c] += levels[k, piece, c] + x * slopes[k, piece, c]
