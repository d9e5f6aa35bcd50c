"""Each kernel beside its torch twin and the machine's memory bandwidth, on one real step."""

from collections.abc import Iterator

# Users never choose an implementation, and this suite has to.
from triton_lsh.ops._registry import OPERATIONS

from ..shared.harness import Run, Table, require
from ..shared.operations import agree, bytes_moved, naive_call, operation, step_calls
from ..shared.states import default_head, record
from ..shared.timing import race, read_bandwidth, same_each_turn
from ..shared.workloads import DISTILGPT2

_LEGEND = {
    "method": "the kind of index",
    "operation": "one of `triton_lsh.ops`, on the arguments that it gets in a step",
    "ms": "the median time of a call, with the caches evicted before it",
    "twin / kernel": "how many times as long its twin in plain torch takes",
    "naive / kernel": "how many times as long the paper's naive kernel takes",
    "GB/s": "the bytes that it must read and write, over its time",
}


def kernels(run: Run) -> Iterator[Table]:
    work = run.load(run.models(DISTILGPT2)[0])
    wta, sign = default_head(run, work, method="wta"), default_head(run, work)
    limit = read_bandwidth(run.device)
    rows = []
    traffic = []
    for beams in (1, 12):
        step = record(run, work, run.data.news()[:1], beams).at(1)
        moved: dict[tuple[str, str], int] = {}
        stages = [(head.index.method, *call) for head in (wta, sign) for call in step_calls(head, step).items()]
        for method, label, (name, args) in stages:
            kernel = operation(name)
            twin = OPERATIONS[name].run_twin
            results = kernel(*args)
            moved[method, label] = bytes_moved(name, args, results)
            if beams == 1:
                continue
            require(agree(name, args, results, twin(*args)), name)
            calls = {"kernel": same_each_turn(kernel, *args), "twin": same_each_turn(twin, *args)}
            if method == "wta" and name in ("count_hits", "compact"):
                calls["naive"] = naive_call("cpu" if run.device == "cpu" else "gpu", name, args, results)
            times = race(calls, run.device, run.size(15, 3))
            rows.append(
                {"method": method, "operation": label, "ms": times["kernel"]}
                | {f"{other} / kernel": times[other].median / times["kernel"].median for other in list(calls)[1:]}
                | {"GB/s": moved[method, label] / times["kernel"].median / 1e6}
            )
        weight = work.weights[0]
        # The dense head writes its logits, normalises them into a copy, and searches that.
        dense = weight.nbytes + 4 * beams * len(weight) * 4
        totals = {m: sum(size for (by, name), size in moved.items() if by == m) for m in ("sign", "wta")}
        traffic.append({"rows": beams, "dense MB": dense / 1e6} | {f"{m} MB": size / 1e6 for m, size in totals.items()})
    yield Table("kernels", f"Kernels, {work.label}, 12 rows; this machine reads {limit:.0f} GB/s", rows, legend=_LEGEND)
    yield Table("traffic", f"Bytes read and written in a step, {work.label}: counts, not timings", traffic)
