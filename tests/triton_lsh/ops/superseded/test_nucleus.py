import pytest
import torch

from triton_lsh import ops

pytestmark = pytest.mark.parametrize("backend", ["cpu", "twin"], indirect=True)


@pytest.mark.slow
def test_a_worked_example(backend):
    scores = torch.tensor([[0.05, 0.5, 0.0, 0.15, 0.3], [0.1, 0.6, 0.1, 0.1, 0.1]]).log()
    sure, maybe = ops.nucleus(scores, 0.75)[..., None]
    assert (scores >= sure).tolist() == [[False, True, False, False, True], [False, True, False, False, False]]
    assert (scores >= maybe).tolist() == [[False, True, False, False, True], [True] * 5]


@pytest.mark.parametrize("mass", [0.9, 0.3, 0.0, 0.999])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_it_brackets_what_transformers_keeps(backend, mass, dtype):
    transformers = pytest.importorskip("transformers")
    scores = (torch.randn(20, 3000) * 3 - 40).to(dtype).float()
    scores[1, 20:] = scores[2, :-1] = -torch.inf
    kept = transformers.TopPLogitsWarper(mass)(None, scores).isfinite()
    sure, maybe = scores >= ops.nucleus(scores, mass)[..., None]
    assert (sure <= kept).all() and (kept <= maybe).all()
    assert all(len(row[between].unique()) <= 2 for row, between in zip(scores, sure != maybe, strict=True))


def test_estimated_words_widen_the_bracket(backend):
    scores = torch.randn(4, 3000) * 2
    (sure, maybe), (wider_sure, wider_maybe) = ops.nucleus(scores, 0.9), ops.nucleus(scores, 0.9, 1e-4)
    assert (wider_maybe < maybe).all() and (wider_sure > sure).all()


def test_a_row_with_no_distribution_spoils_no_other(backend):
    scores = torch.tensor([[torch.nan] * 2, [-torch.inf] * 2, [torch.inf, 0], [0.0, 9.0]])
    assert ops.nucleus(scores, 0.5)[:, 3].tolist() == [9, 9]
