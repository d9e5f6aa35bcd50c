"""The operations' arguments in a real step, and what their results are compared with."""

import importlib
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from triton_lsh import LSHHead, ops
from triton_lsh.ops._request import Found

from .harness import require
from .states import Steps
from .timing import same_each_turn


def recorded(step: Callable[[], Any]) -> dict[str, tuple[Any, ...]]:
    """The arguments of each of our operations that `step` calls."""
    calls = {}

    class Recorder(TorchDispatchMode):
        def __torch_dispatch__(self, called: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
            if called.namespace == "triton_lsh":
                calls[called.__name__.partition(".")[0]] = args
            return called(*args, **(kwargs or {}))

    with Recorder():
        step()
    return calls


def step_calls(
    weights: tuple[Tensor, Tensor | None], wta: LSHHead, sign: LSHHead, step: Steps
) -> dict[tuple[str, str], tuple[Any, ...]]:
    """The arguments that each (method, operation) gets in one real step."""
    (weight, bias) = weights
    tensors = wta.index.tensors
    settings = wta.index.settings
    vectors = wta.index.project(step.hidden[0])  # type: ignore[attr-defined]
    band_codes = ops.wta_hash(vectors, tensors.permutations)
    spans = ops.cuckoo_lookup(band_codes, tensors.table, tensors.seeds)
    hit_counts = ops.count_hits(spans, tensors.word_ids)[None]
    found = wta.candidates(step.hidden)
    return {
        ("wta", "wta_hash"): (vectors, tensors.permutations),
        ("wta", "cuckoo_lookup"): (band_codes, tensors.table, tensors.seeds),
        ("wta", "count_hits"): (spans, tensors.word_ids),
        ("wta", "compact"): (hit_counts, settings.threshold, settings.budget, tensors.frequent_ids[None], 0),
        ("wta", "rescore"): (step.hidden, weight, found.ids, bias),
        ("wta", "normalise"): (found.logits, None),
    } | {("sign", name): args for name, args in _sign_calls(sign, step).items()}


def _sign_calls(sign: LSHHead, step: Steps) -> dict[str, tuple[Any, ...]]:
    """`rescore` is for the candidates. A recorded step's lists have room for every word, so this cuts them."""
    calls = recorded(lambda: sign.top_k(step.hidden, 2 * step.hidden.shape[1], step.offsets))
    del calls["check_words"]
    if "compact" in calls:
        mask, threshold, _, *others = calls["compact"]
        longest = int(mask.any(1).sum(1).max())
        hidden, weight, ids, bias = calls["rescore"]
        ids = ids[:, :longest].contiguous()
        calls["compact"] = (mask, threshold, longest, *others)
        calls["rescore"] = (hidden, weight, ids, bias)
        calls["decide"] = (calls["decide"][0][:, :longest].contiguous(), ids, *calls["decide"][2:])
    return calls


def tensors_in(values: Any) -> list[Tensor]:
    return [value for value in (values if isinstance(values, tuple) else (values,)) if isinstance(value, Tensor)]


def operation(name: str) -> Callable[..., Any]:
    return getattr(torch.ops.triton_lsh, name)


def _found_alike(ours: Found, twin: Found) -> bool:
    """In half precision, the order of a sum can move a logit by one step of its dtype, and so a token or a rank."""
    same_tokens = ((ours.tokens == twin.tokens) | ours.close | twin.close).float().mean() > 0.9
    same_words = not ours.best_words.numel() or torch.isin(ours.best_words, twin.best_words).float().mean() > 0.9
    return bool(same_tokens and same_words) and torch.allclose(ours.normaliser, twin.normaliser, 0, 0.02)


def agree(name: str, ours: Any, twin: Any) -> bool:
    if name in ("search", "decide"):
        return _found_alike(Found(*ours), Found(*twin))
    if name == "threshold":  # A word whose bound lies on the floor may fall to either side.
        return bool((ours[0] != twin[0]).sum() <= 0.02 * twin[0].sum())
    a = tensors_in(ours)[0]
    b = tensors_in(twin)[0]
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
