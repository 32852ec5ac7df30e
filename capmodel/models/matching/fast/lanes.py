"""Eight floats that a kernel treats as one value, so that running sums stay in the processor's vector registers.

Numba vectorises only an innermost loop, and through memory. LLVM splits these vectors to suit any processor.
`load`, `store` and `item` take a flat position in a C-contiguous array, and check no bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from capmodel.arrays import Array
from capmodel.models.matching.fast.tiles import WIDTH

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDEX = ir.IntType(32)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="capmodel.Lanes")


class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)  # type: ignore[no-untyped-call]


_LANES = _Lanes()
register_model(_Lanes)(_LanesModel)


def _spread_out(builder: Any, value: Any) -> Any:
    """Lanes as they are, or a float in every lane."""
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(_VECTOR(ir.Undefined), value, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, WIDTH)([0] * WIDTH))


def _arithmetic(function: Callable[..., Any], instruction: str) -> None:
    """Lanes on the left; lanes or a float on the right."""

    def typer(context: Any) -> Any:
        return lambda left, right: _LANES if left == _LANES and right in (_LANES, types.float64) else None

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(arguments[0], _spread_out(builder, arguments[1]), flags=("contract",))

    type_callable(function)(typer)
    for right in (_Lanes, types.float64):
        lower_builtin(function, _Lanes, right)(emit)  # type: ignore[no-untyped-call]


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _arithmetic(getattr(operator, _name), _instruction)
    _arithmetic(getattr(operator, f"i{_name}"), _instruction)


def _address(context: Any, builder: Any, kind: Any, array: Any, position: Any) -> Any:
    if kind.layout != "C":
        raise TypeError("a flat position needs a C-contiguous array")
    return builder.gep(context.make_array(kind)(context, builder, array).data, [position])


def _lanes_address(context: Any, builder: Any, kind: Any, array: Any, position: Any) -> Any:
    if kind.dtype != types.float64:
        raise TypeError("lanes need an array of floats")
    return builder.bitcast(_address(context, builder, kind, array, position), _VECTOR.as_pointer())


def _load(typing: Any, array: Any, position: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_lanes_address(context, builder, array, *arguments), align=8)

    return _LANES(array, types.intp), emit


def _store(typing: Any, array: Any, position: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _lanes_address(context, builder, array, *arguments[:2]), align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, _LANES), emit


def _filled(typing: Any, value: Any) -> Any:
    return _LANES(types.float64), lambda context, builder, signature, arguments: _spread_out(builder, arguments[0])


def _if_below(typing: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """In each lane, `then` if left < right and else `otherwise`. Any of the four may be a float."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors = [_spread_out(builder, each) for each in arguments]
        return builder.select(builder.fcmp_ordered("<", *vectors[:2]), *vectors[2:])

    return _LANES(left, right, then, otherwise), emit


def _at_most(typing: Any, values: Any, limit: Any) -> Any:
    """A whole number with a bit set for each lane that is at most `limit`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        flags = builder.fcmp_ordered("<=", arguments[0], _spread_out(builder, arguments[1]))
        return builder.zext(builder.bitcast(flags, ir.IntType(WIDTH)), ir.IntType(64))

    return types.int64(_LANES, types.float64), emit


def _lowest_bit(typing: Any, bits: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(0))

    return types.int64(types.int64), emit


def _lane(typing: Any, values: Any, position: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.extract_element(*arguments)

    return types.float64(_LANES, types.intp), emit


def _total(typing: Any, values: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, half = arguments[0], WIDTH // 2
        while half:
            halves = (ir.VectorType(_INDEX, half)(list(range(start, start + half))) for start in (0, half))
            vector = builder.fadd(*(builder.shuffle_vector(vector, vector, each) for each in halves))
            half //= 2
        return builder.extract_element(vector, _INDEX(0))

    return types.float64(_LANES), emit


def _item(typing: Any, array: Any, position: Any) -> Any:
    """One element by its flat position, without the test for a negative index."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, array, *arguments))

    return array.dtype(array, types.intp), emit


# Numba passes each definition a typing context first, which its callers leave out.
_intrinsic: Any = intrinsic
load: Callable[[Array, int], Any] = _intrinsic(_load)
store: Callable[[Array, int, Any], None] = _intrinsic(_store)
filled: Callable[[float], Any] = _intrinsic(_filled)
if_below: Callable[[Any, Any, Any, Any], Any] = _intrinsic(_if_below)
at_most: Callable[[Any, float], int] = _intrinsic(_at_most)
lowest_bit: Callable[[int], int] = _intrinsic(_lowest_bit)
lane: Callable[[Any, int], float] = _intrinsic(_lane)
total: Callable[[Any], float] = _intrinsic(_total)
item: Callable[[Array, int], Any] = _intrinsic(_item)
