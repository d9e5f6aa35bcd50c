"""Spans, cuckoo lookup and hit counting, which only mean something together."""

import pytest
import torch

from triton_lsh import ops
from triton_lsh.ops import _spans

from ..heads import strided


@pytest.mark.parametrize("rows", [1, 3])
@pytest.mark.parametrize("distinct", [1, 7, 300, 2**31 - 1], ids=["one huge bucket", "few", "many", "mostly empty"])
def test_hits_are_the_number_of_equal_bands(backend, distinct, rows):
    words = torch.randint(distinct, (1101, 19), dtype=torch.int32)
    words[5] = words[900]
    queries = torch.cat([words[5:6], torch.randint(distinct, (rows - 1, 19), dtype=torch.int32)])
    word_ids, table, seeds = ops.build_spans(words)
    spans = ops.cuckoo_lookup(strided(queries), strided(table), seeds)
    assert torch.equal(spans[..., 1], (queries[:, None] == words).sum(1).int())
    assert torch.equal(ops.count_hits(strided(spans), strided(word_ids)), (queries[:, None] == words).sum(2).int())


def test_every_code_finds_its_own_span(backend):
    words = torch.randint(2**20, (400, 3), dtype=torch.int32)
    word_ids, table, seeds = ops.build_spans(words)
    for word, spans in enumerate(ops.cuckoo_lookup(words, table, seeds).tolist()):
        for band, (start, length) in enumerate(spans):
            assert (
                word_ids[band, start : start + length].tolist()
                == (words[:, band] == words[word, band]).nonzero()[:, 0].tolist()
            )


def test_wild_spans_and_ids_stay_in_bounds(backend):
    word_ids = torch.tensor([[0, 1, 2, 3], [-1, 4, 2**31 - 1, 2]], dtype=torch.int32)
    spans = [[[-2, 4], [0, 2**31 - 1]], [[2**31 - 1, 2**31 - 1], [3, -5]], [[-(2**31), -(2**31)], [3, 9]]]
    assert ops.count_hits(torch.tensor(spans, dtype=torch.int32), word_ids).tolist() == [
        [1, 1, 1, 0],
        [0] * 4,
        [0, 0, 1, 0],
    ]


def test_a_build_that_cannot_succeed_grows_and_then_stops(monkeypatch):
    sizes = []
    monkeypatch.setattr(_spans, "slot_of", lambda code, seed, slots: sizes.append(slots) or (code + seed) * 0)
    with pytest.raises(RuntimeError, match="cuckoo"):
        ops.build_spans(torch.arange(4, dtype=torch.int32)[:, None])
    assert sorted(set(sizes)) == [11, 22, 44, 88]
