"""From a real state to its best words on a bf16 head, beside dense, int8 and int4 products."""

import functools
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from triton_lsh import LSHHead, SignIndex

from ..shared import peers
from ..shared.harness import Run, Table, require
from ..shared.states import Steps, record, tuning_states
from ..shared.timing import race, read_bandwidth
from ..shared.workloads import DISTILGPT2, XLMR

# Rows, k, and whether scores are normalised.
_STEPS = ((1, 1, False), (1, 20, False), (4, 8, True))


def _dense(layer: Callable[[Tensor], Tensor], k: int, normalised: bool, step: Steps) -> Tensor:
    logits = layer(step.hidden[0])
    scores = logits.log_softmax(-1, dtype=torch.float32) + step.offsets[0, :, None] if normalised else logits
    return scores.flatten().topk(k).indices


def _hashed(head: LSHHead, k: int, normalised: bool, certified: bool, step: Steps) -> Tensor:
    best = head.top_k(step.hidden, k, step.offsets, normalised, certified)
    return best.words[0] if step.hidden.shape[1] == 1 else best.rows[0] * head.index.shape[0] + best.words[0]


def half(run: Run) -> Iterator[Table]:
    work = run.load(run.model or run.size(XLMR, DISTILGPT2))
    weight, bias = (part if part is None else part.bfloat16() for part in work.weights)
    assert weight is not None
    index = SignIndex.build(weight, tuning_states(run, work), bias)
    head = LSHHead(weight, index, bias)
    wide = None if bias is None else bias.float()
    layers = {"dense bf16": {"linear": lambda hidden: torch.nn.functional.linear(hidden, weight, bias)}}
    if run.device == "cpu":
        layers |= {"int8": peers.int8_layers(weight, bias), "int4": peers.int4_layers(weight, bias)}
    bandwidth = read_bandwidth(run.device)
    exact = weight.float()
    table = []
    for rows, k, normalised in _STEPS:
        hidden, offsets = record(run, work, run.data.news()[: run.size(48, 2)], rows)
        steps = [Steps(hidden[place, None].bfloat16(), offsets[place, None]) for place in range(min(len(hidden), 48))]
        contenders = {
            f"{name}/{variant}": functools.partial(_dense, layer, k, normalised)
            for name, variants in layers.items()
            for variant, layer in variants.items()
        }
        contenders["sign/"] = functools.partial(_hashed, head, k, normalised, True)
        contenders["sign, without the proof/"] = functools.partial(_hashed, head, k, normalised, False)
        calls = {name: lambda turn, call=call, at=steps: call(at[turn % len(at)]) for name, call in contenders.items()}
        times = race(calls, run.device, run.size(24, 3))
        best = [
            _dense(lambda h: torch.nn.functional.linear(h.float(), exact, wide), 1, normalised, step) for step in steps
        ]
        for name in dict.fromkeys(label.split("/")[0] for label in contenders):
            fastest = min(
                (label for label in times if label.startswith(f"{name}/")), key=lambda label: times[label].median
            )
            found = sum(int(contenders[fastest](step)[0] == word) for step, word in zip(steps, best, strict=True))
            require(found == len(steps) or not name.startswith("sign"), f"{name} misses the best word")
            bits = {"dense bf16": 16, "int8": 8, "sign, without the proof": 4 if normalised else 1}.get(name, 4)
            table.append(
                {"step": f"{rows} × k = {k}" + ", normalised" * normalised, "contender": name, "ms": times[fastest]}
                | {"ms to read its bits": weight.numel() * bits / 8 / bandwidth / 1e6}
                | {
                    "sign is faster by": times[fastest].median / times["sign/"].median,
                    "best word %": 100 * found / len(steps),
                }
            )
    yield Table("half", f"State to top-k, {work.label} in bf16; this machine reads {bandwidth:.0f} GB/s", table)
