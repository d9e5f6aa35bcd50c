"""Quantised heads, each beside the same model unattached, which is what its user would run instead."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from hf_integration import attach

from ..shared import peers
from ..shared.duel import INPUTS, Side, duel, stock
from ..shared.harness import Run, Table, growing, require
from ..shared.states import record
from ..shared.timing import race
from ..shared.workloads import SMOLLM, XLMR, Workload

_TOKENS = 16


def _by_torchao(config: Callable[[Any], Any], model: Any) -> None:
    import torchao.prototype.quantization.int4.inference_workflow
    import torchao.quantization

    head = model.get_output_embeddings()
    chosen = config(torchao)
    chosen.set_inductor_config = False
    torchao.quantization.quantize_(model, chosen, lambda module, _: module is head)


def _by_torch(model: Any) -> None:
    name = next(name for name, module in model.named_modules() if module is model.get_output_embeddings())
    torch.ao.quantization.quantize_dynamic(
        model, {name: torch.ao.quantization.per_channel_dynamic_qconfig}, inplace=True
    )


def _int4(torchao: Any) -> Any:
    return torchao.prototype.quantization.int4.inference_workflow.PrototypeInt4WeightOnlyConfig(group_size=64)


# For each way: the model's dtype, and what quantises its head.
_WAYS: dict[str, tuple[torch.dtype, Callable[[Any], None]]] = {
    "torch's dynamic int8": (torch.float32, _by_torch),
    "torchao's int8": (
        torch.bfloat16,
        functools.partial(_by_torchao, lambda ao: ao.quantization.Int8WeightOnlyConfig()),
    ),
    "torchao's dynamic int8": (
        torch.bfloat16,
        functools.partial(_by_torchao, lambda ao: ao.quantization.Int8DynamicActivationInt8WeightConfig()),
    ),
    "torchao's int4": (torch.bfloat16, functools.partial(_by_torchao, _int4)),
}


def _loaded(name: str, way: str) -> Workload:
    dtype, quantise = _WAYS[way]
    work = Workload.load(name, dtype, "cpu", causal=True)
    head = work.model.get_output_embeddings()
    # The int4 product takes only whole blocks of 16 words. xlm-roberta-base's last two are no loss to a timing.
    words = head.out_features = len(head.weight) // 16 * 16
    head.weight = nn.Parameter(head.weight[:words].clone())
    head.bias = None if head.bias is None else nn.Parameter(head.bias[:words].clone())
    work.model.config.vocab_size = words
    quantise(work.model)
    return work


def _step(layer: nn.Module, head: Any, int8: dict[str, Any], states: Tensor) -> dict[str, Any]:
    """A greedy step for one row."""

    def dense(product: Callable[[Tensor], Tensor], turn: int) -> Tensor:
        return product(states[turn % len(states)]).argmax(-1)

    def hashed(certified: bool, turn: int) -> Tensor:
        return head.sample(states[turn % len(states)], temperature=0, certified=certified).tokens

    require(all(hashed(True, turn) == dense(head.layer.full, turn) for turn in range(8)), "the best word is missed")
    contenders: dict[str, Any] = {name: functools.partial(dense, product) for name, product in int8.items()}
    contenders |= {"own": functools.partial(dense, layer)}
    contenders |= {"proved": functools.partial(hashed, True), "likely": functools.partial(hashed, False)}
    times = {name: timing.median for name, timing in race(contenders, "cpu").items()}
    fastest = min(times[name] for name in int8)
    return {
        "step over the layer": times["own"] / times["proved"],
        "over the fastest int8": fastest / times["proved"],
        "the same, certified=False": fastest / times["likely"],
    }


def _rows(run: Run) -> Iterator[dict[str, Any]]:
    for name in run.models(SMOLLM, XLMR):
        original = Workload.load(name)
        states = record(run, original, run.data.news()[: run.size(16, 1)], 1).hidden
        int8 = peers.int8_layers(*original.weights)
        del original
        for way in list(_WAYS)[: run.size(None, 1)]:
            work = _loaded(name, way)
            handle = attach(model := work.twin(), progress=False)
            # xlm-roberta-base may write its end token at once, and then only the prompt would be timed.
            sides = [stock(work), Side(model.generate, handle)]
            lengths = {"max_new_tokens": _TOKENS}
            ending = {"eos_token_id": 3} if name == XLMR else {}
            duel(work, sides, work.sample_inputs(run.data, run.size(INPUTS, 1)), 1, **lengths, **ending)
            row: dict[str, Any] = {"head": f"{work.label}, {way}", "speed-up": sides[1].speedup_over(sides[0])}
            row |= {"equal %": sides[1].equal_to(sides[0]), "hashed %": sides[1].hashed_percent}
            yield row | _step(model.get_output_embeddings(), handle.head, int8, states.to(work.model.dtype))


def quantised(run: Run) -> Iterator[Table]:
    return growing("quantised", f"Greedy calls of up to {_TOKENS} tokens, and single steps, for one row", _rows(run))
