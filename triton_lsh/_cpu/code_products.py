"""The scan's inner loop: one block of packed codes times a few int8 queries, with the best instruction at hand."""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..ops._sign_scan import BITS, BLOCK_WORDS
from .simd import FEATURES, I16, I32, I64, address, broadcast, call, prefetch_line, read, write

# Lanes in a register, and registers of words in flight. Four rows of sums must fit beside them.
_LANES, _REGISTERS = (16, 4) if "+avx512vnni" in FEATURES else (8, 2)
_VNNI = bool(FEATURES & {"+avx512vnni", "+avxvnni"})
_INTS, _SHORTS = ir.VectorType(I32, _LANES), ir.VectorType(I16, 2 * _LANES)
_BYTES = ir.VectorType(ir.IntType(8), 4 * _LANES)
# Without VNNI, sums gather in int16 for this many steps: 8 * 2 * 15 * 127 < 2**15.
_STEPS = 8
# LLVM 22 changed the type of this instruction's operands.
_VNNI_OPERAND = _BYTES if binding.llvm_version_info >= (22,) else _INTS


def _multiply_add(builder: Any, sums: Any, digits: Any, query: Any) -> Any:
    """Add the products of unsigned and signed bytes: four to an int32 with VNNI, else two to an int16."""
    if _VNNI:
        digits, query = builder.bitcast(digits, _VNNI_OPERAND), builder.bitcast(query, _VNNI_OPERAND)
        return call(builder, f"llvm.x86.avx512.vpdpbusd.{32 * _LANES}", _INTS, sums, digits, query)
    if "+avx2" in FEATURES:
        digits, query = builder.bitcast(digits, _BYTES), builder.bitcast(query, _BYTES)
        products = call(builder, "llvm.x86.avx2.pmadd.ub.sw", _SHORTS, digits, query)
        # A saturating add never saturates here, and LLVM may not reorder it into a tree that spills registers.
        return call(builder, "llvm.sadd.sat.v16i16", _SHORTS, sums, products)
    digits, query, eight = builder.bitcast(digits, _SHORTS), builder.bitcast(query, _SHORTS), _SHORTS(8)
    low = builder.mul(builder.and_(digits, _SHORTS(255)), builder.ashr(builder.shl(query, eight), eight))
    high = builder.mul(builder.lshr(digits, eight), builder.ashr(query, eight))
    return builder.add(sums, builder.add(low, high))


def _add_pairs(builder: Any, shorts: Any) -> Any:
    if "+avx2" in FEATURES:
        return call(builder, "llvm.x86.avx2.pmadd.wd", _INTS, shorts, _SHORTS(1))
    pairs, sixteen = builder.bitcast(shorts, _INTS), _INTS(16)
    return builder.add(builder.ashr(builder.shl(pairs, sixteen), sixteen), builder.ashr(pairs, sixteen))


def _emit(builder: Any, codes: Any, groups: Any, queries: Any, out: Any, rows: int, bits: int) -> None:
    planes = 8 // bits
    mask = _INTS(0x01010101 * (2**bits - 1))
    groups_per_turn = 1 if _VNNI else _STEPS // planes
    next_block = builder.mul(groups, I64(BLOCK_WORDS))
    row_length = builder.mul(groups, I64(planes))
    row_starts = [builder.gep(queries, [builder.mul(row_length, I64(row))]) for row in range(rows)]
    cells = [(row, register) for row in range(rows) for register in range(_REGISTERS)]

    with cgutils.for_range(builder, I64(BLOCK_WORDS // (_LANES * _REGISTERS))) as part:
        column = builder.mul(part.index, I64(_LANES * _REGISTERS))
        totals = {cell: cgutils.alloca_once_value(builder, _INTS(None)) for cell in cells}
        with cgutils.for_range(builder, builder.udiv(groups, I64(groups_per_turn))) as turn:
            sums = {cell: builder.load(totals[cell]) if _VNNI else _SHORTS(None) for cell in cells}
            for offset in range(groups_per_turn):
                group = builder.add(builder.mul(turn.index, I64(groups_per_turn)), I64(offset))
                start = builder.gep(codes, [builder.add(builder.mul(group, I64(BLOCK_WORDS)), column)])
                for line in range(0, _LANES * _REGISTERS, 16):
                    prefetch_line(builder, builder.gep(start, [builder.add(next_block, I64(line))]))
                packed = [read(builder, builder.gep(start, [I64(n * _LANES)]), _INTS) for n in range(_REGISTERS)]
                for plane in range(planes):
                    digits = [builder.and_(builder.lshr(words, _INTS(plane * bits)), mask) for words in packed]
                    place = builder.add(builder.mul(group, I64(planes)), I64(plane))
                    for row, row_start in enumerate(row_starts):
                        query = broadcast(builder, read(builder, builder.gep(row_start, [place]), I32), _LANES)
                        for register in range(_REGISTERS):
                            sums[row, register] = _multiply_add(builder, sums[row, register], digits[register], query)
            for cell, value in sums.items():
                updated = value if _VNNI else builder.add(builder.load(totals[cell]), _add_pairs(builder, value))
                builder.store(updated, totals[cell])
        for (row, register), result in totals.items():
            place = builder.add(column, I64(row * BLOCK_WORDS + register * _LANES))
            write(builder, builder.gep(out, [place]), builder.load(result))


def _for_rows(rows: int) -> Any:
    @intrinsic
    def products(typing: Any, codes: Any, block: Any, queries: Any, row: Any, out: Any) -> Any:
        """out[r, word] = sum(digits(codes[block, :, word]) * queries[row + r]). Queries are int8, four to an int32."""

        def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
            groups = builder.extract_value(context.make_array(codes)(context, builder, args[0]).shape, 1)
            length = builder.extract_value(context.make_array(queries)(context, builder, args[2]).shape, 1)
            start = builder.mul(args[1], builder.mul(groups, I64(BLOCK_WORDS)))
            block_codes = address(context, builder, codes, args[0], start)
            first_query = address(context, builder, queries, args[2], builder.mul(args[3], length))
            target = address(context, builder, out, args[4], I64(0))
            for bits in BITS:
                with builder.if_then(builder.icmp_signed("==", builder.mul(groups, I64(8 // bits)), length)):
                    _emit(builder, block_codes, groups, first_query, target, rows, bits)

        return types.void(codes, types.int64, queries, types.int64, out), build

    return products


one_row, two_rows, four_rows = _for_rows(1), _for_rows(2), _for_rows(4)
