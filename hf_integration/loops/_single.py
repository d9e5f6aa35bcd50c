"""Our own loop for greedy search and sampling, in which finished inputs leave the batch."""

import torch
from torch import Tensor

from .. import _private
from ..steps._single import SingleStep
from ._call import DecodingCall
from ._decoder import Decoder
from ._stopping import Stopping


def single_loop(call: DecodingCall, decoder: Decoder, chooser: SingleStep, shrink: bool) -> Tensor:
    """`shrink`: finished inputs may leave the batch."""
    input_ids = call.input_ids
    criteria = call.criteria
    streamer = call.streamer
    # Finished rows are padded only where there is an EOS to end them. Otherwise they write on until all have finished.
    pads = any(hasattr(criterion, "eos_token_id") for criterion in criteria)
    pad = (_private.pad_id(call.config) or 0) if pads else 0
    stopping = Stopping(criteria)
    batch = len(input_ids)
    items = list(range(batch))
    running = [True] * batch
    tokens = input_ids
    columns = []
    while True:
        # 1. Choose each row's next word.
        step = decoder.step(tokens[:, None])
        chosen = chooser.choose(step)
        words, on_host = chosen.words, chosen.on_host
        # In half precision a row's rounding depends on the size of its batch.
        shrink = shrink and step.hidden is not None and step.hidden.dtype == torch.float32

        # 2. Append the words, with padding for the inputs that have finished.
        if pads and not all(running):
            on_host = [word if runs else pad for word, runs in zip(on_host, running, strict=True)]
            words = tokens.new_tensor(on_host)
        column = [pad] * batch
        for item, word in zip(items, on_host, strict=True):
            column[item] = word
        columns.append(column)
        tokens = torch.cat([tokens, words[:, None]], 1)

        # 3. Stop, or let the finished inputs leave the batch.
        ended = stopping.ended(on_host, tokens.shape[1], tokens)
        if streamer is not None:
            streamer.put(torch.tensor(column, device="cpu"))
        running = [runs and not ends for runs, ends in zip(running, ended, strict=True)]
        if not any(running):
            break
        if shrink and not decoder.is_observed and pads and not all(running):
            kept = [place for place, runs in enumerate(running) if runs]
            rows = decoder.keep(kept, tokens.device)
            chooser.source.keep_items(rows, rows)
            items = [items[place] for place in kept]
            running = [True] * len(kept)
            tokens = tokens[rows]

    if streamer is not None:
        streamer.end()
    return torch.cat([input_ids, tokens.new_tensor(columns).T], 1)
