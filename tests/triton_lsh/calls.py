"""One valid call of each operation."""

import torch

from triton_lsh import ops
from triton_lsh.ops._registry import OPERATIONS

from .heads import queries, sign_index, synthetic, wta_head


def valid_calls():
    weight, bias, _ = synthetic()
    hidden, tensors = queries(2, 3), sign_index().tensors
    codes = torch.randint(9, (50, 4), dtype=torch.int32)
    word_ids, table, seeds = ops.build_spans(codes)
    ids, offsets = torch.randint(50, (2, 9)), -torch.rand(2, 3)
    rows, per_row = hidden[:, 0].contiguous(), [torch.rand(2), torch.tensor([0, 5]), *[None] * 5]
    wide = torch.randn(2, 1668), torch.rand(2, 1668).round(), torch.rand(2, 1668)
    rules = per_row, [1.0, 0.0, 0.9, 0.01, 1.2, 0.1, 0.1], *wide, None, None, 0, 3, 1
    return {
        "wta_step": (
            *(hidden, weight, bias, bias / 2, 0.5, 30.0, *wta_head()._search._layout, 3, 200, 9, ids),
            *(
                torch.randint(2, (2, 3, 1668), dtype=torch.int16),
                4,
                0.7,
                offsets,
                torch.randint(2, (2, 3, 1668), dtype=torch.uint8),
            ),
        ),
        "dense": (rows, weight, bias),
        "draw": (rows @ weight.T, *rules),
        "sign_draw": (rows, *rules, weight, bias, bias / 2, 0.5, 30.0, *sign_index().layout(), False, 4),
        "wta_hash": (hidden[0], torch.randint(72, (4, 2, 3), dtype=torch.int32)),
        "cuckoo_lookup": (codes[:3], table, seeds),
        "count_hits": (torch.randint(9, (3, 4, 2), dtype=torch.int32), word_ids),
        "compact": (torch.randint(9, (2, 3, 50), dtype=torch.int32), 7, 20, ids, 0),
        "rescore": (hidden, weight, ids, bias),
        "normalise": (hidden, offsets),
        "sign_scan": (hidden, *tensors),
        "sign_select": (
            *OPERATIONS["sign_scan"].twin(hidden, *tensors),
            tensors.words[2].clone(),
            99,
            offsets,
            ids,
            True,
        ),
        "best_words": (hidden[0], 5),
        "nucleus": (hidden[0], 0.9, 1e-3),
        "sign_step": (
            *(hidden, offsets, torch.randint(4, (2, 3, 1728), dtype=torch.uint8), weight, bias, bias / 2, 0.5, 30.0),
            *(*sign_index().layout(), 4, 1e-3, 1.0, False, True, False, 2),
        ),
        "sign_top_k": (hidden, weight, bias, *tensors, offsets, 4, 500, True),
    }
