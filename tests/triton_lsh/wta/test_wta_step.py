"""The paper's step, on each implementation, against the separate operations and the dense head."""

import functools

import pytest
import torch

from triton_lsh import Edits, LSHHead, OutputLayer, Query, WTAIndex, WTASettings, ops

from ..heads import synthetic


@functools.cache
def built(vocabulary=2500, dim=24, dtype=torch.float32, cap=None, **settings):
    weight, bias, states = synthetic(vocabulary, dim)
    layer = OutputLayer(weight.to(dtype), bias.to(dtype), None if cap is None else bias.flip(0), cap=cap)
    index = WTAIndex.build(layer.weight, states[:500], layer.total_bias, WTASettings(**{"bands": 22, **settings}))
    return LSHHead.of_layer(layer, index), index, states[500:]


def by_separate_operations(index, hidden, capacity, minimum):
    tensors, states = index.tensors, hidden.flatten(0, 1).float()
    if len(tensors.projection):
        vectors = (states - tensors.centre) @ tensors.projection.T
    else:
        vectors = torch.nn.functional.pad(states, (0, 1), value=1.0)
    spans = ops.cuckoo_lookup(ops.wta_hash(vectors, tensors.permutations), tensors.table, tensors.seeds)
    hits = ops.count_hits(spans, tensors.word_ids).unflatten(0, hidden.shape[:2])
    return ops.compact(hits, index.settings.threshold, capacity, tensors.frequent_ids.expand(len(hits), -1), minimum)[0]


@pytest.mark.parametrize(
    ("items", "rows", "settings", "budget"),
    [
        (1, 1, {}, 400),
        (2, 3, {"threshold": 1}, 333),
        (3, 2, {"threshold": 22, "frequent": 3}, 100),
        (1, 17, {"balance": False, "window": 11, "hashes_per_band": 2}, 300),
        (1, 2, {"vocabulary": 140_000, "dim": 8, "bands": 3, "threshold": 2, "frequent": 9}, 90),
    ],
    ids=["one row", "over the budget", "under the minimum", "unbalanced", "ids beyond 16 bits"],
)
def test_it_lists_the_words_that_the_separate_operations_list(use_backend, backend, items, rows, settings, budget):
    use_backend("cpu")
    head, index, states = built(**settings)
    hidden = states[: items * rows].view(items, rows, -1).clone()
    # Rows with equal codes share their atomics.
    hidden[:, -1] = hidden[:, 0]
    expected = by_separate_operations(index, hidden, budget, 16)
    use_backend(backend)
    found = head.candidates(hidden, minimum=2, budget=budget)
    assert torch.equal(found.ids, expected) and (found.ids >= 0).sum(1).min() >= 16
    logits = head.layer.full(hidden).gather(2, expected.clamp(min=0)[:, None].expand(-1, rows, -1))
    torch.testing.assert_close(found.logits, logits.masked_fill((expected < 0)[:, None], -torch.inf))


@pytest.mark.parametrize(("dtype", "cap"), [(torch.float32, None), (torch.bfloat16, None), (torch.float32, 9.0)])
@pytest.mark.parametrize("temperature", [0.0, 0.7])
def test_it_picks_the_best_of_its_shortlist(use_backend, backend, dtype, cap, temperature):
    use_backend("cpu")
    head, _, states = built(dtype=dtype, cap=cap)
    hidden, offsets = states[:6].view(2, 3, -1).to(dtype), -torch.rand(2, 3)
    query, banned = Query(7, 1e-4 * bool(temperature), temperature or 1.0), head.layer.full(hidden).topk(2).indices
    ids = head.candidates(hidden, minimum=7).ids
    listed = torch.zeros(2, 1, 2501, dtype=torch.bool).scatter(2, ids[:, None] % 2501, True)[..., :-1]
    logits = head.layer.full(hidden).masked_fill(~listed, -torch.inf)
    normaliser = (logits / temperature).logsumexp(-1) if temperature else torch.zeros(2, 3)
    scores = (logits - (temperature * normaliser)[..., None] + offsets[..., None]).scatter(2, banned, -torch.inf)
    expected = scores.flatten(1).sort(descending=True, stable=True)

    use_backend(backend)
    found = head.step(hidden, query, offsets, Edits(banned=banned))
    assert torch.equal(found.rows * 2500 + found.words, expected.indices[:, :7]) and found.scored.max() < 700
    torch.testing.assert_close(
        (found.scores, found.normaliser), (expected.values[:, :7], normaliser), atol=2e-5, rtol=0
    )


def test_it_picks_more_words_than_there_are_blocks_of_candidates(use_backend, backend):
    use_backend("cpu")
    head, _, states = built()
    hidden = states[:2][None]
    shortlist = head.candidates(hidden, minimum=270)
    use_backend(backend)
    found, expected = head.top_k(hidden, 270, normalised=False), shortlist.logits.flatten(1).topk(270)
    torch.testing.assert_close(found.scores, expected.values)
    torch.testing.assert_close(head.layer.full(hidden)[0, found.rows, found.words], expected.values)
