"""The best few words of each row of scores."""

import torch
from torch import Tensor

from ..contract._checks import FLOAT32, Shapes, at_least
from ._registry import define


def best_words(scores: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """`scores.topk(k)` for scores: [rows, words] fp32."""
    return torch.ops.triton_lsh.best_words(scores, k)


def _outputs(scores: Tensor, k: int) -> tuple[Tensor, Tensor]:
    Shapes().check("scores", scores, FLOAT32, "rows", "words")
    at_least("k", k, 1)
    at_least("the number of words in scores", scores.shape[1], k)
    return scores.new_empty((scores.shape[0], k)), scores.new_empty((scores.shape[0], k), dtype=torch.int64)


def _twin(scores: Tensor, k: int) -> tuple[Tensor, Tensor]:
    best = scores.topk(k)
    return best.values, best.indices


define("best_words", _outputs, _twin, kernels=())
