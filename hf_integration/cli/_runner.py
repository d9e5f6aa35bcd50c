"""The server's runner for continuous batching. What the batch cannot honour runs alone, in a plain `generate`."""

import contextlib
import copy
import functools
from typing import Any

import torch
import transformers as hf
from torch import Tensor

from .. import _private

_BATCHED = {"max_new_tokens", "eos_token_id", "do_sample", "temperature", "top_k", "top_p", "cache_implementation"}
# The engine lets a request choose only those settings that its config turns on. Every request replaces these values.
_EVERY_SETTING_ON = {"do_sample": True, "temperature": 0.5, "top_k": 1, "top_p": 0.5}
# Of a checkpoint's other settings, these do not change a reply, and neither do those at these values.
_INERT = {"bos_token_id", "pad_token_id", "max_length", "use_cache", "transformers_version", "_from_model_config"}
_NEUTRAL = {"repetition_penalty": 1, "num_beams": 1, "length_penalty": 1, "typical_p": 1, "num_return_sequences": 1}
_WARPERS = _private.batch_processors().CLASSIC_TO_CB_PROCESSORS_MAP


def _beyond_the_batch(settings: dict[str, Any]) -> dict[str, Any]:
    """The settings that change a reply and that the batch cannot honour. 0, False and None mean off, but for a seed."""
    others = {name: value for name, value in settings.items() if name not in _BATCHED | _INERT}
    return {name: value for name, value in others.items() if name == "seed" or (value and value != _NEUTRAL.get(name))}


class _GreedyAtZero(_WARPERS[hf.TemperatureLogitsWarper]):  # type: ignore[misc, valid-type]
    """The sampler's meaning of a temperature of 0. A top_k of 1 would break ties at random."""

    def __call__(self, scores: Tensor, tensor_arg: Tensor) -> Tensor:
        is_greedy = tensor_arg[: len(scores), None].view(dtype=torch.float32) == 0
        best = torch.full_like(scores, -torch.inf).scatter_(1, scores.argmax(1, keepdim=True), 0.0)
        return torch.where(is_greedy, best, super().__call__(scores, tensor_arg))


class Runner(_private.batching_runner()):  # type: ignore[misc]
    """Takes requests in the server's process for the model. Settings come from `_requests.completed`."""

    def __init__(self, model: hf.PreTrainedModel, *args: Any, **kwargs: Any) -> None:
        _WARPERS[hf.TemperatureLogitsWarper] = _GreedyAtZero
        checkpoints = model.generation_config
        # The batch would drop these, so a request that does not turn them off runs alone.
        self._unbatched = _beyond_the_batch(checkpoints.to_diff_dict())
        model.generation_config = copy.deepcopy(checkpoints)
        model.generation_config.update(**_EVERY_SETTING_ON, **dict.fromkeys(self._unbatched))
        super().__init__(model, *args, **kwargs)
        model.generation_config = checkpoints

    def generate(self, request_id: int, inputs: dict[str, Any], settings: dict[str, Any], stream: bool) -> None:
        others = sorted(_beyond_the_batch(self._unbatched | settings))
        if not others:
            super().generate(request_id, inputs, settings, stream)
        elif _private.attention_name(self.model).startswith("paged|"):
            raise ValueError(f"{', '.join(others)} cannot be honoured with eager attention and continuous batching")
        else:
            self.count_tokens(prompt=len(inputs["input_ids"]))
            job = functools.partial(self._generate_alone, request_id, inputs["input_ids"], settings)
            self.submit(request_id, job, (), stream)

    def _build_continuous_batching_kwargs(self, settings: dict[str, Any]) -> dict[str, Any]:
        """A top_k of 0 would keep one word there, so the whole vocabulary stands for it."""
        vocabulary = self.model.config.get_text_config(decoder=True).vocab_size
        return {
            "max_new_tokens": settings.get("max_new_tokens"),
            "eos_token_id": settings.get("eos_token_id"),
            "temperature": float(settings.get("temperature", 0)),
            "top_k": min(settings.get("top_k") or vocabulary, vocabulary),
            "top_p": float(settings.get("top_p", 1)),
        }

    def _generate_alone(
        self,
        request_id: int,
        prompt: list[int],
        settings: dict[str, Any],
        model: Any,
        tokenizer: Any,
        streamer: Any = None,
    ) -> list[int]:
        def is_cancelled(tokens: Tensor, scores: Any, **kwargs: Any) -> Tensor:
            return tokens.new_full((len(tokens),), request_id in self.cancelled_request_ids, dtype=torch.bool)

        ids = torch.tensor([prompt], device=model.device)
        given = {"attention_mask": torch.ones_like(ids), "stopping_criteria": [is_cancelled], "streamer": streamer}
        # The batch waits: its forward pass changes the model's config while it lasts, and it draws from one generator.
        with self.manager.pause(), contextlib.ExitStack() as exits:
            if (seed := settings.pop("seed", None)) is not None:
                devices = [] if ids.is_cpu else [ids.device]
                exits.enter_context(torch.random.fork_rng(devices, device_type=ids.device.type))
                torch.manual_seed(seed)
            return model.generate(ids, **settings, **given, tokenizer=tokenizer)[0, len(prompt) :].tolist()
