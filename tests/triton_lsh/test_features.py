"""Which instructions the CPU kernels may use."""

import pytest
from llvmlite import binding

from triton_lsh._cpu.features import features_of

LINUX, MAC = "aarch64-unknown-linux-gnu", "arm64-apple-darwin23.0.0"


@pytest.mark.parametrize(
    ("triple", "cpu", "listed", "expected"),
    [
        (LINUX, "cortex-a72", "+neon,+crc", set()),
        (LINUX, "generic", "+neon,+dotprod", {"+dotprod"}),
        (LINUX, "neoverse-n1", "+neon,+crc", {"+dotprod", "+fullfp16"}),
        (LINUX, "neoverse-v1", "+neon,+sve", {"+dotprod", "+fullfp16", "+bf16"}),
        (MAC, "apple-m1", "", {"+dotprod", "+fullfp16"}),
        (MAC, "apple-m2", "", {"+dotprod", "+fullfp16", "+bf16"}),
    ],
)
def test_an_arm_cpu_has_what_its_name_implies(triple, cpu, listed, expected):
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    assert features_of(triple, cpu, listed) == {"+neon", *listed.split(","), *expected}
