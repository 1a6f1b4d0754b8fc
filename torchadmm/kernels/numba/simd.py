"""Portable vector operations for numba kernels.

LLVM vectorises short dot products and scatters poorly, so the kernels say what they want. Arrays must be
C-contiguous and are indexed as if flat. Every access obeys `NUMBA_BOUNDSCHECK`.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types

from .vector_type import VECTOR_BYTES, Emitter, Vector, primitive, vector_among

SHORT = 8
"""The lanes of a short vector, which covers a row of a typical filter."""


def lanes_of(dtype: Any) -> int:
    return VECTOR_BYTES // np.dtype(dtype).itemsize


def round_up(size: int, multiple: int) -> int:
    return -(-size // multiple) * multiple


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Zeros that start on a cache line. The system provides the pages only once they are touched."""
    raw = np.zeros(math.prod(shape) * np.dtype(dtype).itemsize + 64, np.uint8)
    return np.ndarray(shape, dtype, raw, -raw.ctypes.data % 64)


@primitive(lambda array: types.intp)
def lanes(emit: Emitter) -> Any:
    """lanes(array): the lanes of a full vector of its values."""
    return emit.context.get_constant(types.intp, Vector(emit.kinds[0].dtype).count)


@primitive(lambda array, index: array.dtype)
def at(emit: Emitter) -> Any:
    """at(array, index): one value."""
    return emit.read()


@primitive(lambda array, index: Vector(array.dtype))
def load(emit: Emitter) -> Any:
    """load(array, index): a full vector."""
    return emit.read()


@primitive(lambda array, index: Vector(array.dtype, SHORT))
def load_short(emit: Emitter) -> Any:
    """load_short(array, index): a short vector."""
    return emit.read()


@primitive(lambda array, index, value: types.none)
def store(emit: Emitter) -> Any:
    """store(array, index, value): a vector or one value."""
    dtype = emit.kinds[0].dtype
    kind = vector_among(emit.kinds[2]) or dtype
    value = emit.scalar(2, kind)
    emit.builder.store(value, emit.pointer(kind), align=dtype.bitwidth // 8)
    return emit.context.get_dummy_value()


@primitive(lambda array, value: Vector(array.dtype))
def splat(emit: Emitter) -> Any:
    """splat(array, value): a full vector of the array's type."""
    return emit.vector(1, emit.result)


@primitive(lambda a, b: vector_among(a, b))
def maximum(emit: Emitter) -> Any:
    return emit.choose(">", *emit.pair())


@primitive(lambda a, b: vector_among(a, b))
def minimum(emit: Emitter) -> Any:
    return emit.choose("<", *emit.pair())


@primitive(lambda a, b, value: value)
def zero_unless_less(emit: Emitter) -> Any:
    """zero_unless_less(a, b, value): `value` in the lanes where a < b."""
    value = emit.values[2]
    return emit.builder.select(emit.builder.fcmp_ordered("<", *emit.pair()), value, value.type(None))


@primitive(lambda a, b: types.int64)
def less_bits(emit: Emitter) -> Any:
    """less_bits(a, b): an integer with bit i set where a[i] < b[i]."""
    flags = emit.builder.fcmp_ordered("<", *emit.pair())
    return emit.builder.zext(emit.builder.bitcast(flags, ir.IntType(flags.type.count)), ir.IntType(64))


@primitive(lambda value: value)
def square_root(emit: Emitter) -> Any:
    (value,) = emit.values
    kind = emit.result
    name = f"llvm.sqrt.v{kind.count}f{kind.dtype.bitwidth}"
    function = cgutils.get_or_insert_function(
        emit.builder.module, ir.FunctionType(value.type, [value.type]), name
    )
    return emit.builder.call(function, [value])


@primitive(lambda a, b, sign: a)
def complex_product(emit: Emitter) -> Any:
    """complex_product(a, b, sign): of vectors of (real, imaginary) pairs. A sign of −1 conjugates `a`."""
    build = emit.builder
    a, b, _ = emit.values
    each = range(emit.result.count)
    real, imaginary = (emit.shuffle(a, [lane // 2 * 2 + part for lane in each]) for part in (0, 1))
    signs = build.fmul(emit.vector(2, emit.result), a.type([lane % 2 * 2.0 - 1 for lane in each]))
    crossed = build.fmul(imaginary, emit.shuffle(b, [lane ^ 1 for lane in each]))
    return build.fadd(build.fmul(real, b), build.fmul(crossed, signs))


@primitive(lambda value: value.dtype)
def total(emit: Emitter) -> Any:
    return emit.reduce(emit.builder.fadd)


@primitive(lambda value: value.dtype)
def smallest(emit: Emitter) -> Any:
    return emit.reduce(lambda a, b: emit.choose("<", a, b))


@primitive(lambda bits: types.int64)
def lowest_bit(emit: Emitter) -> Any:
    """The index of the lowest set bit."""
    return emit.builder.cttz(emit.scalar(0, types.int64), ir.IntType(1)(1))


@primitive(lambda bits: types.int64)
def count_bits(emit: Emitter) -> Any:
    return emit.builder.ctpop(emit.scalar(0, types.int64))


@primitive(lambda counters, index, amount: counters.dtype)
def claim(emit: Emitter) -> Any:
    """claim(counters, index, amount): add to a counter that threads share, and return its old value."""
    return emit.builder.atomic_rmw("add", emit.pointer(emit.result), emit.scalar(2, emit.result), "acq_rel")


@primitive(lambda sums, vector, value: sums)
def multiply_add(emit: Emitter) -> Any:
    """sums + vector·value. An int32 stands for a pair of int16, and the product is that of two pairs."""
    build = emit.builder
    kind = emit.result
    sums = emit.values[0]
    left = emit.values[1]
    right = emit.vector(2, kind)
    if isinstance(kind.dtype, types.Float):
        return build.fadd(sums, build.fmul(left, right, flags=("contract",)), flags=("contract",))
    count = 2 * kind.count
    halves, wide = (ir.VectorType(ir.IntType(bits), count) for bits in (16, 32))
    products = build.mul(*(build.sext(build.bitcast(side, halves), wide) for side in (left, right)))
    even, odd = (emit.shuffle(products, list(range(first, count, 2))) for first in (0, 1))
    return build.add(sums, build.add(even, odd))


@primitive(lambda pairs, index, first, second: types.none)
def store_pairs(emit: Emitter) -> Any:
    """store_pairs(pairs, index, first, second): two vectors of floats, cut to int16, into int32 lanes."""
    build = emit.builder
    kind = emit.kinds[2]
    limit = emit.context.get_value_type(kind)([-32767.0] * kind.count)
    halves = ir.VectorType(ir.IntType(16), kind.count)
    # The comparison replaces NaN, whose conversion is undefined.
    first, second = (build.fptosi(emit.choose(">", value, limit), halves) for value in emit.values[2:])
    order = [lane + side * kind.count for lane in range(kind.count) for side in (0, 1)]
    both = build.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), len(order))(order))
    pointer = emit.pointer(Vector(types.int32, kind.count))
    build.store(build.bitcast(both, ir.VectorType(ir.IntType(32), kind.count)), pointer, align=4)
    return emit.context.get_dummy_value()


@primitive(lambda integers, index, like: Vector(like.dtype))
def load_as(emit: Emitter) -> Any:
    """load_as(integers, index, like): integers as a full vector of the floats that `like` holds."""
    integers = emit.builder.load(emit.pointer(Vector(emit.kinds[0].dtype, emit.result.count)), align=4)
    return emit.builder.sitofp(integers, emit.context.get_value_type(emit.result))
