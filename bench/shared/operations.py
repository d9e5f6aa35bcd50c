"""The operations' arguments in a real step, and what their results are compared with."""

import importlib
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from triton_lsh import LSHHead, ops

from .harness import require
from .states import Steps
from .timing import same_each_turn


def recorded(step: Callable[[], Any]) -> dict[str, tuple[Any, ...]]:
    """The arguments of each of our operations that `step` calls."""
    calls = {}

    class Recorder(TorchDispatchMode):
        def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
            if operation.namespace == "triton_lsh":
                calls[operation.__name__.partition(".")[0]] = args
            return operation(*args, **(kwargs or {}))

    with Recorder():
        step()
    return calls


def step_calls(
    weights: tuple[Tensor, Tensor | None], wta: LSHHead, sign: LSHHead, step: Steps
) -> dict[tuple[str, str], tuple[Any, ...]]:
    """The arguments that each (method, operation) gets in one real step."""
    (weight, bias), tensors, settings = weights, wta.index.tensors, wta.index.settings
    vectors = (step.hidden[0].float() - tensors.centre) @ tensors.projection.T
    band_codes = ops.wta_hash(vectors, tensors.permutations)
    spans = ops.cuckoo_lookup(band_codes, tensors.table, tensors.seeds)
    hit_counts = ops.count_hits(spans, tensors.word_ids)[None]
    found = wta.candidates(step.hidden)
    k, layout = 2 * step.hidden.shape[1], sign.index.layout()  # type: ignore[attr-defined]
    query = k, 1e-4, 1.0, False, False, False, 2 if step.hidden.is_cpu else 4
    return {
        ("wta", "wta_hash"): (vectors, tensors.permutations),
        ("wta", "cuckoo_lookup"): (band_codes, tensors.table, tensors.seeds),
        ("wta", "count_hits"): (spans, tensors.word_ids),
        ("wta", "compact"): (hit_counts, settings.threshold, settings.budget, tensors.frequent_ids[None], 0),
        ("wta", "rescore"): (step.hidden, weight, found.ids, bias),
        ("wta", "normalise"): (found.logits, None),
        ("sign", "sign_step"): (step.hidden, step.offsets, None, weight, bias, None, 1.0, 0.0, *layout, *query),
    }


def tensors_in(values: Any) -> list[Tensor]:
    return [value for value in (values if isinstance(values, tuple) else (values,)) if isinstance(value, Tensor)]


def agree(name: str, ours: Any, twin: Any) -> bool:
    if name == "sign_step":  # Their normalisers are different estimates.
        return torch.allclose(ours[1], twin[1], 0, 0.02) and bool(torch.isin(ours[3], twin[3]).float().mean() > 0.9)
    if name in ("draw", "sign_draw"):  # Rounding may decide a draw that either calls close.
        return bool(((ours[0] == twin[0]) | ours[5] | twin[5]).all())
    if name == "wta_step":  # Rounding in the projection may move a few words across the threshold.
        return bool(torch.isin(ours[0], twin[0]).float().mean() > 0.98) and torch.allclose(ours[4], twin[4], 0, 0.1)
    a, b = tensors_in(ours)[0], tensors_in(twin)[0]
    return torch.allclose(a, b, 1e-3, 0.05) if a.is_floating_point() else torch.equal(a, b)


def naive_call(kind: str, name: str, args: tuple[Any, ...], expected: Any) -> Any:
    naive = importlib.import_module(f"bench.shared.naive_{kind}")
    if name == "count_hits":
        require(torch.equal(naive.count_hits(*args), expected), "naive hit counting")
        return same_each_turn(naive.count_hits, *args)
    hit_counts, threshold, _, required, _ = args
    listed = naive.compact(hit_counts[0], threshold, required[0])
    wanted = ops.compact(hit_counts, threshold, hit_counts.shape[-1], required)[0][0]
    require(torch.equal(listed[listed >= 0].sort().values, wanted[wanted >= 0]), "naive compaction")
    return same_each_turn(naive.compact, hit_counts[0], threshold, required[0])
