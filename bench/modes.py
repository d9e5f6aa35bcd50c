"""`generate` as people call it: as the model loads, sampling, compiled, or with a quantised body."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

import torch
import transformers

from hf_integration import LSHLogitsProcessor

from .duel import Side, attached, duel
from .harness import Run, Table
from .states import default_head
from .workloads import DISTILGPT2, SMOLLM, T5, WHISPER, XLMR, Workload

MODES: dict[str, dict[str, Any]] = {
    "greedy": {},
    "chat sampling": {"do_sample": True, "temperature": 0.7, "top_k": 20, "top_p": 0.8, "repetition_penalty": 1.1},
    "top_p alone": {"do_sample": True, "top_k": 0, "top_p": 0.9},
    "timestamps": {"return_timestamps": True},
    **{f"{beams} beams": {"num_beams": beams} for beams in (4, 12, 48)},
}
# The dtype, where it is not the checkpoint's, and the modes with their numbers of inputs.
_WORK = {
    DISTILGPT2: (None, {"greedy": 4, "chat sampling": 4, "4 beams": 3, "12 beams": 3, "48 beams": 1}),
    SMOLLM: (None, {"greedy": 4, "chat sampling": 4, "top_p alone": 4, "4 beams": 2}),
    T5: (None, {"greedy": 4, "12 beams": 3}),
    WHISPER: (None, {"timestamps": 3, "12 beams": 2}),
    XLMR: (torch.bfloat16, {"greedy": 2, "chat sampling": 2}),
}


def _row(work: Workload, mode: str, stock: Side, ours: Side, loop: Side | None = None) -> dict[str, Any]:
    row: dict[str, Any] = {"model": work.label, "dtype": str(work.model.dtype).removeprefix("torch."), "mode": mode}
    row |= {"inputs": len(ours.texts), "speed-up": stock.seconds / ours.seconds}
    if loop is not None:
        row |= {"from the loop": stock.seconds / loop.seconds, "from hashing": loop.seconds / ours.seconds}
    if stock.body_seconds and ours.body_seconds:
        row["outside the body"] = (stock.seconds - stock.body_seconds) / (ours.seconds - ours.body_seconds)
        row["with a free head"] = stock.seconds / stock.body_seconds
    return row | {
        "equal %": ours.equal_to(stock),
        "full head %": ours.full_head_percent,
        "settled %": ours.settled_percent,
    }


def _three_ways(run: Run, work: Workload, mode: str, count: int, label: str = "") -> dict[str, Any]:
    # xlm-roberta-base may write its end token at once, and then only the prompt would be timed.
    options = MODES[mode] | ({"eos_token_id": work.tokenizer.mask_token_id} if work.name == XLMR else {})
    beams, index = options.pop("num_beams", 1), default_head(run, work).index
    sides = [Side(beams), attached(work, beams, index), attached(work, beams, None)]
    sides = [dataclasses.replace(side, options=options, times_body=True, texts=[]) for side in sides]
    duel(work, sides, work.sample_inputs(run.data, run.size(count, 1)), 1)
    return _row(work, mode + label, *sides)


def modes(run: Run) -> Iterator[Table]:
    for name in run.models(*_WORK):
        dtype, counts = _WORK.get(name, _WORK[SMOLLM])
        work = Workload.load(name, dtype or "auto", run.device, causal=True)
        rows = [_three_ways(run, work, mode, count) for mode, count in list(counts.items())[: run.size(None, 2)]]
        title = "generate() beside stock, one input at a time" + "; timing only" * (name == XLMR)
        yield Table(f"modes-{work.label}", title, rows)


def ways_in(run: Run) -> Iterator[Table]:
    work = run.load(run.models(DISTILGPT2)[0])
    index, inputs = default_head(run, work).index, work.sample_inputs(run.data, run.size(4, 1))
    with LSHLogitsProcessor(work.model, index=index) as processor:
        sides = [
            Side(1),
            Side(1, lambda _: contextlib.nullcontext(processor), options={"logits_processor": [processor]}),
        ]
        duel(work, sides, inputs, 1)
    rows = [_row(work, "greedy, through LSHLogitsProcessor", *sides)]

    allowed = list(range(0, len(work.weights[0]), 2))
    sides = [Side(1), attached(work, 1, index)]
    for side in sides:
        side.options = {"prefix_allowed_tokens_fn": lambda *_: allowed}
    duel(work, sides, inputs, 1)
    rows.append(_row(work, "greedy, half the words allowed by a list", *sides))

    if not run.quick:
        config = transformers.CompileConfig()
        config._compile_all_devices = True
        # One length of prompt, so that each side compiles once.
        options = {"cache_implementation": "static", "compile_config": config}
        texts = [work.tokenizer.decode(work.tokenizer(text)["input_ids"][:8]) for text in inputs]
        for _ in range(2):
            sides = [
                dataclasses.replace(side, options=options, texts=[]) for side in (Side(1), attached(work, 1, index))
            ]
            duel(work, sides, texts, 1)
        rows.append(_row(work, "greedy, both sides compiled", *sides))

    if run.device == "cpu" and not run.quick:
        work = Workload.load(run.models(SMOLLM)[0], torch.float32)
        default_head(run, work)
        torch.ao.quantization.quantize_dynamic(work.model.base_model, {torch.nn.Linear}, inplace=True)
        rows.append(_three_ways(run, work, "greedy", 3, ", int8 body"))
    yield Table("ways-in", "Other ways of calling generate(), beside stock called the same way", rows)
