"""Each kernel beside its torch twin and the machine's memory bandwidth, on one real step."""

import importlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from triton_lsh import ops

# The one private import of the benchmarks: users never choose an implementation, and this suite has to.
from triton_lsh.ops._registry import OPERATIONS

from .harness import Run, Table, race, read_bandwidth, require
from .stages import same_each_turn, step_calls
from .states import default_head, record
from .workloads import DISTILGPT2


def tensors_in(values: Any) -> list[Tensor]:
    return [value for value in (values if isinstance(values, tuple) else (values,)) if isinstance(value, Tensor)]


def _bytes_moved(name: str, args: tuple[Any, ...], results: Any) -> int:
    """The least that the operation must read and write. Of a table or a head, only the entries that it uses."""
    total = sum(tensor.nbytes for tensor in tensors_in(args) + tensors_in(results))
    if name == "cuckoo_lookup":
        return total - args[1].nbytes + args[0].numel() * 2 * args[1][0, 0].nbytes
    if name == "count_hits":
        return total - args[1].nbytes + 4 * int(args[0][..., 1].sum())
    if name == "rescore":
        return total - args[1].nbytes + int((args[2] >= 0).sum()) * args[1][0].nbytes
    if name == "sign_step":
        weight, codes, planes = args[3], args[10], args[11]
        return total - weight.nbytes - codes.nbytes * bool(len(planes)) + int(results[-1].max()) * weight[0].nbytes
    return total


def agree(name: str, ours: Any, twin: Any) -> bool:
    if name == "sign_step":  # Their normalisers are different estimates.
        return torch.allclose(ours[1], twin[1], 0, 0.02) and bool(torch.isin(ours[3], twin[3]).float().mean() > 0.9)
    a, b = tensors_in(ours)[0], tensors_in(twin)[0]
    return torch.allclose(a, b, 1e-3, 0.05) if a.is_floating_point() else torch.equal(a, b)


def naive_call(kind: str, name: str, args: tuple[Any, ...], expected: Any) -> Any:
    naive = importlib.import_module(f"bench.naive_{kind}")
    if name == "count_hits":
        require(torch.equal(naive.count_hits(*args), expected), "naive hit counting")
        return same_each_turn(naive.count_hits, *args)
    hit_counts, threshold, _, required, _ = args
    listed = naive.compact(hit_counts[0], threshold, required[0])
    wanted = ops.compact(hit_counts, threshold, hit_counts.shape[-1], required)[0][0]
    require(torch.equal(listed[listed >= 0].sort().values, wanted[wanted >= 0]), "naive compaction")
    return same_each_turn(naive.compact, hit_counts[0], threshold, required[0])


def kernels(run: Run) -> Iterator[Table]:
    work = run.load(run.models(DISTILGPT2)[0])
    wta, sign = default_head(run, work, method="wta"), default_head(run, work)
    limit, rows, traffic = read_bandwidth(run.device), [], []
    for beams in (1, 12):
        step = record(run, work, run.data.news()[:1], beams).at(1)
        moved: dict[tuple[str, str], int] = {}
        for (method, name), args in step_calls(work.weights, wta, sign, step).items():
            kernel, twin = getattr(ops, name), OPERATIONS[name].run_twin
            results = kernel(*args)
            moved[method, name] = _bytes_moved(name, args, results)
            if beams == 1:
                continue
            require(agree(name, results, twin(*args)), name)
            calls = {"kernel": same_each_turn(kernel, *args), "twin": same_each_turn(twin, *args)}
            if name in ("count_hits", "compact"):
                calls["naive"] = naive_call("cpu" if run.device == "cpu" else "gpu", name, args, results)
            times = race(calls, run.device, run.size(15, 3))
            rows.append(
                {"operation": name, "ms": times["kernel"]}
                | {f"{other} / kernel": times[other].median / times["kernel"].median for other in list(calls)[1:]}
                | {"GB/s": moved[method, name] / times["kernel"].median / 1e6}
            )
        weight = work.weights[0]
        # The dense head writes its logits, normalises them into a copy, and searches that.
        dense = weight.nbytes + 4 * beams * len(weight) * 4
        totals = {m: sum(size for (by, name), size in moved.items() if by == m) for m in ("sign", "wta")}
        traffic.append({"rows": beams, "dense MB": dense / 1e6} | {f"{m} MB": size / 1e6 for m, size in totals.items()})
    yield Table("kernels", f"Kernels, {work.label}, 12 rows; this machine reads {limit:.0f} GB/s", rows)
    yield Table("traffic", f"Bytes read and written in a step, {work.label}: counts, not timings", traffic)
