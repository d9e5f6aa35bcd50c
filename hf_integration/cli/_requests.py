"""What the server makes of a request's fields. Each one is honoured, or the request is refused with its name."""

import json
import math
from collections.abc import Callable, Mapping
from typing import Any

_SAMPLING = {"model", "stream", "stream_options", "temperature", "top_p", "seed", "generation_config"}
_WORDS = {"max_tokens", "logit_bias", "stop"}
_HONOURED = {
    "chat": {*_SAMPLING, *_WORDS, "messages", "tools", "chat_template_kwargs", "max_completion_tokens"},
    "completion": {*_SAMPLING, *_WORDS, "prompt"},
    "response": {*_SAMPLING, "input", "instructions", "tools", "max_output_tokens"},
    "transcription": {"model", "stream", "file"},
}
# Fields that ask nothing of the reply.
_LABELS = {
    *("user", "metadata", "safety_identifier", "service_tier"),
    *("prompt_cache_key", "prompt_cache_options", "prompt_cache_retention"),
}
# For fields that the server does not read, the values that ask for what it does anyway. A form's values are strings.
_USUAL: dict[str, list[Any]] = {
    "background": [False],
    "best_of": [1],
    "echo": [False],
    "frequency_penalty": [0],
    "include": [[]],
    "logprobs": [False],
    "modalities": [["text"]],
    "n": [1],
    "parallel_tool_calls": [True],
    "presence_penalty": [0],
    "response_format": [{"type": "text"}, "json"],
    "store": [False],
    "suffix": [""],
    "temperature": ["0", "0.0"],
    "text": [{}, {"format": {"type": "text"}}],
    "tool_choice": ["auto"],
    "top_logprobs": [0],
    "truncation": ["disabled"],
}


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and math.isfinite(value)


def _is_count(value: Any) -> bool:
    return type(value) is int and value > 0


def _are_strings(value: Any) -> bool:
    return isinstance(value, str) or (isinstance(value, list) and all(isinstance(part, str) for part in value))


def _are_biases(value: Any) -> bool:
    return isinstance(value, dict) and all(word.isdecimal() and _is_number(bias) for word, bias in value.items())


_RULES: dict[str, tuple[Callable[[Any], bool], str]] = {
    "temperature": (lambda value: _is_number(value) and value >= 0, "a number from 0"),
    "top_p": (lambda value: _is_number(value) and 0 <= value <= 1, "a number from 0 to 1"),
    "top_k": (lambda value: type(value) is int and value >= 0, "a whole number from 0"),
    "seed": (lambda value: type(value) is int and -(2**63) <= value < 2**64, "a whole number of 64 bits"),
    "logit_bias": (_are_biases, "an object of token ids and numbers"),
    "stop": (_are_strings, "a string or a list of strings"),
    "num_return_sequences": (lambda value: value == 1, "1"),
    **dict.fromkeys(
        ("max_tokens", "max_completion_tokens", "max_output_tokens", "max_new_tokens"),
        (_is_count, "a whole number from 1"),
    ),
}


def _is_usual(name: str, value: Any) -> bool:
    # False equals 0, but `logprobs: 0` asks for the drawn token's.
    return any(value == usual and isinstance(value, bool) == isinstance(usual, bool) for usual in _USUAL.get(name, ()))


def _own_config(body: Mapping[str, Any]) -> dict[str, Any]:
    """transformers' extension of the protocol: arguments of `generate`, as JSON in a string."""
    try:
        config = json.loads(body.get("generation_config") or "{}")
    except (TypeError, ValueError):
        config = None
    if not isinstance(config, dict):
        raise ValueError("generation_config must be a string that holds a JSON object")
    return config


def check_fields(endpoint: str, body: Mapping[str, Any]) -> None:
    given = {name: value for name, value in body.items() if value is not None and name not in _LABELS}
    for name, value in given.items():
        if name not in _HONOURED[endpoint] and not _is_usual(name, value):
            raise ValueError(f"this server cannot honour the field {name}: leave it out")
    honoured = [(name, value) for name, value in given.items() if name in _HONOURED[endpoint]]
    for name, value in (*honoured, *_own_config(body).items()):
        if name in _RULES and value is not None:
            is_valid, wanted = _RULES[name]
            if not is_valid(value):
                raise ValueError(f"{name} must be {wanted}")


def stop_strings(given: str | list[str] | None) -> list[str]:
    return [stop for stop in ([given] if isinstance(given, str) else given or []) if stop]


def completed(settings: dict[str, Any], body: Mapping[str, Any]) -> dict[str, Any]:
    """settings: the arguments of `generate` that transformers has made of the body. Idle ones are left out."""
    settings = {name: value for name, value in settings.items() if value is not None}
    settings["sequence_bias"] = settings.get("sequence_bias") or None
    if body.get("logit_bias"):
        settings["sequence_bias"] = {(int(word),): float(bias) for word, bias in body["logit_bias"].items()}
    settings["stop_strings"] = stop_strings(settings.get("stop_strings")) or None
    # transformers makes a repetition_penalty of 1 from a frequency_penalty of 0, which would erase the checkpoint's.
    settings["repetition_penalty"] = _own_config(body).get("repetition_penalty")

    if _samples(settings, body):
        # The protocol has no top_k, so generate's default of 50 must not apply.
        settings = {"temperature": 1.0, "top_k": 0, "top_p": 1.0, **settings, "do_sample": True}
        settings["temperature"] = float(settings["temperature"])
    else:
        settings |= {"do_sample": False, **dict.fromkeys(("temperature", "top_k", "top_p", "seed"))}
    return {name: value for name, value in settings.items() if value is not None and name != "transformers_version"}


def _samples(settings: dict[str, Any], body: Mapping[str, Any]) -> bool:
    """The protocol's fields decide, then the request's own config, then the checkpoint's."""
    if settings.get("temperature") == 0:
        return False
    if body.get("temperature") is not None or body.get("top_p") not in (None, 1):
        return True
    config = _own_config(body)
    if config.get("do_sample") is not None:
        return bool(config["do_sample"])
    asks = any(config.get(name) is not None for name in ("temperature", "top_k", "top_p", "min_p"))
    return asks or bool(settings.get("do_sample"))
