"""One valid call of each operation, with its arguments one by one."""

import torch

from triton_lsh import ops
from triton_lsh.ops._composed import Parts
from triton_lsh.ops._head import Head
from triton_lsh.ops._registry import flattened
from triton_lsh.ops._request import NoiseSource, Question, Request, RowSettings, ScoreKind, Settings, WordEdits
from triton_lsh.ops._word_sums import Ledger, keys_for
from triton_lsh.ops._wta_step import Shortlisting
from triton_lsh.sampling._race import densely

from .heads import queries, sign_index, synthetic, wta_head


def valid_calls():
    weight, bias, _ = synthetic()
    hidden, head = queries(2, 3), Head(weight, bias, bias / 2, 0.5, 30.0)
    codes = torch.randint(9, (50, 4), dtype=torch.int32)
    word_ids, table, seeds = ops.build_spans(codes)
    ids, offsets, rows = torch.randint(50, (2, 9)), -torch.rand(2, 3), hidden[:, 0].contiguous()
    request = Request(
        Question(draws=True, best=3, report=int(ScoreKind.LOGITS), accuracy=2e-4),
        Settings(1.0, 0.0, 0.9, 0.01, 1.2, 0.1, 0.1),
        RowSettings(torch.rand(2), torch.tensor([0, 5])),
        WordEdits(ids[:, :3].clone(), torch.rand(2, 1668) < 0.2, torch.randn(2, 1668), generated=ids),
        NoiseSource(torch.rand(2, 1668)),
    )
    listing = Shortlisting(3, 200, 9, ids, torch.randint(2, (2, 3, 1668), dtype=torch.int16))
    keys = keys_for(weight)
    sums = torch.ops.triton_lsh.word_sums(weight, bias, None, keys)
    ledger = Ledger(keys, sums, *(torch.zeros(size, dtype=torch.int32) for size in (7, 1)), torch.ones(72))
    steps = torch.rand(1668, 3) / 200
    parts = Parts(
        digits=torch.randint(-127, 128, weight.shape, dtype=torch.int8),
        steps=steps,
        offsets=steps / 2,
        replaced=torch.tensor([4, 9, 1000]),
        replacements=weight[:3].clone(),
        factors=torch.rand(1668),
        up=torch.randn(1668, 5) / 9,
        down=torch.randn(5, 72) / 9,
    )
    composed = head._replace(weight=weight[:, :0].clone()), parts
    return {
        "dense_composed": tuple(flattened(rows, *composed, True)),
        "search_composed": tuple(flattened(rows, *composed, sign_index()._layout(), densely(request))),
        "word_sums": (weight, bias, bias / 2, keys),
        "check_words": (weight, bias, None, *ledger, 2),
        "search": tuple(flattened(rows, head, sign_index()._layout(), request)),
        "search_logits": tuple(flattened(rows @ weight.T, None, 1668, request)),
        "wta_step": tuple(flattened(hidden, head, wta_head()._follower.search._layout, listing)),
        "dense": (rows, weight, bias),
        "wta_hash": (hidden[0], torch.randint(72, (4, 2, 3), dtype=torch.int32)),
        "cuckoo_lookup": (codes[:3], table, seeds),
        "count_hits": (torch.randint(9, (3, 4, 2), dtype=torch.int32), word_ids),
        "compact": (torch.randint(9, (2, 3, 50), dtype=torch.int32), 7, 20, ids, 0),
        "rescore": (hidden, weight, ids, bias),
        "normalise": (hidden, offsets),
        "best_words": (hidden[0], 5),
    }
