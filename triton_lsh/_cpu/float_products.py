"""Rescoring's inner loop: four rows of a weight matrix times a few states, summed in registers."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .simd import F32, FEATURES, I32, I64, address, call, prefetch_line, read_some, widen, write

WORDS = 4
# The sums of WORDS words by ROWS rows must fit in the registers beside their operands.
_LANES, ROWS = (16, 4) if "+avx512f" in FEATURES else (8, 3)
_FLOATS = ir.VectorType(F32, _LANES)


def _totals(builder: Any, vectors: list[Any]) -> Any:
    """One vector that holds the total of each of `vectors`, found by adding halves, two vectors at a time."""
    width = _LANES
    while width > 1:
        pairs = list(zip(vectors[::2], vectors[1::2], strict=True)) if len(vectors) > 1 else [(vectors[0], vectors[0])]
        lanes = vectors[0].type.count * min(len(vectors), 2)
        halves = [[lane for lane in range(lanes) if (lane % width >= width // 2) == upper] for upper in (False, True)]
        low, high = (ir.VectorType(I32, lanes // 2)(half) for half in halves)
        vectors = [
            builder.fadd(builder.shuffle_vector(*pair, low), builder.shuffle_vector(*pair, high)) for pair in pairs
        ]
        width //= 2
    return vectors[0]


def _for_rows(rows: int) -> Any:
    @intrinsic
    def products(typing: Any, weight: Any, words: Any, hidden: Any, row: Any, out: Any) -> Any:
        """out[r, w] = weight[words[w]] @ hidden[row + r]. The next WORDS entries of `words` are fetched ahead."""

        def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
            dim = builder.extract_value(context.make_array(weight)(context, builder, args[0]).shape, 1)
            ids = [builder.load(address(context, builder, words, args[1], I64(place))) for place in range(2 * WORDS)]
            starts = [address(context, builder, weight, args[0], builder.mul(word, dim)) for word in ids]
            firsts = [builder.mul(builder.add(args[3], I64(offset)), dim) for offset in range(rows)]
            states = [address(context, builder, hidden, args[2], first) for first in firsts]
            sums = [[cgutils.alloca_once_value(builder, _FLOATS(None)) for _ in range(WORDS)] for _ in range(rows)]

            def step(at: Any, count: Any) -> None:
                parts = [read_some(builder, builder.gep(state, [at]), F32, _LANES, count) for state in states]
                for word in range(WORDS):
                    raw = read_some(
                        builder, builder.gep(starts[word], [at]), context.get_data_type(weight.dtype), _LANES, count
                    )
                    vector = widen(builder, raw, weight.dtype)
                    prefetch_line(builder, builder.gep(starts[WORDS + word], [at]))
                    for part, cells in zip(parts, sums, strict=True):
                        so_far = builder.load(cells[word])
                        builder.store(
                            call(builder, f"llvm.fmuladd.v{_LANES}f32", _FLOATS, vector, part, so_far), cells[word]
                        )

            with cgutils.for_range(builder, builder.udiv(dim, I64(_LANES))) as turn:
                step(builder.mul(turn.index, I64(_LANES)), I64(_LANES))
            left = builder.urem(dim, I64(_LANES))
            with builder.if_then(builder.icmp_signed(">", left, I64(0))):
                step(builder.sub(dim, left), left)
            for offset, cells in enumerate(sums):
                target = address(context, builder, out, args[4], I64(offset * WORDS))
                write(builder, target, _totals(builder, [builder.load(cell) for cell in cells]))

        return types.void(weight, words, hidden, types.int64, out), build

    return products


one_row, many_rows = _for_rows(1), _for_rows(ROWS)
