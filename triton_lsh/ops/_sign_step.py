"""One step: estimate every logit, set a threshold, rescore in place what reaches it, and pick."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ._checks import FLOAT32, FLOATS, UINT8, Shapes, at_least
from ._head import SUM_SLACK, Head, check_head, exact_logits, rounding_slack, squash
from ._registry import define
from ._sign_codes import QUERY_LIMIT
from ._sign_layout import ERRORS, PRIORS, SCALES, SignLayout, check_layout, digits_of

# What the caller will do to a word's score. A word with two marks has the larger.
FREE, LOWERED, RAISED, BANNED = range(4)
# An estimate's bound is this many standard deviations. Certified, it is the square root of the width.
DEVIATIONS = 5.0
# No word left unscored has a share above exp(CUT_SLACK) times the cut, within that bound.
CUT_SLACK = 1.25
# Neighbouring words err alike, since the query's rounding is common to all. On trained heads, the sum of their shares
# errs by up to this much of one word's relative error.
CORRELATION = 0.04


class Needs(NamedTuple):
    """The fields of `Query`, and how many of each digit's bits to scan first."""

    k: int
    cut: float
    temperature: float
    certified: bool
    rounded: bool
    whole_row: bool
    bits: int


class Results(NamedTuple):
    """The fields of `Answer`."""

    logits: Tensor
    scores: Tensor
    rows: Tensor
    words: Tensor
    normaliser: Tensor
    normaliser_error: Tensor
    floor: Tensor
    scored: Tensor


def sign_step(
    hidden: Tensor, offsets: Tensor | None, marks: Tensor | None,
    weight: Tensor, bias: Tensor | None, late_bias: Tensor | None, scale: float, cap: float,
    centre: Tensor, projection: Tensor, codes: Tensor, planes: Tensor, terms: Tensor, ratios: Tensor,
    k: int, cut: float, temperature: float, certified: bool, rounded: bool, whole_row: bool, bits: int,
) -> tuple[Tensor, ...]:  # fmt: skip
    """The operation behind `LSHHead.step`, which documents the arguments and is easier to call.

    marks: [items, rows, columns] uint8, 0 to 3 for free, lowered, raised and banned words. A cap of 0 is none.
    `centre` to `ratios` are `SignIndex.layout()`. bits: how many of each digit to scan first, 1, 2 or 4. It changes the
    speed only, and just the CPU kernel reads it. With k = 0 and no cut, the row is the plain estimates.
    Returns the fields of `Answer`, with logits padded to `columns`, and empty tensors for those that do not apply.
    Implementations agree on every exact logit, and may differ in their estimates and in which other words are exact.
    """
    return torch.ops.triton_lsh.sign_step(
        hidden, offsets, marks, weight, bias, late_bias, scale, cap, centre, projection, codes, planes, terms, ratios,
        k, cut, temperature, certified, rounded, whole_row, bits,
    )  # fmt: skip


def allocate(hidden: Tensor, terms: Tensor, needs: Needs) -> Results:
    (items, rows, _), picks = hidden.shape, 0 if needs.whole_row else needs.k
    return Results(
        terms.new_empty((items, rows, terms.shape[1] if needs.whole_row else 0)),
        terms.new_empty((items, picks)),
        terms.new_empty((items, picks), dtype=torch.int64),
        terms.new_empty((items, picks), dtype=torch.int64),
        terms.new_empty((items, rows)),
        terms.new_empty((items, rows)),
        terms.new_empty((items, rows)),
        terms.new_empty((items, rows), dtype=torch.int32),
    )


def _outputs(
    hidden: Tensor, offsets: Tensor | None, marks: Tensor | None, head: Head, layout: SignLayout, needs: Needs
) -> Results:
    shapes = Shapes()
    check_head(shapes, head)
    shapes.check("hidden", hidden, FLOATS, "items", "rows", "dim")
    check_layout(shapes, layout, head.weight, needs.bits, needs.certified)
    shapes.check("offsets", offsets, FLOAT32, "items", "rows")
    shapes.check("marks", marks, UINT8, "items", "rows", layout.terms.shape[1])
    check_sizes(hidden.shape[1], head.weight.shape[0], needs.k, 0 if needs.whole_row else 1)
    if not (0 <= needs.cut <= 1 and needs.temperature > 0):
        raise ValueError("temperature must be positive, and cut between 0 and 1")
    return allocate(hidden, layout.terms, needs)


def check_sizes(rows: int, vocabulary: int, k: int, least: int) -> None:
    at_least("k", k, least)
    at_least("the number of rows in hidden", rows, 1)
    if k > rows * vocabulary:
        raise ValueError(f"k={k} is more than {rows} rows of {vocabulary} words can supply")
    if rows * vocabulary >= 2**31:
        raise ValueError(f"hidden has too many rows in an item ({rows}): rows * vocabulary must be below 2**31")


def _twin(
    hidden: Tensor, offsets: Tensor | None, marks: Tensor | None, head: Head, layout: SignLayout, needs: Needs
) -> Results:
    weight, _, late_bias, scale, cap = head
    centre, projection, codes, _, terms, ratios = layout
    k, cut, temperature, certified, rounded, whole_row, _ = needs
    vocabulary, width = weight.shape[0], projection.shape[0] - 1
    prior, word_scale, error = (terms[row, :vocabulary] for row in (PRIORS, SCALES + 2, ERRORS + 2))
    marks = torch.zeros_like(error, dtype=torch.uint8) if marks is None else marks[..., :vocabulary]
    free, banned = marks == FREE, marks == BANNED

    # 1. Project and round the query.
    projected = (hidden.float() - centre) @ projection.T
    query, constant = projected[..., :-1], projected[..., -1:]
    step = query.abs().amax(-1, keepdim=True).clamp(min=1e-30) / QUERY_LIMIT
    integers = (query / step).round()
    length, residue = query.norm(dim=-1, keepdim=True), (query - integers * step).norm(dim=-1, keepdim=True) * ratios[2]

    # 2. Estimate. By Cauchy-Schwarz, neither the word's rounding nor the query's moves an estimate past `certain`.
    products = torch.cat([integers @ (2.0 * digits_of(part).float() - 15).T for part in codes.split(8192)], -1)
    estimates = squash(products[..., :vocabulary] * step * word_scale + prior + constant, scale, cap)
    deviation = length.hypot(residue) * error * scale
    certain = math.sqrt(width) * (length + residue) * error * scale

    # 3. Threshold, and rescore. The kernels compute only those of `exact` that are used.
    exact = exact_logits(hidden, head, rounded)
    chosen = (marks == RAISED) | ~estimates.isfinite()
    normaliser = normaliser_error = torch.zeros_like(constant)
    tail = estimates
    if cut:
        scatter = deviation * (1 - (estimates / cap).square() if cap else 1) / temperature
        shares = estimates / temperature - scatter.square() / 2
        among_all, among_free = (part.logsumexp(-1, True) for part in (shares, shares.masked_fill(~free, -torch.inf)))
        margin = (DEVIATIONS * deviation / temperature - CUT_SLACK).clamp(min=0)
        beyond = estimates / temperature + margin - torch.where(banned, among_all, among_free) - math.log(cut)
        # Selection takes away the overestimated words. Counting those within a variance again undoes the bias.
        counted = torch.where((beyond < scatter.square().minimum(margin + 1)) & ~chosen, (shares - among_all).exp(), 0)
        chosen = chosen | ~(beyond < 0)
        rest, left = counted.sum(-1, True), counted.masked_fill(chosen, 0).sum(-1, True)
        found = (exact / temperature).masked_fill(~chosen, -torch.inf).logsumexp(-1, True)
        normaliser = torch.logaddexp(found, rest.log() + among_all)
        errors = counted * scatter * (among_all - normaliser).exp()
        normaliser_error = errors.norm(dim=-1, keepdim=True).hypot(CORRELATION * errors.sum(-1, True))
        tail = (shares + (rest / left).nan_to_num(1.0, 1.0).log().clamp(max=1)) * temperature

    gain = (0 if offsets is None else offsets[..., None]) - normaliser * temperature
    floor = torch.full_like(constant, torch.inf)
    if k:
        seeds = (estimates + gain).masked_fill(~free, -torch.inf).flatten(1).topk(k).indices
        threshold = (exact + gain).masked_fill(~free, -torch.inf).flatten(1).gather(1, seeds).amin(1)[:, None, None]
        floor = (threshold - gain).nan_to_num(-torch.inf, torch.inf, -torch.inf)
        size = floor.abs().nan_to_num(posinf=0.0) + (0 if late_bias is None else late_bias.abs().float() * scale)
        slack = rounding_slack(head, rounded) * size + SUM_SLACK * gain.abs().nan_to_num()
        chosen = chosen | (~banned & ~(estimates + (certain if certified else DEVIATIONS * deviation) + slack < floor))
        tail = torch.where(banned, tail, tail.minimum(floor - slack))

    # 4. Pick.
    logits = torch.where(chosen, exact, tail)
    ranked = (logits + gain).masked_fill(banned, -torch.inf).flatten(1).sort(descending=True, stable=True)
    scores, places = (part[:, : 0 if whole_row else k].clone(memory_format=torch.contiguous_format) for part in ranked)
    logits = pad(logits, (0, terms.shape[1] - vocabulary), value=-torch.inf) if whole_row else logits[..., :0].clone()
    per_row = normaliser[..., 0], normaliser_error[..., 0].clone(), floor[..., 0], chosen.sum(-1).int()
    return Results(logits, scores, places // vocabulary, places % vocabulary, *per_row)


define("sign_step", _outputs, _twin)
