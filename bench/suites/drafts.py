"""Speculative decoding: gpt2, with distilgpt2 as its draft."""

from collections.abc import Iterator

from ..shared.duel import CHAT, INPUTS, attached, attached_twin, duel, outcome, stock
from ..shared.harness import Run, Table
from ..shared.states import default_head
from ..shared.workloads import DISTILGPT2, GPT2

_TOKENS = 16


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
