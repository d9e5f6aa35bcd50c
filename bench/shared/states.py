"""Record the states that a trained model's head really sees."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hf_integration import attach
from triton_lsh import LSHHead, SignIndex

from .harness import Run
from .workloads import Workload

_MASKED_TOKENS = 24


class Steps(NamedTuple):
    """hidden: [steps, rows, dim]. offsets: [steps, rows], the beams' scores."""

    hidden: Tensor
    offsets: Tensor

    def at(self, turn: int) -> "Steps":
        """One step, from a stride that spreads a few turns over all of them."""
        place = turn * 37 % len(self.hidden)
        return Steps(self.hidden[place : place + 1], self.offsets[place : place + 1])


def _kept(folder: Path, key: object, work: Workload, make: Callable[[], Steps]) -> Steps:
    path = folder / "states" / hashlib.sha256(repr((work.name, work.model.dtype, key)).encode()).hexdigest()[:24]
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        torch.save(tuple(make()), path)
    return Steps(*torch.load(path, map_location=work.model.device))


def _searched(work: Workload, lines: list[str], beams: int) -> Steps:
    """Every step of a stock search but the first, whose beams are all alike, up to each input's first ending."""
    latest: list[Tensor] = []
    kept: list[tuple[Tensor, Tensor]] = []
    known: dict[tuple[int, ...], Tensor] = {}

    def watch(input_ids: Tensor, scores: Tensor) -> Tensor:
        nonlocal known
        texts = [(row // beams, *tokens) for row, tokens in enumerate(input_ids.tolist())]
        offsets = torch.stack([known[text[:-1]][text[-1]] if known else scores.new_zeros(()) for text in texts])
        if known:
            kept.append((latest[-1][running], offsets.view(-1, beams)[running]))
        known = dict(zip(texts, offsets[:, None] + (scores if beams > 1 else torch.zeros_like(scores)), strict=True))
        running.logical_and_(~torch.isin(scores[::beams].argmax(1), ends))
        return scores

    def record(module: Any, args: tuple[Tensor, ...]) -> None:
        latest[:] = [args[0][:, -1].unflatten(0, (-1, beams))]

    ends = torch.tensor(work.model.generation_config.eos_token_id, device=work.model.device)
    size = max(1, 64 // beams)
    with work.model.get_output_embeddings().register_forward_pre_hook(record):
        for start in range(0, len(lines), size):
            inputs = work.encode(work.prompts(lines[start : start + size]), max_new_tokens=32)
            known = {}
            running = torch.ones(len(inputs["input_ids"]), dtype=torch.bool, device=ends.device)
            work.model.generate(**inputs, num_beams=beams, do_sample=False, logits_processor=[watch])
    return Steps(*map(torch.cat, zip(*kept, strict=True)))


def _at_mask(work: Workload, ids: Tensor, places: Tensor) -> Tensor:
    """ids: [rows, length]. The head's input at one place in each row, without the head's cost at the others."""
    features = work.model.base_model(input_ids=ids).last_hidden_state[torch.arange(len(ids)), places]
    seen: list[Tensor] = []
    with work.model.get_output_embeddings().register_forward_pre_hook(lambda _, args: seen.append(args[0])):
        work.model.lm_head(features)
    return seen[0]


def _masked(work: Workload, lines: list[str], rows: int, per_line: int) -> Steps:
    """One row is one masked position. Beams are the best fillings of a masked word, each asked for the next one."""
    head = work.model.get_output_embeddings()
    mask = work.tokenizer.mask_token_id
    steps = []
    generator = torch.Generator().manual_seed(0)
    for line in lines:
        tokens = work.tokenizer(line, truncation=True, max_length=_MASKED_TOKENS)["input_ids"]
        if len(tokens) < 4:
            continue
        places = (2 + torch.randperm(len(tokens) - 3, generator=generator)[:per_line]).to(head.weight.device)
        ids = places.new_tensor(tokens).repeat(len(places), 1).scatter(1, places[:, None], mask)
        offsets = torch.zeros((len(places), rows), device=ids.device)
        if rows > 1:
            first = _at_mask(work, ids.scatter(1, places[:, None] - 1, mask), places - 1)
            offsets, words = head(first).float().log_softmax(-1).topk(rows)
            ids = ids.repeat_interleave(rows, 0)
            places = places.repeat_interleave(rows)
            ids.scatter_(1, places[:, None] - 1, words.view(-1, 1))
        steps.append((_at_mask(work, ids, places).unflatten(0, (-1, rows)), offsets))
    return Steps(*map(torch.cat, zip(*steps, strict=True)))


def record(run: Run, work: Workload, lines: list[str], rows: int, per_line: int = 1) -> Steps:
    """`per_line` counts masked positions, and applies to a masked model only."""
    if work.is_masked:
        return _kept(run.out, (lines, rows, per_line), work, lambda: _masked(work, lines, rows, per_line))
    return _kept(run.out, (lines, rows), work, lambda: _searched(work, lines, rows))


def tuning_states(run: Run, work: Workload) -> Tensor:
    """[count, dim], from the tuning lines. A masked model reads them in four languages."""
    if work.is_masked and run.data.folder is not None:
        lines = [line for language in ("en", "de", "fr", "ro") for line in run.data.tuning(language)[:64]]
        return record(run, work, lines, 1, 6).hidden[:, 0]
    return record(run, work, run.data.tuning()[: run.size(48, 8)], 1, 16).hidden[:, 0]


def default_head(run: Run, work: Workload, **options: Any) -> LSHHead:
    """As `attach` makes it. A masked model cannot generate, so its index is built from the tuning lines."""
    if work.is_masked:
        weight, bias = work.weights
        return LSHHead(weight, SignIndex.build(weight, tuning_states(run, work), bias), bias)
    with attach(work.model, work.tokenizer, progress=False, **options) as handle:
        assert handle.head is not None
        return handle.head
