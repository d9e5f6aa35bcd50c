"""How often the default method gives stock's text, in fp32 and in bf16. Nothing here is timed."""

from collections.abc import Iterator
from typing import Any

import torch

from hf_integration import attach

from ..shared.duel import CHAT
from ..shared.harness import Run, Table, growing
from ..shared.workloads import SMOLLM, T5, Workload

_LINES, _TOKENS = 300, 16
# A batch has about this many rows, beams included.
_ROWS = 32
_MODES: dict[str, dict[str, Any]] = {"greedy": {}, "chat sampling": CHAT, "4 beams": {"num_beams": 4}}
_WORK = {T5: ("greedy", "4 beams"), SMOLLM: ("chat sampling",)}


def _texts(work: Workload, prompts: list[str], options: dict[str, Any]) -> list[str]:
    size = _ROWS // options.get("num_beams", 1)
    texts = []
    for first in range(0, len(prompts), size):
        inputs = work.encode(prompts[first : first + size], **{"do_sample": False, **options}, max_new_tokens=_TOKENS)
        torch.manual_seed(first)
        texts += work.decode(work.model.generate(**inputs))
    return texts


def _rows(run: Run) -> Iterator[dict[str, Any]]:
    for name in run.models(*_WORK):
        for dtype in (torch.float32, torch.bfloat16):
            work = Workload.load(name, dtype, run.device)
            # By length, so that a batch has little padding.
            prompts = sorted(work.prompts(run.data.news()[: run.size(_LINES, 2)]), key=len)
            for mode in _WORK.get(name, _MODES):
                expected = _texts(work, prompts, _MODES[mode])
                with attach(work.model, work.tokenizer, progress=False) as handle:
                    equal = sum(map(str.__eq__, _texts(work, prompts, _MODES[mode]), expected))
                row = {"model": work.label, "dtype": work.precision, "decoding": mode}
                hashed = 100 * (1 - handle.stats.full_head_steps / handle.stats.steps)
                yield row | {
                    "lines": len(prompts),
                    "equal": equal,
                    "equal %": 100 * equal / len(prompts),
                    "hashed %": hashed,
                }


def agreement(run: Run) -> Iterator[Table]:
    return growing("agreement", f"Texts of up to {_TOKENS} tokens that equal stock's, from the same seed", _rows(run))
