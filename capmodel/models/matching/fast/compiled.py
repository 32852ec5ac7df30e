"""Compiles the matching kernels with Numba. Sums may be reordered; infinities and NaN keep their meaning."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit

Function = TypeVar("Function", bound=Callable[..., Any])
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy", "no_cfunc_wrapper": True}


def inlined(function: Function) -> Function:
    """A part of a kernel, not to be called from Python. It cannot allocate, and so counts no references to arrays."""
    options: dict[str, Any] = {"forceinline": True, "no_cpython_wrapper": True, "_nrt": False}
    return cast(Function, njit(**options, **_OPTIONS)(function))


def kernel(function: Function) -> Function:
    options: dict[str, Any] = {"nogil": True, "_nrt": True, **_OPTIONS}
    try:
        return cast(Function, njit(cache=True, **options)(function))
    except RuntimeError:  # nowhere to keep the cache: a read-only installation and no home folder
        return cast(Function, njit(**options)(function))
