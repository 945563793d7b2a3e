"""The functions of `lanes` in LLVM. Importing this module teaches them to numba."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from otexact.compiled import lanes

Emitter = Callable[..., Any]
#: Gives the numba type of a result from those of the arguments.
Typer = Callable[..., Any]

_I32 = ir.IntType(32)
_I64 = ir.IntType(64)
_CACHE_LINE = 64
_FLOAT32_FRACTION_BITS = 23
# The polynomial that meets 2^x at five Chebyshev points between 0 and 1, highest power first.
_EXP2_COEFFICIENTS = np.polyfit(
    _points := (1 + np.polynomial.chebyshev.chebpts1(5)) / 2, 2**_points, 4
).tolist()


class _LanesType(types.Type):
    def __init__(self, element: Any, width: int = 0) -> None:
        self.element, self.width = element, width or 8 * lanes.VECTOR_BYTES // element.bitwidth
        super().__init__(name=f"Lanes({element}, {self.width})")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        element = manager.lookup(kind.element).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.width))


_DOUBLES = _LanesType(types.float64)


def _lanes_among(*kinds: Any) -> Any:
    return next((kind for kind in kinds if isinstance(kind, _LanesType)), _DOUBLES)


def _lower(function: Any, emit: Emitter, *argument_types: Any) -> None:
    """Hand `emit` the builder and its arguments, with floats broadcast and integers widened."""

    @lower_builtin(function, *argument_types)
    def implementation(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = _lanes_among(*signature.args, signature.return_type)

        def prepare(kind: Any, value: Any) -> Any:
            if isinstance(kind, types.Array):
                return context.make_array(kind)(context, builder, value)
            if isinstance(kind, types.Float):
                element = context.cast(builder, value, kind, vector.element)
                return in_every_lane(builder, element, vector.width)
            if isinstance(kind, types.Integer):
                return context.cast(builder, value, kind, types.int64)
            return value

        result = emit(builder, *map(prepare, signature.args, arguments))
        return context.get_dummy_value() if result is None else result


def _emits(function: Any, result: Typer) -> Callable[[Emitter], None]:
    """Register the LLVM form of `function`."""

    def register(emit: Emitter) -> None:
        @functools.wraps(function)  # numba reads the signature
        def typer(*kinds: Any) -> Any:
            return result(*kinds)

        type_callable(function)(lambda context: typer)
        _lower(function, emit, types.VarArg(types.Any))

    return register


def _always(kind: Any) -> Typer:
    return lambda *_: kind


def _of_array(array: Any, *_: Any) -> Any:
    return _LanesType(array.dtype)


def _element(vector: Any) -> Any:
    return vector.element


def in_every_lane(builder: Any, scalar: Any, width: int) -> Any:
    empty = ir.VectorType(scalar.type, width)(ir.Undefined)
    first = builder.insert_element(empty, scalar, _I32(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(_I32, width)(None))


def _is_integer(vector: Any) -> bool:
    return isinstance(vector.type.element, ir.IntType)


def _suffix(vector_type: Any) -> str:
    return f"v{vector_type.count}{vector_type.element.intrinsic_name}"


def call_intrinsic(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _cast(builder: Any, vector: Any, element: Any) -> Any:
    """Convert float lanes. An integer type takes their whole parts."""
    target = ir.VectorType(element, vector.type.count)
    if target == vector.type:
        return vector
    if isinstance(element, ir.IntType):
        return builder.fptosi(vector, target)
    return (builder.fpext if element == ir.DoubleType() else builder.fptrunc)(vector, target)


def _address(builder: Any, array: Any, start: Any, width: int) -> Any:
    vector = ir.VectorType(array.data.type.pointee, width)
    return builder.bitcast(builder.gep(array.data, [start]), vector.as_pointer())


def _fit(builder: Any, array: Any, start: Any, width: int) -> tuple[Any, Any]:
    """Whether `array[start:]` fills all the lanes, and the flags of those that it does fill."""
    left = builder.sub(array.nitems, start)
    numbers = ir.VectorType(_I64, width)(list(range(width)))
    inside = builder.icmp_signed("<", numbers, in_every_lane(builder, left, width))
    return builder.icmp_signed(">=", left, _I64(width)), inside


def _load(builder: Any, array: Any, start: Any, fill: Any) -> Any:
    address = _address(builder, array, start, fill.type.count)
    whole, inside = _fit(builder, array, start, fill.type.count)
    stored, result = address.type.pointee, cgutils.alloca_once(builder, fill.type)
    with builder.if_else(whole, likely=True) as (body, tail):
        with body:
            builder.store(_cast(builder, builder.load(address, align=1), fill.type.element), result)
        with tail:
            name = f"llvm.masked.load.{_suffix(stored)}.p0"
            part = call_intrinsic(builder, name, stored, address, _I32(1), inside, stored(None))
            part = _cast(builder, part, fill.type.element)
            builder.store(builder.select(inside, part, fill), result)
    return builder.load(result)


def _store(builder: Any, array: Any, start: Any, vector: Any) -> None:
    vector = _cast(builder, vector, array.data.type.pointee)
    address = _address(builder, array, start, vector.type.count)
    whole, inside = _fit(builder, array, start, vector.type.count)
    with builder.if_else(whole, likely=True) as (body, tail):
        with body:
            builder.store(vector, address, align=1)
        with tail:
            name = f"llvm.masked.store.{_suffix(vector.type)}.p0"
            call_intrinsic(builder, name, ir.VoidType(), vector, address, _I32(1), inside)


def _compare(builder: Any, relation: str, x: Any, y: Any) -> Any:
    return (builder.icmp_signed if _is_integer(x) else builder.fcmp_ordered)(relation, x, y)


def _minimum(builder: Any, x: Any, y: Any) -> Any:
    return builder.select(_compare(builder, "<", x, y), x, y)


def _maximum(builder: Any, x: Any, y: Any) -> Any:
    return builder.select(_compare(builder, ">", x, y), x, y)


def _mask(relation: str) -> Emitter:
    def emit(builder: Any, x: Any, y: Any) -> Any:
        flags = _compare(builder, relation, x, y)
        return builder.zext(builder.bitcast(flags, ir.IntType(x.type.count)), _I64)

    return emit


def _halves(builder: Any, vector: Any) -> list[Any]:
    half = vector.type.count // 2
    picks = (ir.VectorType(_I32, half)(list(range(at, at + half))) for at in (0, half))
    return [builder.shuffle_vector(vector, vector, pick) for pick in picks]


def _reduction(combine: Emitter) -> Emitter:
    def emit(builder: Any, vector: Any) -> Any:
        while vector.type.count > 1:
            vector = combine(builder, *_halves(builder, vector))
        return builder.extract_element(vector, _I32(0))

    return emit


def _arithmetic(instruction: str) -> Emitter:
    def emit(builder: Any, x: Any, y: Any) -> Any:
        return getattr(builder, instruction if _is_integer(x) else f"f{instruction}")(x, y)

    return emit


_emits(lanes.broadcast, _always(_DOUBLES))(lambda builder, value: value)
_emits(lanes.load, _always(_DOUBLES))(_load)
_emits(lanes.store, _always(types.none))(_store)
_emits(lanes.minimum, _lanes_among)(_minimum)
_emits(lanes.maximum, _lanes_among)(_maximum)
_emits(lanes.min_lane, _element)(_reduction(_minimum))
_emits(lanes.max_lane, _element)(_reduction(_maximum))
_emits(lanes.sum_of, _element)(_reduction(_arithmetic("add")))
_emits(lanes.below, _always(types.int64))(_mask("<"))
_emits(lanes.at_most, _always(types.int64))(_mask("<="))
_emits(lanes.count_lanes, _always(types.int64))(lambda builder, mask: builder.ctpop(mask))


@_emits(lanes.broadcast_like, _of_array)
def _(builder: Any, array: Any, value: Any) -> Any:
    if value.type == _I64:
        return in_every_lane(builder, builder.trunc(value, _I32), lanes.NARROW_WIDTH)
    return value


@_emits(lanes.load_whole, _of_array)
def _(builder: Any, array: Any, start: Any) -> Any:
    width = lanes.WIDTH if array.data.type.pointee == ir.DoubleType() else lanes.NARROW_WIDTH
    return builder.load(_address(builder, array, start, width), align=1)


@_emits(lanes.load_singles, _always(_LanesType(types.float32, lanes.WIDTH)))
def _(builder: Any, array: Any, start: Any) -> Any:
    return builder.load(_address(builder, array, start, lanes.WIDTH), align=1)


@_emits(lanes.add_into, _always(types.none))
def _(builder: Any, array: Any, start: Any, vector: Any) -> None:
    vector = _cast(builder, vector, ir.DoubleType())
    so_far = _load(builder, array, start, vector.type(None))
    _store(builder, array, start, builder.fadd(so_far, vector))


@_emits(lanes.prefetch, _always(types.none))
def _(builder: Any, array: Any, start: Any) -> None:
    first = builder.bitcast(builder.gep(array.data, [start]), cgutils.voidptr_t)
    for offset in range(0, lanes.VECTOR_BYTES, _CACHE_LINE):
        address = builder.gep(first, [_I64(offset)])
        call_intrinsic(
            builder, "llvm.prefetch.p0", ir.VoidType(), address, _I32(0), _I32(2), _I32(1)
        )


@_emits(lanes.add_square, _lanes_among)
def _(builder: Any, sums: Any, x: Any) -> Any:
    return call_intrinsic(builder, f"llvm.fmuladd.{_suffix(x.type)}", x.type, x, x, sums)


@_emits(lanes.add_product, _lanes_among)
def _(builder: Any, sums: Any, x: Any, y: Any) -> Any:
    return call_intrinsic(builder, f"llvm.fmuladd.{_suffix(x.type)}", x.type, x, y, sums)


@_emits(lanes.exp2, _lanes_among)
def _(builder: Any, x: Any) -> Any:
    """A polynomial gives the power of the fraction, and the whole part is added to its exponent."""
    whole = call_intrinsic(builder, f"llvm.floor.{_suffix(x.type)}", x.type, x)
    fraction, power = builder.fsub(x, whole), x.type(_EXP2_COEFFICIENTS[0])
    for coefficient in _EXP2_COEFFICIENTS[1:]:
        terms = power, fraction, x.type(coefficient)
        power = call_intrinsic(builder, f"llvm.fmuladd.{_suffix(x.type)}", x.type, *terms)
    exponent = _cast(builder, whole, _I32)
    exponent = builder.shl(exponent, exponent.type(_FLOAT32_FRACTION_BITS))
    return builder.bitcast(builder.add(builder.bitcast(power, exponent.type), exponent), x.type)


@_emits(lanes.sqrt, _lanes_among)
def _(builder: Any, x: Any) -> Any:
    return call_intrinsic(builder, f"llvm.sqrt.{_suffix(x.type)}", x.type, x)


@_emits(lanes.two_smallest, lambda best, second: types.UniTuple(best.element, 2))
def _(builder: Any, best: Any, second: Any) -> Any:
    while best.type.count > 1:
        bests, seconds = _halves(builder, best), _halves(builder, second)
        best = _minimum(builder, *bests)
        second = _minimum(builder, _maximum(builder, *bests), _minimum(builder, *seconds))
    pair = [builder.extract_element(vector, _I32(0)) for vector in (best, second)]
    return cgutils.pack_array(builder, pair)


@_emits(lanes.where, _always(_DOUBLES))
def _(builder: Any, mask: Any, x: Any, y: Any) -> Any:
    bits = builder.trunc(mask, ir.IntType(lanes.WIDTH))
    return builder.select(builder.bitcast(bits, ir.VectorType(ir.IntType(1), lanes.WIDTH)), x, y)


@_emits(lanes.first_lane, _always(types.int64))
def _(builder: Any, mask: Any) -> Any:
    return builder.cttz(mask, ir.IntType(1)(0))


def _overload_operator(operation: Any, instruction: str) -> None:
    def typer(x: Any, y: Any) -> Any:
        return x if isinstance(x, _LanesType) and (y == x or isinstance(y, types.Float)) else None

    type_callable(operation)(lambda context: typer)
    for right in (_LanesType, types.Float):
        _lower(operation, _arithmetic(instruction), _LanesType, right)


def _absolute(builder: Any, x: Any) -> Any:
    return call_intrinsic(builder, f"llvm.fabs.{_suffix(x.type)}", x.type, x)


_overload_operator(operator.add, "add")
_overload_operator(operator.sub, "sub")
_overload_operator(operator.mul, "mul")
_overload_operator(operator.truediv, "div")
type_callable(abs)(lambda context: lambda x: x if isinstance(x, _LanesType) else None)
_lower(abs, _absolute, _LanesType)
