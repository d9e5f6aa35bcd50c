"""Draw a token for each row. `_twin` shows the order of a sampled step, and is what every kernel must equal."""

import enum
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ._checks import FLOAT32, FLOATS, INT32, INT64, Shapes, at_least
from ._head import Head, check_head, exact_logits
from ._keyed_noise import keyed_noise
from ._registry import define
from ._sign_layout import SignLayout, check_layout

# A draw is close where moving top_p by this much would change it. It allows for a softmax and its sums in fp32.
TOP_P_SLACK = 2e-6
# The normaliser of a log-probability is within this of the truth.
NORMALISER_TOLERANCE = 9e-4
# What `counts` holds for a word that is in the prompt alone. It is too small to count in any sum.
ONLY_IN_PROMPT = 1e-30
SMALLEST_NOISE = 1e-38


class Setting(NamedTuple):
    """off: the value that changes nothing. A number must be `valid`; a tensor's other values act as `off`."""

    off: float
    valid: Callable[[Any], Any]
    description: str


# Every setting that a row can have. The kernels read them in this order.
SETTINGS = {
    "temperature": Setting(0.0, lambda value: (value >= 0) & (value < math.inf), "a finite number from 0"),
    "top_k": Setting(0, lambda value: value >= 0, "a whole number from 0"),
    "top_p": Setting(1.0, lambda value: (value >= 0) & (value <= 1), "between 0 and 1"),
    "min_p": Setting(0.0, lambda value: (value >= 0) & (value <= 1), "between 0 and 1"),
    "repetition": Setting(1.0, lambda value: (value > 0) & (value < math.inf), "a finite number above 0"),
    "frequency": Setting(0.0, lambda value: abs(value) < math.inf, "a finite number"),
    "presence": Setting(0.0, lambda value: abs(value) < math.inf, "a finite number"),
}
SETTING_DTYPES = (*FLOATS, torch.float64, *INT32, *INT64)


class Report(enum.IntEnum):
    """What the returned scores are."""

    SCORES = 0  # After the edits and the temperature, with no truncation and no normaliser.
    LOGITS = 1  # The logits, with their normaliser.
    DRAW = 2  # The scores that the token was drawn from, -inf where truncated, with their normaliser.


class Rules(NamedTuple):
    """per_row, numbers: for each of SETTINGS, a tensor [rows] or None, and the number that holds where it is None.

    shift: [rows or 1, vocabulary] fp32, added to the logits; -inf bans a word.
    counts: [rows, vocabulary] fp32, how often each word was generated, or ONLY_IN_PROMPT.
    noise: [rows, vocabulary] fp32. Or seeds and positions: [rows] int64, with `first_word` the id of column 0.
        With neither, every row is greedy.
    best: how many of each row's best words to list. report: a `Report`.
    """

    per_row: list[Tensor | None]
    numbers: list[float]
    shift: Tensor | None
    counts: Tensor | None
    noise: Tensor | None
    seeds: Tensor | None
    positions: Tensor | None
    first_word: int
    best: int
    report: int


class Drawn(NamedTuple):
    """tokens, their scores, normalisers, close and scored are [rows]. The others are [rows, best], padded with -1."""

    tokens: Tensor
    scores: Tensor
    normalisers: Tensor
    best_words: Tensor
    best_scores: Tensor
    close: Tensor
    scored: Tensor


def allocate(like: Tensor, rules: Rules) -> Drawn:
    rows, empty = like.shape[0], like.new_empty
    return Drawn(
        empty(rows, dtype=torch.int64),
        empty(rows, dtype=torch.float32),
        empty(rows, dtype=torch.float32),
        empty((rows, rules.best), dtype=torch.int64),
        empty((rows, rules.best), dtype=torch.float32),
        empty(rows, dtype=torch.bool),
        empty(rows, dtype=torch.int32),
    )


def _check_rules(shapes: Shapes, rules: Rules) -> None:
    if not len(rules.per_row) == len(rules.numbers) == len(SETTINGS):
        raise ValueError(f"per_row and numbers must each have an entry for {', '.join(SETTINGS)}")
    for name, values in zip(SETTINGS, rules.per_row, strict=True):
        shapes.check(name, values, SETTING_DTYPES, "rows")
    shared = rules.shift is not None and rules.shift.shape[:1] == (1,)
    shapes.check("shift", rules.shift, FLOAT32, 1 if shared else "rows", "vocabulary")
    shapes.check("counts", rules.counts, FLOAT32, "rows", "vocabulary")
    shapes.check("noise", rules.noise, FLOAT32, "rows", "vocabulary")
    shapes.check("seeds", rules.seeds, INT64, "rows")
    shapes.check("positions", rules.positions, INT64, "rows")
    if (rules.seeds is None) != (rules.positions is None) or not (rules.seeds is None or rules.noise is None):
        raise ValueError("give noise, or both seeds and positions, or none of them")
    at_least("best", rules.best, 0)
    Report(rules.report)


def settings_of(rules: Rules, rows: int, device: torch.device) -> dict[str, Tensor]:
    """Each of SETTINGS as [rows, 1] fp32. A greedy row has a temperature of 0 and no truncation."""
    found = {}
    for (name, setting), given, number in zip(SETTINGS.items(), rules.per_row, rules.numbers, strict=True):
        values = torch.full((rows,), number, dtype=torch.float32, device=device) if given is None else given.float()
        found[name] = values.where(setting.valid(values), setting.off)[:, None]
    samples = (found["temperature"] > 0) & (rules.noise is not None or rules.seeds is not None)
    for name in ("temperature", "top_k", "top_p", "min_p"):
        found[name] = found[name].where(samples, SETTINGS[name].off)
    return found


def edited(logits: Tensor, rules: Rules, settings: dict[str, Tensor]) -> Tensor:
    """Biases and bans, then penalties, then the temperature."""
    scores = logits if rules.shift is None else (logits + rules.shift).where(rules.shift != -math.inf, -math.inf)
    if (counts := rules.counts) is not None:
        penalised = torch.where(scores < 0, scores * settings["repetition"], scores / settings["repetition"])
        penalised = penalised - settings["frequency"] * counts - settings["presence"] * (counts >= 1)
        scores = penalised.where(counts > 0, scores)
    return scores / settings["temperature"].where(settings["temperature"] > 0, 1.0)


def noise_of(rules: Rules, words: Tensor) -> Tensor:
    """For the columns words: [rows, any]."""
    if rules.seeds is not None and rules.positions is not None:
        return keyed_noise(rules.seeds, rules.positions, words + rules.first_word)
    return torch.ones_like(words) if rules.noise is None else rules.noise.gather(1, words).clamp(min=SMALLEST_NOISE)


def _twin(logits: Tensor, rules: Rules) -> Drawn:
    logits, (rows, vocabulary) = logits.float(), logits.shape
    settings = settings_of(rules, rows, logits.device)
    top_k, top_p = settings["top_k"].clamp(max=vocabulary).long(), settings["top_p"]

    # 1. Edit.
    scores = edited(logits, rules, settings)

    # 2. Truncate. Each rule keeps a prefix of the words, best first. top_p drops the lower ids of equal scores first.
    ranked, words = (part.flip(1) for part in scores.sort(stable=True))
    gaps = ranked - ranked[:, :1]
    in_top_k = (ranked >= ranked.gather(1, (top_k - 1) % vocabulary)) & (ranked > -math.inf)
    mass = gaps.exp() * in_top_k
    above = (mass.cumsum(1) - mass) / mass.sum(1, True)
    allowed = in_top_k & (mass >= settings["min_p"])

    def within(share: Tensor) -> Tensor:
        return allowed & ((above < share) | (above == 0) | (top_p >= 1))

    # 3. Draw: the largest score - log(noise) is a sample of the softmax (Gumbel-max).
    keys, kept = gaps - noise_of(rules, words).log(), within(top_p)
    drawn = words.gather(1, keys.where(kept, -math.inf).argmax(1, True))
    samples, finite = settings["temperature"] > 0, ranked[:, :1].isfinite()
    tokens = drawn.where(samples & finite, scores.argmax(1, True))

    # 4. Say where another sort, or other rounding, could have moved top_p's edge across the winner.
    maybe = allowed & (ranked >= ranked.where(within(top_p + TOP_P_SLACK), math.inf).amin(1, True))
    surely = ranked > ranked.where(~within(top_p - TOP_P_SLACK), -math.inf).amax(1, True)
    close = ~surely.gather(1, keys.where(maybe, -math.inf).argmax(1, True))
    if rules.report == Report.DRAW and rules.best:
        close |= (maybe & ~surely).any(1, True)

    # 5. Report.
    if rules.report == Report.DRAW:
        scores = scores.where(kept.scatter(1, words, kept), -math.inf)
    reported = logits if rules.report == Report.LOGITS else scores
    normalisers = reported.logsumexp(1) if rules.report else reported.new_zeros(rows)
    best_scores, best_words = (part[:, : rules.best] for part in reported.sort(descending=True, stable=True))
    best_words = best_words.where(best_scores != -math.inf, -1)
    scored = torch.full_like(tokens[:, 0], vocabulary, dtype=torch.int32)
    chosen = tokens[:, 0], reported.gather(1, tokens)[:, 0], normalisers
    return Drawn(*chosen, best_words, best_scores.contiguous().clone(), ((close & samples) | ~finite)[:, 0], scored)


def _outputs(logits: Tensor, rules: Rules) -> Drawn:
    shapes = Shapes()
    shapes.check("logits", logits, FLOATS, "rows", "vocabulary")
    at_least("the number of words in logits", logits.shape[1], max(1, rules.best))
    _check_rules(shapes, rules)
    return allocate(logits, rules)


def _sign_twin(hidden: Tensor, rules: Rules, head: Head, layout: SignLayout, certified: bool, bits: int) -> Drawn:
    """The kernels give this without computing most of the logits. `bits` is as in `sign_step`."""
    return _twin(exact_logits(hidden, head, True), rules)


def _sign_outputs(hidden: Tensor, rules: Rules, head: Head, layout: SignLayout, certified: bool, bits: int) -> Drawn:
    shapes = Shapes()
    check_head(shapes, head)
    shapes.check("hidden", hidden, FLOATS, "rows", "dim")
    check_layout(shapes, layout, head.weight, bits, certified)
    at_least("the number of words in weight", head.weight.shape[0], rules.best)
    _check_rules(shapes, rules)
    return allocate(hidden, rules)


define("draw", _outputs, _twin)
define("sign_draw", _sign_outputs, _sign_twin)
