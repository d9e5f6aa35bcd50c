"""Generate with a head that is split among ranks: `torchrun --nproc-per-node 2 sharded.py MODEL TEXT`."""

import sys

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer
from transformers.distributed import DistributedConfig

from hf_integration import attach

name, text = sys.argv[1:]
model = AutoModelForCausalLM.from_pretrained(name, distributed_config=DistributedConfig(tp_size=2))
tokenizer = AutoTokenizer.from_pretrained(name)
handle = attach(model, tokenizer)

torch.manual_seed(0)
inputs = tokenizer(text, return_tensors="pt").to(model.device)
sequences = model.generate(**inputs, do_sample=True, top_k=50, max_new_tokens=16)
if torch.distributed.get_rank() == 0:
    print(tokenizer.decode(sequences[0]), handle.stats, sep="\n")
torch.distributed.destroy_process_group()
