import pytest
import torch

from triton_lsh import ops

from ..heads import strided


def brute_force(vectors, permutations):
    codes = []
    for vector in vectors.tolist():
        codes.append([])
        for band in permutations.tolist():
            code = 0
            for window in band:
                values = [vector[coordinate] for coordinate in window]
                code = code * len(window) + values.index(max(values))
            codes[-1].append(code)
    return codes


def test_the_papers_example_as_corrected(backend):
    permutations = torch.tensor([[1, 2, 4, 3], [1, 3, 2, 4], [3, 2, 4, 1], [4, 1, 2, 3]], dtype=torch.int32) - 1
    codes = ops.wta_hash(torch.tensor([[0.32, 0.48, -0.57, 0.63]]), permutations[:, :2].reshape(2, 2, 2))
    # Winners 2, 1, 2, 1 are digits 1, 0, 1, 0. The paper spends two bits on a digit and writes each band as 0100.
    assert codes.tolist() == [[0b10, 0b10]]


@pytest.mark.parametrize(("window", "hashes", "bands"), [(8, 3, 131), (5, 2, 7), (2, 30, 3), (3, 19, 1)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_matches_a_loop_and_ties_go_to_the_first(backend, window, hashes, bands, dtype):
    vectors = torch.randint(-2, 3, (3 if backend == "triton" else 19, 37)).to(dtype)
    permutations = torch.randint(37, (bands, hashes, window), dtype=torch.int32)
    assert ops.wta_hash(strided(vectors), strided(permutations)).tolist() == brute_force(vectors, permutations)


def test_nan_wins_and_wild_coordinates_are_clamped(backend):
    vectors = torch.tensor([[1.0, torch.nan, 3.0], [-torch.inf] * 3])
    permutations = torch.tensor([[[0, 1, 2]], [[-(2**31), 0, 2**31 - 1]]], dtype=torch.int32)
    assert ops.wta_hash(vectors, permutations).tolist() == [[1, 2], [0, 0]]
