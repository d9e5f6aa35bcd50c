"""Repeat a close draw as stock makes it. Every loop that draws single words does so here, on every device.

A draw is close where rounding, or the order of tied words, could give stock another word, and where a score is
not finite.
"""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from triton_lsh import Draw, ReservedNoise


class Chosen(NamedTuple):
    """words: [rows]. on_host: the same as a list. The other two are None unless some draw was repeated."""

    words: Tensor
    on_host: list[int]
    repeated_rows: Tensor | None = None
    repeated_scores: Tensor | None = None


def unless_close(drawn: Draw) -> Tensor:
    """The tokens, with -1 for those that have to be repeated."""
    return drawn.tokens.masked_fill(drawn.close, -1)


def repeat_close_draws(
    words: Tensor, noise: ReservedNoise | Tensor | None, stock_scores: Callable[[Tensor], Tensor]
) -> Chosen:
    """words: from `unless_close`. stock_scores: for some rows, every word's score from transformers' own processors.

    Without noise the search is greedy. Unless a row is close, the host reads once.
    """
    on_host = words.tolist()
    if -1 not in on_host:
        return Chosen(words, on_host)
    rows = (words < 0).nonzero()[:, 0]
    scores = stock_scores(rows)
    if noise is None:
        words[rows] = scores.argmax(-1)
    else:
        row_noise = noise[rows] if isinstance(noise, Tensor) else noise[rows].tensor()
        # This is how torch.multinomial draws.
        keys, drawn = (scores.softmax(-1) / row_noise).max(-1)
        if keys.isnan().any():
            raise RuntimeError("probability tensor contains either `inf`, `nan` or element < 0")
        words[rows] = drawn
    return Chosen(words, words.tolist(), rows, scores)
