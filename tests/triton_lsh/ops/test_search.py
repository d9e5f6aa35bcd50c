"""The kernels of the step against its twin, on requests that mix everything that can be asked."""

import functools
import math
import os
import random

import pytest
import torch

from triton_lsh import OutputLayer, SignIndex
from triton_lsh.ops._head import exact_logits
from triton_lsh.ops._registry import OPERATIONS, flattened
from triton_lsh.ops._request import Found, NoiseSource, Question, Request, RowSettings, ScoreKind, Settings, WordEdits

from ..heads import synthetic

EXAMPLES = int(os.environ["TRITON_LSH_TEST_EXAMPLES"])
TRUNCATIONS = {
    "temperature": [0.0, 0.7, 1.0, 1.0, 2.0, 0.01, math.inf],
    "top_k": [0, 0, 0, 5, 50, 700],
    "top_p": [1.0, 1.0, 0.9, 0.5, 0.0],
    "min_p": [0.0, 0.0, 0.0, 0.05],
}
PENALTIES = {"repetition": [1.3, 0.8], "frequency": [0.0, 0.3, -0.2], "presence": [0.0, 0.4]}


@functools.cache
def indexed(vocabulary, has_extras):
    weight, bias, states = synthetic(vocabulary)
    layer = OutputLayer(weight, bias, *((bias.flip(0), 0.7, 14.0) if has_extras else ()))
    return layer._parts, SignIndex.build(weight, states[:500], layer.total_bias)._layout(), states[500:]


def a_draw(pick, order, edits):
    (rows, vocabulary), choices = order.shape, dict(TRUNCATIONS)
    if pick([0, 0, 1]):
        edits, choices = (
            edits._replace(generated=order[:, [0, 2, 2, 5, -1]], prompt=order[:1, 2:7]),
            choices | PENALTIES,
        )
    if pick([0, 0, 1]):
        edits = edits._replace(bias_ids=order[:, -2:], bias_values=torch.rand(rows, 2) * 30)
    states = torch.stack([torch.Generator().manual_seed(pick(range(99))).get_state() for _ in range(rows)])
    noise = pick(
        [
            NoiseSource(torch.empty(rows, vocabulary).exponential_()),
            NoiseSource(None, *torch.randint(2**40, (2, rows)), first_word=77),
            NoiseSource(twisters=states, first_word=pick([0, 999])),
        ]
    )
    report = pick([ScoreKind.SCORES, *ScoreKind])
    question = Question(draws=True, report=int(report), accuracy=2e-4 * bool(report), best=pick([0, 5]))
    if pick([0, 1]):
        each = {name: torch.tensor([float(pick(values)) for _ in range(rows)]) for name, values in choices.items()}
        return Request(question, Settings(), RowSettings(**each), edits, noise)
    settings = Settings(**{name: float(pick(values)) for name, values in choices.items()})
    return Request(question, settings, RowSettings(), edits, noise)


def best_pairs(pick, order, edits, beams):
    accuracy, whole_row = pick([0.0, 4e-4]), pick([False, True])
    question = Question(
        best=pick([1, 6, 24]),
        beams=beams,
        offsets=pick([None, -3 * torch.rand(len(order))]),
        accuracy=accuracy,
        whole_row=whole_row,
        cut=1e-3 if whole_row and accuracy else 0.0,
    )
    if whole_row and pick([0, 1]):
        edits = edits._replace(wanted_ids=order[:, -2:], lowered_ids=order[:, 2:9])
    return Request(question, Settings(pick([1.0, 0.6])), edits=edits)


def a_call(seed, most_rows):
    torch.manual_seed(seed)
    pick = random.Random(seed).choice
    vocabulary, draws = pick([4501, 4501, 9001, 37]), pick([True, True, False])
    head, layout, states = indexed(vocabulary, pick([False, False, True]))
    beams = 1 if draws else pick([1, 3])
    hidden = states[torch.randint(100, (beams * pick([1, 2, 5, most_rows]),))]
    logits = exact_logits(hidden, head, True)
    order = logits.argsort(descending=True)
    edits = WordEdits(
        pick([None, None, order[:, :6]]), pick([None, None, torch.rand(1, vocabulary) < pick([0.3, 0.9])])
    )
    request = a_draw(pick, order, edits) if draws else best_pairs(pick, order, edits, beams)
    request = request._replace(question=request.question._replace(certified=pick([False, True])))
    if pick([True, True, True, False]):
        return "search", flattened(hidden, head, layout, request), request
    ids = torch.rand(len(hidden) // beams, vocabulary).topk(vocabulary // 2).indices.sort().values
    listed = logits.gather(1, ids.repeat_interleave(beams, 0)), ids
    return "search_logits", flattened(*pick([(logits, None), listed]), vocabulary, request), request


def compare(name, args, request):
    """Returns whether the index spared most words in some row."""
    ours = Found(*getattr(torch.ops.triton_lsh, name)(*args))
    twin, question = Found(*OPERATIONS[name].run_twin(*args)), request.question
    sure = ~twin.close
    assert torch.equal(ours.close, twin.close) and torch.equal(ours.tokens[sure], twin.tokens[sure])
    assert not ours.stale.any()
    close = functools.partial(torch.testing.assert_close, atol=max(5 * question.accuracy, 1e-4), rtol=2e-5)
    close((ours.scores[sure], ours.normaliser[sure]), (twin.scores[sure], twin.normaliser[sure]), rtol=1e-3)
    items = sure.view(-1, question.beams).all(1)
    close(ours.best_scores[items], twin.best_scores[items], rtol=1e-3)
    if question.beams == 1 or not question.accuracy:
        assert torch.equal(ours.best_words[items], twin.best_words[items])
    if question.whole_row:
        held = ours.logits.isfinite()
        close(ours.logits[held], twin.logits[held], atol=1e-4)
        if question.cut:
            assert held[(twin.logits / request.settings.temperature).softmax(1) > question.cut].all()
    return name == "search" and bool((ours.scored < twin.scored / 4).any())


def test_the_cpu_kernels_agree_with_the_twin():
    assert sum(compare(*a_call(seed, 70)) for seed in range(150 * EXAMPLES)) > 50 * EXAMPLES


@pytest.mark.parametrize("backend", ["triton"], indirect=True)
def test_the_triton_kernels_agree_with_the_twin(backend):
    assert sum(compare(*a_call(seed, 7)) for seed in range(4, 4 + 8 * EXAMPLES))
