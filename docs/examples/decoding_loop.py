"""Beam search written by hand, without transformers: `python docs/examples/decoding_loop.py`."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from triton_lsh import LSHHead, SignIndex

VOCABULARY, DIM, BEAMS = 30_000, 128, 4
torch.manual_seed(0)
torch.set_grad_enabled(False)

# A stand-in for your trained model.
embedding, cell, output = nn.Embedding(VOCABULARY, DIM), nn.GRUCell(DIM, DIM), nn.Linear(DIM, VOCABULARY)
nn.init.normal_(output.weight)

# Calibrate on states that the model reaches by itself.
state, words, states = torch.zeros(64, DIM), torch.randint(VOCABULARY, (64,)), []
for _ in range(20):
    states.append(state := cell(embedding(words), state))
    words = output(state).softmax(-1).multinomial(1)[:, 0]
head = LSHHead(output.weight, SignIndex.build(output.weight, torch.cat(states), output.bias), output.bias)
scored: list[int] = []


def hashed(state: Tensor, scores: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    best = head.top_k(state[None], BEAMS, offsets=scores[None])
    scored.append(int(best.scored))
    return best.scores[0], best.rows[0], best.words[0]


def dense(state: Tensor, scores: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    best = (output(state).log_softmax(-1) + scores[:, None]).flatten().topk(BEAMS)
    return best.values, best.indices // VOCABULARY, best.indices % VOCABULARY


def search(expand: Callable[[Tensor, Tensor], tuple[Tensor, Tensor, Tensor]]) -> list[int]:
    texts, state, scores = torch.zeros((1, 1), dtype=torch.long), torch.zeros(1, DIM), torch.zeros(1)
    for _ in range(12):
        state = cell(embedding(texts[:, -1]), state)
        scores, parents, words = expand(state, scores)
        texts, state = torch.cat([texts[parents], words[:, None]], 1), state[parents]
    return texts[0].tolist()


print(text := search(hashed))
print(f"same as the full head: {text == search(dense)}")
print(f"words scored exactly, per step: {scored}")
