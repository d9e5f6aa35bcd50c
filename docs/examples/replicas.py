"""Split a UTF-8 file over processes that share one saved index.

triton-lsh build google-t5/t5-small --out t5-index
accelerate launch --num_processes 2 docs/examples/replicas.py google-t5/t5-small t5-index in.txt out.jsonl

On CPUs, start it with `torchrun --nproc-per-node 2` in place of `accelerate launch`.
"""

import json
import sys
from pathlib import Path

import torch
from accelerate import PartialState
from accelerate.utils import gather_object
from transformers import AutoModelForSeq2SeqLM, AutoTokenizer

from hf_integration import attach

name, index, source, target = sys.argv[1:]
state = PartialState(cpu=not torch.accelerator.is_available())
model, tokenizer = AutoModelForSeq2SeqLM.from_pretrained(name).to(state.device), AutoTokenizer.from_pretrained(name)
handle = attach(model, index=index)

with open(source, encoding="utf-8-sig") as file:
    lines = [line.rstrip("\n") for line in file]
results = []
with state.split_between_processes(lines) as share:
    for start in range(0, len(share), 8):
        batch = share[start : start + 8]
        inputs = tokenizer(batch, return_tensors="pt", padding=True).to(state.device)
        texts = tokenizer.batch_decode(model.generate(**inputs, num_beams=4, max_new_tokens=128), True)
        results += [text if line.strip() else "" for line, text in zip(batch, texts, strict=True)]
print(f"process {state.process_index}: {len(results)} lines, {handle.stats.steps} steps")

results = gather_object(results)
if state.is_main_process:
    Path(target).write_text("".join(json.dumps({"text": text}) + "\n" for text in results))
state.destroy_process_group()
