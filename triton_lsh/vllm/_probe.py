"""Find out what a model's `compute_logits` does after the layer that applies its head, by running it."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from vllm.v1.worker.gpu.model_states.interface import ModelState

from ._head import TRIAL


class Findings(NamedTuple):
    """obstacle: why the model needs every logit, or "". banned: the words that it or the engine rules out."""

    obstacle: str
    banned: Tensor | None = None


def findings_for(runner: Any, hidden_states: Tensor) -> Findings:
    """Every rank has to call this at the same point, since the first call gathers logits."""
    if "_triton_lsh" not in vars(runner):
        vars(runner)["_triton_lsh"] = _probe(runner, hidden_states.new_zeros((1, *hidden_states.shape[1:])))
    return vars(runner)["_triton_lsh"]


def _probe(runner: Any, state: Tensor) -> Findings:
    if type(runner.model_state).compute_sample_logits is not ModelState.compute_sample_logits:
        return Findings("the model has its own way from states to logits")
    outputs: list[Tensor | None] = []
    token = TRIAL.set(outputs)
    try:
        logits = runner.model.compute_logits(state)
    finally:
        TRIAL.reset(token)
    given = outputs[0] if len(outputs) == 1 else None
    if given is None or logits is None or logits.shape != given.shape:
        return Findings("the model's logits are not its head's, column for column")
    is_banned = logits[0].isneginf()
    if not torch.equal(logits[0, ~is_banned].float(), given[0, ~is_banned].float()):
        return Findings("the model scales, caps or shifts its logits in compute_logits")
    if runner.masked_token_ids is not None:
        is_banned[runner.masked_token_ids] = True
    return Findings("", is_banned.nonzero()[:, 0] if is_banned.any() else None)
