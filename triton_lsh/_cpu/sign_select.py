import numpy as np
from numba import prange
from torch import Tensor

from ..ops._compact import LEVELS, REQUIRED_LEVEL
from ..ops._sign_select import DEAD, DEPTH, DEVIATIONS, LEVELS_PER_NAT, MAX_HANDICAP, SLACK
from .runtime import array, floats, id_lists, in_pool, kernel, threaded
from .simd import LANES, exp, first, fma, if_less, larger, load, splat, store, total

# Words per task. Fixed, so that sums do not depend on the number of threads.
_TILE = 2048
_TOP_KEY = np.float32((REQUIRED_LEVEL - 0.5) / LEVELS_PER_NAT)


@kernel
def _level(key: np.float32) -> np.uint32:
    return np.uint32(np.int32(min(key, _TOP_KEY) * np.float32(LEVELS_PER_NAT))) + (key == np.inf)


@kernel
def _rank_tile(
    estimates: np.ndarray,
    floor: np.ndarray,
    spread: np.ndarray,
    error: np.ndarray,
    start: int,
    keys: np.ndarray,
    histogram: np.ndarray,
) -> None:
    rows, vocabulary = estimates.shape
    end = min(start + _TILE, vocabulary)
    for row in range(rows):
        margin, shift = splat(np.float32(DEVIATIONS) * spread[row]), splat(floor[row])
        for word in range(start, end, LANES):
            left = end - word
            key = fma(margin, load(error, word, left), load(estimates, row * vocabulary + word, left)) - shift
            key = larger(key, load(keys, word, left) if row else splat(0.0))
            # Infinity is kept for required words.
            store(keys, word, left, if_less(key, splat(1e30), key, splat(1e30)))
    for key in keys[start:end]:
        histogram[_level(key)] += 1


@kernel
def _pick(keys: np.ndarray, histograms: np.ndarray, required: np.ndarray, ids: np.ndarray) -> np.float32:
    """Fill `ids`, and return the key at the cut."""
    histogram = histograms[0]
    for other in histograms[1:]:
        for level in range(LEVELS):
            histogram[level] += other[level]
    for word in required:
        if 0 <= word < len(keys):
            histogram[_level(keys[word])] -= 1
            histogram[REQUIRED_LEVEL] += 1
            keys[word] = np.inf
    cut, room = LEVELS, len(ids)
    while cut > 0 and histogram[cut - 1] <= room:
        cut -= 1
        room -= histogram[cut]
    edge = np.float32(-np.inf if cut == 0 else np.inf if cut >= REQUIRED_LEVEL else cut / LEVELS_PER_NAT)
    count, wanted = 0, len(ids) - room
    for word in range(len(keys)):
        if count == wanted:
            break
        # Always write and sometimes advance: a branch here would be mispredicted.
        ids[np.uint64(count)] = word
        count += keys[word] >= edge
    for column in range(count, len(ids)):
        ids[column] = -1
    return edge


@kernel
def _weigh_tile(
    estimates: np.ndarray,
    peak: np.ndarray,
    spread: np.ndarray,
    error: np.ndarray,
    keys: np.ndarray,
    edge: np.float32,
    start: int,
    sums: np.ndarray,
) -> None:
    rows, vocabulary = estimates.shape
    end = min(start + _TILE, vocabulary)
    for row in range(rows):
        mass = variance = splat(0.0)
        scale, shift = splat(spread[row]), splat(peak[row])
        for word in range(start, end, LANES):
            left = end - word
            deviation = scale * load(error, word, left)
            square = deviation * deviation
            share = exp(fma(square, splat(-0.5), load(estimates, row * vocabulary + word, left) - shift))
            share = if_less(load(keys, word, left), splat(edge) + square, share, splat(0.0))
            if left < LANES:
                share = first(left, share, splat(0.0))
            mass, variance = mass + share, fma(share * share, square, variance)
        sums[row, 0], sums[row, 1] = total(mass), total(variance)


@kernel
def _floors(peak: np.ndarray, offsets: np.ndarray, floor: np.ndarray) -> None:
    for item in range(len(peak)):
        best = np.float32(-np.inf)
        for offset in offsets[item]:
            best = max(best, offset)
        limit = np.float32(0)
        for row in range(peak.shape[1]):
            behind = best - offsets[item, row]
            floor[item, row] = behind if behind < DEAD else 0
            limit = max(limit, min(floor[item, row] - np.float32(SLACK), np.float32(MAX_HANDICAP)))
        for row in range(peak.shape[1]):
            floor[item, row] = peak[item, row] - np.float32(DEPTH) + min(floor[item, row], limit)


@threaded
def select(
    threads: int,
    estimates: np.ndarray,
    peak: np.ndarray,
    spread: np.ndarray,
    error: np.ndarray,
    offsets: np.ndarray,
    required: np.ndarray,
    mass: bool,
    ids: np.ndarray,
    bound: np.ndarray,
    rest: np.ndarray,
    rest_error: np.ndarray,
) -> None:
    items, rows, vocabulary = estimates.shape
    tiles = (vocabulary + _TILE - 1) // _TILE
    keys = np.empty(vocabulary, np.float32)
    histograms = np.empty((threads, LEVELS), np.int32)
    sums = np.empty((tiles, rows, 2), np.float32)
    _floors(peak, offsets, bound)
    for item in range(items):
        for thread in prange(threads):
            for level in range(LEVELS):
                histograms[thread, level] = 0
            for tile in range(tiles * thread // threads, tiles * (thread + 1) // threads):
                _rank_tile(estimates[item], bound[item], spread[item], error, tile * _TILE, keys, histograms[thread])
        edge = _pick(keys, histograms, required[item], ids[item])
        if mass:
            for part in prange(tiles):
                _weigh_tile(estimates[item], peak[item], spread[item], error, keys, edge, part * _TILE, sums[part])
        for row in range(rows):
            share = variance = 0.0
            for summed in range(tiles if mass else 0):
                share += sums[summed, row, 0]
                variance += sums[summed, row, 1]
            bound[item, row] += edge
            rest[item, row] = np.log(share) + peak[item, row]
            rest_error[item, row] = np.log(variance) / 2 + peak[item, row]


def launch(
    estimates: Tensor,
    peak: Tensor,
    spread: Tensor,
    error: Tensor,
    budget: int,
    offsets: Tensor | None,
    required: Tensor | None,
    mass: bool,
    *results: Tensor,
) -> None:
    scanned = map(array, (estimates, peak, spread, error))
    in_pool(select, *scanned, floats(offsets, *peak.shape), id_lists(required, len(peak)), mass, *map(array, results))
