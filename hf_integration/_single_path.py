"""Greedy search and sampling, with the stock loop's results."""

from typing import Any

import torch
from torch import Tensor
from transformers.generation import GenerateDecoderOnlyOutput, GenerateEncoderDecoderOutput

from ._decoder import Decoder
from ._scorer import Scorer
from ._step import Step


def single_path(
    decoder: Decoder, scorer: Scorer, input_ids: Tensor, criteria: Any, config: Any, shrink: bool, streamer: Any
) -> Any:
    # Finished rows are padded only where there is an EOS to end them. Otherwise they write on until all have finished.
    pads = any(hasattr(criterion, "eos_token_id") for criterion in criteria)
    items = torch.arange(len(input_ids), device=input_ids.device)
    running = torch.ones_like(items, dtype=torch.bool)
    tokens, columns = input_ids, []
    while True:
        words = scorer.choose(Step(decoder.states(tokens[:, None]), tokens[:, None], items)).words[:, 0]
        column = words
        if pads and len(input_ids) > 1:
            pad = config._pad_token_tensor.to(words.device)
            words = torch.where(running, words, pad)
            column = pad.expand(len(input_ids)).index_copy(0, items, words)
        columns.append(column)
        if streamer is not None:
            streamer.put(column.cpu())
        tokens = torch.cat([tokens, words[:, None]], 1)
        running &= ~criteria(tokens, scorer.scores)
        still_running = int(running.sum())
        if not still_running:
            break
        if shrink and pads and still_running < len(items):
            kept = running.nonzero()[:, 0]
            decoder.keep(kept)
            items, running, tokens = items[kept], running[kept], tokens[kept]

    if streamer is not None:
        streamer.end()
    sequences = torch.cat([input_ids, torch.stack(columns, 1)], 1)
    if not config.return_dict_in_generate:
        return sequences
    output = GenerateEncoderDecoderOutput if decoder.model.config.is_encoder_decoder else GenerateDecoderOnlyOutput
    return output(sequences=sequences, scores=scorer.scores, logits=scorer.logits, cache=decoder.stock_cache())
