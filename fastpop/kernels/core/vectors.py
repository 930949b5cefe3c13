"""Short vectors that stay in the processor's registers.

The compiler will not reorder a sum of floats, and seldom vectorises a loop over a sparse row. With these a kernel
says what runs side by side. Each lane does plain IEEE arithmetic, so results do not depend on the processor.

The functions here run on numpy arrays when no kernel calls them. Below them is what they compile to. Since ``+=``
changes such an array in place, each running sum needs a vector of its own.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import lower_builtin, models, register_model, type_callable

from fastpop.arrays import Array
from fastpop.kernels.core.jit import inlined

VECTOR_BYTES = 64  # one cache line: two AVX2 registers, or four of NEON
LANES = VECTOR_BYTES // 8  # of float64
SINGLE_LANES = VECTOR_BYTES // 4  # of float32
PAIRED_LANES = 2 * SINGLE_LANES  # the search takes two vectors at a time, so that neither waits for the other

Vector = Any
Index = int | np.integer[Any]

LEAST_EXPONENT = -200.0  # the product of three such weights is still no subnormal number, which would be slow
ROUNDER = 1.5 * 2.0**52  # adding it and taking it away again rounds to a whole number
LOG_2_HIGH = 0.693145751953125  # log 2 in two parts, of which the first multiplies exactly
LOG_2_LOW = 1.4286068203094173e-06
TAYLOR = tuple(1 / math.factorial(power) for power in range(12))
ARTANH = tuple(2 / power for power in range(17, 0, -2))  # the series of log((1 + z) / (1 - z)), last term first
EXPONENT_BIAS = 1023  # of a float64
FRACTION_BITS = 52


def load(array: Array, row: Index, column: Index = 0) -> Vector:
    """Return the vector that starts at ``array[row, column]``, or at ``array[row]`` in one dimension."""
    return _window(array, row, column).copy()


def store(vector: Vector, array: Array, row: Index, column: Index = 0) -> None:
    _window(array, row, column)[:] = vector


def _window(array: Array, row: Index, column: Index) -> Array:
    lanes = VECTOR_BYTES // array.itemsize
    return array[row : row + lanes] if array.ndim == 1 else array[row, column : column + lanes]


def filled(value: Any) -> Vector:
    """Return a vector of the value's type, with the value in every lane."""
    return np.full(VECTOR_BYTES // np.asarray(value).itemsize, value)


def lesser(a: Vector, b: Vector) -> Vector:
    return np.minimum(a, b)


def greater(a: Vector, b: Vector) -> Vector:
    return np.maximum(a, b)


def least_lane(vector: Vector) -> Any:
    return vector.min()


def sum_lanes(vector: Vector) -> Any:
    """Add the two halves until one lane is left."""
    while len(vector) > 1:
        vector = vector[: len(vector) // 2] + vector[len(vector) // 2 :]
    return vector[0]


def power_of_two(exponents: Vector) -> Vector:
    """For whole exponents, held as float64."""
    return np.exp2(exponents)


def exponent_of_two(x: Vector) -> Vector:
    """Return the whole part of each positive lane's logarithm to base 2, as float64."""
    return np.frexp(x)[1] - 1.0


@inlined
def logarithm(x: Vector) -> Vector:
    """Return the natural logarithm of each positive lane, to 14 digits."""
    twos = exponent_of_two(x * math.sqrt(2))
    near_one = x * power_of_two(twos * -1.0)
    ratio = (near_one - 1.0) / (near_one + 1.0)
    square = ratio * ratio
    series = filled(0.0)
    for coefficient in ARTANH:
        series = series * square + coefficient
    return series * ratio + twos * (LOG_2_HIGH + LOG_2_LOW)


@inlined
def exponential(x: Vector) -> Vector:
    """Return e to the power of each lane, to 14 digits, for lanes below 700."""
    x = greater(x, filled(LEAST_EXPONENT))
    twos = (x * (1 / (LOG_2_HIGH + LOG_2_LOW)) + ROUNDER) - ROUNDER
    rest = (x - twos * LOG_2_HIGH) - twos * LOG_2_LOW
    # Estrin's scheme: three short chains of operations overlap, where Horner's one long chain would wait.
    square = rest * rest
    fourth = square * square
    low = (rest * TAYLOR[1] + TAYLOR[0]) + (rest * TAYLOR[3] + TAYLOR[2]) * square
    middle = (rest * TAYLOR[5] + TAYLOR[4]) + (rest * TAYLOR[7] + TAYLOR[6]) * square
    high = (rest * TAYLOR[9] + TAYLOR[8]) + (rest * TAYLOR[11] + TAYLOR[10]) * square
    return (low + (middle + high * fourth) * fourth) * power_of_two(twos)


def aligned_zeros(shape: tuple[int, ...], dtype: Any = np.float64) -> Array:
    return _aligned(np.zeros, shape, dtype)


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> Array:
    return _aligned(np.empty, shape, dtype)


def _aligned(allocate: Callable[[int, Any], Array], shape: tuple[int, ...], dtype: Any) -> Array:
    """Return an array that starts on a cache line, so that no whole vector of it lies in two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    spare = allocate(size + VECTOR_BYTES, np.uint8)
    skipped = -spare.ctypes.data % VECTOR_BYTES
    return spare[skipped : skipped + size].view(dtype).reshape(shape)


def padded(count: int, lanes: int) -> int:
    """Return the least multiple of ``lanes`` that holds ``count``."""
    return -(-count // lanes) * lanes


class VectorType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.lanes = VECTOR_BYTES * 8 // dtype.bitwidth
        super().__init__(name=f"Vector({dtype})")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: VectorType) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), kind.lanes))


def _compiles(function: Any, typer: Callable[..., Any], *arguments: Any) -> Callable[[Any], Any]:
    """Register the decorated code generator for ``function``. ``typer`` gives the result's type, or None."""
    type_callable(function)(lambda _: typer)
    return lower_builtin(function, *arguments)  # type: ignore[no-any-return]


def _address(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    """Return a pointer to the vector at (array, index, ...)."""
    kind = VectorType(kinds[0].dtype)
    array = context.make_array(kinds[0])(context, builder, values[0])
    indices = [
        context.cast(builder, value, kind, types.intp) for kind, value in zip(kinds[1:], values[1:], strict=True)
    ]
    indices += [context.get_constant(types.intp, 0)] * (kinds[0].ndim - len(indices))
    if numba.config.BOUNDSCHECK:
        last = builder.add(indices[-1], context.get_constant(types.intp, kind.lanes - 1))
        for corner in (indices, [*indices[:-1], last]):
            cgutils.get_item_pointer(context, builder, kinds[0], array, corner, boundscheck=True)
    pointer = cgutils.get_item_pointer(context, builder, kinds[0], array, indices)
    return builder.bitcast(pointer, context.get_value_type(kind).as_pointer())


def _loaded_type(array: Any, row: Any, column: Any = None) -> Any:
    return VectorType(array.dtype) if array.layout == "C" else None


def _stored_type(vector: Any, array: Any, row: Any, column: Any = None) -> Any:
    return types.none if vector == _loaded_type(array, row) else None


@_compiles(load, _loaded_type, types.Array, types.VarArg(types.Any))
def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_address(context, builder, signature.args, values), align=1)


@_compiles(store, _stored_type, VectorType, types.Array, types.VarArg(types.Any))
def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    builder.store(values[0], _address(context, builder, signature.args[1:], values[1:]), align=1)
    return context.get_dummy_value()


def _shuffled(builder: Any, vector: Any, lanes: Any) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), list(lanes))
    return builder.shuffle_vector(vector, vector, mask)


def _as_vector(context: Any, builder: Any, value: Any, given: Any, kind: VectorType) -> Any:
    if isinstance(given, VectorType):
        return value
    empty = ir.Constant(context.get_value_type(kind), ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, given, kind.dtype), ir.IntType(32)(0))
    return _shuffled(builder, first, [0] * kind.lanes)


@_compiles(filled, lambda value: VectorType(value), types.Number)
def _filled(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return _as_vector(context, builder, values[0], signature.args[0], signature.return_type)


def _combine(builder: Any, dtype: Any, operation: str, a: Any, b: Any) -> Any:
    """``operation`` is an LLVM instruction for integers, or the comparison by which ``a`` is chosen."""
    is_float = isinstance(dtype, types.Float)
    if operation in "<>":
        compare = builder.fcmp_ordered if is_float else builder.icmp_signed
        return builder.select(compare(operation, a, b), a, b)
    return getattr(builder, f"f{operation}" if is_float else operation)(a, b)


def _compile_lane_by_lane(function: Any, operation: str) -> None:
    """The second operand may be a number, which then stands in every lane."""

    def typer(a: Any, b: Any) -> Any:
        return a if isinstance(a, VectorType) and (a == b or isinstance(b, types.Number)) else None

    @_compiles(function, typer, VectorType, types.Any)
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = signature.return_type
        second = _as_vector(context, builder, values[1], signature.args[1], kind)
        return _combine(builder, kind.dtype, operation, values[0], second)


def _compile_across_lanes(function: Any, operation: str) -> None:
    @_compiles(function, lambda vector: vector.dtype, VectorType)
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = values[0]
        while (half := vector.type.count // 2) > 0:
            halves = _shuffled(builder, vector, range(half)), _shuffled(builder, vector, range(half, 2 * half))
            vector = _combine(builder, signature.return_type, operation, *halves)
        return builder.extract_element(vector, ir.IntType(32)(0))


for _operation in ("add", "sub", "mul"):
    _compile_lane_by_lane(getattr(operator, _operation), _operation)
    _compile_lane_by_lane(getattr(operator, f"i{_operation}"), _operation)
for _function, _operation in {"lshift": "shl", "rshift": "ashr", "and_": "and_"}.items():  # for integers
    _compile_lane_by_lane(getattr(operator, _function), _operation)
_compile_lane_by_lane(operator.truediv, "div")
_compile_lane_by_lane(lesser, "<")
_compile_lane_by_lane(greater, ">")
_compile_across_lanes(least_lane, "<")
_compile_across_lanes(sum_lanes, "add")


@_compiles(power_of_two, lambda exponents: exponents, VectorType)
def _power_of_two(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Put the biased exponent in the lowest bits of a float, and shift it to where an exponent belongs."""
    floats = values[0].type
    integers = ir.VectorType(ir.IntType(64), LANES)
    biased = builder.fadd(values[0], ir.Constant(floats, [ROUNDER + EXPONENT_BIAS] * LANES))
    shifted = builder.shl(builder.bitcast(biased, integers), ir.Constant(integers, [FRACTION_BITS] * LANES))
    return builder.bitcast(shifted, floats)


@_compiles(exponent_of_two, lambda x: x, VectorType)
def _exponent_of_two(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """The reverse of the above."""
    floats = values[0].type
    integers = ir.VectorType(ir.IntType(64), LANES)
    biased = builder.lshr(builder.bitcast(values[0], integers), ir.Constant(integers, [FRACTION_BITS] * LANES))
    rounder = builder.bitcast(ir.Constant(floats, [ROUNDER] * LANES), integers)
    offset = ir.Constant(floats, [ROUNDER + EXPONENT_BIAS] * LANES)
    return builder.fsub(builder.bitcast(builder.or_(biased, rounder), floats), offset)
