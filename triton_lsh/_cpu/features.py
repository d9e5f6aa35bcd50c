"""The instructions that Numba's target has, under LLVM's names."""

from llvmlite import binding
from numba.core.registry import cpu_target

# On Arm, LLVM lists few features, and on a Mac none. The CPU's name implies more, so we see what it emits for these.
_ARM_TRIALS = """
declare i32 @llvm.vector.reduce.add.v16i32(<16 x i32>)

define i32 @byte_products(<16 x i8> %a, <16 x i8> %b) {
  %wide_a = sext <16 x i8> %a to <16 x i32>
  %wide_b = sext <16 x i8> %b to <16 x i32>
  %products = mul <16 x i32> %wide_a, %wide_b
  %sum = call i32 @llvm.vector.reduce.add.v16i32(<16 x i32> %products)
  ret i32 %sum
}

define bfloat @narrowed(float %value) {
  %narrow = fptrunc float %value to bfloat
  ret bfloat %narrow
}

define half @half_product(half %a, half %b) {
  %product = fmul half %a, %b
  ret half %product
}
"""
_ARM_INSTRUCTIONS = {"+dotprod": "\tsdot", "+bf16": "\tbfcvt", "+fullfp16": "\tfmul\th"}


def features_of(triple: str, cpu: str, listed: str) -> frozenset[str]:
    features = frozenset(listed.split(","))
    if not triple.startswith(("aarch64", "arm64")):
        return features
    machine = binding.Target.from_triple(triple).create_target_machine(cpu=cpu, features=listed)
    assembly = machine.emit_assembly(binding.parse_assembly(_ARM_TRIALS))
    return features | {"+neon"} | {name for name, instruction in _ARM_INSTRUCTIONS.items() if instruction in assembly}


FEATURES = features_of(*cpu_target.target_context.codegen().magic_tuple())
