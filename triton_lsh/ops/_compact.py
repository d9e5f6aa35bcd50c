"""Stage 3, threshold compaction: list the words that passed, as an item's shared candidates."""

import torch
from torch import Tensor

from ..contract._checks import BOOL, INT32, INT64, Shapes, at_least
from ..contract._sizes import REQUIRED_LEVEL
from ._registry import define, run


def compact(
    hit_counts: Tensor, threshold: int, capacity: int, required: Tensor | None = None, minimum: int = 0
) -> tuple[Tensor, Tensor]:
    """List the words that reach `threshold` in any of an item's rows, merged with the `required` ones.

    hit_counts: [items, rows, vocabulary] int32, where counts above 2,046 rank alike. Or the bool mask that
        `threshold` gives, in which a word that passed has one hit.
    required: [items, any] int64, such as the frequent words. Ids out of range, -1 for one, are skipped.
    Returns ids: [items, capacity] int64, ascending and padded with -1, and passed: [items] int32.

    Where `passed > capacity`, the required words stay, then those with most hits, then the lowest ids.
    Where `passed < minimum`, words below the threshold make up the number, in the same order.
    """
    return run("compact", hit_counts, threshold, capacity, required, minimum)


def _outputs(
    hit_counts: Tensor, threshold: int, capacity: int, required: Tensor | None, minimum: int
) -> tuple[Tensor, Tensor]:
    shapes = Shapes()
    shapes.check("hit_counts", hit_counts, INT32 + BOOL, "items", "rows", "vocabulary")
    shapes.check("required", required, INT64, "items", "any")
    items, rows, vocabulary = hit_counts.shape
    at_least("the number of rows in hit_counts", rows, 1)
    at_least("the vocabulary of hit_counts", vocabulary, 1)
    at_least("capacity", capacity, 1)
    at_least("minimum", minimum, 0)
    if not 0 <= threshold < REQUIRED_LEVEL:
        raise ValueError(f"threshold must be between 0 and {REQUIRED_LEVEL - 1}, not {threshold}")
    return hit_counts.new_empty((items, capacity), dtype=torch.int64), hit_counts.new_empty(items, dtype=torch.int32)


def with_required(levels: Tensor, required: Tensor | None) -> Tensor:
    if required is None:
        return levels
    vocabulary = levels.shape[1]
    columns = required.masked_fill((required < 0) | (required >= vocabulary), vocabulary)
    return torch.nn.functional.pad(levels, (0, 1)).scatter(1, columns, REQUIRED_LEVEL)[:, :vocabulary]


def chosen_ids(chosen: Tensor, capacity: int) -> Tensor:
    """chosen: [items, vocabulary] bool, at most `capacity` in a row."""
    places = torch.where(chosen, chosen.cumsum(1) - 1, capacity)
    words = torch.arange(chosen.shape[1], device=chosen.device).expand_as(chosen)
    return (
        places.new_full((chosen.shape[0], capacity + 1), -1)
        .scatter(1, places, words)[:, :capacity]
        .clone(memory_format=torch.contiguous_format)
    )


def twin(
    hit_counts: Tensor, threshold: int, capacity: int, required: Tensor | None, minimum: int
) -> tuple[Tensor, Tensor]:
    levels = with_required(hit_counts.amax(1).int().clamp(0, REQUIRED_LEVEL - 1), required)
    passed = (levels >= threshold).sum(1)
    ranks = levels.argsort(dim=1, descending=True, stable=True).argsort(dim=1)
    return chosen_ids(ranks < passed.clamp(min=minimum).clamp(max=capacity)[:, None], capacity), passed.int()


define("compact", _outputs, twin)
