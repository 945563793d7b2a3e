"""Explicit SIMD for kernels: `WIDTH` float64 lanes that add, subtract and multiply like a scalar.

LLVM does not vectorise a floating-point search without fastmath, which is unsound with
infinite costs. It does lower these portable vector instructions to whatever the CPU has.
Each function's Python body defines it, and runs when the JIT is off; the `emit` below it is
the same thing in LLVM. Comparisons return a bit mask, with lane 0 as the lowest bit.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray

WIDTH = 16

Lanes = NDArray[np.float64]
Emitter = Callable[..., Any]

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_I32, _I64 = ir.IntType(32), ir.IntType(64)
_MASK = ir.VectorType(ir.IntType(1), WIDTH)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes_type: Any) -> None:
        super().__init__(manager, lanes_type, _VECTOR)


_LANES = _LanesType()


def _lower(function: Any, emit: Emitter, *argument_types: Any) -> None:
    """Hand `emit` the builder and its arguments, with floats spread and integers widened."""

    @lower_builtin(function, *argument_types)
    def implementation(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def prepare(kind: Any, value: Any) -> Any:
            if isinstance(kind, types.Array):
                return context.make_array(kind)(context, builder, value)
            if isinstance(kind, types.Float):
                return _spread(builder, context.cast(builder, value, kind, types.float64))
            if isinstance(kind, types.Integer):
                return context.cast(builder, value, kind, types.int64)
            return value

        result = emit(builder, *map(prepare, signature.args, arguments))
        return context.get_dummy_value() if result is None else result


def _emits(function: Any, result: Any) -> Callable[[Emitter], None]:
    """Register the LLVM form of `function`, which returns the numba type `result`."""

    def register(emit: Emitter) -> None:
        def typer(*_: Any) -> Any:
            return result

        typer.__wrapped__ = function  # type: ignore[attr-defined]  # numba reads its signature
        type_callable(function)(lambda context: typer)
        _lower(function, emit, types.VarArg(types.Any))

    return register


def _spread(builder: Any, scalar: Any) -> Any:
    empty = ir.VectorType(scalar.type, WIDTH)(ir.Undefined)
    first = builder.insert_element(empty, scalar, _I32(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(_I32, WIDTH)(None))


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _window(builder: Any, array: Any, start: Any) -> tuple[Any, Any, Any]:
    """The address of `array[start:]`, whether it fills the lanes, and those that it does fill."""
    left = builder.sub(array.nitems, start)
    numbers = ir.VectorType(_I64, WIDTH)(list(range(WIDTH)))
    inside = builder.icmp_signed("<", numbers, _spread(builder, left))
    vector = ir.VectorType(array.data.type.pointee, WIDTH)
    address = builder.bitcast(builder.gep(array.data, [start]), vector.as_pointer())
    return address, builder.icmp_signed(">=", left, _I64(WIDTH)), inside


def _bits(builder: Any, flags: Any) -> Any:
    return builder.zext(builder.bitcast(flags, ir.IntType(WIDTH)), _I64)


def spread(value: float) -> Lanes:
    """`value` in every lane."""
    return np.full(WIDTH, value)


@_emits(spread, _LANES)
def _(builder: Any, value: Any) -> Any:
    return value


def load(array: NDArray[Any], start: int, fill: float) -> Lanes:
    """Lanes from a contiguous float array at `start`, with `fill` past its end."""
    part = array[start : start + WIDTH]
    return np.concatenate((part, np.full(WIDTH - len(part), fill)))


@_emits(load, _LANES)
def _(builder: Any, array: Any, start: Any, fill: Any) -> Any:
    address, whole, inside = _window(builder, array, start)
    vector = address.type.pointee
    result = cgutils.alloca_once(builder, _VECTOR)

    def widen(value: Any) -> Any:
        return value if vector == _VECTOR else builder.fpext(value, _VECTOR)

    with builder.if_else(whole, likely=True) as (body, tail):
        with body:
            builder.store(widen(builder.load(address, align=1)), result)
        with tail:
            name = f"llvm.masked.load.v{WIDTH}f{64 if vector == _VECTOR else 32}.p0"
            part = _call(builder, name, vector, address, _I32(1), inside, vector(None))
            builder.store(builder.select(inside, widen(part), fill), result)
    return builder.load(result)


def store(array: NDArray[np.float64], start: int, lanes: Lanes) -> None:
    """Write the lanes that fit into a contiguous float64 array at `start`."""
    array[start : start + WIDTH] = lanes[: len(array) - start]


@_emits(store, types.none)
def _(builder: Any, array: Any, start: Any, lanes: Any) -> None:
    address, whole, inside = _window(builder, array, start)
    with builder.if_else(whole, likely=True) as (body, tail):
        with body:
            builder.store(lanes, address, align=1)
        with tail:
            name = f"llvm.masked.store.v{WIDTH}f64.p0"
            _call(builder, name, ir.VoidType(), lanes, address, _I32(1), inside)


def prefetch(array: NDArray[Any], start: int) -> None:
    """Hint that the lanes at `start` will be read soon. It may lie past the array's end."""


@_emits(prefetch, types.none)
def _(builder: Any, array: Any, start: Any) -> None:
    for half in (0, WIDTH // 2):
        address = builder.gep(array.data, [builder.add(start, _I64(half))])
        address = builder.bitcast(address, cgutils.voidptr_t)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, _I32(0), _I32(2), _I32(1))


def gather(array: NDArray[np.float64], indices: NDArray[np.uint32], start: int) -> Lanes:
    """`array` at the `WIDTH` indices from `start` on, all of which must exist."""
    return array[indices[start : start + WIDTH]]


@_emits(gather, _LANES)
def _(builder: Any, array: Any, indices: Any, start: Any) -> Any:
    lanes = _VECTOR(ir.Undefined)
    for lane in range(WIDTH):
        index = builder.load(builder.gep(indices.data, [builder.add(start, _I64(lane))]))
        value = builder.load(builder.gep(array.data, [builder.zext(index, _I64)]))
        lanes = builder.insert_element(lanes, value, _I32(lane))
    return lanes


def lesser(x: Lanes, y: Lanes | float) -> Lanes:
    """The smaller in each lane; `y` where either is NaN."""
    return np.where(x < y, x, y)


@_emits(lesser, _LANES)
def _(builder: Any, x: Any, y: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", x, y), x, y)


def greater(x: Lanes, y: Lanes | float) -> Lanes:
    """The larger in each lane; `y` where either is NaN."""
    return np.where(x > y, x, y)


@_emits(greater, _LANES)
def _(builder: Any, x: Any, y: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", x, y), x, y)


def smallest(lanes: Lanes) -> float:
    """The least lane. None may be NaN."""
    return float(lanes.min())


@_emits(smallest, types.float64)
def _(builder: Any, lanes: Any) -> Any:
    width = WIDTH
    while width > 1:
        width //= 2
        low, high = (
            builder.shuffle_vector(lanes, lanes, ir.VectorType(_I32, width)(list(half)))
            for half in (range(width), range(width, 2 * width))
        )
        lanes = builder.select(builder.fcmp_ordered("<", low, high), low, high)
    return builder.extract_element(lanes, _I32(0))


def below(x: Lanes | float, y: Lanes | float) -> int:
    """The mask of the lanes where x < y."""
    return int(np.less(x, y) @ (1 << np.arange(WIDTH)))


@_emits(below, types.int64)
def _(builder: Any, x: Any, y: Any) -> Any:
    return _bits(builder, builder.fcmp_ordered("<", x, y))


def at_most(x: Lanes | float, y: Lanes | float) -> int:
    """The mask of the lanes where x <= y."""
    return int(np.less_equal(x, y) @ (1 << np.arange(WIDTH)))


@_emits(at_most, types.int64)
def _(builder: Any, x: Any, y: Any) -> Any:
    return _bits(builder, builder.fcmp_ordered("<=", x, y))


def choose(mask: int, x: Lanes | float, y: Lanes | float) -> Lanes:
    """`x` in the lanes of `mask`, and `y` in the others."""
    return np.where(mask >> np.arange(WIDTH) & 1, x, y)


@_emits(choose, _LANES)
def _(builder: Any, mask: Any, x: Any, y: Any) -> Any:
    return builder.select(builder.bitcast(builder.trunc(mask, ir.IntType(WIDTH)), _MASK), x, y)


def first_lane(mask: int) -> int:
    """The lowest lane of a mask that is not empty."""
    return (mask & -mask).bit_length() - 1


@_emits(first_lane, types.int64)
def _(builder: Any, mask: Any) -> Any:
    return builder.cttz(mask, ir.IntType(1)(0))


def count_lanes(mask: int) -> int:
    """How many lanes a mask holds."""
    return mask.bit_count()


@_emits(count_lanes, types.int64)
def _(builder: Any, mask: Any) -> Any:
    return builder.ctpop(mask)


def _arithmetic(operation: Any, instruction: str) -> None:
    def typer(x: Any, y: Any) -> Any:
        return _LANES if x == _LANES and (y == _LANES or isinstance(y, types.Float)) else None

    type_callable(operation)(lambda context: typer)
    for right in (_LanesType, types.Float):
        _lower(operation, lambda builder, x, y: getattr(builder, instruction)(x, y), _LANES, right)


_arithmetic(operator.add, "fadd")
_arithmetic(operator.sub, "fsub")
_arithmetic(operator.mul, "fmul")
type_callable(abs)(lambda context: lambda x: _LANES if x == _LANES else None)
_lower(abs, lambda builder, x: _call(builder, f"llvm.fabs.v{WIDTH}f64", _VECTOR, x), _LANES)
