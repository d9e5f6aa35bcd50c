"""One valid call of each operation, with its arguments one by one."""

import torch

from triton_lsh import ops
from triton_lsh.contract._ledger import Ledger, keys_for
from triton_lsh.ops import NoiseSource, Request, RowSettings, ScoreKind, Settings, WordEdits
from triton_lsh.ops._registry import flattened

from .heads import queries, sign_index, synthetic


def valid_calls():
    weight, bias, _ = synthetic()
    hidden = queries(2, 3)
    codes = torch.randint(9, (50, 4), dtype=torch.int32)
    word_ids, table, seeds = ops.build_spans(codes)
    ids, offsets, rows = torch.randint(50, (2, 9)), -torch.rand(2, 3), hidden[:, 0].contiguous()
    request = Request(
        draws=True,
        best=3,
        report=int(ScoreKind.LOGITS),
        accuracy=2e-4,
        settings=Settings(1.0, 0.0, 0.9, 0.01, 1.2, 0.1, 0.1),
        per_row=RowSettings(torch.rand(2), torch.tensor([0, 5])),
        edits=WordEdits(ids[:, :3].clone(), torch.rand(2, 1668) < 0.2, torch.randn(2, 1668), generated=ids),
        noise=NoiseSource(torch.rand(2, 1668)),
    )
    layout, logits = sign_index().layout(), rows @ weight.T + bias
    estimates = ops.estimate(rows, layout)
    leaders = ops.best_estimates(estimates, layout, request)
    threshold = estimates, layout, leaders, logits.gather(1, leaders.clamp(min=0)), request
    keys = keys_for(weight)
    sums = torch.ops.triton_lsh.word_sums(weight, bias, None, keys)
    ledger = Ledger(keys, sums, *(torch.zeros(size, dtype=torch.int32) for size in (7, 1)), torch.ones(72))
    return {
        "estimate": tuple(flattened(rows, layout, 0.5, 30.0)),
        "best_estimates": tuple(flattened(estimates, layout, request, 5)),
        "threshold": tuple(flattened(*threshold, ops.Rounding(1e-4, torch.rand(1668) / 99))),
        "decide": tuple(flattened(logits, None, 1668, request, ops.threshold(*threshold))),
        "word_sums": (weight, bias, bias / 2, keys),
        "check_words": (weight, bias, None, *ledger),
        "dense": (rows, weight, bias),
        "wta_hash": (hidden[0], torch.randint(72, (4, 2, 3), dtype=torch.int32)),
        "cuckoo_lookup": (codes[:3], table, seeds),
        "count_hits": (torch.randint(9, (3, 4, 2), dtype=torch.int32), word_ids),
        "compact": (torch.randint(9, (2, 3, 50), dtype=torch.int32), 7, 20, ids, 0),
        "rescore": (hidden, weight, ids, bias, torch.float32),
        "normalise": (hidden, offsets),
        "best_words": (hidden[0], 5),
    }
