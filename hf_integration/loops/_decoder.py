"""Run a model's body one step at a time, as the stock loop would, and keep its cache in step with the beams."""

import contextlib
import dataclasses
from typing import Any

import torch
import transformers as hf
from torch import Tensor

from .. import _private
from ..model import _tap
from ..model._watch import Watch
from ..steps._logits import Step

CACHE = _private.cache_names()[0]
_RETURNED = {field.name for field in dataclasses.fields(hf.generation.GenerateDecoderOnlyOutput)}


class Decoder:
    """A context manager. It takes no shortcuts, and so serves every model and cache."""

    def __init__(self, watch: Watch, tap: _tap.Tap, config: hf.GenerationConfig, kwargs: dict[str, Any]) -> None:
        self.model = watch.model
        self._watch = watch
        self._tap = tap
        self._config = config
        self._kwargs = kwargs
        self._beams = config.num_beams
        self._started = False
        self._exits = contextlib.ExitStack()
        wanted = [name for name in ("attentions", "hidden_states") if getattr(config, f"output_{name}")]
        self._wanted = wanted if config.return_dict_in_generate else []
        names = [f"decoder_{name}" for name in self._wanted] + ["cross_attentions"] * ("attentions" in self._wanted)
        self._internals: dict[str, tuple[Any, ...]] = dict.fromkeys(
            names if self.model.config.is_encoder_decoder else self._wanted, ()
        )

    def __enter__(self) -> "Decoder":
        self._exits.enter_context(self._watch)
        return self

    def __exit__(self, *exception: object) -> None:
        self._exits.close()

    def step(self, tokens: Tensor) -> Step:
        """tokens: [items, beams, length]."""
        model = self.model
        self._before_step()
        with _tap.active(self._tap):
            if self._started:
                text = self._in_cache_order(tokens).flatten(0, 1)
                outputs = _private.next_step(model, text, self._kwargs)
            else:
                outputs = self._read_prompt(tokens)
        self._kwargs = _private.next_kwargs(model, outputs, self._kwargs)
        if not self._started:
            self._started = True
            self._after_prompt()
        for name in self._internals:
            self._internals[name] += (getattr(outputs, name),)
        hidden = self._tap.take()
        last = outputs.logits[:, -1] if hidden is None else hidden[:, 0]
        found = self._in_beam_order(last.unflatten(0, (len(tokens), -1)))
        return Step(tokens, None, found) if hidden is None else Step(tokens, found)

    @property
    def is_observed(self) -> bool:
        """Could something in the body notice that rows are shared, dropped or reordered?"""
        return self._watch.body.observer is not None

    def _before_step(self) -> None:
        self._watch.update()

    def _read_prompt(self, tokens: Tensor) -> Any:
        return _private.prefill(self.model, tokens.flatten(0, 1), self._config, self._kwargs)

    def _after_prompt(self) -> None:
        if self._beams == 1 and (context := _private.decoding_context(self.model)) is not None:
            self._exits.enter_context(context)

    def _in_cache_order(self, tokens: Tensor) -> Tensor:
        return tokens

    def _in_beam_order(self, rows: Tensor) -> Tensor:
        return rows

    def _cache_name(self) -> str | None:
        return next((name for name in _private.cache_names() if name in self._kwargs), None)

    def follow(self, parents: list[list[int]], device: torch.device) -> None:
        """parents: for each item, the beam that each of its beams continues."""
        if (name := self._cache_name()) is None:
            return
        rows = [item * self._beams + beam for item, beams in enumerate(parents) for beam in beams]
        order = torch.tensor(rows, dtype=torch.int32, device=device)
        cache = self._kwargs[name]
        if (reorder := getattr(self.model, _private.REORDER_CACHE, None)) is not None:
            self._kwargs[name] = reorder(cache, order)
        elif hasattr(cache, "reorder_cache"):
            cache.reorder_cache(order)
        else:
            raise ValueError(f"{type(self.model).__name__} cannot use beam search: its cache cannot be reordered")

    def keep(self, items: list[int], device: torch.device) -> Tensor:
        """Drop every item but these, and return the rows that stay. Only a `ShortcutDecoder` is asked to."""
        raise NotImplementedError

    def returned(self) -> dict[str, Any]:
        """The fields of the output that come from the model, as the stock loop returns them. No step may follow."""
        name = self._cache_name()
        fields = {
            "cache" if "cache" in _RETURNED else "past_key_values": name and self._kwargs[name],
            **self._internals,
        }
        if self.model.config.is_encoder_decoder:
            fields |= {f"encoder_{name}": self._kwargs["encoder_outputs"].get(name) for name in self._wanted}
        return fields
