"""Each kernel beside its torch twin and the machine's memory bandwidth, on one real step."""

from collections.abc import Iterator
from typing import Any

# Users never choose an implementation, and this suite has to.
from triton_lsh.ops._registry import OPERATIONS
from triton_lsh.ops._request import Found

from ..shared.harness import Run, Table, require
from ..shared.operations import agree, naive_call, operation, step_calls, tensors_in
from ..shared.states import default_head, record
from ..shared.timing import race, read_bandwidth, same_each_turn
from ..shared.workloads import DISTILGPT2


def _bytes_moved(name: str, args: tuple[Any, ...], results: Any) -> int:
    """The least that the operation must read and write. Of a table or a head, only the entries that it uses."""
    total = sum(tensor.nbytes for tensor in tensors_in(args) + tensors_in(results))
    if name == "cuckoo_lookup":
        return total - args[1].nbytes + args[0].numel() * 2 * args[1][0, 0].nbytes
    if name == "count_hits":
        return total - args[1].nbytes + 4 * int(args[0][..., 1].sum())
    if name == "rescore":
        return total - args[1].nbytes + int((args[2] >= 0).sum()) * args[1][0].nbytes
    if name in ("best_estimates", "threshold"):
        estimates, layout, *_ = OPERATIONS[name].grouped(args)
        unread = layout.codes, layout.projection, layout.scales, layout.priors
        # Only the blocks with the highest peaks are searched for leaders.
        return total - sum(part.nbytes for part in unread) - estimates.logits.nbytes * (name == "best_estimates")
    if name == "search":
        _, head, _, _ = OPERATIONS[name].grouped(args)
        return total - head.weight.nbytes + int(Found(*results).scored.sum()) * head.weight[0].nbytes
    return total


def kernels(run: Run) -> Iterator[Table]:
    work = run.load(run.models(DISTILGPT2)[0])
    wta, sign = default_head(run, work, method="wta"), default_head(run, work)
    limit = read_bandwidth(run.device)
    rows = []
    traffic = []
    for beams in (1, 12):
        step = record(run, work, run.data.news()[:1], beams).at(1)
        moved: dict[tuple[str, str], int] = {}
        for (method, name), args in step_calls(work.weights, wta, sign, step).items():
            kernel = operation(name)
            twin = OPERATIONS[name].run_twin
            results = kernel(*args)
            moved[method, name] = _bytes_moved(name, args, results)
            if beams == 1:
                continue
            require(agree(name, results, twin(*args)), name)
            calls = {"kernel": same_each_turn(kernel, *args), "twin": same_each_turn(twin, *args)}
            if method == "wta" and name in ("count_hits", "compact"):
                calls["naive"] = naive_call("cpu" if run.device == "cpu" else "gpu", name, args, results)
            times = race(calls, run.device, run.size(15, 3))
            rows.append(
                {"method": method, "operation": name, "ms": times["kernel"]}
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
