import threading

import numpy as np
import torch
from numba import prange
from torch import Tensor

from ..ops._sign_scan import ERROR
from ..ops._sign_top_k import MAX_NORMALISER_ERROR, MAX_SURPRISE, MIN_DEVIATION, WIDENING, dense_top_k
from .normalise import log_total
from .rescore import head_arrays, rescore
from .runtime import aligned, array, floats, kernel, threaded
from .sign_scan import scan
from .sign_select import select

# Items go through in groups of about this many rows, which bounds the scratch memory and keeps it in the cache.
_ROWS_PER_GROUP = 64
_scratch = threading.local()


def _estimates(items: int, rows: int, vocabulary: int) -> np.ndarray:
    """Reused between calls, because touching fresh pages costs as much as the scan."""
    size = items * rows * vocabulary
    if len(getattr(_scratch, "buffer", ())) < size:
        _scratch.buffer = aligned(size)
    return _scratch.buffer[:size].reshape(items, rows, vocabulary)


@kernel
def _sink(scores: np.ndarray, places: np.ndarray, size: int, score: float, place: int) -> None:
    """Replace the root of a heap that has its worst entry on top. Of equal scores, the later place is worse."""
    at = 0
    while 2 * at + 1 < size:
        child = 2 * at + 1
        if child + 1 < size and (scores[child + 1], -places[child + 1]) < (scores[child], -places[child]):
            child += 1
        if (score, -place) <= (scores[child], -places[child]):
            break
        scores[at], places[at] = scores[child], places[child]
        at = child
    scores[at], places[at] = score, place


@kernel
def _plausible(exact: np.ndarray, estimated: np.ndarray, ids: np.ndarray, spread: float, error: np.ndarray) -> bool:
    surprise = np.float32(0)
    for column in range(len(ids)):
        word = np.uint64(ids[column])
        miss = (exact[column] - estimated[word]) / (spread * error[word] + np.float32(MIN_DEVIATION))
        surprise += miss * miss
    return bool(surprise <= MAX_SURPRISE * len(ids) and np.isfinite(spread))


@kernel
def _rank(
    logits: np.ndarray,
    shifts: np.ndarray,
    offsets: np.ndarray,
    ids: np.ndarray,
    vocabulary: int,
    scores: np.ndarray,
    places: np.ndarray,
) -> None:
    for rank in range(len(scores)):
        scores[rank], places[rank] = -np.inf, 0
    for row in range(len(logits)):
        exact, shift, offset, worst = logits[row], shifts[row], offsets[row], scores[0]
        for column in range(len(ids)):
            score = exact[column] - shift + offset
            if score > worst:
                _sink(scores, places, len(scores), score, row * vocabulary + ids[column])
                worst = scores[0]
    for size in range(len(scores) - 1, 0, -1):
        root = scores[0], places[0]
        _sink(scores, places, size, scores[size], places[size])
        scores[size], places[size] = root


@threaded
def _finish(
    threads: int,
    logits: np.ndarray,
    ids: np.ndarray,
    estimates: np.ndarray,
    spread: np.ndarray,
    error: np.ndarray,
    summary: np.ndarray,
    offsets: np.ndarray,
    normalised: bool,
    scores: np.ndarray,
    places: np.ndarray,
    scored: np.ndarray,
) -> None:
    """Write one item's best pairs, and to `scored` its number of candidates, or 0 if the check fails."""
    count = len(ids)
    while count > 0 and ids[count - 1] < 0:
        count -= 1
    real = ids[:count]
    shifts, reach = np.empty(len(logits), np.float32), np.empty(len(logits), np.float32)
    for row in prange(len(logits)):
        bound, rest, rest_error = summary[0, row], summary[1, row], summary[2, row]
        shifts[row] = log_total(logits[row], rest) if normalised else np.float32(0)
        accurate = np.exp(rest_error - shifts[row]) <= MAX_NORMALISER_ERROR
        sound = accurate and _plausible(logits[row], estimates[row], real, spread[row], error)
        reach[row] = bound - shifts[row] + offsets[row] if sound else np.inf
    _rank(logits, shifts, offsets, real, len(error), scores, places)
    scored[0] = count
    for ceiling in reach:
        if not scores[-1] > ceiling:
            scored[0] = 0


def launch(
    hidden: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    centre: Tensor,
    projection: Tensor,
    codes: Tensor,
    words: Tensor,
    offsets: Tensor | None,
    k: int,
    budget: int,
    normalised: bool,
    scores: Tensor,
    places: Tensor,
    scored: Tensor,
) -> None:
    items, rows, _ = hidden.shape
    states, gains, head = floats(hidden), floats(offsets, items, rows), head_arrays(weight, bias)
    index = array(centre), array(projection), array(codes), array(words)
    error, vocabulary = index[-1][ERROR], len(head[0])
    best, where, counts = array(scores), array(places), array(scored)
    nothing_required = np.empty((1, 0), np.int64)

    def attempt(item: int, estimates: np.ndarray, peak: np.ndarray, spread: np.ndarray, size: int) -> int:
        one = slice(item, item + 1)
        ids, logits = np.empty((1, size), np.int64), np.empty((1, rows, size), np.float32)
        summary = np.empty((3, 1, rows), np.float32)
        select(
            estimates[None], peak[None], spread[None], error, gains[one], nothing_required, normalised, ids, *summary
        )
        rescore(states[one], *head, ids, logits)
        checked = (logits[0], ids[0], estimates, spread, error, summary.reshape(3, rows), gains[item], normalised)
        _finish(*checked, best[item], where[item], counts[one])
        return counts[item]

    group = max(1, _ROWS_PER_GROUP // rows)
    failed = []
    for start in range(0, items, group):
        part = states[start : start + group]
        estimates, (peak, spread) = _estimates(len(part), rows, vocabulary), np.empty((2, len(part), rows), np.float32)
        scan(part, *index, estimates, peak, spread)
        for item, scanned in enumerate(zip(estimates, peak, spread, strict=True), start):
            counts[item] = attempt(item, *scanned, budget) or attempt(
                item, *scanned, min(budget * WIDENING, vocabulary)
            )
            if not counts[item]:
                failed.append(item)
    if failed:
        exact = np.empty((1, len(failed) * rows, vocabulary), np.float32)
        rescore(states[failed].reshape(1, len(failed) * rows, -1), *head, np.arange(vocabulary)[None], exact)
        logits = torch.from_numpy(exact).view(len(failed), rows, vocabulary)
        scores[failed], places[failed] = dense_top_k(logits, torch.from_numpy(gains[failed]), k, normalised)
        counts[failed] = vocabulary
