"""One of two ranks over gloo on loopback: `python -m tests.hf_integration.loops.ranks FOLDER`, with RANK set."""

import sys

import torch
import torch.distributed as dist
import transformers

from hf_integration import attach

from ..models import batch, both, hashed

HASHED = [
    {},
    {"repetition_penalty": 1.4, "no_repeat_ngram_size": 2, "min_new_tokens": 4},
    {"do_sample": True, "top_k": 0},
    {"do_sample": True, "temperature": 1.5, "top_k": 20, "top_p": 0.9, "repetition_penalty": 1.2},
    {"do_sample": True, "return_dict_in_generate": True, "output_scores": True, "output_logits": True},
]
FULL = [
    # Without top_k the ranks' short lists cannot show where top_p ends, so they exchange their logits.
    {"do_sample": True, "top_k": 0, "top_p": 0.8},
    {"do_sample": True, "top_k": 0, "typical_p": 0.8},
    {"num_beams": 2},
    {"exponential_decay_length_penalty": (1, 1.5)},
]


def main(folder):
    dist.init_process_group("gloo", init_method=f"file://{folder}/store", rank=int(sys.argv[2]), world_size=2)
    config = transformers.distributed.DistributedConfig(tp_size=2)
    model = transformers.AutoModelForCausalLM.from_pretrained(folder, distributed_config=config)
    handle = attach(model, force=True)
    assert handle.index.shape[0] == (835, 834)[dist.get_rank()]
    for options in HASHED + FULL:
        handle.stats = type(handle.stats)()
        ours, expected = both(model, **batch(model, 3), max_new_tokens=8, **options)
        if not torch.is_tensor(ours):
            ours, expected = ((out.sequences, out.scores, out.logits) for out in (ours, expected))
        torch.testing.assert_close(ours, expected, atol=1e-3, rtol=0)
        assert handle.stats.steps and hashed(handle, 1) == (options in HASHED), (options, handle.stats)

    # Only one rank's weights change, and both still take the same path.
    if dist.get_rank() == 1:
        model.lm_head.weight.data._local_tensor.neg_()
    assert torch.equal(*both(model, **batch(model, 3), max_new_tokens=8))
    dist.destroy_process_group()


if __name__ == "__main__":
    main(sys.argv[1])
