"""Top-k inner-product search on your own tensors: `python docs/examples/search.py`."""

import torch

from triton_lsh import LSHHead, SignIndex

torch.manual_seed(0)
vectors = torch.randn(50_000, 256)
typical, queries = (torch.randn(count, 256) / 4 for count in (2_000, 8))

head = LSHHead(vectors, SignIndex.build(vectors, typical))
# Each query is an item of one row. Without normalising, the scores are the inner products.
found = head.top_k(queries[:, None], k=10, normalised=False)

exact = (queries @ vectors.T).topk(10)
torch.testing.assert_close(found.scores, exact.values)
print(f"same neighbours as exact search: {torch.equal(found.words, exact.indices)}")
print(f"vectors scored exactly, per query: {found.scored.tolist()}")
