"""Speculative decoding: gpt2, with distilgpt2 as its draft."""

import collections
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from ..shared.duel import CHAT, INPUTS, attached, attached_twin, duel, outcome, stock
from ..shared.harness import Run, Table
from ..shared.states import default_head
from ..shared.workloads import DISTILGPT2, GPT2, Workload

_TOKENS = 16
_FREQUENT_WORDS = 8192


class _FrequentWords(nn.Module):
    """The usual remedy for a draft's head: only the words that are most frequent in English."""

    def __init__(self, work: Workload, lines: list[str]) -> None:
        super().__init__()
        counts = collections.Counter(word for row in work.tokenizer(lines)["input_ids"] for word in row)
        self.size = len(work.weights[0])
        # This tokenizer numbers its words by frequency, which orders those that the lines lack.
        words = sorted(range(self.size), key=lambda word: -counts[word])[:_FREQUENT_WORDS]
        self.words = torch.tensor(words, device=work.model.device)
        self.weight = work.weights[0][self.words]

    def forward(self, hidden: Tensor) -> Tensor:
        logits = hidden.new_full((*hidden.shape[:-1], self.size), -math.inf)
        return logits.index_copy_(-1, self.words, hidden @ self.weight.T)


class _Passes:
    """A streamer. After the prompt, it is handed what each pass of the verifier accepted."""

    def __init__(self) -> None:
        self.calls: list[list[int]] = [[]]

    def put(self, tokens: Tensor) -> None:
        self.calls[-1].append(tokens.numel())

    def end(self) -> None:
        self.calls.append([])

    @property
    def tokens_a_pass(self) -> float:
        # The first call is the warm-up.
        passes = [tokens for call in self.calls[1:] for tokens in call[1:]]
        return sum(passes) / len(passes)


def _remedies(run: Run, target: Workload, draft: Workload, inputs: int) -> Iterator[dict[str, Any]]:
    """Only the draft's head differs. The verifier is stock."""
    cut = draft.twin()
    cut.lm_head = _FrequentWords(draft, run.data.tuning())
    hashed = attached_twin(draft, default_head(run, draft).index)[0]
    heads = {"full": draft.twin(), f"{_FREQUENT_WORDS:,} frequent words": cut, "hashed": hashed}
    texts = {
        "English": draft.prompts(run.data.news()),
        "German": draft.prompts(run.data.news("de")),
        "code": [text[:100] for text in run.data.prompts("code")],
    }
    for language, prompts in texts.items():
        sides = {name: stock(target, assistant_model=model, streamer=_Passes()) for name, model in heads.items()}
        duel(target, list(sides.values()), prompts[:inputs], 1, max_new_tokens=_TOKENS)
        for name, side in sides.items():
            row = {"text": language, "draft's head": name, "tokens a pass": side.options["streamer"].tokens_a_pass}
            speedup = None if name == "full" else side.speedup_over(sides["full"])
            yield row | {"speed-up": speedup, "equal %": side.equal_to(sides["full"])}


def drafts(run: Run) -> Iterator[Table]:
    target = run.load(run.size(GPT2, DISTILGPT2))
    draft = run.load(DISTILGPT2)
    rows = []
    sides = [
        stock(target, assistant_model=draft.twin()),
        attached(target, None, assistant_model=attached_twin(draft, None)[0]),
        attached(
            target,
            default_head(run, target).index,
            assistant_model=attached_twin(draft, default_head(run, draft).index)[0],
        ),
    ]
    for label, options in (("greedy", {}), ("chat sampling", CHAT)):
        inputs = target.sample_inputs(run.data, run.size(INPUTS, 1))
        duel(target, sides, inputs, 1, max_new_tokens=run.size(_TOKENS, 4), **options)
        rows.append({"work": label} | outcome(*sides))
    title = f"{target.label} with {draft.label} as its draft, in {target.precision}"
    yield Table("drafts", f"{title}, both attached, over stock with the same draft", rows)


def draft_heads(run: Run) -> Iterator[Table]:
    """Tokens a pass is how many tokens each pass of the main model yields, which is 1 when no drafted word is kept."""
    target = run.load(run.size(GPT2, DISTILGPT2))
    draft = run.load(DISTILGPT2)
    inputs = run.size(INPUTS, 1)
    title = f"{target.label} with {draft.label} as its draft, in {target.precision}, greedy, {inputs} inputs"
    yield Table("draft-heads", title, list(_remedies(run, target, draft, inputs)))
