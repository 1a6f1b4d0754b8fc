"""Portable vectors for numba kernels.

LLVM vectorises short dot products and scatters poorly, so the kernels say what they want. These are LLVM's
generic vector types, which it splits or widens to suit any CPU. Arrays must be C-contiguous and are indexed
as if flat. Every access obeys `NUMBA_BOUNDSCHECK`.
"""

import operator
from collections.abc import Callable
from typing import Any

import llvmlite.binding
import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, config, types
from numba.extending import lower_builtin, models, register_model, type_callable

SHORT = 8
"""The lanes of a short vector, which covers a row of a typical filter."""


def _vector_bytes() -> int:
    features = config.CPU_FEATURES
    if features is None:
        try:
            features = llvmlite.binding.get_host_cpu_features().flatten()
        except RuntimeError:
            features = ""
    return 64 if "+avx512f" in features else 32


VECTOR_BYTES = _vector_bytes()


def lanes_of(dtype: Any) -> int:
    return VECTOR_BYTES // np.dtype(dtype).itemsize


def round_up(size: int, multiple: int) -> int:
    return -(-size // multiple) * multiple


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Zeros that start on a cache line. The system provides the pages only once they are touched."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls. Kernels allocate nothing, so they need no reference counts."""
    try:
        return numba.njit(function, nogil=True, error_model="numpy", _nrt=False, cache=True)
    except RuntimeError:  # No folder for the cache is writable.
        return numba.njit(function, nogil=True, error_model="numpy", _nrt=False)


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call."""
    return numba.njit(
        function, error_model="numpy", _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True
    )


class Vector(types.Type):
    def __init__(self, dtype: Any, count: int | None = None) -> None:
        self.dtype, self.count = dtype, count or VECTOR_BYTES * 8 // dtype.bitwidth
        super().__init__(name=f"Vector({dtype}, {self.count})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(
            manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), kind.count)
        )


class _Emitter:
    """The LLVM instructions of one call to a primitive."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        self.context, self.builder, self.values = context, builder, values
        self.kinds, self.result = signature.args, signature.return_type

    def scalar(self, argument: int, kind: Any) -> Any:
        return self.context.cast(self.builder, self.values[argument], self.kinds[argument], kind)

    def vector(self, argument: int, kind: Vector) -> Any:
        """An argument as a vector; a scalar goes to every lane."""
        if isinstance(self.kinds[argument], Vector):
            return self.values[argument]
        empty = ir.Constant(self.context.get_value_type(kind), ir.Undefined)
        first = self.builder.insert_element(empty, self.scalar(argument, kind.dtype), ir.IntType(32)(0))
        return self.shuffle(first, [0] * kind.count)

    def pair(self) -> tuple[Any, Any]:
        kind = _vector_among(*self.kinds)
        return self.vector(0, kind), self.vector(1, kind)

    def shuffle(self, value: Any, order: list[int]) -> Any:
        return self.builder.shuffle_vector(value, value, ir.VectorType(ir.IntType(32), len(order))(order))

    def pointer(self, kind: Any) -> Any:
        """To a value of `kind` in the array that is argument 0, at the index that is argument 1."""
        array = self.context.make_array(self.kinds[0])(self.context, self.builder, self.values[0])
        index = self.scalar(1, types.intp)
        if self.context.enable_boundscheck:
            for offset in (0, getattr(kind, "count", 1) - 1):
                end = self.builder.add(index, index.type(offset))
                cgutils.do_boundscheck(self.context, self.builder, end, array.nitems)
        address = self.builder.gep(array.data, [index], inbounds=True)
        return self.builder.bitcast(address, self.context.get_value_type(kind).as_pointer())

    def read(self) -> Any:
        return self.builder.load(self.pointer(self.result), align=self.kinds[0].dtype.bitwidth // 8)

    def choose(self, comparison: str, a: Any, b: Any) -> Any:
        return self.builder.select(self.builder.fcmp_ordered(comparison, a, b), a, b)

    def reduce(self, combine: Callable[[Any, Any], Any]) -> Any:
        value, count = self.values[0], self.kinds[0].count
        while count > 1:
            count //= 2
            low, high = list(range(count)), list(range(count, 2 * count))
            value = combine(self.shuffle(value, low), self.shuffle(value, high))
        return self.builder.extract_element(value, ir.IntType(32)(0))


def _vector_among(*kinds: Any) -> Any:
    return next((kind for kind in kinds if isinstance(kind, Vector)), None)


def _primitive(result: Callable[..., Any]) -> Callable[[Callable[[_Emitter], Any]], Any]:
    """Make a function callable from kernels. `result` maps its argument types to its result type."""

    def register(emit: Callable[[_Emitter], Any]) -> Any:
        type_callable(emit)(lambda context: result)
        lower_builtin(emit, types.VarArg(types.Any))(lambda *call: emit(_Emitter(*call)))
        return emit

    return register


def _register_arithmetic(symbols: tuple[Any, ...], instruction: str) -> None:
    def lower(*call: Any) -> Any:
        emit = _Emitter(*call)
        return getattr(emit.builder, instruction)(*emit.pair(), flags=("contract",))

    for symbol in symbols:
        type_callable(symbol)(lambda context: lambda a, b: _vector_among(a, b))
        for kinds in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
            lower_builtin(symbol, *kinds)(lower)


_register_arithmetic((operator.add, operator.iadd), "fadd")
_register_arithmetic((operator.sub, operator.isub), "fsub")
_register_arithmetic((operator.mul, operator.imul), "fmul")
_register_arithmetic((operator.truediv,), "fdiv")


@_primitive(lambda array: types.intp)
def lanes(emit: _Emitter) -> Any:
    """lanes(array): the lanes of a full vector of its values."""
    return emit.context.get_constant(types.intp, Vector(emit.kinds[0].dtype).count)


@_primitive(lambda array, index: array.dtype)
def at(emit: _Emitter) -> Any:
    """at(array, index): one value."""
    return emit.read()


@_primitive(lambda array, index: Vector(array.dtype))
def load(emit: _Emitter) -> Any:
    """load(array, index): a full vector."""
    return emit.read()


@_primitive(lambda array, index: Vector(array.dtype, SHORT))
def load_short(emit: _Emitter) -> Any:
    """load_short(array, index): a short vector."""
    return emit.read()


@_primitive(lambda array, index, value: types.none)
def store(emit: _Emitter) -> Any:
    """store(array, index, value): a vector or one value."""
    dtype = emit.kinds[0].dtype
    kind = _vector_among(emit.kinds[2]) or dtype
    value = emit.scalar(2, kind)
    emit.builder.store(value, emit.pointer(kind), align=dtype.bitwidth // 8)
    return emit.context.get_dummy_value()


@_primitive(lambda array, value: Vector(array.dtype))
def splat(emit: _Emitter) -> Any:
    """splat(array, value): a full vector of the array's type."""
    return emit.vector(1, emit.result)


@_primitive(lambda a, b: _vector_among(a, b))
def maximum(emit: _Emitter) -> Any:
    return emit.choose(">", *emit.pair())


@_primitive(lambda a, b: _vector_among(a, b))
def minimum(emit: _Emitter) -> Any:
    return emit.choose("<", *emit.pair())


@_primitive(lambda a, b, value: value)
def zero_unless_less(emit: _Emitter) -> Any:
    """zero_unless_less(a, b, value): `value` in the lanes where a < b."""
    value = emit.values[2]
    return emit.builder.select(emit.builder.fcmp_ordered("<", *emit.pair()), value, value.type(None))


@_primitive(lambda a, b: types.int64)
def less_bits(emit: _Emitter) -> Any:
    """less_bits(a, b): an integer with bit i set where a[i] < b[i]."""
    flags = emit.builder.fcmp_ordered("<", *emit.pair())
    return emit.builder.zext(emit.builder.bitcast(flags, ir.IntType(flags.type.count)), ir.IntType(64))


@_primitive(lambda value: value)
def square_root(emit: _Emitter) -> Any:
    (value,), kind = emit.values, emit.result
    name = f"llvm.sqrt.v{kind.count}f{kind.dtype.bitwidth}"
    function = cgutils.get_or_insert_function(
        emit.builder.module, ir.FunctionType(value.type, [value.type]), name
    )
    return emit.builder.call(function, [value])


@_primitive(lambda value: value.dtype)
def total(emit: _Emitter) -> Any:
    return emit.reduce(emit.builder.fadd)


@_primitive(lambda value: value.dtype)
def smallest(emit: _Emitter) -> Any:
    return emit.reduce(lambda a, b: emit.choose("<", a, b))


@_primitive(lambda bits: types.int64)
def lowest_bit(emit: _Emitter) -> Any:
    """The index of the lowest set bit."""
    return emit.builder.cttz(emit.scalar(0, types.int64), ir.IntType(1)(1))


@_primitive(lambda counters, index, amount: counters.dtype)
def claim(emit: _Emitter) -> Any:
    """claim(counters, index, amount): add to a counter that threads share, and return its old value."""
    return emit.builder.atomic_rmw("add", emit.pointer(emit.result), emit.scalar(2, emit.result), "monotonic")
