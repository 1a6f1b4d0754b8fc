"""A vector type for numba, with arithmetic, and the means to define further operations on it.

These are LLVM's generic vectors, which it splits or widens to suit any CPU.
"""

import operator
from collections.abc import Callable
from typing import Any

import llvmlite.binding
from llvmlite import ir
from numba.core import cgutils, config, types
from numba.extending import lower_builtin, models, register_model, type_callable


def _vector_bytes() -> int:
    features = getattr(config, "CPU_FEATURES", None)
    if features is None:
        try:
            features = llvmlite.binding.get_host_cpu_features().flatten()
        except RuntimeError:
            features = ""
    return 64 if "+avx512f" in features else 32


VECTOR_BYTES = _vector_bytes()


class Vector(types.Type):
    def __init__(self, dtype: Any, count: int | None = None) -> None:
        self.dtype = dtype
        self.count = count or VECTOR_BYTES * 8 // dtype.bitwidth
        super().__init__(name=f"Vector({dtype}, {self.count})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(
            manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), kind.count)
        )


class Emitter:
    """The LLVM instructions of one call to a primitive."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        self.context = context
        self.builder = builder
        self.values = values
        self.kinds = signature.args
        self.result = signature.return_type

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
        kind = vector_among(*self.kinds)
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
        value = self.values[0]
        count = self.kinds[0].count
        while count > 1:
            count //= 2
            low = list(range(count))
            high = list(range(count, 2 * count))
            value = combine(self.shuffle(value, low), self.shuffle(value, high))
        return self.builder.extract_element(value, ir.IntType(32)(0))


def vector_among(*kinds: Any) -> Any:
    return next((kind for kind in kinds if isinstance(kind, Vector)), None)


def primitive(result: Callable[..., Any]) -> Callable[[Callable[[Emitter], Any]], Any]:
    """Make a function callable from kernels. `result` maps its argument types to its result type."""

    def register(emit: Callable[[Emitter], Any]) -> Any:
        type_callable(emit)(lambda context: result)
        lower_builtin(emit, types.VarArg(types.Any))(lambda *call: emit(Emitter(*call)))
        return emit

    return register


def _register_arithmetic(symbols: tuple[Any, ...], instruction: str) -> None:
    def lower(*call: Any) -> Any:
        emit = Emitter(*call)
        return getattr(emit.builder, instruction)(*emit.pair(), flags=("contract",))

    for symbol in symbols:
        type_callable(symbol)(lambda context: lambda a, b: vector_among(a, b))
        for kinds in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
            lower_builtin(symbol, *kinds)(lower)


_register_arithmetic((operator.add, operator.iadd), "fadd")
_register_arithmetic((operator.sub, operator.isub), "fsub")
_register_arithmetic((operator.mul, operator.imul), "fmul")
_register_arithmetic((operator.truediv,), "fdiv")
