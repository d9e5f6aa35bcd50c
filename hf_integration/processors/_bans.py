"""The processors that only ban ids, restated so that a step need not run them over the vocabulary."""

import functools
from collections.abc import Callable
from typing import Any

import torch
import transformers as hf
from torch import Tensor


def _repeated_ngrams(processor: Any, tokens: Tensor) -> Tensor | None:
    size = processor.ngram_size
    length = tokens.shape[-1]
    if length < size:
        return None
    starts = length - size + 1
    words = tokens[..., size - 1 :]
    for offset in range(size - 1):
        words = words.masked_fill(tokens[..., offset : offset + starts] != tokens[..., starts + offset, None], -1)
    return words


def _when(applies: Callable[[Any, int], bool], attribute: str) -> Callable[[Any, Tensor], Tensor | None]:
    return lambda p, tokens: getattr(p, attribute).flatten().long() if applies(p, tokens.shape[-1]) else None


# For each class: the ids that it bans after these tokens, and the arguments of an example.
_BANS: dict[type, tuple[Callable[[Any, Tensor], Tensor | None], tuple[Any, ...]]] = {
    hf.MinLengthLogitsProcessor: (_when(lambda p, length: length < p.min_length, "eos_token_id"), (3, [1, 2])),
    hf.MinNewTokensLengthLogitsProcessor: (
        _when(lambda p, length: length - p.prompt_length_to_skip < p.min_new_tokens, "eos_token_id"),
        (1, 2, [1, 2]),
    ),
    hf.SuppressTokensLogitsProcessor: (_when(lambda p, length: True, "suppress_tokens"), ([1, 3],)),
    hf.SuppressTokensAtBeginLogitsProcessor: (
        _when(lambda p, length: length == p.begin_index, "begin_suppress_tokens"),
        ([1, 3], 2),
    ),
    hf.NoRepeatNGramLogitsProcessor: (_repeated_ngrams, (2,)),
}
BANNING = frozenset(_BANS)


@functools.cache
def restated(kind: type) -> Callable[[Any, Tensor], Tensor | None] | None:
    """None unless it agrees with the installed class on the example."""
    rule, arguments = _BANS[kind]
    text = torch.tensor([[0, 1, 0, 2, 0, 0]], device="cpu")
    scores = torch.zeros((1, 4), dtype=torch.float32, device="cpu")
    try:
        processor = kind(*arguments)
        for length in range(1, text.shape[1] + 1):
            words = rule(processor, text[:, :length])
            ours = set() if words is None else set(words.flatten().tolist()) - {-1}
            if ours != set(processor(text[:, :length], scores.clone())[0].nonzero()[:, 0].tolist()):
                return None
    except (AttributeError, TypeError):
        return None
    return rule
