"""Run a model with and without hashing on the user's inputs, and say whether it helps."""

import contextlib
import copy
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from tqdm.auto import tqdm

from triton_lsh.ops._checks import at_least

from ._attach import Handle, attach, handle_of
from ._loading import TextModel
from ._probe import generating_model
from ._prompts import own_texts

_WORTHWHILE = 1.05
OWN_INPUTS = 8


class Difference(NamedTuple):
    input: str
    stock: str
    attached: str


@dataclass(frozen=True)
class Report:
    """head_share: of stock's time. speedup: stock's time over ours. equal_share: of the outputs, by their text."""

    inputs: int
    head_share: float
    speedup: float
    equal_share: float
    differences: list[Difference]
    steps: int
    full_head_steps: int
    mean_candidates: float
    verdict: str

    def __str__(self) -> str:
        lines = [
            f"inputs:                 {self.inputs}",
            f"head's share of time:   {self.head_share:.0%}",
            f"speed-up over stock:    {self.speedup:.2f}x",
            f"outputs equal to stock: {self.equal_share:.1%}",
            f"steps on the full head: {self.full_head_steps} of {self.steps}",
            f"mean candidates:        {self.mean_candidates:.0f}",
        ]
        for difference in self.differences:
            lines += [
                f"differs: {difference.input!r}",
                f"  stock:    {difference.stock!r}",
                f"  attached: {difference.attached!r}",
            ]
        return "\n".join([*lines, self.verdict])


def _now(device: torch.device) -> float:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
    return time.perf_counter()


class SideBySide:
    """Generates each batch twice, from the same seed, taking turns at going first."""

    def __init__(self, model: Any, options: dict[str, Any]) -> None:
        self._model, self._options = model, options
        self._batches = 0
        self.stock_seconds = self.attached_seconds = 0.0

    def stock(self, **inputs: Any) -> Any:
        return type(self._model).generate(self._model, **inputs)

    def timed(self, generate: Callable[..., Any], inputs: dict[str, Any]) -> tuple[torch.Tensor, float]:
        device = self._model.device
        with torch.random.fork_rng([device] if device.type == "cuda" else []):
            torch.default_generator.manual_seed(self._batches)
            if device.type == "cuda":
                torch.cuda.default_generators[device.index].manual_seed(self._batches)
            start = _now(device)
            output = generate(**inputs)
            return getattr(output, "sequences", output), _now(device) - start

    def warm_up(self, inputs: dict[str, Any]) -> None:
        for generate in (self.stock, self._model.generate):
            self.timed(
                generate, {**inputs, **self._options, "max_new_tokens": 2, "min_new_tokens": None, "min_length": 0}
            )

    def run(self, inputs: dict[str, Any]) -> tuple[torch.Tensor, torch.Tensor]:
        """Stock's sequences and ours."""
        self._batches += 1
        order = 1 if self._batches % 2 else -1
        sides = [self.timed(side, {**inputs, **self._options}) for side in (self.stock, self._model.generate)[::order]]
        (stock, stock_seconds), (attached, attached_seconds) = sides[::order]
        self.stock_seconds += stock_seconds
        self.attached_seconds += attached_seconds
        return stock, attached


@contextlib.contextmanager
def _timing(module: Any, device: torch.device) -> Iterator[list[float]]:
    marks: list[float] = []
    with (
        module.register_forward_pre_hook(lambda *_: marks.append(-_now(device))),
        module.register_forward_hook(lambda *_: marks.append(_now(device))),
    ):
        yield marks


def _verdict(speedup: float, head_share: float, differing: int, outputs: int, full_share: float) -> str:
    if speedup < _WORTHWHILE:
        cause = (
            "most steps needed the full head" if full_share > 0.5 else f"the head takes {head_share:.0%} of the time"
        )
        return f"This will not help here: it ran at {speedup:.2f}x stock's speed, and {cause}."
    if differing:
        return f"This is {speedup:.2f}x as fast, but {differing} of {outputs} outputs changed. Read them first."
    return f"This helps: the same outputs, {speedup:.2f}x as fast."


def check(
    model: Any,
    tokenizer: Any,
    texts: Iterable[str] | None = None,
    *,
    batch_size: int = 1,
    max_new_tokens: int = 32,
    chat: bool = False,
    progress: bool = True,
    **generate_kwargs: Any,
) -> Report:
    """Compare stock and attached `generate(**generate_kwargs)` on `texts`, or on a few built-in ones.

    An attached model is checked as it is attached. Any other is attached with the defaults, and detached afterwards.
    """
    at_least("batch_size", batch_size, 1)
    model = generating_model(model)
    text_model = TextModel(model, tokenizer, max_new_tokens, chat)
    texts = own_texts(model)[:OWN_INPUTS] if texts is None else [texts] if isinstance(texts, str) else list(texts)
    if not texts:
        raise ValueError("there are no inputs to check")
    rows = []
    for number, text in enumerate(texts, 1):
        try:
            rows.append(text_model.encode(text))
        except ValueError as error:
            raise ValueError(f"input {number}: {error}") from error
    with contextlib.ExitStack() as stack:
        handle = handle_of(model) or stack.enter_context(attach(model, tokenizer, progress=progress))
        return _compare(text_model, handle, texts, rows, batch_size, progress, generate_kwargs)


def _compare(
    text_model: TextModel,
    handle: Handle,
    texts: list[str],
    rows: list[list[int]],
    batch_size: int,
    progress: bool,
    options: dict[str, Any],
) -> Report:
    model = text_model.model
    sides, first = SideBySide(model, options), text_model.inputs(rows[:batch_size])
    sides.warm_up(first)
    # In a run of its own, because waiting for a device around the head would slow the baseline.
    with _timing(model.get_output_embeddings(), model.device) as marks:
        seconds = sides.timed(sides.stock, {**first, **options})[1]
    head_share = sum(marks) / seconds

    before, differences, outputs = copy.copy(handle.stats), [], 0
    for start in tqdm(range(0, len(rows), batch_size), "checking", unit=" batches", leave=False, disable=not progress):
        inputs = text_model.inputs(rows[start : start + batch_size])
        stock, attached = (text_model.decode(sequences, inputs) for sequences in sides.run(inputs))
        per_input = len(stock) // len(inputs["input_ids"])
        outputs += len(stock)
        for place, pair in enumerate(zip(stock, attached, strict=True)):
            if pair[0] != pair[1]:
                differences.append(Difference(texts[start + place // per_input], *pair))
    steps, full = handle.stats.steps - before.steps, handle.stats.full_head_steps - before.full_head_steps
    candidates = (handle.stats._candidates - before._candidates) / max(1, steps - full)
    speedup = sides.stock_seconds / sides.attached_seconds
    verdict = _verdict(speedup, head_share, len(differences), outputs, full / max(1, steps))
    return Report(
        len(texts), head_share, speedup, 1 - len(differences) / outputs, differences, steps, full, candidates, verdict
    )
