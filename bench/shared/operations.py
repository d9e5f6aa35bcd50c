"""The operations' arguments in a real step, and what their results are compared with."""

import importlib
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from triton_lsh import LSHHead, ops
from triton_lsh.contract._request import Found
from triton_lsh.ops._registry import OPERATIONS

from .harness import require
from .states import Steps
from .timing import same_each_turn

Calls = dict[str, tuple[str, tuple[Any, ...]]]


def recorded(step: Callable[[], Any]) -> Calls:
    """Each of our operations that `step` calls, in order and under a label, with its name and its arguments."""
    calls: Calls = {}

    class Recorder(TorchDispatchMode):
        def __torch_dispatch__(self, called: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
            if called.namespace == "triton_lsh":
                name = called.__name__.partition(".")[0]
                # Before the list exists, `rescore` scores sign's leaders, or projects wta's states.
                is_early = name == "rescore" and "compact" not in calls
                calls["rescore, before the list" if is_early else name] = name, args
            return called(*args, **(kwargs or {}))

    with Recorder():
        step()
    calls.pop("check_words", None)
    return calls


def step_calls(head: LSHHead, step: Steps) -> Calls:
    """The calls of one beam step. A recorded list has room for every word, which a CPU's plain step never has."""
    calls = recorded(lambda: head.top_k(step.hidden, 2 * step.hidden.shape[1], step.offsets))
    if step.hidden.is_cpu and head.index.bounded:
        hidden, weight, ids, *others = calls["rescore"][1]
        longest = int((ids >= 0).sum(1).max())
        ids = ids[:, :longest].contiguous()
        mask, threshold, _, *options = calls["compact"][1]
        logits, _, *request = calls["decide"][1]
        calls["compact"] = "compact", (mask, threshold, longest, *options)
        calls["rescore"] = "rescore", (hidden, weight, ids, *others)
        calls["decide"] = "decide", (logits[:, :longest].contiguous(), ids, *request)
    return calls


def bytes_moved(name: str, args: tuple[Any, ...], results: Any) -> int:
    """The least that the operation must read and write. Of a table or a head, only the entries that it uses."""
    total = sum(tensor.nbytes for tensor in tensors_in(args) + tensors_in(results))
    if name == "cuckoo_lookup":
        return total - args[1].nbytes + args[0].numel() * 2 * args[1][0, 0].nbytes
    if name == "count_hits":
        return total - args[1].nbytes + 4 * int(args[0][..., 1].sum())
    if name == "rescore":
        return total - args[1].nbytes + int((args[2] >= 0).sum()) * args[1][0].nbytes
    if name == "decide" and args[1] is not None:
        return int((args[1] >= 0).sum()) * (8 + len(args[0]) // len(args[1]) * args[0].element_size())
    if name in ("best_estimates", "threshold"):
        estimates, layout, *_ = OPERATIONS[name].grouped(args)
        unread = layout.codes, layout.projection, layout.scales, layout.priors
        # A CPU searches only the blocks with the highest peaks for leaders.
        is_by_peaks = name == "best_estimates" and estimates.logits.is_cpu
        return total - sum(part.nbytes for part in unread) - estimates.logits.nbytes * is_by_peaks
    return total


def tensors_in(values: Any) -> list[Tensor]:
    return [value for value in (values if isinstance(values, tuple) else (values,)) if isinstance(value, Tensor)]


def operation(name: str) -> Callable[..., Any]:
    return getattr(torch.ops.triton_lsh, name)


def _found_alike(ours: Found, twin: Found) -> bool:
    """In half precision, the order of a sum can move a logit by one step of its dtype, and so a token or a rank."""
    same_tokens = ((ours.tokens == twin.tokens) | ours.close | twin.close).float().mean() > 0.9
    same_words = not ours.best_words.numel() or torch.isin(ours.best_words, twin.best_words).float().mean() > 0.9
    return bool(same_tokens and same_words) and torch.allclose(ours.normaliser, twin.normaliser, 0, 0.02)


def agree(name: str, args: tuple[Any, ...], ours: Any, twin: Any) -> bool:
    """A GPU may choose other leaders and more words than the twins do. Their docstrings say what has to hold."""
    if name == "decide":
        return _found_alike(Found(*ours), Found(*twin))
    if name == "best_estimates":
        return bool((ours == twin[:, :1]).any(1).all())
    if name == "threshold":
        ours, twin = ops.Passed(*ours), ops.Passed(*twin)
        estimates = args[0][:, : twin.mask.shape[1]]
        needed = (
            twin.mask & (estimates >= torch.maximum(twin.floor, ours.floor)[:, None]) & twin.floor.isfinite()[:, None]
        )
        # A leader that an edit lowers, or a word whose bound lies on the floor, may fall to either side.
        missed = (needed & ~ours.mask).sum() <= 0.02 * twin.mask.sum()
        return bool(missed) and torch.equal(ours.size, ours.mask.sum(1).int())
    a = tensors_in(ours)[0]
    b = tensors_in(twin)[0]
    return (
        torch.allclose(a, b, max(1e-3, torch.finfo(a.dtype).eps), 0.05) if a.is_floating_point() else torch.equal(a, b)
    )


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
