"""The sampler, on each implementation, against transformers' warpers on the dense head."""

import functools
import itertools
import math

import pytest
import torch
import transformers as hf

from triton_lsh import (
    LSHHead,
    OutputLayer,
    Penalties,
    ReservedNoise,
    Seeds,
    SignIndex,
    WTAIndex,
    WTASettings,
    sample_logits,
)

from ..heads import strided, synthetic

# More than two spans, and no whole number of blocks.
VOCABULARY = 4501
WEIGHT, BIAS, STATES = synthetic(VOCABULARY)
SETTINGS = [
    {"temperature": 0.0},
    {"temperature": 1.0},
    {"temperature": 0.7, "top_k": 50, "top_p": 0.9},
    {"temperature": 3.0, "top_k": 5},
    {"temperature": 1.0, "top_p": 0.6},
    {"temperature": 1.5, "min_p": 0.1},
    {"temperature": 1.3, "top_k": 300, "top_p": 0.8, "min_p": 0.02},
    {"temperature": 0.01, "top_p": 0.9},
    {"temperature": 2.0, "top_p": 0.0},
    {"temperature": 1.0, "top_k": 10**6, "top_p": 0.5},
]
OFF = {"temperature": 1.0, "top_k": 0, "top_p": 1.0, "min_p": 0.0}


@functools.cache
def head_of(dtype=torch.float32, late=None, scale=1.0, cap=None):
    late_bias = None if late is None else (BIAS.flip(0) * 2).to(late)
    layer = OutputLayer(WEIGHT.to(dtype), BIAS.to(dtype), late_bias, scale, cap)
    return LSHHead.of_layer(layer, SignIndex.build(layer.weight, STATES[:500], layer.total_bias))


class Way:
    """Hashed with the proof or without it, or dense, on one backend."""

    def __init__(self, name):
        self.backend, _, self.kind = name.partition(" ")
        # The interpreter is slow.
        self.copies = 1 if self.backend == "triton" else 12

    def sample(self, head, hidden, certified=None, **settings):
        certified = self.kind == "proved" if certified is None else certified
        if self.kind == "dense":
            return sample_logits(head.layer.full(hidden), **settings)
        return head.sample(hidden, certified=certified, **settings)

    def assert_hashed(self, drawn, share=0.2):
        if self.kind != "dense":
            assert drawn.scored.median() < share * VOCABULARY
            assert drawn.scored.min() < 0.8 * VOCABULARY


@pytest.fixture(params=["cpu proved", "cpu unproved", "cpu dense", "twin proved", "triton proved", "triton dense"])
def way(request, use_backend):
    found = Way(request.param)
    use_backend(found.backend)
    return found


def per_row(settings, copies):
    rows = [OFF | row for row in settings] * copies
    return rows, {name: torch.tensor([row[name] for row in rows]) for name in OFF}


def warped(scores, row):
    warpers = [hf.TemperatureLogitsWarper(row["temperature"] or 1.0)]
    if row["temperature"]:
        warpers += [hf.TopKLogitsWarper(row["top_k"])] if row["top_k"] else []
        warpers += [hf.TopPLogitsWarper(row["top_p"])] if row["top_p"] < 1 else []
        warpers += [hf.MinPLogitsWarper(row["min_p"])] if row["min_p"] else []
    return hf.LogitsProcessorList(warpers)(None, scores[None])[0]


def stock_tokens(scores, rows, noise):
    return torch.stack(
        [
            (warped(own, row).softmax(0) / draws if row["temperature"] else own).argmax()
            for own, row, draws in zip(scores, rows, noise, strict=True)
        ]
    )


def inputs(count):
    return STATES[600 - count :], torch.empty(count, VOCABULARY).exponential_()


@pytest.mark.parametrize("certified", [False, True])
def test_each_row_draws_what_the_warpers_and_its_noise_give(way, certified):
    rows, settings = per_row(SETTINGS, way.copies)
    hidden, noise = inputs(len(rows))
    drawn = way.sample(head_of(), strided(hidden), certified, noise=strided(noise), **settings)
    assert torch.equal(drawn.tokens, stock_tokens(hidden @ WEIGHT.T + BIAS, rows, noise))
    assert drawn.logprobs is None and not drawn.close.any()
    way.assert_hashed(drawn)


@pytest.mark.parametrize(
    "layer",
    [
        (torch.float32, torch.float32, 0.7, 12.0),
        (torch.bfloat16, None, 1.0, None),
        (torch.bfloat16, torch.bfloat16, 2.0, 20.0),
        (torch.float16, None, 0.5, None),
    ],
    ids=str,
)
def test_in_every_dtype_a_draw_is_stocks_unless_it_is_close(way, layer):
    head, (rows, settings) = head_of(*layer), per_row(SETTINGS[:7], 2 * way.copies)
    hidden, noise = inputs(len(rows))
    drawn = way.sample(head, hidden.to(layer[0]), noise=noise, **settings)
    expected = stock_tokens(head.layer.full(hidden.to(layer[0])), rows, noise)
    assert ((drawn.tokens == expected) | drawn.close).all() and drawn.close.float().mean() < 0.15
    way.assert_hashed(drawn, 0.5)


def test_equal_scores_stay_together_in_top_k_and_are_close_at_the_edge_of_top_p(backend):
    logits = torch.full((3, 3000), -20.0)
    logits[:, 7], logits[:, 100:400] = 1.0, 0.0
    noise = torch.ones(3, 3000).index_fill(1, torch.tensor([100]), 1e-3)
    settings = {"temperature": torch.tensor([1.0, 1.0, 0.0]), "top_p": torch.tensor([1.0, 0.5, 0.5])}
    drawn = sample_logits(logits.index_fill(1, torch.tensor([9]), 1.0), top_k=3, noise=noise, **settings)
    assert drawn.tokens[0] == 100 and drawn.tokens[1] in (7, 9) and drawn.tokens[2] == 7
    assert drawn.close.tolist() == [False, True, False]


@pytest.mark.parametrize("of", ["logits", "draw"])
def test_log_probabilities_and_the_best_words(way, of):
    rows, settings = per_row(SETTINGS[:7], min(way.copies, 6))
    hidden, noise = inputs(len(rows))
    logits, banned = hidden @ WEIGHT.T + BIAS, (hidden @ WEIGHT.T).argmax(1, keepdim=True)
    drawn = way.sample(head_of(), hidden, noise=noise, logprobs=6, logprobs_of=of, banned=banned, **settings)
    allowed = logits.scatter(1, banned, -torch.inf)
    assert torch.equal(drawn.tokens, stock_tokens(allowed, rows, noise))
    expected = (logits if of == "logits" else torch.stack(list(map(warped, allowed, rows)))).log_softmax(1)
    torch.testing.assert_close(drawn.logprobs, expected.gather(1, drawn.tokens[:, None])[:, 0], atol=1e-3, rtol=0)
    best = expected.topk(6)
    torch.testing.assert_close(drawn.top_logprobs, best.values, atol=1e-3, rtol=1e-5)
    assert torch.equal(drawn.top_words, best.indices.where(best.values > -torch.inf, -1))
    way.assert_hashed(drawn, 0.7)


def test_hundreds_of_best_words_come_in_order_with_ties_and_run_out(backend):
    logits = torch.randn(2, 3000).mul(20).round()
    logits[1, 290:] = -torch.inf
    drawn = sample_logits(logits, temperature=0, logprobs=600)
    best, words = (part[:, :600] for part in logits.sort(descending=True, stable=True))
    assert torch.equal(drawn.top_words, words.where(best > -torch.inf, -1))


def test_bans_biases_and_penalties(way):
    rows, settings = per_row(SETTINGS[:5], way.copies)
    count, (hidden, noise) = len(rows), inputs(len(rows))
    logits = hidden @ WEIGHT.T + BIAS
    order, padding = logits.argsort(descending=True), torch.tensor([-1, VOCABULARY, 2**40]).expand(count, -1)
    mask, ids, boosts = torch.rand(VOCABULARY) < 0.3, order[:, -2:], torch.rand(count, 2) * 40
    text, prompt = order[:, [0, 2, 2, 2, 5, -1]], order[:, [2, 3, 4]]
    repetition, frequency = torch.rand(count) + 0.7, torch.rand(count) - 0.3
    drawn = way.sample(
        head_of(),
        hidden,
        noise=noise,
        banned=[mask, torch.cat([order[:, 1:2], padding], 1)],
        bias=(ids, boosts),
        penalties=Penalties(torch.cat([text, padding], 1), repetition, frequency, 0.4, prompt),
        **settings,
    )
    scores = logits.scatter_add(1, ids, boosts).masked_fill(mask, -torch.inf).scatter(1, order[:, 1:2], -torch.inf)
    for row, own in enumerate(scores):
        seen = torch.cat([prompt[row], text[row]])[None]
        own.copy_(hf.RepetitionPenaltyLogitsProcessor(repetition[row].item())(seen, own[None])[0])
        for word, times in zip(*text[row].unique(return_counts=True), strict=True):
            own[word] -= frequency[row] * times + 0.4
    assert torch.equal(drawn.tokens, stock_tokens(scores, rows, noise))
    way.assert_hashed(drawn)


def test_a_mask_may_leave_fewer_words_than_top_k(way):
    hidden, noise = inputs(3)
    banned = torch.ones(VOCABULARY, dtype=torch.bool).index_fill(0, torch.tensor([9, 4500]), False)
    drawn = way.sample(head_of(), hidden, temperature=9.0, top_k=20, top_p=0.99, noise=noise, banned=banned)
    scores = (hidden @ WEIGHT.T + BIAS).masked_fill(banned, -torch.inf)
    assert torch.equal(drawn.tokens, stock_tokens(scores, [OFF | {"temperature": 9.0, "top_p": 0.99}] * 3, noise))


def test_seeded_rows_do_not_depend_on_their_batch_mates(way):
    rows, settings = per_row(SETTINGS[1:5], way.copies)
    hidden = STATES[: len(rows)]
    seeds = Seeds(torch.randint(-(2**62), 2**62, (len(rows),)), torch.arange(len(rows)))
    drawn = way.sample(head_of(), hidden, noise=seeds, **settings)
    assert torch.equal(drawn.tokens, stock_tokens(hidden @ WEIGHT.T + BIAS, rows, seeds.noise(VOCABULARY)))
    alone = way.sample(head_of(), hidden[2:3], noise=Seeds(*(part[2:3] for part in seeds)), **rows[2])
    assert alone.tokens == drawn.tokens[2]


def test_seeded_noise_is_exponential_and_independent():
    seeds = Seeds(torch.tensor([0, 0, 1, 1, 2**32]), torch.tensor([0, 1, 0, 1, 0]))
    uniform = (-seeds.noise(200_000)).exp()
    assert (uniform.sort().values - torch.linspace(0, 1, 200_000)).abs().max() < 0.005
    rows = torch.cat([uniform, uniform.roll(1, 1)])
    assert (rows.corrcoef() - torch.eye(10)).abs().max() < 0.01


@pytest.mark.parametrize("own", [False, True])
def test_a_generator_is_used_as_multinomial_uses_it(own):
    hidden, generator = STATES[:9], torch.Generator() if own else None
    (generator or torch.default_generator).manual_seed(3)
    expected = [torch.multinomial((hidden @ WEIGHT.T + BIAS).softmax(1), 1, generator=generator) for _ in range(3)]
    state = (generator or torch.default_generator).get_state()
    (generator or torch.default_generator).manual_seed(3)
    assert all(torch.equal(head_of().sample(hidden, noise=generator).tokens, tokens[:, 0]) for tokens in expected)
    head_of().sample(hidden, temperature=0, noise=generator)
    assert torch.equal((generator or torch.default_generator).get_state(), state)


@pytest.mark.parametrize("poison", [torch.nan, torch.inf, 3e38])
def test_a_bad_row_harms_no_other(way, poison):
    hidden, noise = inputs(6)
    hidden, banned = hidden.clone(), torch.zeros(6, VOCABULARY, dtype=torch.bool)
    hidden[0], noise[1], banned[2] = poison, -poison, True
    settings = {"top_k": torch.tensor([3, 3, 3, 3, -5, 3]), "top_p": torch.tensor([0.9, 0.9, 0.9, 0.9, 1, 1])}
    drawn = way.sample(head_of(), hidden, noise=noise, banned=banned, logprobs=2, **settings)
    # Sums that overflow are NaN in one order, and infinite in another. An infinite logit wins.
    assert drawn.tokens[0] == -1 or (math.isfinite(poison) and 0 <= drawn.tokens[0] < VOCABULARY)
    assert drawn.tokens[2] == -1 and drawn.close[[0, 2]].all()
    assert 0 <= drawn.tokens[1] < VOCABULARY
    rows = [OFF | {"top_k": 3, "top_p": 0.9}, OFF, OFF | {"top_k": 3}]
    assert torch.equal(drawn.tokens[3:], stock_tokens(hidden[3:] @ WEIGHT.T + BIAS, rows, noise[3:]))


def test_a_setting_that_the_host_cannot_read_and_is_out_of_range_gives_its_row_minus_one(way, monkeypatch):
    monkeypatch.setattr("triton_lsh.sampling._options.is_recorded", lambda tensor: True)
    bad = [{"temperature": torch.nan}, {"temperature": -1.0}, {"top_p": 90.0}, {"top_p": -0.5}, {"min_p": 5.0}]
    rows, settings = per_row([*bad, SETTINGS[2]], 1)
    hidden, noise = inputs(6)
    tokens = way.sample(head_of(), hidden, noise=noise, **settings).tokens
    assert tokens.tolist() == [-1] * 5 + stock_tokens(hidden[5:] @ WEIGHT.T + BIAS, rows[5:], noise[5:]).tolist()


def test_temperatures_at_the_ends_of_the_range(way):
    hidden, noise = inputs(5)
    logits, temperature = hidden @ WEIGHT.T + BIAS, torch.tensor([1e-10, 1e-40, 1e-3, 1e30, torch.inf])
    drawn = way.sample(head_of(), hidden, temperature=temperature, noise=noise, logprobs=True, logprobs_of="draw")
    assert drawn.tokens.tolist() == [*logits[:3].argmax(1).tolist(), *noise[3:].argmin(1).tolist()]
    expected = torch.tensor([0, 0, 0, -math.log(VOCABULARY), -math.log(VOCABULARY)])
    torch.testing.assert_close(drawn.logprobs, expected, atol=1e-3, rtol=0)


def test_a_low_temperature_loses_no_digits_of_a_log_probability(backend):
    logits = torch.zeros(1, 300).index_fill(1, torch.tensor([5, 200]), 90.0)
    drawn = sample_logits(logits, temperature=1e-5, logprobs=True, logprobs_of="draw")
    assert drawn.logprobs.item() == pytest.approx(math.log(0.5), abs=1e-5)


def test_a_lucky_word_just_inside_or_outside_top_p_is_told_apart_though_the_mass_is_estimated(way, monkeypatch):
    hidden = STATES[500 : 500 + 2 * way.copies]
    probabilities, order = (hidden.double() @ WEIGHT.double().T + BIAS).softmax(-1).sort(descending=True)
    is_inside = torch.arange(len(hidden)) % 2 == 0
    top_p = probabilities[:, :3].sum(1) + torch.where(is_inside, 2e-5, -2e-5)
    noise = torch.ones(len(hidden), VOCABULARY).scatter(1, order[:, 3:4], 1e-20)
    expected = torch.where(is_inside, order[:, 3], order[:, 0])
    assert torch.equal(way.sample(head_of(), hidden, top_p=top_p.float(), noise=noise).tokens, expected)
    # That call may have deferred to the dense product. Compiled code cannot, and its list has to tell them apart.
    monkeypatch.setattr("triton_lsh.sign._search.can_read", lambda tensor: False)
    drawn = way.sample(head_of(), hidden, top_p=top_p.float(), noise=noise)
    assert torch.equal(drawn.tokens, expected)
    assert way.kind == "dense" or drawn.scored.min() < VOCABULARY


def test_an_fp16_logit_that_only_just_overflows_ties_with_many_far_above_it(way):
    state = STATES[500] * 100
    weight = WEIGHT.clone()
    along = state / state.square().sum()
    weight[7] = 70_000 * along
    weight[100::100] = torch.linspace(300_000, 500_000, 45)[:, None] * along
    head = LSHHead(weight.half(), SignIndex.build(weight.half(), STATES[:500]))
    assert head.layer.full(state.half()[None]).isinf().sum() == 46
    assert way.sample(head, state.half()[None], temperature=0).tokens.tolist() == [7]


def test_fp16_logits_that_overflow_give_the_first_infinite_word(way):
    head, hidden = head_of(torch.float16), (STATES[:3] * 9000).half()
    logits = head.layer.full(hidden)
    assert (logits.isposinf().sum(1) > 1).all()
    assert torch.equal(way.sample(head, hidden, True, temperature=0).tokens, logits.argmax(1))


def test_reserved_noise_draws_the_same_each_time_and_for_any_of_its_rows():
    hidden, state = STATES[:9], torch.get_rng_state()
    expected, after = torch.multinomial((hidden @ WEIGHT.T + BIAS).softmax(1), 1)[:, 0], torch.get_rng_state()
    torch.set_rng_state(state)
    noise, rows = ReservedNoise.take(9, VOCABULARY, "cpu"), torch.tensor([7, 2])
    assert torch.equal(head_of().sample(hidden, noise=noise).tokens, expected)
    for some in (noise[rows], noise[rows].tensor()):
        assert torch.equal(head_of().sample(hidden[rows], noise=some).tokens, expected[rows])
    assert torch.equal(torch.get_rng_state(), after)


def test_a_flat_row_gets_the_dense_product_and_its_mates_do_not():
    rows, settings = per_row([{"temperature": 50.0, "top_p": 0.7, "min_p": 0.01}, {"top_k": 5}], 10)
    hidden, noise = inputs(20)
    drawn = head_of().sample(hidden[:12], noise=noise[:12], **{n: v[:12] for n, v in settings.items()})
    assert torch.equal(drawn.tokens, stock_tokens(hidden[:12] @ WEIGHT.T + BIAS, rows[:12], noise[:12]))
    assert (drawn.scored[::2] == VOCABULARY).all() and drawn.scored[1::2].max() < 200


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"temperature": -1}, ValueError, "temperature must be a number from 0"),
        ({"temperature": torch.tensor([1, torch.nan])}, ValueError, "temperature .* in row 1 it is nan"),
        ({"top_p": torch.tensor([90, 1])}, ValueError, "top_p must be between 0 and 1, and in row 0"),
        ({"temperature": float("nan")}, ValueError, "temperature"),
        ({"top_k": 2.5}, TypeError, "top_k must be a whole number"),
        ({"top_p": 1.5}, ValueError, "top_p must be between 0 and 1"),
        ({"min_p": torch.ones(3)}, ValueError, r"min_p must have shape \[rows=2\]"),
        ({"noise": torch.ones(2, 5)}, ValueError, "noise must have shape"),
        ({"noise": 7}, TypeError, "noise must be a tensor, a torch.Generator or Seeds"),
        ({"noise": Seeds(torch.ones(2), torch.ones(2))}, TypeError, "seeds must be torch.int64"),
        ({"logprobs": 10**6}, ValueError, "more than the 4501 words"),
        ({"logprobs_of": "raw"}, ValueError, "logprobs_of"),
        ({"banned": torch.ones(2, 5, dtype=torch.bool)}, ValueError, "banned must have shape"),
        ({"bias": torch.ones(3, VOCABULARY)}, ValueError, "bias must have shape"),
        ({"penalties": Penalties(torch.ones(2, 1, dtype=torch.long), 0)}, ValueError, "repetition must be"),
    ],
)
def test_a_bad_setting_is_named_and_uses_no_randomness(settings, error, message):
    head, state = head_of(), torch.get_rng_state()
    with pytest.raises(error, match=message):
        head.sample(STATES[:2], **settings)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.slow
def test_it_compiles_as_one_graph():
    (_, settings), head = per_row(SETTINGS, 1), head_of()

    def step(hidden, settings, seeds, text):
        drawn = head.sample(
            hidden, **settings, noise=seeds, logprobs=2, banned=text[:, :1], penalties=Penalties(text, 1.2)
        )
        # Compiled code cannot defer a row to the dense product, so its lists are longer.
        return drawn._replace(scored=drawn.scored.min() < VOCABULARY / 4), head.sample(hidden, 0.7, 50, 0.9).tokens

    args = STATES[:10], settings, Seeds(torch.arange(10), torch.arange(10)), torch.randint(VOCABULARY, (10, 4))
    results = []
    for function in (torch.compile(step, fullgraph=True, backend="aot_eager"), step):
        torch.manual_seed(0)
        results.append(function(*args))
    # The log-probabilities rest on those lists too. Their promise is 0.001.
    torch.testing.assert_close(*results, atol=2e-4, rtol=0)


def test_an_index_from_the_weights_alone_or_refreshed_after_they_change():
    (hidden, noise), rows = inputs(12), [OFF | SETTINGS[2]] * 12
    plain, weight = LSHHead(WEIGHT, SignIndex.build(WEIGHT)), WEIGHT + torch.randn_like(WEIGHT) / 4
    refreshed = LSHHead(weight, head_of().index.refreshed(OutputLayer(weight, BIAS)), BIAS)
    for head, (words, bias) in ((plain, (WEIGHT, 0)), (refreshed, (weight, BIAS))):
        drawn = head.sample(hidden, noise=noise, certified=True, **rows[0])
        assert torch.equal(drawn.tokens, stock_tokens(hidden @ words.T + bias, rows, noise))
        assert drawn.scored.float().mean() < VOCABULARY / 8


def test_wta_draws_from_its_shortlist():
    head = LSHHead(WEIGHT, WTAIndex.build(WEIGHT, STATES[:500], BIAS, WTASettings(bands=40)), BIAS)
    (hidden, noise), rows = inputs(8), [OFF | SETTINGS[2]] * 8
    listed = head.candidates(hidden[:, None]).ids
    outside = torch.ones(8, VOCABULARY + 1, dtype=torch.bool).scatter(1, listed % (VOCABULARY + 1), False)[:, :-1]
    drawn = head.sample(hidden, noise=noise, **rows[0])
    assert torch.equal(
        drawn.tokens, stock_tokens((hidden @ WEIGHT.T + BIAS).masked_fill(outside, -torch.inf), rows, noise)
    )
    assert drawn.scored.max() < VOCABULARY / 4
    with pytest.raises(ValueError, match="no bound"):
        head.sample(hidden, certified=True)


@pytest.mark.parametrize(("rows", "words"), list(itertools.product((0, 1, 5), (1, 17))))
def test_tiny_shapes(backend, rows, words):
    weight, hidden = torch.randn(words, 3), torch.randn(rows, 3)
    drawn = LSHHead(weight, SignIndex.build(weight)).sample(hidden, top_k=1, top_p=0.5, logprobs=True)
    expected = (hidden @ weight.T).log_softmax(1).max(1)
    assert torch.equal(drawn.tokens, expected.indices)
    torch.testing.assert_close(drawn.logprobs, expected.values, atol=1e-3, rtol=0)


@pytest.mark.parametrize("temperature", [0.0, 1.0])
def test_a_row_with_no_word_left_or_a_nan_state_gets_no_token(way, temperature):
    hidden, noise = inputs(3)
    hidden = hidden.index_fill(0, torch.tensor(1), math.nan)
    banned = torch.tensor([[True], [False], [False]]).expand(3, VOCABULARY)
    drawn = way.sample(head_of(), hidden, temperature=temperature, noise=noise, banned=banned, logprobs=True)
    assert drawn.tokens[:2].tolist() == [-1, -1] and drawn.logprobs[:2].isneginf().all()
    assert drawn.tokens[2] >= 0 and drawn.logprobs[2].isfinite()


@pytest.mark.parametrize("backend", ["cpu", "twin", "triton"], indirect=True)
def test_frequency_leaves_a_word_that_is_only_in_the_prompt_untouched(backend):
    penalties = Penalties(torch.tensor([[-1]]), frequency=-1.0, prompt=torch.tensor([[2, 2, 2]]))
    assert sample_logits(torch.zeros(1, 4), temperature=0, penalties=penalties).tokens == 0
