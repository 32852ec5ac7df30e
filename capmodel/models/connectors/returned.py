"""What a firm's function returns, as checked arrays. Series and DataFrames are known by their attributes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from capmodel.arrays import STANDARD_ERROR, Array, is_standard_error
from capmodel.errors import RunError, some
from capmodel.models.connectors.user_code import ONE_AT_A_TIME, UserFunction
from capmodel.models.protocols import Valuation, stated_total


def shaped(function: UserFunction, what: str, value: Any, shape: tuple[int, ...], *, spread: bool = False) -> Array:
    """`value` as floats of this shape. With `spread`, one that is the same in every scenario will do."""
    if value is None:
        raise RunError(f"{function} returned None as {what}. Does it lack a `return`?")
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise RunError(f"{function} returned a {type(value).__name__} as {what}. Return numbers.") from None
    if array.shape == shape or (spread and array.shape == shape[1:]):
        return np.broadcast_to(array, shape)
    remedy = f"Return shape {shape}, scenarios first."
    if not shape:
        remedy = "With `vectorised: false`, return one number, or a mapping of them."
    elif len(shape) == 1 and not array.shape:
        remedy += f" {ONE_AT_A_TIME}"
    raise RunError(f"{function} returned {what} of shape {array.shape}. {remedy}")


def by_scenario(
    function: UserFunction, what: str, value: Any, shape: tuple[int, ...], *, spread: bool = False
) -> Array:
    """As `shaped`, with the rows of a Series or DataFrame put back in the order of its index."""
    array = shaped(function, what, value, shape, spread=spread)
    if not shape or not _has_index(value):
        return array
    index = np.asarray(value.index)
    if index.ndim == 1 and index.dtype.kind in "iu":
        order = np.argsort(index)
        if (np.diff(index[order]) == 1).all():
            return array[order]
    raise RunError(
        f"{function} returned {what} with the index {some(index, 3)}, which does not say which scenario each row "
        "is. Index it by the scenarios' positions, 0, 1, 2...; or, if it is in their order, return `.to_numpy()`."
    )


def _has_index(value: Any) -> bool:
    return hasattr(value, "index") and not callable(value.index)


def _named_parts(result: Any, *, one_scenario: bool) -> Mapping[Any, Any]:
    """Empty if the result is the total alone."""
    if isinstance(result, Mapping):
        return result
    if hasattr(result, "columns"):
        return {name: result[name] for name in result.columns}
    return dict(result.items()) if one_scenario and _has_index(result) else {}


def _standard_error(function: UserFunction, parts: Mapping[str, Array], returns: str) -> Valuation:
    """Empty if it returned none."""
    names = [name for name in parts if is_standard_error(name)]
    if not names:
        return {}
    if len(names) > 1:
        raise RunError(f"{function} returned both '{names[0]}' and '{names[1]}'. Return one standard error.")
    if len(parts) == 1:
        raise RunError(f"{function} returned a '{names[0]}' alone. Return '{returns}' beside it.")
    errors = parts[names[0]]
    if (errors < 0).any():
        raise RunError(f"{function} returned a '{names[0]}' of {np.nanmin(errors):g}. It must be 0 or more.")
    return {STANDARD_ERROR: errors}


def valuation_of(
    function: UserFunction, result: Any, shape: tuple[int, ...], *, returns: str, details: Sequence[str]
) -> Valuation:
    """The columns `returns` and `<returns>:<component>`, any standard error, and the details.

    One scenario alone has the shape ().
    """
    named = _named_parts(result, one_scenario=not shape)
    parts = {str(name): by_scenario(function, f"'{name}'", each, shape, spread=True) for name, each in named.items()}
    if not parts:
        return {returns: by_scenario(function, f"the {returns.replace('_', ' ')}", result, shape)}
    if absent := [name for name in details if name not in parts]:
        raise RunError(f"{function} returned no '{absent[0]}', which `details` names.")
    if "loss" in parts and returns != "loss":
        raise RunError(f"{function} returned a 'loss', though it has `returns: {returns}`. Remove one or the other.")
    kept = {name: parts[name] for name in details} | _standard_error(function, parts, returns)
    parts = {name: each for name, each in parts.items() if name not in details and not is_standard_error(name)}
    total = returns if returns in parts else stated_total(parts) or ""
    stated = parts.pop(total, None)
    if stated is not None and not parts:
        return {returns: stated, **kept}
    summed = sum(parts.values(), np.zeros(shape))
    size = sum(np.abs(each) for each in parts.values())
    if stated is not None and (np.abs(summed - stated) > 1e-9 * size).any():
        raise RunError(
            f"{function} returned a '{total}' that is not the sum of its other keys. List them in `details`."
        )
    return {returns: summed} | {f"{returns}:{name}": each for name, each in parts.items()} | kept
