"""The many-row loops of other CPUs, with their special instructions emulated from Intel's and Arm's manuals."""

import ctypes

import numpy as np
import pytest
from llvmlite import binding, ir

from triton_lsh._cpu import code_products, simd, strip_products

WIDTH, I32, I64 = 192, ir.IntType(32), ir.IntType(64)
AVX512 = frozenset({"+avx2", "+avx512vnni"})


class Tiles:
    """AMX's registers."""

    def __init__(self):
        self.registers = {}

    def _memory(self, tile, address, stride):
        rows, length = self.shapes[tile]
        return [
            np.ctypeslib.as_array((ctypes.c_int8 * length).from_address(address + row * stride)) for row in range(rows)
        ]

    def ldtilecfg(self, address, *_):
        config = np.frombuffer(ctypes.string_at(address, 64), np.uint8)
        assert config[0] == 1 and not config[1:16].any()
        self.shapes = list(zip(config[48:56].tolist(), config[16:32].view(np.uint16).tolist(), strict=True))

    def tilezero(self, tile, *_):
        self.registers[tile] = np.zeros(self.shapes[tile], np.int8)

    def tileloadd64(self, tile, address, stride):
        self.registers[tile] = np.stack(self._memory(tile, address, stride))

    def tilestored64(self, tile, address, stride):
        for row, values in zip(self._memory(tile, address, stride), self.registers[tile], strict=True):
            row[:] = values

    def tdpbssd(self, sums, left, right):
        left, right = (self.registers[tile].astype(np.int32).reshape(16, -1, 4) for tile in (left, right))
        self.registers[sums].view(np.int32)[:] += np.einsum("mkb,knb->mn", left, right)


def dot_of_fours(builder, sums, first, second, extend_first):
    lanes = sums.type.count
    narrow, wide = ir.VectorType(ir.IntType(8), 4 * lanes), ir.VectorType(I32, 4 * lanes)
    first, second = (builder.bitcast(part, narrow) for part in (first, second))
    products = builder.mul(extend_first(first, wide), builder.sext(second, wide))
    for byte in range(4):
        places = ir.VectorType(I32, lanes)(list(range(byte, 4 * lanes, 4)))
        sums = builder.add(sums, builder.shuffle_vector(products, products, places))
    return sums


@pytest.fixture
def run(monkeypatch):
    """Compile `emit` for this CPU, and call it."""
    tiles, kind, callbacks = Tiles(), ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 3), []

    def call(builder, name, result, *args):
        if "vpdpbusd" in name or "sdot" in name:
            return dot_of_fours(builder, *args, builder.sext if "sdot" in name else builder.zext)
        if not hasattr(tiles, name := name.removeprefix("llvm.x86.")):
            return simd.call(builder, name, result, *args)
        callbacks.append(kind(getattr(tiles, name)))
        target = I64(ctypes.cast(callbacks[-1], ctypes.c_void_p).value)
        numbers = [builder.ptrtoint(arg, I64) if arg.type.is_pointer else builder.zext(arg, I64) for arg in args]
        function = builder.inttoptr(target, ir.FunctionType(ir.VoidType(), [I64] * 3).as_pointer())
        return builder.call(function, [*numbers, I64(0), I64(0)][:3])

    for module in (code_products, strip_products):
        monkeypatch.setattr(module, "call", call)

    def compile_and_call(emit, *args):
        module = ir.Module()
        function = ir.Function(module, ir.FunctionType(ir.VoidType(), [I64] * len(args)), "loop")
        builder = ir.IRBuilder(function.append_basic_block())
        emit(builder, *function.args)
        builder.ret_void()
        machine = binding.Target.from_default_triple().create_target_machine()
        with binding.create_mcjit_compiler(binding.parse_assembly(str(module)), machine) as engine:
            engine.finalize_object()
            loop = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * len(args))(engine.get_function_address("loop"))
            loop(*(arg.ctypes.data if isinstance(arg, np.ndarray) else arg for arg in args))

    return compile_and_call


@pytest.mark.parametrize(
    ("features", "in_tiles"),
    [(AVX512, True), (AVX512, False), ({"+avx2", "+avxvnni"}, False), ({"+dotprod"}, False), (set(), False)],
    ids=["AMX", "AVX-512 VNNI", "AVX VNNI", "Arm", "plain"],
)
def test_a_strips_sums_are_its_words_products(run, features, in_tiles):
    features, random = frozenset(features), np.random.default_rng(0)
    words, rows = 2 * strip_products.lanes_of(features), strip_products.TILE_ROWS if in_tiles else strip_products.ROWS
    codes = random.integers(0, 256, (words, WIDTH // 2), np.uint8)
    queries = random.integers(-127, 128, (rows, WIDTH), np.int8)
    strip, sums = np.zeros(words * WIDTH, np.uint8), np.zeros((rows, 64), np.int32)

    def products(builder, *args):
        if in_tiles:
            strip_products.emit_tile_setup(builder)
            strip_products.emit_tile_products(builder, *args)
        else:
            strip_products.emit_products(builder, features, *args)

    run(lambda builder, *args: strip_products.emit_unpack(builder, features, *args), codes, WIDTH // 2, strip)
    run(products, strip, WIDTH, queries, sums, codes, 0)
    digits = np.concatenate([codes & 15, codes >> 4], 1)
    assert np.array_equal(sums[:, :words], queries.astype(np.int32) @ digits.T) and not sums[:, words:].any()
