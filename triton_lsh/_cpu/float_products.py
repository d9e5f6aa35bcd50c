"""Rescoring's inner loop: four rows of a weight matrix times a few states, summed in registers."""

from collections.abc import Callable
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .features import FEATURES
from .records import BF16, FP16, FP32
from .simd import F32, I32, I64, call, prefetch_line, read, widen, write

_ELEMENTS = {FP32: types.float32, BF16: types.uint16, FP16: types.int16}
WORDS = 4
# The sums of WORDS words by ROWS rows must fit in the registers beside their operands.
_LANES, ROWS = (16, 4) if "+avx512f" in FEATURES else (8, 3)
_FLOATS = ir.VectorType(F32, _LANES)


def totals(builder: Any, vectors: list[Any]) -> Any:
    """One vector that holds the total of each of `vectors`, found by adding halves, two vectors at a time."""
    width = vectors[0].type.count
    add = builder.fadd if vectors[0].type.element == F32 else builder.add
    while width > 1:
        pairs = list(zip(vectors[::2], vectors[1::2], strict=True)) if len(vectors) > 1 else [(vectors[0], vectors[0])]
        lanes = vectors[0].type.count * min(len(vectors), 2)
        halves = [[lane for lane in range(lanes) if (lane % width >= width // 2) == upper] for upper in (False, True)]
        low, high = (ir.VectorType(I32, lanes // 2)(half) for half in halves)
        vectors = [add(builder.shuffle_vector(*pair, low), builder.shuffle_vector(*pair, high)) for pair in pairs]
        width //= 2
    return vectors[0]


class _Operands(NamedTuple):
    """LLVM values: the length of a vector, and pointers."""

    dim: Any
    weight: Any
    words: Any
    hidden: Any
    out: Any


def _emit(builder: Any, given: _Operands, dtype: Any, rows: int) -> None:
    dim = given.dim
    ids = [builder.load(builder.gep(given.words, [I64(place)])) for place in range(2 * WORDS)]
    starts = [builder.gep(given.weight, [builder.mul(word, dim)]) for word in ids]
    states = [builder.gep(given.hidden, [builder.mul(I64(row), dim)]) for row in range(rows)]
    sums = [[cgutils.alloca_once_value(builder, _FLOATS(None)) for _ in range(WORDS)] for _ in range(rows)]

    def step(at: Any, load: Callable[[Any], Any]) -> None:
        parts = [load(builder.gep(state, [at])) for state in states]
        for word in range(WORDS):
            vector = widen(builder, load(builder.gep(starts[word], [at])), dtype)
            prefetch_line(builder, builder.gep(starts[WORDS + word], [at]))
            for part, cells in zip(parts, sums, strict=True):
                so_far = builder.load(cells[word])
                builder.store(call(builder, f"llvm.fmuladd.v{_LANES}f32", _FLOATS, vector, part, so_far), cells[word])

    with cgutils.for_range(builder, builder.udiv(dim, I64(_LANES))) as turn:
        step(
            builder.mul(turn.index, I64(_LANES)),
            lambda pointer: read(builder, pointer, ir.VectorType(pointer.type.pointee, _LANES)),
        )
    # What is left over goes into the first lane, one coordinate at a time.
    with cgutils.for_range(builder, dim, builder.and_(dim, I64(-_LANES))) as turn:
        step(
            turn.index,
            lambda pointer: builder.insert_element(
                ir.VectorType(pointer.type.pointee, _LANES)(None), builder.load(pointer), I32(0)
            ),
        )
    for row, cells in enumerate(sums):
        write(
            builder, builder.gep(given.out, [I64(row * WORDS)]), totals(builder, [builder.load(cell) for cell in cells])
        )


def _for_rows(rows: int) -> Any:
    @intrinsic
    def products(typing: Any, weight: Any, number: Any, dim: Any, words: Any, hidden: Any, out: Any) -> Any:
        """out[r, w] = weight[words[w]] @ hidden[r]. The next WORDS entries of `words` are fetched ahead.

        All but `number`, the weight's format, and `dim` are addresses.
        """

        def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
            words = builder.inttoptr(args[3], I64.as_pointer())
            hidden, out = (builder.inttoptr(place, F32.as_pointer()) for place in args[4:])
            for candidate, dtype in _ELEMENTS.items():
                with builder.if_then(builder.icmp_signed("==", args[1], I64(candidate))):
                    weight = builder.inttoptr(args[0], context.get_data_type(dtype).as_pointer())
                    _emit(builder, _Operands(args[2], weight, words, hidden, out), dtype, rows)

        return types.void(*[types.int64] * 6), build

    return products


one_row = _for_rows(1)
many_rows = _for_rows(ROWS)
