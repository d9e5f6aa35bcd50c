"""One of two ranks with uneven shards, each checking the merged draw against one whole head's."""

import sys

import torch
import torch.distributed as dist

from triton_lsh import LSHHead, OutputLayer, Penalties, Seeds, ShardedHead, SignIndex, sample_logits

from ..heads import synthetic
from .test_sample import SETTINGS, per_row

VOCABULARY, EDGE = 4501, 1000


def check(dtype, rank, hashed):
    weight, bias, states = (part.to(dtype) for part in synthetic(VOCABULARY))
    # Twins that span both shards, and are more than a rank lists. With one coordinate, they tie in any order of sums.
    weight[990:1020], bias[990:1020] = 2 * torch.eye(weight.shape[1])[0], 12.0
    own = slice(EDGE, None) if rank else slice(EDGE)
    layer = OutputLayer(weight[own], bias[own])
    local = LSHHead.of_layer(layer, SignIndex.build(weight[own], None, bias[own])) if hashed else layer
    head, (_, settings) = ShardedHead(local, EDGE * rank, VOCABULARY), per_row(SETTINGS, 8)
    hidden, text = states[:80], torch.randint(VOCABULARY, (80, 300))
    logits = OutputLayer(weight, bias).full(hidden)
    torch.testing.assert_close(head.full(hidden), logits)
    banned = torch.arange(VOCABULARY) < torch.tensor([0, 0, EDGE, 0]).repeat(20)[:, None]
    edits = {"penalties": Penalties(text, 1.3, 0.2), "banned": banned, "bias": (text[:, :2], torch.full((80, 2), 9.0))}
    for noise in (torch.empty(80, VOCABULARY).exponential_(), Seeds(torch.arange(80), torch.arange(80))):
        for more in ({}, edits):
            ours = head.sample(hidden, noise=noise, logprobs=3, **settings, **more)
            expected = sample_logits(logits, noise=noise, logprobs=3, **settings, **more)
            assert torch.equal(ours.tokens, expected.tokens) and torch.equal(ours.top_words, expected.top_words)
            torch.testing.assert_close(ours[1:4:2], expected[1:4:2], atol=1e-3, rtol=0)
            assert (ours.close | ~expected.close).all()

    for options, numbers in (({"temperature": 0}, 3), ({}, 3), ({"top_k": 50, "top_p": 0.9}, 119)):
        head.bytes_sent = 0
        drawn = head.sample(-hidden[:8], banned=torch.arange(990, 1020), **options)
        assert head.bytes_sent == 8 * 4 * numbers and (dtype != torch.float32 or drawn.scored.max() < VOCABULARY / 4)


if __name__ == "__main__":
    dist.init_process_group("gloo", init_method=f"file://{sys.argv[1]}/store", rank=int(sys.argv[2]), world_size=2)
    torch.manual_seed(0)
    check(torch.float32, dist.get_rank(), hashed=True)
    check(torch.bfloat16, dist.get_rank(), hashed=dist.get_rank() == 0)
    dist.destroy_process_group()
