import threading

import numpy as np
import torch
from numba import prange
from torch import Tensor

from ..ops._sign_scan import ERROR
from ..ops._sign_top_k import MAX_NORMALISER_ERROR, MAX_SURPRISE, MIN_DEVIATION, WIDENING, dense_top_k
from .normalise import log_total
from .rescore import head_arrays, rescore
from .runtime import SPARE, aligned, array, driver, floats, in_pool, kernel, threaded
from .sign_scan import scan
from .sign_select import select
from .simd import LANES, largest, load, store

# Items go through in groups of about this many rows, which bounds the scratch memory and keeps it in the cache.
_ROWS_PER_GROUP = 64
_scratch = threading.local()


def _scratch_of(size: int) -> np.ndarray:
    """Reused between calls, because touching fresh pages costs as much as the scan."""
    if len(getattr(_scratch, "buffer", ())) < size + SPARE:
        _scratch.buffer = np.empty(size + SPARE, np.float32)
    return _scratch.buffer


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
        for start in range(0, len(ids), LANES):
            if largest(load(exact, start, len(ids) - start)) - shift + offset <= worst:
                continue
            for column in range(start, min(start + LANES, len(ids))):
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
) -> int:
    """Write one item's best pairs, and return its number of candidates, or 0 if the check fails."""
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
    for ceiling in reach:
        if not scores[-1] > ceiling:
            return 0
    return count


@driver
def _steps(
    threads: int,
    hidden: np.ndarray,
    weight: np.ndarray,
    bias: np.ndarray,
    centre: np.ndarray,
    projection: np.ndarray,
    codes: np.ndarray,
    words: np.ndarray,
    offsets: np.ndarray,
    budget: int,
    normalised: bool,
    group: int,
    scratch: np.ndarray,
    scores: np.ndarray,
    places: np.ndarray,
    scored: np.ndarray,
) -> int:
    """Returns how many items failed both tries. Their `scored` is 0."""
    items, rows, dim = hidden.shape
    vocabulary, error, failed = len(weight), words[ERROR], 0
    nothing_required, summary = np.empty((1, 0), np.int64), np.empty((3, 1, rows), np.float32)
    states = aligned(np.empty(rows * dim + SPARE, np.float32), rows * dim)
    for start in range(0, items, group):
        count = min(group, items - start)
        estimates = aligned(scratch, count * rows * vocabulary).reshape(count, rows, vocabulary)
        peak, spread = np.empty((count, rows), np.float32), np.empty((count, rows), np.float32)
        scan(threads, hidden[start : start + count], centre, projection, codes, words, estimates, peak, spread)
        for place in range(count):
            item, end = start + place, place + 1
            for at in range(0, rows * dim, LANES):
                store(states, at, rows * dim - at, load(hidden[item], at, rows * dim - at))
            for size in (budget, min(budget * WIDENING, vocabulary)):
                ids, logits = np.empty((1, size), np.int64), np.empty((1, rows, size), np.float32)
                select(
                    threads, estimates[place:end], peak[place:end], spread[place:end], error, offsets[item : item + 1],
                    nothing_required, normalised, ids, summary[0], summary[1], summary[2],
                )  # fmt: skip
                rescore(threads, states.reshape(1, rows, dim), weight, bias, ids, logits)
                scored[item] = _finish(
                    threads, logits[0], ids[0], estimates[place], spread[place], error, summary.reshape(3, rows),
                    offsets[item], normalised, scores[item], places[item],
                )  # fmt: skip
                if scored[item]:
                    break
            failed += scored[item] == 0
    return failed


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
    index, results = map(array, (centre, projection, codes, words)), map(array, (scores, places, scored))
    vocabulary, group = len(head[0]), min(items, max(1, _ROWS_PER_GROUP // rows))
    scratch = _scratch_of(group * rows * vocabulary)
    if in_pool(_steps, states, *head, *index, gains, budget, normalised, group, scratch, *results):
        failed = np.flatnonzero(array(scored) == 0).tolist()
        exact = np.empty((1, len(failed) * rows, vocabulary), np.float32)
        in_pool(rescore, states[failed].reshape(1, len(failed) * rows, -1), *head, np.arange(vocabulary)[None], exact)
        logits = torch.from_numpy(exact).view(len(failed), rows, vocabulary)
        scores[failed], places[failed] = dense_top_k(logits, torch.from_numpy(gains[failed]), k, normalised)
        scored[failed] = vocabulary
