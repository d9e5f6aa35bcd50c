"""Continuous batching: our sampler in the place of the model runner's head, processors and draw.

The runner may compile its step or capture it in a graph, so `_Batching.step` reads nothing on the host. All that can
change between steps is decided before it, in `compute_batch`.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from triton_lsh import ReservedNoise

from .. import _private
from .._attachment import Attachment
from .._reasons import GATHERED, NEW_WEIGHTS, UNTAPPED, Reason, name_of
from .._stats import Stats
from ..model import _known, _tap
from ..model._head import weight_of
from ..model._heads import ModelHead
from ..model._layer import LogitTransform
from ..model._watch import Watch
from ..processors._plan import SAMPLER_SETTINGS, is_plain
from ..steps._close import repeat_close_draws, unless_close

FindAttachment = Callable[[Any], Attachment | None]
_ODD_TEMPERATURE = Reason("a request's temperature is negative, or not a number")


def _read_settings(processors: list[Any]) -> dict[str, Any] | Reason:
    """For each of the sampler's settings, a number, or None where it comes with each request."""
    per_request_kinds = _private.batch_processors().CLASSIC_TO_CB_PROCESSORS_MAP
    settings = {}
    left = list(processors)
    for kind, name in SAMPLER_SETTINGS.items():
        if not left or type(left[0]) not in (kind, per_request_kinds.get(kind)):
            continue
        is_patched = _known.unknown_code_in(type(left[0]).__call__, ("transformers.", "hf_integration."))
        if is_plain(left[0]) and not is_patched:
            processor = left.pop(0)
            settings[name] = getattr(processor, name) if type(processor) is kind else None
    if left:
        advice = "Continuous batching hashes with temperature, top_k, top_p and min_p"
        return Reason(f"the logits processor {name_of(left[0])} needs every word's score", advice)
    return settings


class _Buffers(NamedTuple):
    """What a step leaves for the host. It writes these in place, so a replayed CUDA graph leaves them too.

    words: from `unless_close`. noise: None where no graph is replayed, since `ReservedNoise` is then cheaper.
    """

    states: Tensor
    words: Tensor
    scored: Tensor
    noise: Tensor | None


class _Batching:
    """One for each model runner. It is used on the engine's thread alone."""

    def __init__(self, runner: Any, find_attachment: FindAttachment) -> None:
        self._runner = runner
        self._find_attachment = find_attachment
        self._stock_compute = runner.compute_batch
        self._stock_choice = getattr(runner, _private.FORWARD_CHOICE)
        configs = runner.cb_config.decode_compile_config, runner.cb_config.varlen_compile_config
        self._steps = [
            self.step if config is None else torch.compile(self.step, **config.to_dict()) for config in configs
        ]
        self._transform: LogitTransform | Reason | None = None
        self._attachment: Attachment | None = None
        self._head: ModelHead | None = None
        self._replays = any(runner.cb_config.cuda_graph_booleans)
        self._records = self._replays or any(configs)
        # A CUDA graph holds the addresses of the head that it was captured with, and of its buffers.
        self._captured: tuple[Any, ...] = (None, None, None)
        self._buffers_by_rows: dict[int, _Buffers] = {}
        self.has_resumed = True
        # For the counters alone: did the last step that ran in Python get its states?
        self._is_tapped = True
        self._noise: ReservedNoise | Tensor | None = None
        runner.compute_batch = self.compute_batch
        setattr(runner, _private.FORWARD_CHOICE, self._choose)

    def _read(self, model: Any, attachment: Attachment) -> LogitTransform | Reason:
        runner = self._runner
        if found := next(filter(None, map(_known.unknown_code_in, _private.runner_methods(runner))), ""):
            return Reason(f"continuous batching is patched by {found}", "Remove the patch")
        if not _known.draws_as_torch_does():
            return Reason("torch.multinomial, argmax or softmax is patched", "Remove the patch")
        settings = _read_settings(runner.logit_processor.logits_processor)
        if isinstance(settings, Reason):
            return settings
        if settings and not runner.do_sample:
            return Reason("logits warpers are listed while do_sample is off", "Leave them out")
        self._settings = settings if runner.do_sample else {"temperature": 0}
        if isinstance(transform := attachment.read(model), LogitTransform):
            self._watch = Watch(model)
            self._tap = self._watch.tap(_tap.Output.EMPTY)
            self._dtype = self._tap.dtype = transform.autocast or weight_of(model.get_output_embeddings()).dtype
        return transform

    def _choose(self, is_varlen_batch: bool) -> Any:
        stock, captures = self._stock_choice(is_varlen_batch=is_varlen_batch)
        return stock if self._head is None else self._steps[bool(is_varlen_batch)], captures

    def _on_stream(self) -> Any:
        return self._runner.inputs_and_outputs.compute_stream or contextlib.nullcontext()

    def _choose_head(self, model: Any, attachment: Attachment, is_prefill: bool) -> ModelHead | Reason:
        """The model is looked at closely when a request joins, and every byte of its head when the engine wakes."""
        wakes = self.has_resumed or attachment is not self._attachment or _private.has_only_new_requests(self._runner)
        if wakes or is_prefill or (isinstance(self._transform, LogitTransform) and not self._watch.is_trusted):
            self._attachment = attachment
            self._transform = self._read(model, attachment)
            self.has_resumed = False
        if wakes:
            attachment.heads.check_before_next_step()
        if not isinstance(self._transform, LogitTransform):
            return self._transform or UNTAPPED
        if not all(request.get("temperature", 1) >= 0 for request in _private.settings_in_batch(self._runner)):
            return _ODD_TEMPERATURE
        head = attachment.heads.get(self._tap.module, self._transform, self._dtype)
        return head if head.shard is None else GATHERED

    def _keep_graphs_valid(self, rows: int) -> None:
        head = self._head
        search = None
        if self._records and head is not None and head.hashed is not None and head.reason is None:
            search = head.hashed.keep_up(rows)
        state = head, None if head is None else head.layer, search
        if any(now is not before for now, before in zip(state, self._captured, strict=True)):
            self._runner.inputs_and_outputs.clear_graphs()
            self._buffers_by_rows.clear()
        self._captured = state

    def _buffers_for(self, head: ModelHead, rows: int) -> _Buffers:
        """rows: with the engine's padding, which leaves only a few sizes where it captures graphs."""
        if (buffers := self._buffers_by_rows.get(rows)) is None:
            weight = head.layer.weight
            empty = functools.partial(torch.empty, device=weight.device)
            keeps_noise = self._replays and self._runner.do_sample
            buffers = _Buffers(
                states=empty((rows, weight.shape[1]), dtype=self._dtype),
                words=empty(rows, dtype=torch.int64),
                scored=empty(rows, dtype=torch.int32),
                noise=empty((rows, head.vocabulary), dtype=torch.float32) if keeps_noise else None,
            )
            if self._replays:
                self._buffers_by_rows[rows] = buffers
        return buffers

    def compute_batch(self, model: Any, batch_data: dict[str, Any]) -> None:
        attachment = self._find_attachment(model)
        rows = len(_private.settings_in_batch(self._runner))
        with self._on_stream():
            head = attachment and self._choose_head(model, attachment, batch_data["max_length_q"] > 1)
            self._head = head if isinstance(head, ModelHead) else None
            self._keep_graphs_valid(rows)
            if self._head is not None:
                self._buffers = self._buffers_for(self._head, len(batch_data["logits_indices"]))
                self._noise = self._buffers.noise
        if attachment is None or self._head is None:
            self._stock_compute(model, batch_data)
            if attachment is not None and isinstance(head, Reason):
                attachment.stats._count_full(rows, head)
            return
        with self._watch, _tap.active(self._tap):
            self._watch.update()
            self._stock_compute(model, batch_data)
        with self._on_stream():
            self._count(attachment.stats, self._head, rows, self._repeat_close_rows(self._head, batch_data, rows))

    def step(
        self, model: Any, batch: dict[str, Any], carry_over_ids: Tensor, previous_ids: Tensor, output_ids: Tensor
    ) -> None:
        runner = self._runner
        head = self._head
        buffers = self._buffers
        assert head is not None
        runner.inputs_and_outputs.carry_over_tokens(batch["input_ids"], carry_over_ids, previous_ids)
        logits = model(**batch).logits
        hidden = self._tap.take_all()
        self._is_tapped = hidden is not None
        found = logits if hidden is None else hidden
        found = found[0] if "logits_to_keep" in batch else found[0, batch["logits_indices"]]
        rows = found.shape[0]
        if hidden is None:
            scores = runner.logit_processor(None, found.float(), batch["logits_processor_args"])
            _private.draw_as_stock(runner, scores, output_ids)
            # No word is -1, so none is drawn again.
            buffers.words.zero_()
            return

        arguments = iter(batch["logits_processor_args"])
        settings = {
            name: value if value is not None else _per_request(name, next(arguments)[:rows])
            for name, value in self._settings.items()
        }
        if buffers.noise is not None:
            buffers.noise.exponential_()
        elif runner.do_sample:
            self._noise = ReservedNoise.take(rows, head.vocabulary, found.device)
        wants_logprobs = bool(runner.return_logprobs)
        drawn = head.sample(found, noise=self._noise, logprobs=wants_logprobs, logprobs_of="draw", **settings)
        # In a row that is all NaN or all banned, stock's argmax is word 0.
        output_ids[0, :rows].copy_(drawn.tokens.clamp(min=0))
        if drawn.logprobs is not None:
            output_ids[1, :rows].copy_(drawn.logprobs.view(dtype=torch.int32))
        buffers.states.copy_(found)
        buffers.words.copy_(unless_close(drawn))
        buffers.scored.copy_(drawn.scored)

    def _repeat_close_rows(self, head: ModelHead, batch: dict[str, Any], rows: int) -> Tensor | None:
        """Returns the rows that were repeated."""
        runner, buffers = self._runner, self._buffers

        def stock_scores(close: Tensor) -> Tensor:
            arguments = batch["logits_processor_args"][:, close].contiguous()
            return runner.logit_processor(None, head.full(buffers.states[close]), arguments)

        chosen = repeat_close_draws(buffers.words[:rows], self._noise, stock_scores)
        words, close, scores = chosen.words, chosen.repeated_rows, chosen.repeated_scores
        if close is not None and scores is not None:
            output_ids = runner.inputs_and_outputs.get_cb_kwargs()[2]
            output_ids[0, close] = words[close].to(output_ids.dtype)
            if runner.return_logprobs:
                output_ids[1, close] = scores.softmax(-1).gather(1, words[close, None])[:, 0].log().view(torch.int32)
        return close

    def _count(self, stats: Stats, head: ModelHead, rows: int, redone: Tensor | None) -> None:
        if reason := head.reason or (None if self._is_tapped else UNTAPPED):
            stats._count_full(rows, reason)
        elif head.is_behind:
            stats._count_full(rows, NEW_WEIGHTS)
        else:
            stats._count_hashed(self._buffers.scored[:rows, None].clone(), head.full_head_size, redone)


def _per_request(name: str, values: Tensor) -> Tensor:
    """The engine keeps every setting in int32, and the fractions as their bits. It takes any value of top_p."""
    if name == "top_k":
        return values
    values = values.view(dtype=torch.float32)
    return values.nan_to_num(1.0).clamp(0, 1) if name == "top_p" else values


def serve(manager: Any, stats: Stats, find_attachment: FindAttachment) -> None:
    """Make a batching manager's sessions hash for as long as its model is attached."""
    if reason := _private.changed(_private.BATCHING_CONTRACTS):
        stats._explain("continuous batching uses the full head, and is not counted", reason)
    elif not getattr(manager, "_is_hashed", False):
        manager._is_hashed = True

        def prepare(runner: Any) -> None:
            if "compute_batch" not in vars(runner):
                _Batching(runner, find_attachment)
            if isinstance(batching := getattr(runner.compute_batch, "__self__", None), _Batching):
                batching.has_resumed = True

        _private.on_each_runner(manager, prepare)
