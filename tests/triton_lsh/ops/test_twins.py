"""Each kernel against its twin, on seeded random arguments. `test_stages.py` has those that read a request."""

import os
import random

import pytest
import torch
from torch.utils._pytree import tree_map_only

from triton_lsh import ops
from triton_lsh.contract._ledger import STRIPE, keys_for, stripes_of
from triton_lsh.ops._registry import OPERATIONS, run

EXAMPLES = int(os.environ["TRITON_LSH_TEST_EXAMPLES"])
FLOATS = torch.float32, torch.bfloat16, torch.float16
# On either side of the kernels' vectors and tiles.
SIZES = 1, 7, 16, 33, 64, 130
WORDS = 1, 63, 257, 1100


def eighths(*shape, dtype=torch.float32):
    """Sums of their products are exact in fp32, in any order. They also tie often."""
    return (torch.randint(-8, 9, shape) / 8).to(dtype)


def a_head(pick):
    words, dtype = pick(WORDS), pick(FLOATS)
    return eighths(words, pick(SIZES), dtype=dtype), pick([None, eighths(words, dtype=dtype)])


def bands(pick):
    """The states' codes, and the spans of some words' codes. Not every state's code belongs to a word."""
    count, codes = pick([1, 5, 40]), pick([2, 9, 300])
    spans = ops.build_spans(torch.randint(codes, (pick(WORDS), count), dtype=torch.int32))
    return torch.randint(codes + 2, (pick([1, 3, 17]), count), dtype=torch.int32), *spans


def wta_hash(pick):
    dim, shape = pick(SIZES), (pick([1, 5, 40]), pick([1, 3, 4]), pick([2, 5, 8, 16]))
    return eighths(pick([1, 3, 17]), dim, dtype=pick(FLOATS)), torch.randint(dim, shape, dtype=torch.int32)


def cuckoo_lookup(pick):
    codes, _, table, seeds = bands(pick)
    return codes, table, seeds


def count_hits(pick):
    codes, word_ids, table, seeds = bands(pick)
    return OPERATIONS["cuckoo_lookup"].twin(codes, table, seeds), word_ids


def compact(pick):
    items, words, is_mask = pick([1, 3]), pick(WORDS), pick([False, True])
    hits = torch.randint(9, (items, pick([1, 4]), words), dtype=torch.int32)
    required = pick([None, torch.randint(-1, words + 1, (items, 5))])
    threshold = 1 if is_mask else pick([0, 6, 9])
    return hits > 7 if is_mask else hits, threshold, pick([1, 20, words]), required, pick([0, 8])


def rescore(pick):
    (weight, bias), items = a_head(pick), pick([1, 3])
    hidden = eighths(items, pick([1, 4, 17]), weight.shape[1], dtype=pick(FLOATS))
    return hidden, weight, torch.randint(-1, len(weight) + 1, (items, pick(SIZES))), bias, pick(FLOATS)


def dense(pick):
    weight, bias = a_head(pick)
    return eighths(pick([1, 4, 17, 70]), weight.shape[1], dtype=weight.dtype), weight, bias


def word_sums(pick):
    weight, bias = a_head(pick)
    return pick([weight, weight.T.contiguous().T]), bias, pick([None, torch.randn(len(weight))]), keys_for(weight)


def check_words(pick):
    weight, *_, keys = args = word_sums(pick)
    sums = OPERATIONS["word_sums"].run_twin(*args) + (torch.rand(len(weight)) < pick([0, 0.5]))
    turns = torch.randint(STRIPE, (stripes_of(len(weight)),), dtype=torch.int32)
    return *args[:3], keys, sums, turns, torch.zeros(1, dtype=torch.int32), torch.ones(3)


CALLS = {
    make.__name__: make
    for make in (wta_hash, cuckoo_lookup, count_hits, compact, rescore, dense, word_sums, check_words)
}
KERNELS = [
    (name, backend)
    for name in CALLS
    for backend, kind in (("cpu", "cpu"), ("triton", "gpu"))
    if kind in OPERATIONS[name].kernels
]


def test_every_operation_with_a_kernel_is_here_or_in_the_stages():
    stages = {"estimate", "best_estimates", "threshold", "decide"}
    assert {name for name, operation in OPERATIONS.items() if operation.kernels} == {*CALLS, *stages}


@pytest.mark.parametrize(("name", "backend"), KERNELS, indirect=["backend"])
def test_a_kernel_equals_its_twin(name, backend):
    operation = OPERATIONS[name]
    for seed in range((40 if backend == "cpu" else 6) * EXAMPLES):
        torch.manual_seed(seed)
        args = CALLS[name](random.Random(seed).choice)
        # An operation may write to its arguments, so those are compared too.
        copies = tree_map_only(torch.Tensor, torch.Tensor.clone, args)
        found = run(name, *operation.grouped(args))
        expected = operation.run_twin(*copies)
        written = [[part for part in side if torch.is_tensor(part)] for side in (args, copies)]
        torch.testing.assert_close(
            (found, written[0]), (expected, written[1]), atol=0, rtol=0, equal_nan=True, msg=f"seed {seed}"
        )
