"""The scan's inner loop for many rows: a strip of 4-bit codes times int8 queries, on the CPU's matrix instructions.

A strip is first unpacked to [width / 4, words, 4] bytes. A register then holds four coordinates of several words, so no
sum crosses its lanes. That is also the layout of an AMX tile.
"""

import ctypes
import functools
import sys
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..contract._sign_codes import BLOCK_WORDS
from ..contract._sizes import GROUPS_IN_16_BITS
from .code_products import has_vnni, multiply_add
from .features import FEATURES
from .simd import I8, I16, I32, I64, broadcast, call, prefetch_line, read, write

ROWS = 4
TILE_ROWS = 16
_ARCH_PRCTL = 158
_REQUEST_PERMISSION = 0x1023
_TILE_DATA = 18


def lanes_of(features: frozenset[str]) -> int:
    return 16 if "+avx512vnni" in features else 8 if "+avx2" in features else 4


STRIP_WORDS = 2 * lanes_of(FEATURES)
_HAS_TILES = {"+amx-int8", "+amx-tile", "+avx512vnni"} <= FEATURES


@functools.cache
def can_use_tiles() -> bool:
    """Linux lets a process use AMX only once it has asked."""
    return _HAS_TILES and sys.platform == "linux" and not ctypes.CDLL(None).syscall(*_PERMISSION)


_PERMISSION = tuple(map(ctypes.c_long, (_ARCH_PRCTL, _REQUEST_PERMISSION, _TILE_DATA)))


def _at(builder: Any, address: Any, offset: Any) -> Any:
    return builder.inttoptr(builder.add(address, offset), I8.as_pointer())


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """Of eight vectors of eight int32, in the three rounds of shuffles that x86 has single instructions for."""

    def mixed(pairs: list[tuple[Any, Any]], low: list[int], distance: int) -> list[Any]:
        masks = [ir.VectorType(I32, 8)([lane + shift for lane in low]) for shift in (0, distance)]
        return [builder.shuffle_vector(first, second, mask) for first, second in pairs for mask in masks]

    ones = mixed([(rows[at], rows[at + 1]) for at in (0, 2, 4, 6)], [0, 8, 1, 9, 4, 12, 5, 13], 2)
    twos = mixed([(ones[at], ones[at + 2]) for at in (0, 1, 4, 5)], [0, 1, 8, 9, 4, 5, 12, 13], 2)
    fours = mixed([(twos[at], twos[at + 4]) for at in range(4)], [0, 1, 2, 3, 8, 9, 10, 11], 4)
    return fours[::2] + fours[1::2]


def emit_unpack(builder: Any, features: frozenset[str], codes: Any, length: Any, strip: Any) -> None:
    words = 2 * lanes_of(features)
    ints = ir.VectorType(I32, 8)
    high_half = builder.mul(length, I64(words))
    with cgutils.for_range_slice(builder, I64(0), length, I64(32)) as (at, _):
        for first in range(0, words, 8):
            places = (builder.add(at, builder.mul(length, I64(first + word))) for word in range(8))
            groups = _transposed(builder, [read(builder, _at(builder, codes, place), ints) for place in places])
            for group, packed in enumerate(groups):
                place = builder.add(builder.mul(at, I64(words)), I64(4 * (group * words + first)))
                for offset, digits in ((I64(0), packed), (high_half, builder.lshr(packed, ints(4)))):
                    write(
                        builder, _at(builder, strip, builder.add(place, offset)), builder.and_(digits, ints(0x0F0F0F0F))
                    )


def emit_products(builder: Any, features: frozenset[str], *args: Any) -> None:
    strip, width, queries, out, ahead, stride = args
    lanes = lanes_of(features)
    in_16_bits = "+avx2" in features and not has_vnni(features)
    register = ir.VectorType(I8, 4 * lanes)
    shorts = ir.VectorType(I16, 2 * lanes)
    ints = ir.VectorType(I32, lanes)
    cells = [(row, part) for row in range(ROWS) for part in range(2)]
    groups = builder.udiv(width, I64(4))

    def add_groups(first: Any, end: Any, sums: dict[tuple[int, int], Any]) -> None:
        with cgutils.for_range_slice(builder, first, end, I64(2)) as (pair, _):
            prefetch_line(builder, _at(builder, ahead, builder.mul(pair, stride)))
            for group in (pair, builder.add(pair, I64(1))):
                start = builder.mul(group, I64(8 * lanes))
                places = (builder.add(start, I64(4 * lanes * part)) for part in range(2))
                digits = [read(builder, _at(builder, strip, place), register) for place in places]
                for row in range(ROWS):
                    place = builder.add(builder.mul(width, I64(row)), builder.mul(group, I64(4)))
                    four = broadcast(builder, read(builder, _at(builder, queries, place), I32), lanes)
                    for part in range(2):
                        operands = (digits[part], builder.bitcast(four, register))
                        so_far = builder.load(sums[row, part])
                        if in_16_bits:
                            so_far = builder.add(so_far, call(builder, "llvm.x86.avx2.pmadd.ub.sw", shorts, *operands))
                        else:
                            so_far = multiply_add(builder, features, so_far, [operands])
                        builder.store(so_far, sums[row, part])

    wide = {cell: cgutils.alloca_once_value(builder, ints(None)) for cell in cells}
    if in_16_bits:
        with cgutils.for_range_slice(builder, I64(0), groups, I64(GROUPS_IN_16_BITS)) as (first, _):
            narrow = {cell: cgutils.alloca_once_value(builder, shorts(None)) for cell in cells}
            add_groups(
                first, call(builder, "llvm.smin.i64", I64, builder.add(first, I64(GROUPS_IN_16_BITS)), groups), narrow
            )
            for cell in cells:
                widened = call(builder, "llvm.x86.avx2.pmadd.wd", ints, builder.load(narrow[cell]), shorts(1))
                builder.store(builder.add(builder.load(wide[cell]), widened), wide[cell])
    else:
        add_groups(I64(0), groups, wide)
    for row, part in cells:
        write(builder, _at(builder, out, I64(4 * (row * BLOCK_WORDS + part * lanes))), builder.load(wide[row, part]))


def _tile(builder: Any, name: str, *args: Any) -> None:
    call(builder, f"llvm.x86.{name}", ir.VoidType(), *args)


def emit_tile_products(builder: Any, *args: Any) -> None:
    """Tiles 0 and 1 hold the sums, 2 the queries, and 3 and 4 the words."""
    strip, width, queries, out, ahead, stride = args
    for part in range(2):
        _tile(builder, "tilezero", I8(part))
    with cgutils.for_range_slice(builder, I64(0), width, I64(64)) as (at, _):
        for group in range(16):
            prefetch_line(
                builder, _at(builder, ahead, builder.mul(builder.add(builder.lshr(at, I64(2)), I64(group)), stride))
            )
        _tile(builder, "tileloadd64", I8(2), _at(builder, queries, at), width)
        for part in range(2):
            words = _at(builder, strip, builder.add(builder.mul(at, I64(32)), I64(64 * part)))
            _tile(builder, "tileloadd64", I8(3 + part), words, I64(128))
            _tile(builder, "tdpbssd", I8(part), I8(2), I8(3 + part))
    for part in range(2):
        _tile(builder, "tilestored64", I8(part), _at(builder, out, I64(64 * part)), I64(4 * BLOCK_WORDS))


def emit_tile_setup(builder: Any) -> None:
    """Palette 1, with five tiles of 16 rows of 64 bytes."""
    layout = [1, *[0] * 15, *[64, 0] * 5, *[0] * 22, *[TILE_ROWS] * 5, *[0] * 11]
    config = cgutils.alloca_once_value(builder, ir.VectorType(I8, 64)(layout))
    _tile(builder, "ldtilecfg", builder.bitcast(config, I8.as_pointer()))


@intrinsic
def unpack_strip(typing: Any, codes: Any, length: Any, strip: Any) -> Any:
    """From STRIP_WORDS codes of `length` bytes. The low nibbles' coordinates come first, as in a query."""
    return types.void(*[types.int64] * 3), lambda context, builder, _, args: emit_unpack(builder, FEATURES, *args)


@intrinsic
def strip_products(typing: Any, strip: Any, width: Any, queries: Any, out: Any, ahead: Any, stride: Any) -> Any:
    """out[r, w] = word w @ queries[r], for ROWS queries. `out` is int32, and has BLOCK_WORDS columns.

    Meanwhile it fetches `stride` bytes from `ahead` on for every four coordinates.
    """
    return types.void(*[types.int64] * 6), lambda context, builder, _, args: emit_products(builder, FEATURES, *args)


@intrinsic
def tile_products(typing: Any, strip: Any, width: Any, queries: Any, out: Any, ahead: Any, stride: Any) -> Any:
    """As `strip_products` for TILE_ROWS queries, between `take_tiles` and `release_tiles`, if `can_use_tiles`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        if _HAS_TILES:
            emit_tile_products(builder, *args)

    return types.void(*[types.int64] * 6), build


@intrinsic
def take_tiles(typing: Any) -> Any:
    return types.void(), lambda context, builder, *_: emit_tile_setup(builder) if _HAS_TILES else None


@intrinsic
def release_tiles(typing: Any) -> Any:
    return types.void(), lambda context, builder, *_: _tile(builder, "tilerelease") if _HAS_TILES else None
