"""4-bit codes times int8 queries, with the best instruction at hand for listed words and one query."""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .features import FEATURES
from .float_products import WORDS, totals
from .simd import I8, I16, I32, I64, call, prefetch_line, read, write


def has_vnni(features: frozenset[str]) -> bool:
    return bool(features & {"+avx512vnni", "+avxvnni"})


def multiply_add(builder: Any, features: frozenset[str], sums: Any, pairs: list[tuple[Any, Any]]) -> Any:
    """Add the products of each pair of unsigned and signed bytes to `sums`, four neighbours to an int32."""
    ints = sums.type
    shorts = ir.VectorType(I16, 2 * sums.type.count)
    if has_vnni(features):
        for pair in pairs:
            # LLVM 22 changed the type of this instruction's operands.
            operands = pair if binding.llvm_version_info >= (22,) else [builder.bitcast(part, ints) for part in pair]
            sums = call(builder, f"llvm.x86.avx512.vpdpbusd.{32 * ints.count}", ints, sums, *operands)
        return sums
    if "+dotprod" in features:
        for pair in pairs:
            sums = call(builder, "llvm.aarch64.neon.sdot.v4i32.v16i8", ints, sums, *pair)
        return sums
    if "+avx2" in features:
        products = builder.add(*(call(builder, "llvm.x86.avx2.pmadd.ub.sw", shorts, *pair) for pair in pairs))
        return builder.add(sums, call(builder, "llvm.x86.avx2.pmadd.wd", ints, products, shorts(1)))
    products = shorts(None)
    eight = shorts(8)
    sixteen = ints(16)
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
    register = ir.VectorType(I8, size)
    ints = ir.VectorType(I32, size // 4)
    length = args[1]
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
            builder.store(multiply_add(builder, features, builder.load(cell), pairs), cell)
    write(builder, out, totals(builder, [builder.load(cell) for cell in sums]))


@intrinsic
def code_products(typing: Any, codes: Any, length: Any, words: Any, query: Any, out: Any) -> Any:
    """out[w] = digits(codes[words[w]]) @ query, as int32. Entries 2 * WORDS onwards of `words` are fetched ahead.

    A code has `length` bytes. The query has as many for the low nibbles, then for the high. The rest are addresses.
    """
    return types.void(*[types.int64] * 5), lambda context, builder, signature, args: emit(builder, FEATURES, *args)
