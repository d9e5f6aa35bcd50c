import pytest
import torch

from triton_lsh import ops


@pytest.mark.parametrize(("words", "k"), [(100, 100), (6400, 1), (6401, 10), (6415, 72)])
def test_it_finds_what_topk_finds(words, k):
    scores = torch.randn(5, words + 64, generator=torch.Generator().manual_seed(words))[:, :words] - 20
    scores[0, -1] = 9
    scores[1, 70:90] += 9
    scores[2] = scores[2].round()
    scores[3, :-3] = -torch.inf
    scores[4, 11] = torch.nan
    best, found = ops.best_words(scores, k)
    for values in (scores.topk(k).values, scores.gather(1, found)):
        torch.testing.assert_close(best, values, rtol=0, atol=0, equal_nan=True)
    assert all(len(row.unique()) == k for row in found)


def test_more_words_than_there_are_is_refused():
    with pytest.raises(ValueError, match="number of words"):
        ops.best_words(torch.zeros(2, 3), 4)
