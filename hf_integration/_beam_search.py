"""Beam search and beam sampling, with the stock loop's results."""

from typing import Any

import torch
from torch import Tensor
from transformers.generation import GenerateBeamDecoderOnlyOutput, GenerateBeamEncoderDecoderOutput

from ._decoder import Decoder
from ._scorer import Scorer
from ._step import Step

# The score of a beam that must never be chosen. Stock's value, because it can show in `sequences_scores`.
_DEAD = -1e9


def _padding(config: Any) -> int:
    pad, ends = config._pad_token_tensor, config._eos_token_tensor
    if ends is None:
        return -1
    # Stock mistakes a pad id of 0 for none, and pads with the first EOS id. With one EOS id we match it, so that the
    # tensors are equal. With several, that would be an ending which the beam did not choose, so padding stays 0.
    return int(ends[0]) if pad is None or (pad == 0 and len(ends) == 1) else int(pad)


def _take(values: Tensor, beams: Tensor) -> Tensor:
    return values.take_along_dim(beams.view(*beams.shape, *[1] * (values.ndim - 2)), 1)


class _Finished:
    """Each item's finished hypotheses, best first. A history is [2, length]: tokens, and the rows they grew from."""

    def __init__(self, blank: Tensor) -> None:
        self.histories = blank.clone()
        self.scores = torch.full(blank.shape[:2], _DEAD, dtype=torch.float32, device=blank.device)
        self.filled = torch.zeros_like(self.scores, dtype=torch.bool)

    def offer(self, items: Tensor, histories: Tensor, scores: Tensor, eligible: Tensor) -> None:
        merged = torch.cat([self.scores[items], scores + ~eligible * _DEAD], 1)
        self.scores[items], best = merged.topk(self.scores.shape[1])
        self.filled[items] = _take(torch.cat([self.filled[items], eligible], 1), best)
        length = histories.shape[-1]
        self.histories[items, ..., :length] = _take(
            torch.cat([self.histories[items, ..., :length], histories], 1), best
        )


def beam_search(decoder: Decoder, scorer: Scorer, input_ids: Tensor, criteria: Any, config: Any, shrink: bool) -> Any:
    beams, penalty, device = config.num_beams, config.length_penalty, input_ids.device
    batch, prompt_length = len(input_ids) // beams, input_ids.shape[1]
    histories = input_ids.new_full((batch, beams, 2, config.max_length), -1)
    histories[:, :, 0] = _padding(config)
    histories[:, :, 0, :prompt_length] = input_ids.view(batch, beams, prompt_length)
    finished = _Finished(histories)
    items = torch.arange(batch, device=device)
    searching = torch.ones(batch, dtype=torch.bool, device=device)
    offsets = torch.full((batch, beams), _DEAD, dtype=torch.float32, device=device)
    offsets[:, 0] = 0

    for length in range(prompt_length + 1, config.max_length + 1):
        tokens = histories[:, :, 0, : length - 1]
        choice = scorer.choose(Step(decoder.states(tokens), tokens, items, offsets))
        grown = _take(histories[..., :length], choice.beams)
        grown[:, :, 0, -1], grown[:, :, 1, -1] = choice.words, choice.beams + items[:, None] * beams
        ended = criteria(grown[:, :, 0].flatten(0, 1), scorer.scores).view(len(items), -1)

        # Only a continuation that ranks among the first `beams` may finish.
        generated = length - prompt_length
        eligible = ended & searching[:, None]
        eligible[:, beams:] = False
        # NaN outranks every score, so stock returns a NaN beam though it has not ended.
        if eligible.any() or choice.scores[:, 0].isnan().any():
            finished.offer(items, grown, choice.scores / generated**penalty, eligible)
        offsets, survivors = (choice.scores + ended * _DEAD).topk(beams)
        histories[..., :length] = _take(grown, survivors)
        decoder.follow(_take(choice.beams, survivors))

        # An item is done, for good, once its best running beam cannot beat its worst finished one.
        horizon = config.max_length - prompt_length if config.early_stopping == "never" and penalty > 0 else generated
        full = finished.filled[items].all(1)
        searching &= offsets[:, 0] / horizon**penalty > torch.where(full, finished.scores[items, -1], _DEAD)
        if config.early_stopping is True:
            searching &= ~full
        if ended.all() or not searching.any():
            break
        if shrink and not searching.all():
            kept = searching.nonzero()[:, 0]
            decoder.keep(kept)
            items, searching, offsets, histories = items[kept], searching[kept], offsets[kept], histories[kept]

    wanted = config.num_return_sequences
    sequences, origins = finished.histories[:, :wanted].flatten(0, 1).unbind(1)
    length = prompt_length + int((origins >= 0).sum(1).max())
    if not config.return_dict_in_generate:
        return sequences[:, :length].contiguous()
    output = (
        GenerateBeamEncoderDecoderOutput if decoder.model.config.is_encoder_decoder else GenerateBeamDecoderOnlyOutput
    )
    return output(
        sequences=sequences[:, :length].contiguous(),
        sequences_scores=finished.scores[:, :wanted].flatten() if config.output_scores else None,
        scores=scorer.scores,
        logits=scorer.logits,
        beam_indices=origins[:, prompt_length:length].int(),
        cache=decoder.stock_cache(),
    )
