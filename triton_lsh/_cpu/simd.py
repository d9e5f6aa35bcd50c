"""Vectors of sixteen floats for Numba, written as portable LLVM IR that each CPU splits to fit its registers.

Positions are flat offsets into C-contiguous arrays, or from pointers, and nothing here checks them.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .features import FEATURES

LANES = 16
# The lowest finite fp32. A score that is at least this is not banned.
LOWEST = np.finfo(np.float32).min
I8 = ir.IntType(8)
I16 = ir.IntType(16)
I32 = ir.IntType(32)
I64 = ir.IntType(64)
F32 = ir.FloatType()
_FLOATS = ir.VectorType(F32, LANES)
_INTS = ir.VectorType(I32, LANES)


class _Vector(types.Type):
    def __init__(self) -> None:
        super().__init__(name="triton_lsh.vector")


vector = _Vector()


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


def call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    signature = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), args)


def broadcast(builder: Any, value: Any, lanes: int = LANES) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, lanes)(None), value, I32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(I32, lanes)(None))


def address(context: Any, builder: Any, array_type: Any, array: Any, position: Any) -> Any:
    if isinstance(array_type, types.Array):
        array = context.make_array(array_type)(context, builder, array).data
    return builder.gep(array, [position])


def _pointer_to(element: Any) -> Any:
    @intrinsic
    def pointer(typing: Any, address: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.inttoptr(args[0], context.get_value_type(signature.return_type))

        return types.CPointer(element)(types.int64), build

    return pointer


# The functions below turn an address into a pointer that can be indexed.
floats, longs = map(_pointer_to, (types.float32, types.int64))
ints, signed_bytes, unsigned_bytes = map(_pointer_to, (types.int32, types.int8, types.uint8))
# As in `runtime.array`, these stand for fp16 and bf16.
shorts, unsigned_shorts = map(_pointer_to, (types.int16, types.uint16))


def read(builder: Any, pointer: Any, kind: Any) -> Any:
    return builder.load(builder.bitcast(pointer, kind.as_pointer()), typ=kind, align=1)


def write(builder: Any, pointer: Any, value: Any) -> None:
    builder.store(value, builder.bitcast(pointer, value.type.as_pointer()), align=1)


def prefetch_line(builder: Any, pointer: Any) -> None:
    """A hint: it cannot fault, wherever it points."""
    byte = builder.bitcast(pointer, I8.as_pointer())
    call(builder, "llvm.prefetch.p0", ir.VoidType(), byte, I32(0), I32(2), I32(1))


def read_some(builder: Any, pointer: Any, element: Any, lanes: int, count: Any) -> Any:
    """A vector of up to `count` elements. Lanes past them are zero, and their memory is not touched."""
    kind = ir.VectorType(element, lanes)
    with builder.if_else(builder.icmp_signed(">=", count, I64(lanes)), likely=True) as (whole, partial):
        with whole:
            all_lanes = read(builder, pointer, kind)
            whole_end = builder.block
        with partial:
            spare = cgutils.alloca_once_value(builder, kind(None))
            with cgutils.for_range(builder, count) as lane:
                value = builder.load(builder.gep(pointer, [lane.index]))
                builder.store(value, builder.gep(builder.bitcast(spare, element.as_pointer()), [lane.index]))
            some_lanes = builder.load(spare)
            partial_end = builder.block
    raw = builder.phi(kind)
    raw.add_incoming(all_lanes, whole_end)
    raw.add_incoming(some_lanes, partial_end)
    return raw


def widen(builder: Any, raw: Any, dtype: Any) -> Any:
    """To fp32. As in `runtime.array`, uint16 stands for bf16 and int16 for fp16."""
    floats = ir.VectorType(F32, raw.type.count)
    ints = ir.VectorType(I32, raw.type.count)
    if dtype == types.float32:
        return raw
    if dtype == types.int32:
        return builder.sitofp(raw, floats)
    if dtype == types.int16 and FEATURES & {"+f16c", "+neon"}:
        return builder.fpext(builder.bitcast(raw, ir.VectorType(ir.HalfType(), raw.type.count)), floats)
    bits = builder.zext(raw, ints)
    if dtype == types.uint8:
        return builder.sitofp(bits, floats)
    if dtype == types.uint16:
        return builder.bitcast(builder.shl(bits, ints(16)), floats)
    # fp16 without an instruction for it: move the fields into place, and let a product correct the exponent.
    size = builder.shl(builder.and_(bits, ints(0x7FFF)), ints(13))
    finite = builder.bitcast(builder.fmul(builder.bitcast(size, floats), floats(2.0**112)), ints)
    special = builder.icmp_unsigned(">=", size, ints(0x7C00 << 13))
    size = builder.select(special, builder.or_(size, ints(0x7F800000)), finite)
    return builder.bitcast(builder.or_(size, builder.shl(builder.and_(bits, ints(0x8000)), ints(16))), floats)


@intrinsic
def load(typing: Any, array: Any, position: Any, count: Any) -> Any:
    """Up to `count` elements as floats, then zeros."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = address(context, builder, array, args[0], args[1])
        return widen(
            builder, read_some(builder, pointer, context.get_data_type(array.dtype), LANES, args[2]), array.dtype
        )

    return vector(array, types.int64, types.int64), build


@intrinsic
def load_all(typing: Any, array: Any, position: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.VectorType(context.get_data_type(array.dtype), LANES)
        return widen(builder, read(builder, address(context, builder, array, *args), kind), array.dtype)

    return vector(array, types.int64), build


@intrinsic
def store_all(typing: Any, array: Any, position: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        write(builder, address(context, builder, array, args[0], args[1]), args[2])

    return types.void(array, types.int64, vector), build


@intrinsic
def prefetch(typing: Any, array: Any, position: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        prefetch_line(builder, address(context, builder, array, *args))

    return types.void(array, types.int64), build


def _lanewise(signature: Any, emit: Callable[..., Any]) -> Any:
    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return emit(builder, *args)

    typers = {
        1: lambda typing, a: (signature, build),
        2: lambda typing, a, b: (signature, build),
        3: lambda typing, a, b, c: (signature, build),
        4: lambda typing, a, b, c, d: (signature, build),
    }
    return intrinsic(typers[len(signature.args)])


def _fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return call(builder, "llvm.fmuladd.v16f32", _FLOATS, a, b, c)


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _fold(builder: Any, value: Any, combine: Callable[..., Any]) -> Any:
    for half in (8, 4, 2, 1):
        low, high = (ir.VectorType(I32, half)(list(range(start, start + half))) for start in (0, half))
        value = combine(builder.shuffle_vector(value, value, low), builder.shuffle_vector(value, value, high))
    return builder.extract_element(value, I32(0))


def _exp(builder: Any, x: Any) -> Any:
    """For x <= 0, to a few parts in 10**7; NaN stays NaN. The floor keeps squares of the result out of denormals."""
    x = builder.fmul(_larger(builder, _FLOATS(-36.0), x), _FLOATS(math.log2(math.e)))
    # Adding 1.5 * 2**23 rounds to an integer and leaves it in the low bits.
    shifted = builder.fadd(x, _FLOATS(1.5 * 2**23))
    fraction = builder.fsub(x, builder.fsub(shifted, _FLOATS(1.5 * 2**23)))
    series = _FLOATS(math.log(2) ** 6 / math.factorial(6))
    for power in range(5, -1, -1):
        series = _fma(builder, series, fraction, _FLOATS(math.log(2) ** power / math.factorial(power)))
    exponent = builder.shl(builder.add(builder.bitcast(shifted, _INTS), _INTS(127)), _INTS(23))
    return builder.fmul(series, builder.bitcast(exponent, _FLOATS))


def _tanh(builder: Any, x: Any) -> Any:
    """To about 2e-7, absolutely."""
    decay = _exp(builder, builder.fmul(call(builder, "llvm.fabs.v16f32", _FLOATS, x), _FLOATS(-2.0)))
    size = builder.fdiv(builder.fsub(_FLOATS(1.0), decay), builder.fadd(_FLOATS(1.0), decay))
    return call(builder, "llvm.copysign.v16f32", _FLOATS, size, x)


def _as_bits(builder: Any, flags: Any) -> Any:
    return builder.zext(builder.bitcast(flags, I16), I64)


def _where_set(builder: Any, bits: Any, a: Any, b: Any) -> Any:
    own_bits = builder.and_(broadcast(builder, builder.trunc(bits, I32)), _INTS([1 << lane for lane in range(LANES)]))
    return builder.select(builder.icmp_unsigned("!=", own_bits, _INTS(None)), a, b)


splat = _lanewise(vector(types.float32), broadcast)
fma = _lanewise(vector(vector, vector, vector), _fma)
exp = _lanewise(vector(vector), _exp)
tanh = _lanewise(vector(vector), _tanh)
# A bit for each lane where a >= b. `not_below` also sets it where either is NaN.
at_least = _lanewise(
    types.int64(vector, vector), lambda builder, a, b: _as_bits(builder, builder.fcmp_ordered(">=", a, b))
)
not_below = _lanewise(
    types.int64(vector, vector), lambda builder, a, b: _as_bits(builder, builder.fcmp_unordered(">=", a, b))
)
# where_set(bits, x, y) is x in the lanes whose bit is set, else y.
where_set = _lanewise(vector(types.int64, vector, vector), _where_set)
bit_count = _lanewise(types.int64(types.int64), lambda builder, bits: call(builder, "llvm.ctpop.i64", I64, bits))
lowest_bit = _lanewise(
    types.int64(types.int64), lambda builder, bits: call(builder, "llvm.cttz.i64", I64, bits, cgutils.true_bit)
)
bits_of = _lanewise(types.int32(types.float32), lambda builder, value: builder.bitcast(value, I32))
float_of = _lanewise(types.float32(types.int32), lambda builder, bits: builder.bitcast(bits, F32))
lane_of = _lanewise(types.float32(vector, types.int64), lambda builder, v, lane: builder.extract_element(v, lane))
# Each lane's bits, read as an int32.
bit_patterns = _lanewise(vector(vector), lambda builder, v: builder.sitofp(builder.bitcast(v, _INTS), _FLOATS))
magnitude = _lanewise(vector(vector), lambda builder, v: call(builder, "llvm.fabs.v16f32", _FLOATS, v))
# larger(a, b) is b where a is NaN.
larger = _lanewise(vector(vector, vector), _larger)
total = _lanewise(types.float32(vector), lambda builder, v: _fold(builder, v, builder.fadd))
largest = _lanewise(types.float32(vector), lambda builder, v: _fold(builder, v, lambda a, b: _larger(builder, a, b)))
# if_less(a, b, x, y) is x where a < b, else y.
if_less = _lanewise(
    vector(vector, vector, vector, vector),
    lambda builder, a, b, x, y: builder.select(builder.fcmp_ordered("<", a, b), x, y),
)


def _define_operator(symbol: Any, instruction: str) -> None:
    type_callable(symbol)(lambda context: lambda a, b: vector if a == b == vector else None)
    lower_builtin(symbol, _Vector, _Vector)(lambda context, builder, _, args: getattr(builder, instruction)(*args))


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")
