"""We leave torch as we found it."""

import itertools
import subprocess
import sys
import threading

import pytest
import torch

from triton_lsh import ReservedNoise, SignIndex, full_precision

LEVELS = ("generic", "all"), ("mkldnn", "all"), ("mkldnn", "matmul")


def set_precisions(values):
    for level, value in zip(LEVELS, values, strict=False):
        torch._C._set_fp32_precision_setter(*level, value)


@pytest.fixture
def matmul():
    yield torch.backends.mkldnn.matmul
    set_precisions(["none"] * 3)


@pytest.mark.parametrize("values", list(itertools.product(["none", "tf32"], repeat=3)), ids=str)
def test_tf32_settings_stay_inherited_or_explicit(matmul, values):
    def seen_as_the_parents_change(build):
        set_precisions(values)
        build()
        return [(set_precisions(["ieee"] * parents), matmul.fp32_precision) for parents in range(3)]

    assert seen_as_the_parents_change(lambda: SignIndex.build(torch.randn(70, 8))) == seen_as_the_parents_change(int)


def test_full_precision_lasts_until_the_last_block_ends(matmul):
    set_precisions(["tf32"])
    first, second = (full_precision(torch.device("cpu")) for _ in range(2))
    first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
    assert matmul.fp32_precision == "ieee"
    second.__exit__(None, None, None)
    assert matmul.fp32_precision == "tf32"


def test_another_threads_draws_are_not_undone():
    drawn, done = [], threading.Event()

    def draw():
        while not done.wait(1e-4):
            drawn.append(torch.randint(2**62, (4096,)))

    (other := threading.Thread(target=draw)).start()
    try:
        for _ in range(1500):
            ReservedNoise.take(2, 500, "cpu")
    finally:
        done.set()
        other.join()
    numbers = torch.cat(drawn)
    assert len(drawn) > 5 and len(numbers.unique()) == len(numbers)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs fork")
def test_after_a_fork_the_child_works_and_the_parent_keeps_its_threads():
    program = """
import os, torch, triton_lsh
torch.set_num_threads(3)
def work():
    hidden, weight = torch.ones(1, 1, 8), torch.ones(5000, 8)
    assert triton_lsh.ops.rescore(hidden, weight, torch.arange(5000)[None]).sum() == 40000
    assert torch.ones(2**20).sum() == 2**20
work()
if not (child := os.fork()):
    work()
    os._exit(0)
assert os.waitpid(child, 0)[1] == 0
work()
assert torch.get_num_threads() == 3
"""
    assert subprocess.run([sys.executable, "-c", program], timeout=120).returncode == 0
