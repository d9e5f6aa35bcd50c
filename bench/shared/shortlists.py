"""The paper's two baselines: the frequent words alone (TOP), and a word-alignment table."""

import collections

import torch
from torch import Tensor

from triton_lsh import Index, WTAIndex, WTASettings

from .workloads import Workload


def only(work: Workload, words: Tensor) -> Index:
    """An index whose candidates are always `words`: one band can never reach the threshold."""
    weight, bias = work.weights
    counts = torch.zeros(len(weight)).index_fill(0, words.cpu(), 1)
    settings = WTASettings(bands=1, threshold=2, frequent=len(words), budget=len(words), balance=False)
    return WTAIndex.build(weight, weight[:2], bias, settings, counts)


class Alignment:
    """Each source token's likeliest target tokens, by the Dice coefficient over sentence pairs."""

    def __init__(self, work: Workload, sources: list[str], targets: list[str]) -> None:
        self._tokenizer = work.tokenizer
        pairs = list(zip(*(map(set, work.tokenizer(side)["input_ids"]) for side in (sources, targets)), strict=True))
        in_source, in_target = (collections.Counter(token for pair in pairs for token in pair[side]) for side in (0, 1))
        together: dict[int, collections.Counter[int]] = collections.defaultdict(collections.Counter)
        for source, target in pairs:
            for token in source:
                together[token].update(target)
        self.table = {
            token: sorted(seen, key=lambda word: -seen[word] / (in_source[token] + in_target[word]))
            for token, seen in together.items()
        }

    def words(self, prompts: list[str], per_token: int, frequent: Tensor) -> Tensor:
        """The batch's own tokens, for names and numbers, their translations, and the frequent words."""
        tokens = {token for row in self._tokenizer(prompts)["input_ids"] for token in row}
        aligned = {word for token in tokens for word in self.table.get(token, [])[:per_token]}
        return torch.tensor(sorted({*tokens, *aligned, *frequent.tolist()}))
