"""Draw the word that `torch.multinomial` would draw, from a row whose unlikely words are estimates.

It takes the largest probability / noise, with exponential noise, which is Gumbel-max sampling.
"""

import functools
import inspect
import math
from typing import Any

import torch
import transformers as hf
from torch import Tensor
from torch.overrides import TorchFunctionMode

from triton_lsh import ops

from ._noise import Noise
from ._processors import Plan

# The best probability / noise is below 1 / x with a chance of exp(-x). So a word with a share under the cut can win
# only where its noise is under about this many times the cut.
_REACH = 32
_REACH_PER_DRAW = 4
# In nats: how far the estimated words are moved, either way, to see whether a truncation depends on them.
_TAIL_SHIFT = 0.08
_TIES = 32
_READS_THE_TAIL = (hf.TypicalLogitsWarper, hf.EpsilonLogitsWarper, hf.EtaLogitsWarper)


def may_win(noise: Tensor, plan: Plan, cut: float, draws: int) -> Tensor:
    """A mask of the words that could be drawn although their share is under the cut."""
    kept = math.prod(getattr(p, "top_p", getattr(p, "mass", 1.0)) for p in plan.truncations)
    return noise < (_REACH + _REACH_PER_DRAW * draws) * cut / max(kept, 0.1)


def truncate(scores: Tensor, truncations: list[Any]) -> Tensor:
    for truncation in truncations:
        scores = truncation(None, scores)
    return scores


def _versions(scores: Tensor, truncations: list[Any], cut: float) -> Tensor:
    """scores: [rows, words] -> [1 or 2, rows, words], truncated. Words with a share under `cut` are estimates.

    Where stock's truncation cannot be known exactly, the two versions lie on either side of it.
    """
    both = scores[None]
    for truncation in truncations:
        if type(truncation) is hf.TopPLogitsWarper and truncation.min_tokens_to_keep == 1 and len(both) == 1:
            both = both.masked_fill(both < ops.nucleus(both[0], truncation.top_p, cut)[..., None], -torch.inf)
            continue
        if cut and type(truncation) in (*_READS_THE_TAIL, hf.TopPLogitsWarper):
            tail = both.softmax(-1) < cut
            both = both + tail * both.new_tensor([-_TAIL_SHIFT, _TAIL_SHIFT])[:, None, None]
        both = truncation(None, both.flatten(0, 1)).view(both.shape)
    return both


def truncate_and_draw(scores: Tensor, noise: Noise, truncations: list[Any], cut: float) -> Tensor:
    """As `draw`, from scores: [rows, words] whose shares under `cut` are estimates."""
    first: Any = next(iter(truncations), None)
    if type(first) is not hf.TopKLogitsWarper or 2 * first.top_k + _TIES >= scores.shape[1]:
        return draw(_versions(scores, truncations, cut), noise.whole())
    # Only the best columns are looked at. top_k keeps all that equal the k-th, so some more are taken.
    best, words = ops.best_words(scores, 2 * first.top_k + _TIES)
    drawn = draw(_versions(best, truncations, cut), noise.of_words(words))
    too_many_ties = best[:, -1] >= best[:, first.top_k - 1].clamp(min=-1e38)
    return words.gather(1, drawn.clamp(min=0)[:, None])[:, 0].masked_fill_((drawn < 0) | too_many_ties, -1)


def draw(scores: Tensor, noise: Tensor) -> Tensor:
    """scores: [versions, rows, words]. Returns [rows], with -1 where they disagree or hold no distribution."""
    keys, words = scores.softmax(-1).div_(noise).max(-1)
    words = words.masked_fill_(keys.isnan(), -1)
    return words[0] if len(words) == 1 else words[0].masked_fill_(words[0] != words[1], -1)


@functools.cache
def stock_sorts_beam_samples() -> bool:
    """Earlier releases leave them in the order drawn. This asks the installed one, with a draw that is not random."""

    class WorstFirst(TorchFunctionMode):
        def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
            return torch.tensor([[0, 1]]) if func is torch.multinomial else func(*args, **(kwargs or {}))

    histories = torch.zeros((1, 1, 2), dtype=torch.long)
    given = {
        "accumulated_log_probs": torch.tensor([[-2.0, -1.0]]),
        "do_sample": True,
        "beams_to_keep": 2,
        "vocab_size": 2,
    }
    given |= {"running_sequences": histories, "running_beam_indices": histories}
    method = hf.GenerationMixin._get_top_k_continuations
    parameters = list(inspect.signature(method).parameters.values())[1:]
    with WorstFirst():
        scores = method(
            hf.GenerationMixin, **{p.name: given.get(p.name, 1) for p in parameters if p.kind is not p.VAR_KEYWORD}
        )[0]
    return bool(scores[0, 0] > scores[0, 1])


def refuse_invalid() -> None:
    raise RuntimeError("probability tensor contains either `inf`, `nan` or element < 0")
