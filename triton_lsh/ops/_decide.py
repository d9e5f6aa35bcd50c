"""Stage 5: edit, truncate, draw, normalise and rank the listed words. With every word listed, it is the dense path."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..contract._bounds import NORMALISER_DEVIATIONS, TOP_P_SLACK
from ..contract._checks import FLOATS, INT64, Shapes, at_least
from ..contract._request import Found, Request, ScoreKind, allocate_found, check_request
from ..contract._stages import AppliedSettings, Passed
from ._noise import gumbel_noise
from ._registry import define, run
from ._scores import applied_settings, edited, kth_best, mask_of, scattered
from ._threshold import check_passed


def decide(
    logits: Tensor, ids: Tensor | None, vocabulary: int, request: Request, passed: Passed | None = None
) -> Found:
    """Answer the request from exact logits: [rows, any], in fp32, fp16 or bf16. It sorts no row.

    ids: [lists, any] int64, the logits' words, ascending and padded with -1. Consecutive rows share a list.
        Without them, the columns are the words.
    passed: from `threshold`, for the mass of the words that are not listed. Without it, they have none.
        A row ignores the listed words that are not in its own mask, so it does not matter who shares its list.
    """
    return Found(*run("decide", logits, ids, vocabulary, request, passed or Passed()))


def _outputs(logits: Tensor, ids: Tensor | None, vocabulary: int, request: Request, passed: Passed) -> Found:
    shapes = Shapes()
    at_least("the number of words", vocabulary, 1)
    shapes.check("logits", logits, FLOATS, "rows", vocabulary if ids is None else "listed")
    shapes.check("ids", ids, INT64, "lists", "listed")
    if ids is not None and logits.shape[0] and (not ids.shape[0] or logits.shape[0] % ids.shape[0]):
        raise ValueError(f"{logits.shape[0]} rows cannot share {ids.shape[0]} lists of ids evenly")
    check_request(shapes, request, vocabulary)
    check_passed(shapes, passed, vocabulary)
    return allocate_found(logits, request, vocabulary)


def twin(logits: Tensor, ids: Tensor | None, vocabulary: int, request: Request, passed: Passed) -> Found:
    rows = logits.shape[0]
    logits, is_listed = _whole_rows(logits.float(), ids, vocabulary, passed.mask)
    settings = applied_settings(request, logits, vocabulary)

    def column(part: Tensor | None, default: float) -> Tensor:
        return logits.new_full((rows, 1), default) if part is None else part[:, None]

    # 1. Edit, truncate and draw.
    scores = edited(logits, request.edits, settings).where(is_listed, -math.inf)
    rest = column(passed.score_rest, -math.inf)
    error = column(passed.score_error, 0.0)
    floor = column(passed.floor, -math.inf)
    dropped = column(passed.dropped, -math.inf)
    tokens = torch.zeros_like(settings.top_k) if request.tokens is None else request.tokens[:, None]
    kept = is_listed
    close = is_deferred = torch.zeros_like(settings.is_valid)
    if request.draws:
        tokens, kept, close, is_deferred = _draw(scores, settings, request, _Unlisted(floor, rest, error, dropped))
    tokens = tokens.where(settings.is_valid & ~is_deferred, -1)

    # 2. Normalise. The best score is taken away first, so that a low temperature loses no digits.
    temperature = settings.temperature
    if request.report == ScoreKind.DRAW:
        reported = summed = scores.where(kept, -math.inf)
        rest = rest.where(settings.top_p == 1, -math.inf)
    else:
        reported = logits if request.report == ScoreKind.LOGITS else scores
        summed = logits
        rest = column(passed.logit_rest, -math.inf)
        error = column(passed.logit_error, 0.0)
        temperature = temperature.where(~settings.samples, 1.0)
    peak = summed.amax(1, True)
    rest_mass = ((rest - peak) / temperature).exp()
    mass = ((summed - peak) / temperature).exp().sum(1, True) + rest_mass
    normaliser = peak / temperature + mass.log() if request.accuracy else torch.zeros_like(peak)

    # 3. Report.
    if request.report == ScoreKind.SCORES:
        shifted = reported - temperature * normaliser + column(request.offsets, 0.0)
    else:
        shifted = (reported - peak) / temperature - mass.log()
    reported = shifted.where(reported != -math.inf, -math.inf)
    is_word = (tokens >= 0) & (tokens < vocabulary)
    token_scores = reported.gather(1, tokens.where(is_word, 0)).where(is_word, -math.inf)
    ranked = reported.reshape(rows // request.beams, request.beams * vocabulary).sort(descending=True, stable=True)
    best_scores = ranked.values[:, : request.best].clone(memory_format=torch.contiguous_format)
    places = ranked.indices[:, : request.best].where(best_scores != -math.inf, 0).contiguous()
    return Found(
        tokens=tokens[:, 0],
        scores=token_scores[:, 0] if request.draws or request.tokens is not None else logits.new_zeros(rows),
        close=close[:, 0],
        best_scores=best_scores,
        best_rows=places // vocabulary,
        best_words=(places % vocabulary).where(best_scores != -math.inf, -1 if request.draws else 0),
        normaliser=normaliser[:, 0],
        normaliser_error=(error * rest_mass / mass).nan_to_num(0.0)[:, 0] * bool(request.accuracy),
        floor=floor[:, 0].clone(),
        logits=logits[:, : vocabulary if request.whole_row else 0].clone(memory_format=torch.contiguous_format),
        scored=(is_listed & ~is_deferred).sum(1).int(),
    )


def _whole_rows(logits: Tensor, ids: Tensor | None, vocabulary: int, mask: Tensor | None) -> tuple[Tensor, Tensor]:
    """[rows, vocabulary]: the logits, with -inf for the words that a row does not list, and which words it lists."""
    is_listed = logits.new_ones((logits.shape[0], vocabulary), dtype=torch.bool)
    if ids is not None:
        ids = ids.repeat_interleave(logits.shape[0] // max(1, ids.shape[0]), 0)
        logits = scattered(ids, logits, is_listed.float())
        is_listed = mask_of(ids, logits)
    is_listed = is_listed if mask is None else is_listed & mask
    return logits.where(is_listed, -math.inf), is_listed


class _Unlisted(NamedTuple):
    """What `Passed` tells of the scores that are not listed, each [rows, 1]."""

    floor: Tensor
    rest: Tensor
    error: Tensor
    dropped: Tensor


def _draw(scores: Tensor, settings: AppliedSettings, request: Request, unlisted: _Unlisted) -> tuple[Tensor, ...]:
    """The tokens, the words that truncation keeps, whether the draw was close, and whether it is deferred."""
    best = scores.amax(1, True)
    gaps = (scores - best) / settings.temperature
    top_p = settings.top_p

    # Each rule keeps a prefix of the words, best first. top_p drops the lower ids of equal scores first.
    kth = kth_best(scores, settings.top_k)
    in_top_k = (scores >= kth) | (settings.top_k == 0)
    mass = gaps.exp() * in_top_k
    rest_mass = ((unlisted.rest - best) / settings.temperature).exp()
    # A short list may lack some of the k best words. Without those at its own edge, it surely has less mass than they.
    is_short = kth < unlisted.floor
    total = mass.where(~is_short | (scores > kth), 0.0).sum(1, True) + rest_mass
    order = scores.argsort(stable=True).flip(1)
    heavier = mass.scatter(1, order, mass.gather(1, order).cumsum(1)) - mass
    allowed = in_top_k & (mass >= settings.min_p) & (scores > unlisted.dropped)

    def within(share: Tensor) -> Tensor:
        return allowed & ((heavier < share * total) | (heavier == 0) | (top_p >= 1))

    # The largest gap + noise is a sample of the softmax (Gumbel-max).
    keys = gaps + gumbel_noise(request.noise, scores)
    kept = within(top_p)
    drawn = keys.where(kept, -math.inf).argmax(1, True)
    tokens = drawn.where(settings.samples & best.isfinite(), scores.argmax(1, True)).where(best > -math.inf, -1)

    # Another sort, other rounding, or the error of the rest could move top_p's edge across the winner.
    slack = TOP_P_SLACK + NORMALISER_DEVIATIONS * unlisted.error * rest_mass / total
    maybe = allowed & (scores >= scores.where(within(top_p + slack), math.inf).amin(1, True))
    surely = scores > scores.where(~within(top_p - slack), -math.inf).amax(1, True)
    close = ~surely.gather(1, keys.where(maybe, -math.inf).argmax(1, True))
    has_rough_edge = (maybe & ~surely).any(1, True) & (request.report == ScoreKind.DRAW)
    if request.best:
        # The kept words are listed, so any doubt about the edge shows.
        close |= has_rough_edge
    close = (close & settings.samples) | ~best.isfinite()

    # A short list holds every word above its floor, so it proves a winner up there that no rule has to reconsider.
    is_first = tokens == keys.where(allowed, -math.inf).argmax(1, True)
    is_deferred = is_short & ~(is_first & (scores.gather(1, drawn) >= unlisted.floor) & ~close)
    if request.may_defer:
        # For min_p alone, a floor above the edge has to be the best score.
        edge = best + settings.temperature * settings.min_p.log()
        is_by_edge = (settings.top_k == 0) & (top_p == 1) & (settings.min_p > 0)
        is_deferred |= is_by_edge & (best > unlisted.floor) & (unlisted.floor > edge)
        # For top_p alone, the nucleus has to end above the floor, and the rest's error must leave no doubt.
        is_open = mass.where(scores >= unlisted.floor, 0.0).sum(1, True) < (top_p + slack) * total
        is_deferred |= (top_p < 1) & (unlisted.error > 0) & (is_open | close | has_rough_edge)
    is_deferred &= best.isfinite()
    return tokens, kept | ~best.isfinite(), close & ~is_deferred, is_deferred


define("decide", _outputs, twin)
