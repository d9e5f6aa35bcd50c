"""Continuous batching, with settings for each request."""

import functools
from collections.abc import Iterator
from typing import Any

import transformers
from torch import Tensor

from ..shared.duel import BATCHES, CHAT, INPUTS, Side, attached_twin, duel, outcome
from ..shared.harness import Run, Table
from ..shared.states import default_head
from ..shared.workloads import DISTILGPT2, SMOLLM

_TOKENS = 24


def _batched(model: Any, input_ids: Tensor, attention_mask: Tensor, **options: Any) -> list[list[int]]:
    """What `generate_batch` does, with settings for each request. All are queued first, so every side batches alike."""
    own = {name: options[name] for name in ("temperature", "top_k", "top_p") if name in options}
    limit = options["max_new_tokens"]
    settings = transformers.GenerationConfig(do_sample=options["do_sample"], eos_token_id=-1, **own)
    engine = transformers.ContinuousBatchingConfig(
        num_blocks=2 * len(input_ids) + 8, page_size=32, max_batch_tokens=512, per_request_processors=bool(own)
    )
    manager = model.init_continuous_batching(settings, engine)
    for number, (ids, mask) in enumerate(zip(input_ids, attention_mask, strict=True)):
        manager.add_request(ids[mask.bool()].tolist(), request_id=f"{number:04}", max_new_tokens=limit, **own)
    manager.start()
    try:
        results = sorted((manager.get_result(timeout=600) for _ in input_ids), key=lambda result: result.request_id)
    finally:
        manager.stop()
        manager.destroy()
    if errors := [result.error for result in results if result.error]:
        raise RuntimeError(errors[0])
    return [result.generated_tokens for result in results]


def batching(run: Run) -> Iterator[Table]:
    work = run.load(run.model or run.size(SMOLLM, DISTILGPT2))
    rows = []
    models = [(work.model, None), attached_twin(work, None), attached_twin(work, default_head(run, work).index)]
    sides = [Side(functools.partial(_batched, model), handle) for model, handle in models]
    for size, options in run.size(((32, CHAT), (8, CHAT), (1, CHAT), (8, {})), ((4, CHAT),)):
        inputs = work.sample_inputs(run.data, run.size(max(INPUTS, size * BATCHES), size))
        tokens = run.size(_TOKENS if size == 32 else _TOKENS // 2, 3)
        duel(work, sides, inputs, size, max_new_tokens=tokens, **options)
        label = f"{size} request{'s' * (size > 1)}, {'sampled' if options else 'greedy'}, {tokens} tokens"
        rows.append({"work": label} | outcome(*sides))
    yield Table("batching", f"Continuous batching over stock, {work.label} in {work.precision}", rows)
