"""Each stage against its twin, and the whole step against the dense one, on requests of every kind."""

import functools
import math
import os
import random

import pytest
import torch

from triton_lsh import LSHHead, OutputLayer, Seeds, SignIndex, SignSettings, ops
from triton_lsh.contract._bounds import NUCLEUS_ACCURACY
from triton_lsh.contract._sizes import FAVOURED_WORDS, leaders_for
from triton_lsh.ops import NoiseSource, Passed, Request, RowSettings, ScoreKind, Settings, WordEdits
from triton_lsh.ops._registry import OPERATIONS
from triton_lsh.ops._scores import applied_settings, edited, mask_of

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
    index = SignIndex.build(weight, states[:500], layer.total_bias)
    return LSHHead.of_layer(layer, index), index.layout(), states[500:]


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
    request = Request(draws=True, report=int(report), accuracy=2e-4 * bool(report), best=pick([0, 5]))
    request = request._replace(edits=edits, noise=noise)
    if pick([0, 1]):
        each = {name: torch.tensor([float(pick(values)) for _ in range(rows)]) for name, values in choices.items()}
        return request._replace(per_row=RowSettings(**each))
    settings = Settings(**{name: float(pick(values)) for name, values in choices.items()})
    return request._replace(settings=settings)


def best_pairs(pick, order, edits, beams):
    accuracy, whole_row = pick([0.0, 4e-4]), pick([False, True])
    request = Request(
        best=pick([1, 6, 24]),
        beams=beams,
        offsets=pick([None, -3 * torch.rand(len(order))]),
        accuracy=accuracy,
        whole_row=whole_row,
        cut=1e-3 if whole_row and accuracy else 0.0,
    )
    if whole_row and pick([0, 1]):
        edits = edits._replace(wanted_ids=order[:, -2:], lowered_ids=order[:, 2:9])
    return request._replace(settings=Settings(pick([1.0, 0.6])), edits=edits)


def a_call(seed, most_rows):
    torch.manual_seed(seed)
    pick = random.Random(seed).choice
    vocabulary, draws = pick([4501, 4501, 9001, 37]), pick([True, True, False])
    head, layout, states = indexed(vocabulary, pick([False, False, True]))
    beams = 1 if draws else pick([1, 3])
    hidden = states[torch.randint(100, (beams * pick([1, 2, 5, most_rows]),))]
    logits = head.layer.full(hidden)
    order = logits.argsort(descending=True)
    edits = WordEdits(
        pick([None, None, order[:, :6]]), pick([None, None, torch.rand(1, vocabulary) < pick([0.3, 0.9])])
    )
    request = a_draw(pick, order, edits) if draws else best_pairs(pick, order, edits, beams)
    return pick, head, layout, hidden, logits, request._replace(certified=pick([False, True]))


def twin_of(name, *args):
    return OPERATIONS[name].twin(*args)


def compare(ours, twin, request):
    sure = ~twin.close
    assert torch.equal(ours.close, twin.close) and torch.equal(ours.tokens[sure], twin.tokens[sure])
    close = functools.partial(torch.testing.assert_close, atol=max(5 * request.accuracy, 1e-4), rtol=2e-5)
    close((ours.scores[sure], ours.normaliser[sure]), (twin.scores[sure], twin.normaliser[sure]), rtol=1e-3)
    items = sure.view(-1, request.beams).all(1)
    close(ours.best_scores[items], twin.best_scores[items], rtol=1e-3)
    if request.beams == 1 or not request.accuracy:
        assert torch.equal(ours.best_words[items], twin.best_words[items])
    if request.whole_row:
        held = ours.logits.isfinite()
        close(ours.logits[held], twin.logits[held], atol=1e-4)
        if request.cut:
            assert held[(twin.logits / request.settings.temperature).softmax(1) > request.cut].all()


def check_a_step(seed, most_rows):
    """Returns whether the index spared most words in some row."""
    pick, head, _, hidden, logits, request = a_call(seed, most_rows)
    rows, vocabulary = logits.shape
    if pick([True, True, True, False]):
        found = head._follower.search.run(hidden.unflatten(0, (-1, request.beams)), request)
        compare(found, twin_of("decide", logits, None, vocabulary, request, Passed()), request)
        return bool((found.scored < vocabulary / 4).any())
    ids = torch.rand(rows // request.beams, vocabulary).topk(vocabulary // 2).indices.sort().values
    listed = logits.gather(1, ids.repeat_interleave(request.beams, 0)), ids
    args = *pick([(logits, None), listed]), vocabulary, request, Passed()
    compare(ops.decide(*args), twin_of("decide", *args), request)
    return False


def test_the_cpus_step_gives_what_the_dense_twin_gives():
    assert sum(check_a_step(seed, 70) for seed in range(150 * EXAMPLES)) > 50 * EXAMPLES


@pytest.mark.parametrize("backend", ["triton"], indirect=True)
def test_the_triton_kernels_agree_with_the_twin(backend):
    assert sum(check_a_step(seed, 7) for seed in range(4, 4 + 8 * EXAMPLES))


@pytest.mark.parametrize("seed", range(40 * EXAMPLES))
def test_each_stage_equals_its_twin(seed):
    pick, head, layout, hidden, _, request = a_call(seed, 7)
    layer, request = head.layer, request._replace(may_defer=pick([False, True]))
    close = functools.partial(torch.testing.assert_close, atol=1e-3, rtol=1e-3)

    args = hidden, layout, layer.scale, layer.cap or 0.0
    estimates = ops.estimate(*args)
    # A coordinate of the query that lies between two integers may be rounded to either.
    close(estimates, twin_of("estimate", *args), atol=0.02)

    leaders = ops.best_estimates(estimates, layout, request)
    most = next(most for most in range(1, 999) if leaders.shape[1] == 2 * leaders_for(most) + FAVOURED_WORDS)
    assert torch.equal(leaders, twin_of("best_estimates", estimates, layout, request, most))

    args = estimates, layout, leaders, layer.rescore(hidden[:, None], leaders)[:, 0], request, layer.rounding()
    passed, expected = ops.threshold(*args), twin_of("threshold", *args)
    # A word whose bound lies on the floor may fall to either side.
    assert (passed.mask != expected.mask).sum(1).max() <= 2 and torch.equal(passed.size, passed.mask.sum(1).int())
    close(passed[2:], expected[2:])

    ids, _ = ops.compact(passed.mask.unflatten(0, (-1, request.beams)), 1, layout.vocabulary)
    logits = layer.rescore(hidden.unflatten(0, (-1, request.beams)), ids).flatten(0, 1)
    args = logits, ids, layout.vocabulary, request, passed
    found, expected = ops.decide(*args), twin_of("decide", *args)
    compare(found, expected, request)
    assert torch.equal(found.scored, expected.scored)


def best_of_each_group(scores, width):
    groups = width // 8 * 8
    padded = torch.nn.functional.pad(scores, (0, -scores.shape[1] % groups), value=-math.inf)
    best, turns = padded.unflatten(1, (-1, groups)).max(1)
    leaders = (turns * groups + torch.arange(groups)).where(best > -math.inf, -1)
    return torch.nn.functional.pad(leaders, (0, width - groups), value=-1)


def check_the_rest(rest, error, mask, estimates, temperature, accuracy):
    """The words that did not pass have the mass that is reported, and it is as accurate as was asked."""
    masses = (estimates.double() / temperature).softmax(1)
    share = masses.where(~mask, 0).sum(1)
    reported = (rest / temperature[:, 0] - (estimates.double() / temperature).logsumexp(1)).exp()
    torch.testing.assert_close(reported, share, atol=1e-7, rtol=2e-3)
    assert (error * share <= accuracy * 1.01).all() and ((error > 0) == rest.isfinite()).all()


@pytest.mark.parametrize("backend", ["triton"], indirect=True)
@pytest.mark.parametrize("seed", range(10 * EXAMPLES))
def test_each_stage_in_triton_keeps_to_its_twin(backend, seed):
    _, head, layout, hidden, _, request = a_call(seed, 3)
    layer, vocabulary = head.layer, layout.vocabulary
    close = functools.partial(torch.testing.assert_close, atol=1e-3, rtol=1e-3)

    args = hidden, layout, layer.scale, layer.cap or 0.0
    estimates = ops.estimate(*args)
    close(estimates, twin_of("estimate", *args), atol=0.02)

    logits = estimates.logits[:, :vocabulary]
    settings = applied_settings(request, logits, vocabulary)
    scores = edited(logits, request.edits, settings._replace(all_tie=torch.tensor(False)))
    leaders = ops.best_estimates(estimates, layout, request)
    assert torch.equal(leaders, best_of_each_group(scores, leaders.shape[1]))

    # With no mass to estimate, the two pass the same words. The twin adds the leaders, and may give up on a long list.
    args = estimates, layout, leaders, layer.rescore(hidden[:, None], leaders)[:, 0]
    for_the_floor = request._replace(report=int(ScoreKind.SCORES), accuracy=0.0, cut=0.0, beams=1)
    passed = ops.threshold(*args, for_the_floor, layer.rounding())
    expected = twin_of("threshold", *args, for_the_floor, layer.rounding())
    is_by_floor = (expected.size < vocabulary) & ((settings.top_p == 1) | (settings.top_k > 0))[:, 0]
    close(passed.floor[is_by_floor], expected.floor[is_by_floor])
    assert ((expected.mask & ~passed.mask & ~mask_of(leaders, logits)).sum(1)[is_by_floor] <= 2).all()
    assert (passed.size <= 1.3 * expected.size + 2)[is_by_floor].all()

    passed = ops.threshold(*args, request, layer.rounding())
    assert torch.equal(passed.size, passed.mask.sum(1).int())
    if request.needs_logit_mass:
        temperature = settings.temperature.where(~settings.samples, 1.0)
        check_the_rest(passed.logit_rest, passed.logit_error, passed.mask, logits, temperature, request.accuracy)
    rows = ((settings.top_p < 1) & (settings.top_k == 0))[:, 0]
    rest = passed.score_rest, passed.score_error, passed.mask, scores, settings.temperature
    check_the_rest(*(part[rows] for part in rest), NUCLEUS_ACCURACY)

    ids, _ = ops.compact(passed.mask[None], 1, vocabulary)
    assert torch.equal(ids, twin_of("compact", passed.mask[None], 1, vocabulary, None, 0)[0])
    args = layer.rescore(hidden[None], ids)[0], ids, vocabulary, request, passed
    found, expected = ops.decide(*args), twin_of("decide", *args)
    compare(found, expected, request)
    assert torch.equal(found.scored, expected.scored)


@pytest.mark.parametrize("backend", ["triton"], indirect=True)
def test_rows_that_share_a_list_get_the_very_results_that_each_gets_alone(backend):
    """In whole sixty-fourths, since the interpreter's products depend on a word's place in its tile."""
    weight, _, states = (part.mul(64).round() / 64 for part in synthetic(4501))
    head = LSHHead(weight, SignIndex.build(weight, states))
    seeds, top_k = torch.arange(3), torch.tensor([0, 40, 0])

    def draw(rows):
        noise = Seeds(seeds[rows], seeds[rows])
        return head.sample(states[:3][rows], 1.3, top_k[rows], 0.9, noise=noise, logprobs=3)

    together, alone = draw(slice(None)), draw(slice(1, 2))
    torch.testing.assert_close([part[1:2] for part in together], list(alone), atol=0, rtol=0)
    assert alone.scored < together.scored.max() < 4501


@pytest.mark.parametrize("backend", ["triton"], indirect=True)
def test_every_word_passes_where_the_sample_of_words_misses_most_of_the_mass(backend):
    """The sample takes the even words, and only odd ones have any mass."""
    _, layout, _ = indexed(4501, False)
    words = torch.arange(layout.errors.shape[0])
    logits = torch.where((words % 2 == 1) & (words < 4501), -12.0, -40.0).index_fill(0, torch.tensor(0), 0.0)[None]
    spread = torch.tensor([0.3]) / layout.errors.max()
    estimates = ops.Estimates(logits, logits.view(1, -1, 64).amax(2), spread, spread)
    leaders, request = torch.tensor([[0]]), Request(best=1, accuracy=1e-4)
    assert ops.threshold(estimates, layout, leaders, logits[:, :1], request).mask.all()
    assert ops.threshold(estimates, layout, leaders, logits[:, :1], request._replace(accuracy=1e-2)).size == 1


@pytest.mark.parametrize("backend", ["cpu", "twin"], indirect=True)
def test_a_short_list_defers_where_a_word_that_was_no_leader_draws_better(backend):
    """Word 3 lies under the floor, so the list cannot show whether top_k keeps it."""
    logits, ids = torch.tensor([[3.0, 2.0, 1.0]] * 2), torch.tensor([[0, 1, 3]])
    noise = torch.tensor([[1.0, 0.01, 1.0, 1.0, 1.0], [1.0, 0.01, 1.0, 1e-5, 1.0]])
    request = Request(draws=True, settings=Settings(top_k=3), noise=NoiseSource(noise))
    found = ops.decide(logits, ids, 5, request, Passed(floor=torch.full((2,), 2.0)))
    assert found.tokens.tolist() == [1, -1] and found.scored.tolist() == [3, 0]


def test_a_draw_with_top_k_scores_fewer_words_where_it_may_defer_and_gives_the_same_tokens():
    weight, bias, states = synthetic(9001)
    # Without states the estimates are rough, so some of the likely winners are not confirmed.
    head = LSHHead(weight, SignIndex.build(weight, None, bias, SignSettings(bits=2)), bias)
    search, hidden = head._follower.search, states[:, None]
    noise = NoiseSource(None, torch.arange(600), torch.arange(600))
    request = Request(draws=True, settings=Settings(1.5, 50, 0.9), noise=noise, certified=False)
    whole, short = search.step(hidden, request), search.step(hidden, request._replace(may_defer=True))
    is_deferred = (short.scored == 0) & (whole.scored > 0)
    assert is_deferred.any() and short.scored.sum() < whole.scored.sum() / 2
    expected = ops.decide(head.layer.full(states), None, 9001, request).tokens
    assert torch.equal(search.run(hidden, request).tokens, expected)
