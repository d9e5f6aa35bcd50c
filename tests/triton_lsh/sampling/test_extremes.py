"""Every setting of `sample`, from the whole range of floats."""

import functools
import math

import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

from triton_lsh import LSHHead, Penalties, Seeds

from ..heads import sign_index, synthetic

WEIGHT, BIAS, STATES = synthetic()
HIDDEN, SEEDS = STATES[:4], Seeds(torch.arange(4), torch.arange(4))
LOGITS, NOISE = HIDDEN @ WEIGHT.T + BIAS, SEEDS.noise(len(WEIGHT))
SAID = LOGITS.argsort(1, descending=True)[:, [0, 0, 2, 900]]
OFF = {"temperature": 1.0, "top_k": 0, "top_p": 1.0, "min_p": 0.0, "repetition": 1.0, "frequency": 0.0, "presence": 0.0}
EDGES = [0.0, -0.0, 5e-324, 1e-46, 1e-45, 1e-40, 1e-38, 1 - 1e-16, 1.0, 3e38, 1e39, 1e308, math.inf, math.nan]


@functools.cache
def head():
    return LSHHead(WEIGHT, sign_index(), BIAS)


def in_fp32(value):
    return torch.tensor(float(value), dtype=torch.float64).float().item()


def is_allowed(name, value, as_tensor):
    value = in_fp32(value) if as_tensor or name == "repetition" else value
    if name == "top_k":
        return value == value if as_tensor else isinstance(value, int) and value >= 0
    if name in ("frequency", "presence"):
        return abs(value) <= torch.finfo(torch.float32).max
    return {"temperature": value >= 0, "repetition": value > 0}.get(name, 0 <= value <= 1)


def brute_force(row, own):
    """The token, or None where rounding decides it. Edits are in fp32, as in transformers, and the rest in fp64."""
    scores = LOGITS[row].clone()
    repetition, frequency, presence = (torch.tensor(own[name]) for name in ("repetition", "frequency", "presence"))
    for word, count in zip(*SAID[row].unique(return_counts=True), strict=True):
        penalised = scores[word] * repetition if scores[word] < 0 else scores[word] / repetition
        scores[word] = penalised - frequency * count - presence
    if not scores.max().isfinite() or (scores == scores.max()).sum() > 1:
        return None
    if own["temperature"] == 0:
        return int(scores.argmax())
    ranked, words = scores.double().sort(descending=True)
    gaps = ((ranked - ranked[0]) / own["temperature"]).where(ranked.isfinite(), -math.inf)
    has_top_k = 1 <= own["top_k"] < len(ranked) and own["temperature"] < math.inf
    mass = gaps.exp() * (ranked >= ranked[int(own["top_k"]) - 1] if has_top_k else 1)
    above, keys = (mass.cumsum(0) - mass) / mass.sum(), mass / NOISE[row, words]

    def token(slack):
        kept = (mass >= own["min_p"] + slack * 1e-5) & ((above < own["top_p"] + slack * 1e-4) | (own["top_p"] == 1))
        return int(words[(keys * (kept | (above == 0))).argmax()])

    all_tie = own["temperature"] == math.inf and own["top_p"] < 1
    return token(0) if token(-1) == token(1) and not all_tie else None


def numbers(name):
    floats = st.sampled_from(EDGES) | st.floats(0, 1) | st.floats(min_value=0) | st.floats() | st.floats(0, 2, width=32)
    return st.integers(-2, 2**70) | st.integers(0, 2000) | floats if name == "top_k" else floats


@settings(max_examples=600)
@given(
    chosen=st.lists(st.sampled_from(list(OFF)), min_size=1, max_size=3, unique=True).flatmap(
        lambda names: st.fixed_dictionaries({name: numbers(name) for name in names})
    ),
    as_tensors=st.booleans(),
    logprobs_of=st.sampled_from([None, "logits", "draw"]),
    certified=st.booleans(),
)
@example({"temperature": 1e-10}, False, "draw", True)
@example({"temperature": 5e-324, "top_p": 0.5}, False, "draw", True)
@example({"temperature": 1e308, "top_k": 5}, True, "draw", True)
@example({"repetition": math.inf}, False, "logits", True)
@example({"frequency": 1e39}, False, None, True)
def test_each_call_gives_the_brute_force_token_or_names_the_setting(chosen, as_tensors, logprobs_of, certified):
    as_given = {name: torch.full((4,), float(value), dtype=torch.float64) for name, value in chosen.items()}
    arguments = OFF | (as_given if as_tensors else chosen)
    wrong = [name for name, value in chosen.items() if not is_allowed(name, value, as_tensors)]
    try:
        penalties = Penalties(SAID, *(arguments.pop(name) for name in ("repetition", "frequency", "presence")))
        asked = {"logprobs": True, "logprobs_of": logprobs_of} if logprobs_of else {}
        drawn = head().sample(HIDDEN, noise=SEEDS, penalties=penalties, certified=certified, **arguments, **asked)
    except (ValueError, TypeError) as error:
        assert any(name in str(error) for name in wrong), error
        return
    assert not wrong
    own = {name: in_fp32(value) for name, value in (OFF | chosen).items()}
    for row, token in enumerate(drawn.tokens.tolist()):
        assert 0 <= token < len(WEIGHT) and brute_force(row, own) in (token, None)
    if logprobs_of == "logits":
        expected = LOGITS.log_softmax(1).gather(1, drawn.tokens[:, None])[:, 0]
        torch.testing.assert_close(drawn.logprobs, expected, atol=1e-3, rtol=0)
