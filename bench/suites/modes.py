"""`generate` as people call it, one input at a time: as the model loads, sampling, with beams, and compiled."""

from collections.abc import Iterator
from typing import Any

import torch
import transformers

from ..shared.duel import CHAT, INPUTS, Side, attached, duel, outcome, three_ways
from ..shared.harness import Run, Table
from ..shared.states import default_head
from ..shared.workloads import DISTILGPT2, SMOLLM, T5, WHISPER, XLMR, Workload

MODES: dict[str, dict[str, Any]] = {
    "greedy": {},
    "chat sampling": CHAT,
    "greedy, returning scores": {"output_scores": True, "return_dict_in_generate": True},
    "one token": {"max_new_tokens": 1},
    **{f"{beams} beams": {"num_beams": beams} for beams in (4, 12)},
}
_WORK = {
    DISTILGPT2: ("greedy", "chat sampling", "greedy, returning scores", "12 beams", "one token"),
    SMOLLM: ("greedy",),
    T5: ("12 beams",),
    WHISPER: ("12 beams",),
    XLMR: ("chat sampling",),
}
_TOKENS = 16


def modes(run: Run) -> Iterator[Table]:
    rows = []
    for name in run.models(*_WORK):
        work = Workload.load(name, torch.bfloat16 if name == XLMR else "auto", run.device, causal=True)
        sides = three_ways(work, default_head(run, work).index)
        inputs = work.sample_inputs(run.data, run.size(INPUTS, 1))
        # xlm-roberta-base may write its end token at once, and then only the prompt would be timed.
        ending = {"eos_token_id": work.tokenizer.mask_token_id} if name == XLMR else {}
        for mode in _WORK.get(name, ("greedy", "chat sampling", "4 beams"))[: run.size(None, 2)]:
            duel(work, sides, inputs, 1, **{"max_new_tokens": _TOKENS} | MODES[mode], **ending)
            label = f"{work.label}{' (250,002 words; timing only)' * (name == XLMR)}, {work.precision}, {mode}"
            rows.append({"work": label} | outcome(*sides))
    if not (run.quick or run.model):
        rows.append(_with_an_int8_head(run))
    yield Table("modes", f"generate() over stock, one input at a time, up to {_TOKENS} tokens", rows)


def _with_an_int8_head(run: Run) -> dict[str, Any]:
    """Stock has the same quantised head."""
    from torchao.quantization import Int8WeightOnlyConfig, quantize_

    work = Workload.load(SMOLLM, torch.bfloat16, run.device)
    quantize_(work.model, Int8WeightOnlyConfig(set_inductor_config=False), lambda _, name: name == "lm_head")
    sides = three_ways(work, default_head(run, work).index)
    duel(work, sides, work.sample_inputs(run.data, INPUTS), 1, max_new_tokens=_TOKENS)
    return {"work": f"{work.label}, bf16 with torchao's int8 head, greedy"} | outcome(*sides)


def _compared(theirs: Side, ours: Side) -> dict[str, Any]:
    return {"speed-up": ours.speedup_over(theirs), "equal %": ours.equal_to(theirs), "hashed %": ours.hashed_percent}


def compiled(run: Run) -> Iterator[Table]:
    work = run.load(run.models(DISTILGPT2)[0])
    rows = []
    index = default_head(run, work).index
    inputs = work.sample_inputs(run.data, run.size(INPUTS, 1))
    # One length of prompt, so that each side compiles only in the first of two rounds.
    texts = [work.tokenizer.decode(work.tokenizer(text)["input_ids"][:8]) for text in inputs]
    config = transformers.CompileConfig(fullgraph=False, **run.size({}, {"backend": "eager", "mode": None}))
    config._compile_all_devices = True
    for label in ("one graph", "a graph break in the body")[: run.size(None, 1)]:
        torch.compiler.reset()
        sides = [Side(work.twin().generate), attached(work, index)]
        for side in sides if "break" in label else ():
            embeddings = side.generate.__self__.get_input_embeddings()  # type: ignore[attr-defined]
            embeddings.forward = torch.compiler.disable(embeddings.forward)
        for some in (texts[:1], texts):
            duel(work, sides, some, 1, cache_implementation="static", compile_config=config, max_new_tokens=32)
        rows.append({"work": f"{work.label}, {label}"} | _compared(*sides))
    yield Table("compiled", "Greedy generate() with a static cache, up to 32 tokens, both sides compiled", rows)
