"""Run a model with and without hashing on the user's inputs, and say whether it helps."""

import contextlib
import functools
import itertools
import operator
import time
from collections.abc import Iterable
from typing import Any

from tqdm.auto import tqdm

from .. import _entry
from .._attach import Handle, attach, handle_of
from .._reasons import FULL_METHOD
from .._stats import Stats
from ..calibration._prompts import own_texts
from ..model._head import generating_model
from ..model._heads import ModelHeads
from ._report import Departure, Difference, Report, verdict
from ._tasks import Task, is_speech, task_for
from ._timing import MIN_TIMINGS, Ratio, SideBySide, head_share

OWN_INPUTS = 16
# A check repeats until the interval's ends are within this ratio, or the time or the timings run out.
_PRECISION = 1.1
_MAX_TIMINGS = 200


def check(
    model: Any,
    tokenizer: Any,
    texts: Iterable[Any] | None = None,
    *,
    batch_size: int = 1,
    max_new_tokens: int = 32,
    chat: bool = False,
    progress: bool = True,
    system: str | None = None,
    seed: int = 0,
    seconds: float = 60.0,
    **generate_kwargs: Any,
) -> Report:
    """Compare stock and attached `generate(**generate_kwargs)` on `texts`, or on a few built-in ones.

    texts: strings or lists of chat messages; for a speech model, audio files or arrays at its sampling rate.
    seconds: when to stop repeating, once every input has run and there are timings enough for an interval.
    An attached model is checked as it is attached. Any other is attached with the defaults, and detached afterwards.
    It switches the model between the two, so generate on no other thread meanwhile.
    """
    if operator.index(batch_size) < 1:
        raise ValueError(f"batch_size must be at least 1, not {batch_size}")
    model = generating_model(model)
    task = task_for(model, tokenizer, max_new_tokens, chat, system)
    if texts is None and is_speech(model):
        raise ValueError("this model reads speech: give it one or more audio files")
    given = own_texts(model)[:OWN_INPUTS] if texts is None else [texts] if isinstance(texts, str) else list(texts)
    if not given:
        raise ValueError("there are no inputs to check")
    rows: list[Any] = []
    for number, text in enumerate(given, 1):
        try:
            rows.append(task.encode(text))
        except ValueError as error:
            raise ValueError(f"input {number}: {error}") from error
    parts = (slice(start, start + batch_size) for start in range(0, len(rows), batch_size))
    batches = [(given[part], {**task.inputs(rows[part]), **generate_kwargs}) for part in parts]

    with contextlib.ExitStack() as stack:
        handle = handle_of(model) or stack.enter_context(attach(model, tokenizer, progress=progress))
        stack.callback(setattr, handle, "stats", handle.stats)
        return _compare(task, handle, batches, seed, seconds, progress)


def _sides(task: Task, handle: Handle) -> list[Any]:
    """Stock, our sampler and loops on the full head, and attached."""
    model = task.model
    attachment = handle._attachment
    unhashed = ModelHeads(False, None, FULL_METHOD)
    uncounted = Stats()

    def without_hashing(**inputs: Any) -> Any:
        heads, stats = attachment.heads, attachment.stats
        uncounted._said = stats._said
        attachment.heads = unhashed
        attachment.stats = uncounted
        try:
            return model.generate(**inputs)
        finally:
            attachment.heads = heads
            attachment.stats = stats

    return [functools.partial(stock_generate, model), without_hashing, model.generate]


def stock_generate(model: Any, **inputs: Any) -> Any:
    with _entry.suspended(model):
        return model.generate(**inputs)


def _compare(
    task: Task,
    handle: Handle,
    batches: list[tuple[list[Any], dict[str, Any]]],
    seed: int,
    seconds: float,
    progress: bool,
) -> Report:
    model = task.model
    ways = _sides(task, handle)
    sides = SideBySide(ways, model.device)
    _, first = batches[0]
    handle.stats = warming = Stats()
    sides.warm_up(first)
    share = head_share(ways[0], model.get_output_embeddings(), first, model.device)
    handle.stats = stats = Stats(_said=warming._said)

    differences = []
    outputs = 0
    deadline = time.monotonic() + seconds
    stock, loop_alone, attached = sides.seconds
    for turn in tqdm(itertools.count(), "checking", unit=" batches", leave=False, disable=not progress):
        given, inputs = batches[turn % len(batches)]
        from_stock, _, from_us = sides.run(inputs, seed + turn % len(batches))
        if turn < len(batches):
            expected = task.decode(from_stock, inputs)
            ours = task.decode(from_us, inputs)
            outputs += len(ours)
            for place, (theirs, our_text) in enumerate(zip(expected, ours, strict=True)):
                if theirs != our_text:
                    differences.append(Difference(str(given[place * len(given) // len(ours)]), theirs, our_text))
        if turn + 1 == len(batches):
            # Repeats are for timing alone.
            handle.stats = Stats(_said=stats._said)
        if turn + 1 >= max(len(batches), MIN_TIMINGS):
            speedup, low, high = Ratio.of(stock, attached)
            if high / low < _PRECISION or turn >= _MAX_TIMINGS or time.monotonic() > deadline:
                break

    # A cause with no steps costs only the loop's shortcuts.
    causes = {*stats.reasons} | {cause for cause, advice in stats._advice.items() if advice}
    departures = [Departure(cause, stats.reasons.get(cause, 0), stats._advice[cause]) for cause in sorted(causes)]
    return Report(
        inputs=sum(len(given) for given, _ in batches),
        head_share=share,
        speedup=speedup,
        equal_share=1 - len(differences) / outputs,
        differences=differences,
        steps=stats.steps,
        full_head_steps=stats.full_head_steps,
        mean_candidates=stats.mean_candidates,
        verdict=verdict(
            speedup, (low, high), share, len(differences), outputs, stats.full_head_steps / max(1, stats.steps)
        ),
        interval=(low, high),
        timings=len(stock),
        loop_speedup=sum(stock) / sum(loop_alone),
        hashing_speedup=sum(loop_alone) / sum(attached),
        departures=departures,
    )
