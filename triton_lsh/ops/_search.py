"""The step: each row's best words, exact, and the mass of the rest, and all that follows from those.

`twin_of_step` is the specification. It lists every word. The kernels list only as many as the answer depends on, so
they agree with it on every token and exact logit, and on the normaliser within its error.
"""

import math

import torch
from torch import Tensor

from ._bounds import LOWEST_TEMPERATURE, ONLY_IN_PROMPT, SMALLEST_NOISE, TOP_P_SLACK
from ._checks import FLOATS, INT64, Shapes, at_least
from ._head import Head, check_head, exact_logits
from ._noise import noise_table
from ._registry import define
from ._request import RANGES, Found, Question, Request, ScoreKind, Settings, WordEdits, allocate, check_request
from ._sign_layout import SignLayout, check_layout


def twin_of_step(logits: Tensor, request: Request) -> Found:
    """logits: [rows, vocabulary] fp32."""
    question = request.question
    (rows, vocabulary) = logits.shape
    settings, is_valid = settings_of(request, logits)
    divisor = divisor_of(settings)

    # 1. Edit, truncate and draw.
    scores = _edited(logits, request.edits, settings)
    tokens = torch.zeros_like(is_valid, dtype=torch.int64) if question.tokens is None else question.tokens[:, None]
    kept = scores > -math.inf
    close = torch.zeros_like(is_valid)
    if question.draws:
        tokens, kept, close = _draw(scores, settings, divisor, request)

    # 2. Normalise. The best score is taken away first, so that a low temperature loses no digits.
    if question.report == ScoreKind.DRAW:
        reported = summed = scores.where(kept, -math.inf)
    else:
        reported = logits if question.report == ScoreKind.LOGITS else scores
        summed = logits
        divisor = torch.ones_like(divisor) if question.draws else divisor
    peak = summed.amax(1, True)
    log_mass = ((summed - peak) / divisor).exp().sum(1, True).log()
    normaliser = peak / divisor + log_mass if question.accuracy else torch.zeros_like(peak)

    # 3. Report.
    if question.report == ScoreKind.SCORES:
        reported = reported - divisor * normaliser + (0 if question.offsets is None else question.offsets[:, None])
    else:
        reported = (reported - peak) / divisor - log_mass
    is_word = (tokens >= 0) & (tokens < vocabulary)
    token_scores = reported.gather(1, tokens.where(is_word, 0)).where(is_word, -math.inf)
    ranked = reported.reshape(rows // question.beams, question.beams * vocabulary).sort(descending=True, stable=True)
    best_scores = ranked.values[:, : question.best].clone(memory_format=torch.contiguous_format)
    places = ranked.indices[:, : question.best].where(best_scores != -math.inf, 0).contiguous()
    return Found(
        tokens=tokens.where(is_valid, -1)[:, 0],
        scores=token_scores[:, 0] if question.draws or question.tokens is not None else logits.new_zeros(rows),
        close=close[:, 0],
        best_scores=best_scores,
        best_rows=places // vocabulary,
        best_words=(places % vocabulary).where(best_scores != -math.inf, -1 if question.draws else 0),
        normaliser=normaliser[:, 0],
        normaliser_error=logits.new_zeros(rows),
        floor=logits.new_full((rows,), -math.inf),
        logits=logits[:, : vocabulary if question.whole_row else 0].clone(memory_format=torch.contiguous_format),
        scored=logits.new_full((rows,), vocabulary, dtype=torch.int32),
        stale=logits.new_zeros(rows, dtype=torch.bool),
    )


def settings_of(request: Request, like: Tensor) -> tuple[dict[str, Tensor], Tensor]:
    """Each setting as [rows, 1] fp32, and which rows have all of theirs in range. The others get the defaults."""
    found = {}
    is_valid = like.new_ones((like.shape[0], 1), dtype=torch.bool)
    for name, number, given in zip(Settings._fields, request.settings, request.per_row, strict=True):
        values = like.new_full((like.shape[0],), number, dtype=torch.float32) if given is None else given.float()
        found[name] = values[:, None]
        is_valid = is_valid & RANGES[name].holds(found[name])
    found = {name: values.where(is_valid, getattr(Settings(), name)) for name, values in found.items()}
    if request.question.draws and not request.noise.is_given:
        found["temperature"] = torch.zeros_like(found["temperature"])
    # A greedy row is not truncated.
    for name in ("top_k", "top_p", "min_p"):
        found[name] = found[name].where(found["temperature"] > 0, getattr(Settings(), name))
    return found, is_valid


def divisor_of(settings: dict[str, Tensor]) -> Tensor:
    """The temperature as it is applied."""
    temperature = settings["temperature"]
    return temperature.clamp(LOWEST_TEMPERATURE, 1 / LOWEST_TEMPERATURE).where(temperature > 0, 1.0)


def _spread(ids: Tensor | None, values: Tensor | float, like: Tensor) -> Tensor:
    """As `like`: the sum of each word's values."""
    table = torch.zeros_like(like)
    if ids is None:
        return table
    inside = ids.clamp(0, like.shape[1] - 1)
    added = torch.where(inside == ids, values, 0.0).to(like.dtype)
    return table.scatter_add(1, inside.expand(like.shape[0], -1), added.expand(like.shape[0], -1))


def _edited(logits: Tensor, edits: WordEdits, settings: dict[str, Tensor]) -> Tensor:
    """Biases and bans, then penalties. No score falls as its logit rises, so this also turns a bound into a bound."""
    shift = _spread(edits.bias_ids, 0.0 if edits.bias_values is None else edits.bias_values, logits)
    shift = shift if edits.bias is None else shift + edits.bias
    banned = shift == -math.inf
    for ids in (edits.banned_ids, edits.wanted_ids, edits.lowered_ids):
        banned = banned | (_spread(ids, 1.0, logits) > 0)
    for mask in (edits.banned_mask, edits.wanted_mask):
        banned = banned if mask is None else banned | mask
    scores = logits + shift
    counts = _spread(edits.generated, 1.0, logits) + _spread(edits.prompt, ONLY_IN_PROMPT, logits)
    penalised = torch.where(scores < 0, scores * settings["repetition"], scores / settings["repetition"])
    penalised = penalised - settings["frequency"] * counts - settings["presence"] * (counts >= 1)
    scores = penalised.where(counts > 0, scores).masked_fill(banned, -math.inf)
    # At an infinite temperature all words tie.
    return scores.masked_fill((settings["temperature"] == math.inf) & scores.isfinite(), 0.0)


def _draw(
    scores: Tensor, settings: dict[str, Tensor], divisor: Tensor, request: Request
) -> tuple[Tensor, Tensor, Tensor]:
    """The tokens, the words that truncation keeps, and whether the draw was close."""
    vocabulary = scores.shape[1]
    top_p = settings["top_p"]
    top_k = settings["top_k"].clamp(0, vocabulary).long()

    # Each rule keeps a prefix of the words, best first. top_p drops the lower ids of equal scores first.
    ranked, words = (part.flip(1) for part in scores.sort(stable=True))
    gaps = (ranked - ranked[:, :1]) / divisor
    in_top_k = (ranked >= ranked.gather(1, (top_k - 1) % vocabulary)) & (ranked > -math.inf)
    mass = gaps.exp() * in_top_k
    above = (mass.cumsum(1) - mass) / mass.sum(1, True)
    allowed = in_top_k & (mass >= settings["min_p"])

    def within(share: Tensor) -> Tensor:
        return allowed & ((above < share) | (above == 0) | (top_p >= 1))

    # The largest gap - log(noise) is a sample of the softmax (Gumbel-max).
    noise = noise_table(request.noise, scores).gather(1, words)
    keys = gaps - noise.where(noise > SMALLEST_NOISE, SMALLEST_NOISE).log()
    kept = within(top_p)
    drawn = words.gather(1, keys.where(kept, -math.inf).argmax(1, True))
    samples = settings["temperature"] > 0
    finite = ranked[:, :1].isfinite()
    tokens = drawn.where(samples & finite, scores.argmax(1, True))

    # Another sort, or other rounding, could move top_p's edge across the winner.
    maybe = allowed & (ranked >= ranked.where(within(top_p + TOP_P_SLACK), math.inf).amin(1, True))
    surely = ranked > ranked.where(~within(top_p - TOP_P_SLACK), -math.inf).amax(1, True)
    close = ~surely.gather(1, keys.where(maybe, -math.inf).argmax(1, True))
    if lists_kept_words(request.question):
        close |= (maybe & ~surely).any(1, True)
    return tokens, kept.scatter(1, words, kept) | ~finite, (close & samples) | ~finite


def lists_kept_words(question: Question) -> bool:
    """Then any doubt about top_p's edge shows in the results."""
    return question.report == ScoreKind.DRAW and question.best > 0


def _index_twin(hidden: Tensor, head: Head, layout: SignLayout, request: Request) -> Found:
    return twin_of_step(exact_logits(hidden, head, request.question.rounded), request)


def _index_outputs(hidden: Tensor, head: Head, layout: SignLayout, request: Request) -> Found:
    shapes = Shapes()
    check_head(shapes, head)
    shapes.check("hidden", hidden, FLOATS, "rows", "dim")
    check_layout(shapes, layout, head.weight)
    check_request(shapes, request, head.weight.shape[0])
    return allocate(hidden, request.question, head.weight.shape[0])


def _logits_twin(logits: Tensor, ids: Tensor | None, vocabulary: int, request: Request) -> Found:
    """logits: [rows, any]. ids: [lists, any], their words, of which consecutive rows share a list. Others are -inf.

    A list ascends, and is then padded with -1. Without one, the columns are the words.
    """
    if ids is None:
        return twin_of_step(logits.float(), request)
    columns = ids.where((ids >= 0) & (ids < vocabulary), vocabulary)
    columns = columns.repeat_interleave(logits.shape[0] // max(1, ids.shape[0]), 0)
    rows = logits.new_full((logits.shape[0], vocabulary + 1), -math.inf).scatter(1, columns, logits)
    found = twin_of_step(rows[:, :vocabulary].float(), request)
    return found._replace(scored=(columns < vocabulary).sum(1).int())


def _logits_outputs(logits: Tensor, ids: Tensor | None, vocabulary: int, request: Request) -> Found:
    shapes = Shapes()
    at_least("the number of words", vocabulary, 1)
    shapes.check("logits", logits, FLOATS, "rows", vocabulary if ids is None else "listed")
    shapes.check("ids", ids, INT64, "lists", "listed")
    if ids is not None and logits.shape[0] and (not ids.shape[0] or logits.shape[0] % ids.shape[0]):
        raise ValueError(f"{logits.shape[0]} rows cannot share {ids.shape[0]} lists of ids evenly")
    check_request(shapes, request, vocabulary)
    return allocate(logits, request.question, vocabulary)


define("search", _index_outputs, _index_twin)
define("search_logits", _logits_outputs, _logits_twin)
