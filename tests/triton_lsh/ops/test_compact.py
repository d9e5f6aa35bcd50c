import pytest
import torch

from triton_lsh import ops

from ..heads import strided


def brute_force(hits, threshold, capacity, required, minimum):
    best = [max(column) for column in zip(*hits, strict=True)]
    passed = sum(count >= threshold or word in required for word, count in enumerate(best))
    order = sorted(
        range(len(best)), key=lambda word: (word not in required, 0 if word in required else -best[word], word)
    )
    kept = sorted(order[: min(max(passed, minimum), capacity)])
    return kept + [-1] * (capacity - len(kept)), passed


@pytest.mark.parametrize(
    ("vocabulary", "threshold", "capacity", "minimum"),
    [
        (2500, 9, 1500, 0),
        (2500, 8, 77, 0),
        (2500, 0, 3000, 0),
        (2500, 0, 2400, 0),
        (1025, 50, 40, 0),
        (1025, 50, 40, 30),
        (2500, 5, 2, 0),
        (1, 1, 3, 9),
    ],
)
def test_matches_a_loop(backend, vocabulary, threshold, capacity, minimum):
    hits = (torch.rand(2, 3, vocabulary) ** 2 * 10).int() * (torch.rand(vocabulary) > 0.2)
    required = torch.tensor([[0, 0, vocabulary - 1, -1, 1024], [vocabulary, 2**40, 7, 3, -9]])
    ids, passed = ops.compact(strided(hits), threshold, capacity, strided(required), minimum)
    expected = [
        brute_force(h, threshold, capacity, r, minimum) for h, r in zip(hits.tolist(), required.tolist(), strict=True)
    ]
    assert list(zip(ids.tolist(), passed.tolist(), strict=True)) == expected


def test_counts_beyond_the_levels_stay_in_bounds(backend):
    ids, passed = ops.compact(torch.tensor([[[2**31 - 1, -(2**31), 5000, 1]]], dtype=torch.int32), 2, 3)
    assert (ids.tolist(), passed.tolist()) == ([[0, 2, -1]], [2])
