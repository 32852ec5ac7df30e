"""The inner loops of a prediction, compiled. NumPy takes five times as long or more."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from numba import njit

from capmodel.arrays import Array

Function = TypeVar("Function", bound=Callable[..., Any])


def _compiled(function: Function) -> Function:
    options: dict[str, Any] = {"nogil": True, "fastmath": {"contract", "nnan", "ninf", "nsz"}, "error_model": "numpy"}
    try:
        return cast(Function, njit(cache=True, **options)(function))
    except RuntimeError:  # nowhere to keep the cache: a read-only installation and no home folder
        return cast(Function, njit(**options)(function))


@_compiled
def _decay(r: float) -> float:
    """exp(−r) to about 1e-14, as the 64th power of a Taylor polynomial, which vectorises where exp does not."""
    t = min(r, 40.0) * (-1 / 64)
    e = 1 / 40320 + t * (1 / 362880 + t * (1 / 3628800))
    e = 1 / 24 + t * (1 / 120 + t * (1 / 720 + t * (1 / 5040 + t * e)))
    e = 1 + t * (1 + t * (1 / 2 + t * (1 / 6 + t * e)))
    for _ in range(6):
        e *= e
    return e


@_compiled
def matern(products: Array, left: Array, right: Array, smooth: float) -> None:
    """Turn inner products into (1 + r + smooth·r²/3)·exp(−r), in place, given each side's squared norms."""
    for i in range(products.shape[0]):
        row = products[i]
        for j in range(len(row)):
            square = max(left[i] + right[j] - 2 * row[j], 0.0)
            r = np.sqrt(square)
            row[j] = (1 + r + smooth * square * (1 / 3)) * _decay(r)


@_compiled
def matern_slopes(products: Array, norms: Array, smooth: float, by_square: Array, by_smooth: Array) -> None:
    """The derivatives of `matern` by r² and by `smooth`."""
    for i in range(len(norms)):
        for j in range(len(norms)):
            square = max(norms[i] + norms[j] - 2 * products[i, j], 0.0)
            r = np.sqrt(square)
            decay = _decay(r)
            by_square[i, j] = -decay * (smooth * (1 + r) * (1 / 6) + (1 - smooth) * 0.5)
            by_smooth[i, j] = decay * square * (1 / 3)


@_compiled
def sum_of_kinks(x: Array, knots: Array, coefficients: Array) -> Array:
    """`Points.kinks` times coefficients, without building them. `knots` and `coefficients` are (knots, inputs)."""
    sums, by_input = np.empty(len(x)), np.empty(x.shape[1])
    for i in range(len(x)):
        by_input[:] = 0
        for k in range(len(knots)):
            outward = -1.0 if k < len(knots) // 2 else 1.0
            for j in range(x.shape[1]):
                by_input[j] += coefficients[k, j] * max(outward * (x[i, j] - knots[k, j]), 0.0)
        sums[i] = by_input.sum()
    return sums
