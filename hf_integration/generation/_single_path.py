"""Greedy search and sampling, with the stock loop's results."""

from typing import Any

import torch
import transformers as hf
from torch import Tensor
from transformers.generation import GenerateDecoderOnlyOutput, GenerateEncoderDecoderOutput

from ._decoder import Decoder
from ._stopping import Stopping
from ._word_scorer import WordScorer


def single_path(
    decoder: Decoder,
    scorer: WordScorer,
    input_ids: Tensor,
    criteria: hf.StoppingCriteriaList,
    config: hf.GenerationConfig,
    shrink: bool,
    streamer: Any,
) -> Any:
    # Finished rows are padded only where there is an EOS to end them. Otherwise they write on until all have finished.
    pads = any(hasattr(criterion, "eos_token_id") for criterion in criteria)
    pad = int(config._pad_token_tensor) if pads else 0
    stopping, batch = Stopping(criteria), len(input_ids)
    items, running = list(range(batch)), [True] * batch
    tokens, columns = input_ids, []
    while True:
        words, listed = scorer.next_words(decoder.step(tokens[:, None]))
        if pads and not all(running):
            listed = [word if runs else pad for word, runs in zip(listed, running, strict=True)]
            words = tokens.new_tensor(listed)
        column = [pad] * batch
        for item, word in zip(items, listed, strict=True):
            column[item] = word
        columns.append(column)
        if streamer is not None:
            streamer.put(torch.tensor(column, device="cpu"))
        tokens = torch.cat([tokens, words[:, None]], 1)
        ended = stopping.ended(listed, tokens.shape[1], tokens, scorer.scores)
        running = [runs and not ends for runs, ends in zip(running, ended, strict=True)]
        if not any(running):
            break
        if shrink and pads and not all(running):
            kept = [place for place, runs in enumerate(running) if runs]
            rows = decoder.keep(kept, tokens.device)
            scorer.keep_items(rows, rows)
            items, running, tokens = [items[place] for place in kept], [True] * len(kept), tokens[rows]

    if streamer is not None:
        streamer.end()
    sequences = torch.cat([input_ids, tokens.new_tensor(columns).T], 1)
    if not config.return_dict_in_generate:
        return sequences
    output = GenerateEncoderDecoderOutput if decoder.model.config.is_encoder_decoder else GenerateDecoderOnlyOutput
    return output(sequences=sequences, scores=scorer.scores, logits=scorer.logits, **decoder.returned())
