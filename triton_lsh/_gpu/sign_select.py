import torch
import triton
import triton.language as tl
from torch import Tensor

from ..ops import _sign_select
from .levels import LEVELS, REQUIRED_LEVEL, TILE, WARPS, count_before, count_levels, find_cut, scratch, write_ids
from .runtime import INF, split_program, tuned

DEVIATIONS = tl.constexpr(_sign_select.DEVIATIONS)
LEVELS_PER_NAT = tl.constexpr(_sign_select.LEVELS_PER_NAT)
DEPTH = tl.constexpr(_sign_select.DEPTH)
SLACK = tl.constexpr(_sign_select.SLACK)
DEAD = tl.constexpr(_sign_select.DEAD)
MAX_HANDICAP = tl.constexpr(_sign_select.MAX_HANDICAP)


@triton.jit
def handicap_terms(offsets: tl.tensor, item: tl.tensor, rows: int) -> tuple[tl.tensor, tl.tensor]:
    """The item's best offset, and the most that any of its rows is handicapped."""
    best = tl.full([], -INF, tl.float32)
    furthest = tl.zeros([], tl.float32)
    if offsets is not None:
        for first in range(0, rows, 64):
            row = first + tl.arange(0, 64)
            best = tl.maximum(best, tl.max(tl.load(offsets + item * rows + row, mask=row < rows, other=-INF)))
        for first in range(0, rows, 64):
            row = first + tl.arange(0, 64)
            behind = best - tl.load(offsets + item * rows + row, mask=row < rows, other=-INF)
            furthest = tl.maximum(furthest, tl.max(tl.where(behind < DEAD, behind, 0.0)))
    return best, tl.minimum(tl.maximum(furthest - SLACK, 0.0), MAX_HANDICAP)


@triton.jit
def row_floor(peak: tl.tensor, offsets: tl.tensor, row: tl.tensor, best: tl.tensor, limit: tl.tensor) -> tl.tensor:
    floor = tl.load(peak + row) - DEPTH
    if offsets is not None:
        behind = best - tl.load(offsets + row)
        floor += tl.where(behind < DEAD, tl.minimum(behind, limit), 0.0)
    return floor


@tuned(WARPS, key=["vocabulary"], reset_to_zero=["counts"])
@triton.jit
def rank_kernel(
    estimates: tl.tensor, peak: tl.tensor, spread: tl.tensor, error: tl.tensor, offsets: tl.tensor, required: tl.tensor,
    keys: tl.tensor, levels: tl.tensor, tile_counts: tl.tensor, counts: tl.tensor,
    rows: int, vocabulary: int, required_count: int,
) -> None:  # fmt: skip
    item, tile = split_program(tl.cdiv(vocabulary, TILE))
    word = tile * TILE + tl.arange(0, TILE)
    margin = DEVIATIONS * tl.load(error + word, mask=word < vocabulary, other=0.0)
    best, limit = handicap_terms(offsets, item, rows)
    key = tl.zeros([TILE], tl.float32)
    for row in range(item * rows, (item + 1) * rows):
        estimate = tl.load(estimates + row * vocabulary + word, mask=word < vocabulary, other=0.0)
        reach = estimate + tl.load(spread + row) * margin - row_floor(peak, offsets, row, best, limit)
        key = tl.where(reach > key, reach, key)
    tl.store(keys + item * vocabulary + word, key, mask=word < vocabulary)
    level = tl.minimum(key * LEVELS_PER_NAT, REQUIRED_LEVEL - 1).to(tl.int32)
    count_levels(level, item, tile, vocabulary, required, required_count, levels, tile_counts, counts)


@tuned(WARPS, key=["vocabulary"], registers=128)
@triton.jit
def select_kernel(
    estimates: tl.tensor, peak: tl.tensor, spread: tl.tensor, error: tl.tensor, offsets: tl.tensor,
    keys: tl.tensor, levels: tl.tensor, tile_counts: tl.tensor, counts: tl.tensor,
    ids: tl.tensor, bound: tl.tensor, sums: tl.tensor, rows: int, vocabulary: int, budget: int,
) -> None:  # fmt: skip
    """sums: [items, rows, 2, tiles], each tile's part of the rest's mass and variance, or None."""
    tiles = tl.cdiv(vocabulary, TILE)
    item, tile = split_program(tiles)
    word = tile * TILE + tl.arange(0, TILE)
    cut, total = find_cut(counts, item, budget)
    level = tl.load(levels + item * vocabulary + word, mask=word < vocabulary, other=-1)
    write_ids(
        ids + item * budget, level >= cut, tile, tiles, count_before(tile_counts, item, tile, tiles, cut), total, budget
    )

    edge = tl.where(cut == 0, -INF, tl.where(cut >= REQUIRED_LEVEL, INF, cut / LEVELS_PER_NAT))
    best, limit = handicap_terms(offsets, item, rows)
    for bounded in range(item * rows + tile, (item + 1) * rows, tiles):
        tl.store(bound + bounded, row_floor(peak, offsets, bounded, best, limit) + edge)
    if sums is not None:
        key = tl.load(keys + item * vocabulary + word, mask=(level >= 0) & (level < REQUIRED_LEVEL), other=INF)
        errors = tl.load(error + word, mask=word < vocabulary, other=0.0)
        for row in range(item * rows, (item + 1) * rows):
            deviation = tl.load(spread + row) * errors
            square = deviation * deviation
            estimate = tl.load(estimates + row * vocabulary + word, mask=word < vocabulary, other=-INF)
            share = tl.where(key < edge + square, tl.exp(estimate - tl.load(peak + row) - square / 2), 0.0)
            tl.store(sums + row * 2 * tiles + tile, tl.sum(share))
            tl.store(sums + (row * 2 + 1) * tiles + tile, tl.sum(share * share * square))


@triton.jit
def rest_of_row(sums: tl.tensor, peak: tl.tensor, row: tl.tensor, tiles: int) -> tuple[tl.tensor, tl.tensor]:
    mass = tl.zeros([256], tl.float32)
    variance = tl.zeros([256], tl.float32)
    if sums is not None:
        for first in range(0, tiles, 256):
            tile = first + tl.arange(0, 256)
            mass += tl.load(sums + row * 2 * tiles + tile, mask=tile < tiles, other=0.0)
            variance += tl.load(sums + (row * 2 + 1) * tiles + tile, mask=tile < tiles, other=0.0)
    return tl.log(tl.sum(mass)) + tl.load(peak + row), tl.log(tl.sum(variance)) / 2 + tl.load(peak + row)


@tuned([{"num_warps": 2}], key=[])
@triton.jit
def rest_kernel(sums: tl.tensor, peak: tl.tensor, rest: tl.tensor, rest_error: tl.tensor, tiles: int) -> None:
    row = tl.program_id(0).to(tl.int64)
    mass, deviation = rest_of_row(sums, peak, row, tiles)
    tl.store(rest + row, mass)
    tl.store(rest_error + row, deviation)


def select(
    scanned: tuple[Tensor, Tensor, Tensor, Tensor],
    offsets: Tensor | None,
    required: Tensor | None,
    mass: bool,
    counts: Tensor,
    ids: Tensor,
    bound: Tensor,
) -> Tensor | None:
    """Fill `ids` and `bound`, given (estimates, peak, spread, error) and zeroed `counts`. Returns the tiles' sums."""
    items, rows, vocabulary = scanned[0].shape
    tiles, levels, tile_counts = scratch(items, vocabulary, ids.device)
    ranked = bound.new_empty((items, vocabulary)), levels, tile_counts, counts
    sums = bound.new_empty((items, rows, 2, tiles)) if mass else None
    required_count = 0 if required is None else required.shape[1]
    rank_kernel[(items * tiles,)](
        *scanned, offsets, required if required_count else None, *ranked, rows, vocabulary, required_count
    )
    select_kernel[(items * tiles,)](*scanned, offsets, *ranked, ids, bound, sums, rows, vocabulary, ids.shape[1])
    return sums


def launch(
    estimates: Tensor,
    peak: Tensor,
    spread: Tensor,
    error: Tensor,
    budget: int,
    offsets: Tensor | None,
    required: Tensor | None,
    mass: bool,
    ids: Tensor,
    bound: Tensor,
    rest: Tensor,
    rest_error: Tensor,
) -> None:
    counts = ids.new_zeros((len(ids), LEVELS.value), dtype=torch.int32)
    sums = select((estimates, peak, spread, error), offsets, required, mass, counts, ids, bound)
    rest_kernel[(peak.numel(),)](sums, peak, rest, rest_error, triton.cdiv(len(error), TILE.value))
