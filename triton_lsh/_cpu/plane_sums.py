"""The coarse scan's inner loop: one bit plane of a block of words times a few queries, by table lookup.

Four bits of a word choose one of 16 sums of four query coordinates, and a byte shuffle looks up a register of words at
once, as in FAISS's fast scan (André, Kermarrec and Le Scouarnec, 2015).
"""

import functools
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..ops._sign_codes import BLOCK_WORDS
from .features import FEATURES
from .simd import I8, I16, I32, I64, call, prefetch_line, read, write

# A table's entries are at most this, so that four lookups add up within a byte.
TABLE_LIMIT = 63
ROWS = 4
_PREFETCH_BYTES = 2048
# The feature, the bytes in a register, and the instruction.
_SHUFFLES = (
    ("+avx512bw", 64, "llvm.x86.avx512.pshuf.b.512"),
    ("+avx2", 32, "llvm.x86.avx2.pshuf.b"),
    ("+ssse3", 16, "llvm.x86.ssse3.pshuf.b.128"),
    ("+neon", 16, "llvm.aarch64.neon.tbl1.v16i8"),
)
CAN_LOOK_UP = any(feature in FEATURES for feature, _, _ in _SHUFFLES)


def emit(builder: Any, features: frozenset[str], rows: int, *args: Any) -> None:
    """The body of `plane_sums`, for a CPU with these features."""
    size, shuffle = next((size, name) for feature, size, name in _SHUFFLES if feature in features)
    register = ir.VectorType(I8, size)
    shorts = ir.VectorType(I16, size // 2)
    length = args[1]
    plane, tables, out = (builder.inttoptr(args[at], kind.as_pointer()) for at, kind in ((0, I8), (2, I8), (3, I32)))
    # One row leaves registers enough for a whole block, whose cache lines are then read once.
    together = BLOCK_WORDS // size if rows == 1 else 1
    cells = [(row, part) for row in range(rows) for part in range(together)]
    every_lane = ir.VectorType(I32, size)([lane % 16 for lane in range(size)])

    with cgutils.for_range(builder, I64(BLOCK_WORDS // size // together)) as share:
        first_word = builder.mul(share.index, I64(size * together))
        # Bytes are summed in pairs, as int16, and the odd ones again apart. The even ones follow from the difference.
        pairs, odd = ({cell: cgutils.alloca_once_value(builder, shorts(None)) for cell in cells} for _ in range(2))
        with cgutils.for_range(builder, builder.udiv(length, I64(2))) as turn:
            nibbles: list[list[Any]] = [[] for _ in range(together)]
            for line in range(2):
                place = builder.add(builder.mul(turn.index, I64(2 * BLOCK_WORDS)), I64(line * BLOCK_WORDS))
                start = builder.gep(plane, [builder.add(place, first_word)])
                prefetch_line(builder, builder.gep(start, [I64(_PREFETCH_BYTES)]))
                for part, found in enumerate(nibbles):
                    packed = read(builder, builder.gep(start, [I64(part * size)]), register)
                    found += [builder.and_(packed, register(15)), builder.lshr(packed, register(4))]
            for row, part in cells:
                start = builder.add(builder.mul(length, I64(32 * row)), builder.mul(turn.index, I64(64)))
                looked_up = []
                for number, choices in enumerate(nibbles[part]):
                    table = read(
                        builder, builder.gep(tables, [builder.add(start, I64(16 * number))]), ir.VectorType(I8, 16)
                    )
                    table = builder.shuffle_vector(table, table, every_lane)
                    looked_up.append(call(builder, shuffle, register, table, choices))
                four = builder.bitcast(functools.reduce(builder.add, looked_up), shorts)
                for cell, value in ((pairs[row, part], four), (odd[row, part], builder.lshr(four, shorts(8)))):
                    builder.store(builder.add(builder.load(cell), value), cell)
        in_turn = ir.VectorType(I32, size)([lane // 2 + lane % 2 * size // 2 for lane in range(size)])
        for row, part in cells:
            odd_sums = builder.load(odd[row, part])
            even_sums = builder.sub(builder.load(pairs[row, part]), builder.shl(odd_sums, shorts(8)))
            sums = builder.zext(builder.shuffle_vector(even_sums, odd_sums, in_turn), ir.VectorType(I32, size))
            write(builder, builder.gep(out, [builder.add(first_word, I64(row * BLOCK_WORDS + part * size))]), sums)


def _for_rows(rows: int) -> Any:
    @intrinsic
    def plane_sums(typing: Any, plane: Any, length: Any, tables: Any, out: Any) -> Any:
        """out[r, word] = the sum of row r's table entries that the word's nibbles choose, modulo 2**16, as int32.

        plane: [length, BLOCK_WORDS] bytes. tables: [rows, 2 * length, 16] bytes. All but `length` are addresses.
        """

        def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
            if CAN_LOOK_UP:
                emit(builder, FEATURES, rows, *args)

        return types.void(*[types.int64] * 4), build

    return plane_sums


one_row, many_rows = _for_rows(1), _for_rows(ROWS)
