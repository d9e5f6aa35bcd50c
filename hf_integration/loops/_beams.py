"""Beam search, with the stock loop's results."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
import transformers as hf
from torch import Tensor
from transformers.generation import GenerateBeamDecoderOnlyOutput, GenerateBeamEncoderDecoderOutput

from .. import _private
from ..steps._beams import BeamStep
from ._call import DecodingCall
from ._decoder import Decoder
from ._hypotheses import Hypotheses
from ._near_ties import Beam, Normaliser, sharpen
from ._stopping import Stopping


def beam_search(call: DecodingCall, decoder: Decoder, scorer: BeamStep, shrink: bool) -> Any:
    """`shrink`: finished inputs may leave the batch."""
    input_ids, config = call.input_ids, call.config
    beams = config.num_beams
    stopping = Stopping(call.criteria)
    longest = config.max_length - input_ids.shape[1]
    tokens = input_ids.unflatten(0, (-1, beams))
    every_item = items = [Hypotheses(item, config, longest, scorer.in_order) for item in range(len(tokens))]
    while True:
        # 1. Find each input's best continuations.
        offsets = tokens.new_tensor([[beam.score for beam in item.running] for item in items], dtype=torch.float32)
        step = decoder.step(tokens)
        # A compiled model may write its next states over these.
        states = None if step.hidden is None else step.hidden.clone()
        for place, (item, found) in enumerate(zip(items, scorer.continuations(step, offsets), strict=True)):
            item.extend(found, states, place)

        # 2. Mark those that end their text.
        candidates = [beam for item in items for beam in item.candidates]
        grown = _grown(tokens, [item.candidates for item in items]) if stopping.needs_tokens else tokens
        ended = stopping.ended([beam.word for beam in candidates], tokens.shape[2] + 1, grown.flatten(0, 1))
        for beam, ends in zip(candidates, ended, strict=True):
            beam.ended = ends

        # 3. Choose who goes on, and who is done. Each choice waits until no normaliser's error could overturn it.
        searching = [item for item in items if item.searching]
        _resolve_near_ties(searching, Hypotheses.to_sharpen_for_ranks, scorer)
        decoder.follow([item.advance() for item in items], tokens.device)
        _resolve_near_ties(searching, Hypotheses.to_sharpen_for_stopping, scorer)
        for item in searching:
            item.stop_if_done()
        kept = [place for place, item in enumerate(items) if item.searching]
        if all(ended) or not kept:
            break
        tokens = _grown(tokens, [item.running for item in items])
        if shrink and not decoder.is_observed and len(kept) < len(items):
            places = tokens.new_tensor(kept)
            scorer.source.keep_items(places, decoder.keep(kept, tokens.device))
            items = [items[place] for place in kept]
            tokens = tokens[places]

    _resolve_near_ties(every_item, Hypotheses.to_sharpen_for_results, scorer)
    if config.return_dict_in_generate and config.output_scores:
        _resolve_near_ties(every_item, Hypotheses.to_sharpen_for_scores, scorer)
    return _output(every_item, input_ids, config, decoder, scorer)


def _grown(tokens: Tensor, beams: list[list[Beam]]) -> Tensor:
    """[items, beams, length] -> [items, any, length + 1]: the texts of these beams, which continue `tokens`."""
    width = tokens.shape[1]
    rows = [item * width + beam.origin % width for item, listed in enumerate(beams) for beam in listed]
    parents, words = tokens.new_tensor([rows, [beam.word for listed in beams for beam in listed]])
    return torch.cat([tokens.flatten(0, 1)[parents], words[:, None]], 1).unflatten(0, (len(beams), -1))


def _resolve_near_ties(
    items: list[Hypotheses], to_sharpen: Callable[[Hypotheses], Iterator[Normaliser]], scorer: BeamStep
) -> None:
    """Correcting some scores can bring others close, so this repeats until no near tie is left."""
    first = True
    while found := {item: listed for item in items if (listed := list(to_sharpen(item)))}:
        items = list(found)
        normalisers = [normaliser for listed in found.values() for normaliser in listed]
        scorer.source.stats._count_widened(len(items) * first)
        sharpen(normalisers, (beam for item in items for beam in item.in_use()), scorer.sharper_normalisers)
        for item in items:
            item.sort()
        first = False


def _padding(config: hf.GenerationConfig) -> int:
    pad = _private.pad_id(config)
    ends = _private.end_ids(config)
    if not ends:
        return -1
    # Stock takes a pad id of 0 for none.
    return pad or ends[0]


def _output(
    items: list[Hypotheses], input_ids: Tensor, config: hf.GenerationConfig, decoder: Decoder, scorer: BeamStep
) -> Any:
    wanted = config.num_return_sequences
    pad = _padding(config)
    results = [place for item in items for place in item.finished[:wanted]]
    paths = [list(place.beam.path())[::-1] for place in results]
    length = max(map(len, paths))
    words = input_ids.new_tensor([[beam.word for beam in path] + [pad] * (length - len(path)) for path in paths])
    prompts = input_ids.unflatten(0, (len(items), -1))[:, :wanted].flatten(0, 1)
    sequences = torch.cat([prompts, words.long()], 1)
    if not config.return_dict_in_generate:
        return sequences
    origins = [[beam.origin for beam in path] + [-1] * (length - len(path)) for path in paths]
    scores = input_ids.new_tensor([place.score for place in results], dtype=torch.float32)
    is_encoder_decoder = decoder.model.config.is_encoder_decoder
    return (GenerateBeamEncoderDecoderOutput if is_encoder_decoder else GenerateBeamDecoderOnlyOutput)(
        sequences=sequences,
        sequences_scores=scores if config.output_scores else None,
        **scorer.returned.finish(),
        beam_indices=input_ids.new_tensor(origins, dtype=torch.int32),
        **decoder.returned(),
    )
