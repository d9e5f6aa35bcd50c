import numpy as np
from torch import Tensor

from ..ops.superseded._nucleus import SUM_SLACK, TAIL_SLACK
from .best import ordered, score_of
from .runtime import array, tasks


@tasks
def _edge(
    task: int, every_score: np.ndarray, every_share: np.ndarray, mass: float, cut: float, work: np.ndarray,
    edges: np.ndarray,
) -> None:  # fmt: skip
    """By bisection. Each pass keeps only the words that are still undecided, so passes get shorter."""
    row, maybe = task >> 1, task & 1
    keys, shares, count, tail = work[task, 0].view(np.int32), work[task, 1], 0, 0.0
    for word in range(len(keys)):
        keys[count], shares[count] = ordered(every_score[row, word]), every_share[row, word]
        tail += shares[count] * np.float32(shares[count] < cut)
        count += shares[count] != 0
    spare = 1 - mass + (SUM_SLACK + TAIL_SLACK * tail) * (1 - 2 * maybe)
    while True:
        low, high = keys[0], keys[0]
        for place in range(count):
            low = keys[place] if keys[place] < low else low
            high = keys[place] if keys[place] > high else high
        if low == high:
            break
        middle, below = (np.int64(low) + high) >> 1, 0.0
        for place in range(count):
            below += shares[place] * np.float32(keys[place] <= middle)
        goes, undecided = below <= spare, 0
        spare -= below * goes
        for place in range(count):
            keys[undecided], shares[undecided] = keys[place], shares[place]
            undecided += (keys[undecided] > middle) == goes
        count = undecided
    split = not maybe and count > 1 and shares[0] <= spare
    edges[maybe, row] = score_of(np.int64(low) + split << 32)


def launch(scores: Tensor, mass: float, cut: float, edges: Tensor) -> None:
    for start in range(0, len(scores), 16):
        part = scores[start : start + 16]
        work, found = np.empty((2 * len(part), 2, part.shape[1]), np.float32), np.empty((2, len(part)), np.float32)
        _edge(len(work), array(part), array(part.softmax(1)), float(mass), float(cut), work, found)
        array(edges)[:, start : start + 16] = found
