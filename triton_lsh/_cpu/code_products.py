"""4-bit codes times int8 queries, with the best instruction at hand: listed words by one query, or a block by four."""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..ops._sign_codes import BLOCK_WORDS
from .float_products import WORDS, totals
from .simd import FEATURES, I8, I16, I32, I64, call, prefetch_line, read, write

ROWS = 4
_TILE_WORDS = 2
# AVX2 adds products as int16. A turn adds at most 4 * 15 * 127 to a lane, so this many turns fit.
_TURNS_IN_16_BITS = 4


def _multiply_add(builder: Any, features: frozenset[str], sums: Any, pairs: list[tuple[Any, Any]]) -> Any:
    """Add the products of each pair of unsigned and signed bytes to `sums`, four neighbours to an int32."""
    ints, shorts = sums.type, ir.VectorType(I16, 2 * sums.type.count)
    if features & {"+avx512vnni", "+avxvnni"}:
        for pair in pairs:
            # LLVM 22 changed the type of this instruction's operands.
            operands = pair if binding.llvm_version_info >= (22,) else [builder.bitcast(part, ints) for part in pair]
            sums = call(builder, "llvm.x86.avx512.vpdpbusd.256", ints, sums, *operands)
        return sums
    if "+dotprod" in features:
        for pair in pairs:
            sums = call(builder, "llvm.aarch64.neon.sdot.v4i32.v16i8", ints, sums, *pair)
        return sums
    if "+avx2" in features:
        products = builder.add(*(call(builder, "llvm.x86.avx2.pmadd.ub.sw", shorts, *pair) for pair in pairs))
        return builder.add(sums, call(builder, "llvm.x86.avx2.pmadd.wd", ints, products, shorts(1)))
    products, eight, sixteen = shorts(None), shorts(8), ints(16)
    for pair in pairs:
        digits, query = (builder.bitcast(part, shorts) for part in pair)
        low = builder.mul(builder.and_(digits, shorts(255)), builder.ashr(builder.shl(query, eight), eight))
        high = builder.mul(builder.lshr(digits, eight), builder.ashr(query, eight))
        products = builder.add(products, builder.add(low, high))
    both = builder.bitcast(products, ints)
    return builder.add(
        sums, builder.add(builder.ashr(builder.shl(both, sixteen), sixteen), builder.ashr(both, sixteen))
    )


def emit(builder: Any, features: frozenset[str], *args: Any) -> None:
    """The body of `code_products`, for a CPU with these features."""
    size = 32 if "+avx2" in features else 16
    register, ints, length = ir.VectorType(I8, size), ir.VectorType(I32, size // 4), args[1]
    codes, words, query, out = (
        builder.inttoptr(args[place], kind.as_pointer()) for place, kind in ((0, I8), (2, I64), (3, I8), (4, I32))
    )
    ids = [builder.load(builder.gep(words, [I64(place)])) for place in range(3 * WORDS)]
    starts = [builder.gep(codes, [builder.mul(word, length)]) for word in ids]
    sums = [cgutils.alloca_once_value(builder, ints(None)) for _ in range(WORDS)]
    with cgutils.for_range(builder, builder.udiv(length, I64(size))) as turn:
        at = builder.mul(turn.index, I64(size))
        halves = [read(builder, builder.gep(query, [place]), register) for place in (at, builder.add(at, length))]
        for word, cell in enumerate(sums):
            prefetch_line(builder, builder.gep(starts[2 * WORDS + word], [at]))
            packed = read(builder, builder.gep(starts[word], [at]), register)
            digits = builder.and_(packed, register(15)), builder.lshr(packed, register(4))
            pairs = list(zip(digits, halves, strict=True))
            builder.store(_multiply_add(builder, features, builder.load(cell), pairs), cell)
    write(builder, out, totals(builder, [builder.load(cell) for cell in sums]))


@intrinsic
def code_products(typing: Any, codes: Any, length: Any, words: Any, query: Any, out: Any) -> Any:
    """out[w] = digits(codes[words[w]]) @ query, as int32. Entries 2 * WORDS onwards of `words` are fetched ahead.

    A code has `length` bytes. The query has as many for the low nibbles, then for the high. The rest are addresses.
    """
    return types.void(*[types.int64] * 5), lambda context, builder, signature, args: emit(builder, FEATURES, *args)


def emit_block(builder: Any, features: frozenset[str], *args: Any) -> None:
    """The body of `block_products`, for a CPU with these features."""
    size, length = 32 if "+avx2" in features else 16, args[1]
    register, ints, shorts = ir.VectorType(I8, size), ir.VectorType(I32, size // 4), ir.VectorType(I16, size // 2)
    codes, queries, out = (builder.inttoptr(args[at], kind.as_pointer()) for at, kind in ((0, I8), (2, I8), (3, I32)))
    in_16_bits = "+avx2" in features and not features & {"+avx512vnni", "+avxvnni"}
    cells = [(row, word) for row in range(ROWS) for word in range(_TILE_WORDS)]
    turns = builder.udiv(length, I64(size))

    def add_turn(tile: Any, turn: Any, sums: dict[tuple[int, int], Any]) -> None:
        at, digits = builder.mul(turn, I64(size)), []
        for word in range(_TILE_WORDS):
            start = builder.gep(tile, [builder.add(builder.mul(length, I64(word)), at)])
            prefetch_line(builder, builder.gep(start, [builder.mul(length, I64(4 * _TILE_WORDS))]))
            packed = read(builder, start, register)
            digits.append((builder.and_(packed, register(15)), builder.lshr(packed, register(4))))
        for row in range(ROWS):
            places = (builder.add(builder.mul(length, I64(2 * row + half)), at) for half in range(2))
            halves = [read(builder, builder.gep(queries, [place]), register) for place in places]
            for word in range(_TILE_WORDS):
                pairs, so_far = list(zip(digits[word], halves, strict=True)), builder.load(sums[row, word])
                if in_16_bits:
                    for pair in pairs:
                        so_far = builder.add(so_far, call(builder, "llvm.x86.avx2.pmadd.ub.sw", shorts, *pair))
                else:
                    so_far = _multiply_add(builder, features, so_far, pairs)
                builder.store(so_far, sums[row, word])

    with cgutils.for_range_slice(builder, I64(0), I64(BLOCK_WORDS), I64(_TILE_WORDS)) as (first_word, _):
        tile = builder.gep(codes, [builder.mul(first_word, length)])
        sums = {cell: cgutils.alloca_once_value(builder, ints(None)) for cell in cells}
        if in_16_bits:
            with cgutils.for_range_slice(builder, I64(0), turns, I64(_TURNS_IN_16_BITS)) as (first_turn, _):
                narrow = {cell: cgutils.alloca_once_value(builder, shorts(None)) for cell in cells}
                end = call(builder, "llvm.smin.i64", I64, builder.add(first_turn, I64(_TURNS_IN_16_BITS)), turns)
                with cgutils.for_range(builder, end, first_turn) as turn:
                    add_turn(tile, turn.index, narrow)
                for cell in cells:
                    wide = call(builder, "llvm.x86.avx2.pmadd.wd", ints, builder.load(narrow[cell]), shorts(1))
                    builder.store(builder.add(builder.load(sums[cell]), wide), sums[cell])
        else:
            with cgutils.for_range(builder, turns) as turn:
                add_turn(tile, turn.index, sums)
        # A register holds the totals of only as many cells as it has lanes.
        for first in range(0, len(cells), ints.count):
            some = cells[first : first + ints.count]
            found = totals(builder, [builder.load(sums[cell]) for cell in some])
            for lane in range(0, len(some), _TILE_WORDS):
                own = ir.VectorType(I32, _TILE_WORDS)(list(range(lane, lane + _TILE_WORDS)))
                place = builder.gep(out, [builder.add(first_word, I64(some[lane][0] * BLOCK_WORDS))])
                write(builder, place, builder.shuffle_vector(found, found, own))


@intrinsic
def block_products(typing: Any, codes: Any, length: Any, queries: Any, out: Any) -> Any:
    """out[r, w] = digits(codes[w]) @ queries[r], for ROWS queries and BLOCK_WORDS words. As in `code_products`."""
    return types.void(*[types.int64] * 4), lambda context, builder, _, args: emit_block(builder, FEATURES, *args)
