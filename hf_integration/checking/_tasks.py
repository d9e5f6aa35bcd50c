"""Turn users' texts, chats and audio files into a model's inputs, and its outputs into texts."""

import os
from dataclasses import dataclass
from typing import Any

import jinja2
import numpy as np
import transformers
from torch import Tensor

from ..calibration._prompts import padded, position_limit

# Tokenizers with no limit report a huge one.
_NO_LIMIT = 10**8
# The default limits on new tokens. A reply or a translation ends by itself, and a base model's continuation does not.
_REPLY_TOKENS = 2048
_CONTINUATION_TOKENS = 128
_SPEECH_TOKENS = 224


def is_speech(model: transformers.PreTrainedModel) -> bool:
    return model.main_input_name in ("input_features", "input_values")


@dataclass(frozen=True)
class TextTask:
    """Without `max_new_tokens`, a result may be as long as a reply, or as the model's positions allow."""

    model: transformers.PreTrainedModel
    tokenizer: Any
    max_new_tokens: int | None
    chat: bool = False
    system: str | None = None

    def __post_init__(self) -> None:
        if self.model.main_input_name != "input_ids":
            raise ValueError(
                f"this model reads {self.model.main_input_name}, not text or audio; use attach() from Python"
            )
        if self.chat or self.system is not None:
            self._need_template()
        if (limit := position_limit(self.model)) and (self.max_new_tokens or 1) >= limit:
            raise ValueError(f"{self.max_new_tokens} new tokens do not fit in the model's {limit} positions")

    def _need_template(self) -> None:
        if not self.tokenizer.chat_template:
            raise ValueError("this model's tokenizer has no chat template")

    def _as_chat(self, given: str | list[dict[str, Any]]) -> str:
        self._need_template()
        turns = [{"role": "user", "content": given}] if isinstance(given, str) else given
        if self.system is not None and turns[0]["role"] != "system":
            turns = [{"role": "system", "content": self.system}, *turns]
        try:
            return str(self.tokenizer.apply_chat_template(turns, tokenize=False, add_generation_prompt=True))
        except jinja2.TemplateError as error:
            raise ValueError(f"the chat template refuses these messages: {error}") from error

    def encode(self, given: str | list[dict[str, Any]]) -> list[int]:
        """A text, or a chat's messages. Raises ValueError for one that the model cannot take."""
        chat = self.chat or self.system is not None or not isinstance(given, str)
        text = self._as_chat(given) if chat else given
        ids = list(self.tokenizer(text, add_special_tokens=not chat, verbose=False)["input_ids"])
        if not ids:
            raise ValueError("the tokenizer makes no tokens of this input")
        limit = position_limit(self.model) or self.tokenizer.model_max_length
        reserved = 0 if self.model.config.is_encoder_decoder else self.max_new_tokens or 1
        if limit < _NO_LIMIT and len(ids) + reserved > limit:
            beside = f" beside {reserved} new ones" if reserved else ""
            raise ValueError(f"the input has {len(ids)} tokens, and the model takes {limit - reserved}{beside}")
        return ids

    def inputs(self, rows: list[list[int]]) -> dict[str, Any]:
        """Keyword arguments for `generate`."""
        pads = self.model.generation_config.pad_token_id, self.tokenizer.pad_token_id, *self._ends, 0
        pad = next(token for token in pads if token is not None)
        taken = 1 if self.model.config.is_encoder_decoder else max(map(len, rows))
        limit = self.max_new_tokens or min(_REPLY_TOKENS, (position_limit(self.model) or _NO_LIMIT) - taken)
        return {**padded(self.model, rows, pad), "pad_token_id": pad, "max_new_tokens": limit}

    @property
    def _ends(self) -> list[int | None]:
        ends = self.model.generation_config.eos_token_id
        return ends if isinstance(ends, list) else [ends]

    def are_cut(self, sequences: Tensor, inputs: dict[str, Any]) -> list[bool]:
        """For each result, did the limit on new tokens end it? An end that the limit forces is not the model's own."""
        start = 1 if self.model.config.is_encoder_decoder else inputs["input_ids"].shape[1]
        limit = inputs["max_new_tokens"] - (self.model.generation_config.forced_eos_token_id is not None)
        rows = sequences[:, start : start + limit].tolist()
        return [len(row) == limit and not set(row) & set(self._ends) for row in rows]

    def decode(self, sequences: Tensor, inputs: dict[str, Any]) -> list[str]:
        """The new text alone, without the prompt."""
        start = 0 if self.model.config.is_encoder_decoder else inputs["input_ids"].shape[1]
        return list(self.tokenizer.batch_decode(sequences[:, start:], skip_special_tokens=True))


class SpeechTask:
    """`tokenizer` may be the model's processor. Otherwise its feature extractor is loaded by the model's name."""

    def __init__(self, model: transformers.PreTrainedModel, tokenizer: Any, max_new_tokens: int) -> None:
        self.model = model
        self.tokenizer = tokenizer
        self.max_new_tokens = max_new_tokens
        self._extractor: Any = getattr(tokenizer, "feature_extractor", None)
        self._extractor = self._extractor or transformers.AutoFeatureExtractor.from_pretrained(model.name_or_path)

    def encode(self, given: Any) -> np.ndarray:
        """An audio file, or mono samples at the model's rate."""
        import soundfile
        import soxr

        if isinstance(given, np.ndarray):
            return given
        if not isinstance(given, str | os.PathLike):
            raise ValueError("this model reads audio files, not messages")
        try:
            with open(given, "rb") as file:
                samples, rate = soundfile.read(file, dtype="float32", always_2d=True)
        except OSError as error:
            raise ValueError(
                f"this model reads audio files, and {str(given)!r} cannot be opened: {error.strerror}"
            ) from error
        except soundfile.LibsndfileError as error:
            raise ValueError(
                f"{given} cannot be read as audio, such as WAV, FLAC, Ogg or MP3: {error.error_string}"
            ) from error
        if not len(samples):
            raise ValueError(f"{given} holds no sound")
        return np.asarray(soxr.resample(samples.mean(1), rate, self._extractor.sampling_rate))

    def inputs(self, clips: list[np.ndarray]) -> dict[str, Any]:
        window = getattr(self._extractor, "n_samples", None)
        is_long = window is not None and max(map(len, clips)) > window
        padding = {"padding": "longest", "truncation": False} if is_long or window is None else {}
        rate = self._extractor.sampling_rate
        batch = self._extractor(clips, sampling_rate=rate, return_tensors="pt", return_attention_mask=True, **padding)
        options = {"max_new_tokens": self.max_new_tokens} | ({"return_timestamps": True} if is_long else {})
        return {**batch.to(self.model.device, self.model.dtype), **options}

    def decode(self, sequences: Tensor, inputs: dict[str, Any]) -> list[str]:
        return [text.strip() for text in self.tokenizer.batch_decode(sequences, skip_special_tokens=True)]

    def are_cut(self, sequences: Tensor, inputs: dict[str, Any]) -> list[bool]:
        """In a long recording the limit applies to each window, and the next one starts where the text has got to."""
        special = set(getattr(self.tokenizer, "tokenizer", self.tokenizer).all_special_ids)
        lengths = [sum(token not in special for token in row) for row in sequences.tolist()]
        return [length >= self.max_new_tokens and "return_timestamps" not in inputs for length in lengths]


Task = TextTask | SpeechTask


def task_for(
    model: transformers.PreTrainedModel, tokenizer: Any, max_new_tokens: int | None, chat: bool, system: str | None
) -> Task:
    if not is_speech(model):
        if not (model.config.is_encoder_decoder or tokenizer.chat_template):
            max_new_tokens = max_new_tokens or _CONTINUATION_TOKENS
        return TextTask(model, tokenizer, max_new_tokens, chat, system)
    if chat or system is not None:
        raise ValueError("this model reads audio, and has no chat template")
    return SpeechTask(model, tokenizer, max_new_tokens or _SPEECH_TOKENS)
