"""The functions of `byte_products` in LLVM. Importing this module teaches them to numba."""

import itertools
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

from otexact.compiled import byte_products
from otexact.compiled.byte_products import BYTES_PER_WORD, TILE_COLUMNS, TILE_ROWS
from otexact.compiled.lowering import call_intrinsic, in_every_lane

#: Adds to each lane of `sums` the four products of that lane's unsigned and signed bytes.
AddProducts = Callable[[Any, Any, Any, Any], Any]

_I8, _I16, _I32, _I64 = map(ir.IntType, (8, 16, 32, 64))
# By the width of the vectors: the feature and the CPU level that have them.
_TARGETS = {512: ("+avx512bw", "x86-64-v4"), 256: ("+avx2", "x86-64-v3")}
# Likewise, the intrinsics that multiply bytes and then 16-bit integers, and add neighbours.
_PAIR_SUMS = {
    512: ("llvm.x86.avx512.pmaddubs.w.512", "llvm.x86.avx512.pmaddw.d.512"),
    256: ("llvm.x86.avx2.pmadd.ub.sw", "llvm.x86.avx2.pmadd.wd"),
}
# Likewise, how many rows' sums fit into the registers, with two vectors for each.
_ROWS_PER_PASS = {512: TILE_ROWS, 256: 4, 0: 2}
_PORTABLE_BITS = 128


def _vector_bits(context: Any) -> int:
    _, cpu, features = context.codegen().magic_tuple()
    known = {cpu, *features.split(",")}
    return next((bits for bits, names in _TARGETS.items() if known.intersection(names)), 0)


def _by_vnni(builder: Any, sums: Any, unsigned: Any, signed: Any) -> Any:
    """As assembly, so that one module serves CPUs with and without the instruction."""
    kind = ir.FunctionType(sums.type, [sums.type] * 3)
    return builder.asm(kind, "vpdpbusd $3, $2, $0", "=v,0,v,v", [sums, unsigned, signed], False)


def _as_bytes(builder: Any, words: Any) -> Any:
    return builder.bitcast(words, ir.VectorType(_I8, BYTES_PER_WORD * words.type.count))


def _by_pair_sums(builder: Any, sums: Any, unsigned: Any, signed: Any) -> Any:
    of_bytes, of_pairs = _PAIR_SUMS[32 * sums.type.count]
    kind, factors = ir.VectorType(_I16, 2 * sums.type.count), (unsigned, signed)
    pairs = call_intrinsic(builder, of_bytes, kind, *(_as_bytes(builder, x) for x in factors))
    return builder.add(sums, call_intrinsic(builder, of_pairs, sums.type, pairs, kind(1)))


def _portably(builder: Any, sums: Any, unsigned: Any, signed: Any) -> Any:
    for shift in map(sums.type, range(0, 32, 8)):
        left = builder.lshr(builder.shl(unsigned, shift), sums.type(24))
        right = builder.ashr(builder.shl(signed, shift), sums.type(24))
        sums = builder.add(sums, builder.mul(left, right))
    return sums


def _emit_product(builder: Any, arrays: list[Any], bits: int, add_products: AddProducts) -> None:
    (rows, panel, sums), width = arrays, (bits or _PORTABLE_BITS) // 32
    vector, height = ir.VectorType(_I32, width), _ROWS_PER_PASS[bits]
    words, stride = builder.extract_value(rows.shape, 0), builder.extract_value(sums.strides, 0)

    def lanes_at(start: Any, offset: int) -> Any:
        return builder.bitcast(builder.gep(start, [_I64(offset)]), vector.as_pointer())

    for top, left in itertools.product(
        range(0, TILE_ROWS, height), range(0, TILE_COLUMNS, 2 * width)
    ):
        places = list(itertools.product(range(top, top + height), (left, left + width)))
        totals = {place: cgutils.alloca_once_value(builder, vector(None)) for place in places}
        with cgutils.for_range(builder, words) as loop:
            line = builder.gep(panel.data, [builder.mul(loop.index, _I64(TILE_COLUMNS))])
            for (row, column), total in totals.items():
                at = builder.add(builder.mul(loop.index, _I64(TILE_ROWS)), _I64(row))
                signed = in_every_lane(builder, builder.load(builder.gep(rows.data, [at])), width)
                unsigned = builder.load(lanes_at(line, column), align=1)
                builder.store(add_products(builder, builder.load(total), unsigned, signed), total)
        for (row, column), total in totals.items():
            line = cgutils.pointer_add(builder, sums.data, builder.mul(stride, _I64(row)))
            builder.store(builder.load(total), lanes_at(line, column), align=1)


binding.initialize_native_asmparser()
type_callable(byte_products.vector_bits)(lambda context: lambda: types.int64)
lower_builtin(byte_products.vector_bits)(lambda context, *_: _I64(_vector_bits(context)))
type_callable(byte_products.multiply_bytes)(
    lambda context: lambda rows, panel, sums, uses_vnni: types.none
)


@lower_builtin(byte_products.multiply_bytes, types.VarArg(types.Any))
def _(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    given, bits = zip(signature.args[:3], arguments[:3], strict=True), _vector_bits(context)
    arrays = [context.make_array(kind)(context, builder, value) for kind, value in given]
    if bits == 512:
        with builder.if_else(arguments[3]) as branches:
            for branch, add_products in zip(branches, (_by_vnni, _by_pair_sums), strict=True):
                with branch:
                    _emit_product(builder, arrays, bits, add_products)
    else:
        _emit_product(builder, arrays, bits, _by_pair_sums if bits else _portably)
    return context.get_dummy_value()
