"""Compiles the matching kernels with Numba."""

from collections.abc import Callable
from typing import Any

from numba import njit


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Pasted into the kernels that call it, which saves counting references to its arrays."""
    return njit(inline="always")(function)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Sums may be reordered so that they vectorise; infinities and NaN keep their meaning."""
    options: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy", "nogil": True}
    try:
        return njit(cache=True, **options)(function)
    except RuntimeError:  # nowhere to keep the cache: a read-only installation and no home folder
        return njit(**options)(function)
