"""Load a model by name or folder, and turn texts into its inputs and its outputs into texts."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import transformers
from torch import Tensor

from ..calibration._prompts import padded, position_limit

# Tokenizers with no limit report a huge one.
_NO_LIMIT = 10**8


def load(name: str, dtype: str, device: str) -> tuple[Any, Any]:
    try:
        config = transformers.AutoConfig.from_pretrained(name)
    except (OSError, ValueError) as error:
        where = (
            "that folder holds no usable config.json"
            if Path(name).is_dir()
            else "no such folder, and the Hub did not serve it"
        )
        raise OSError(f"cannot load the model {name!r}: {where} ({str(error).splitlines()[0]})") from error
    kind = transformers.AutoModelForSeq2SeqLM if config.is_encoder_decoder else transformers.AutoModelForCausalLM
    if hasattr(config, "num_mel_bins"):
        kind = transformers.AutoModelForSpeechSeq2Seq
    model = kind.from_pretrained(name, dtype=dtype).to(device)
    return model, transformers.AutoTokenizer.from_pretrained(name)


@dataclass(frozen=True)
class TextModel:
    model: Any
    tokenizer: Any
    max_new_tokens: int
    chat: bool = False

    def __post_init__(self) -> None:
        if self.model.main_input_name != "input_ids":
            raise ValueError(f"this model reads {self.model.main_input_name}, not text; use attach() from Python")
        if self.chat and not self.tokenizer.chat_template:
            raise ValueError("this model's tokenizer has no chat template")
        if (limit := position_limit(self.model)) and self.max_new_tokens >= limit:
            raise ValueError(f"{self.max_new_tokens} new tokens do not fit in the model's {limit} positions")

    def encode(self, text: str) -> list[int]:
        """Raises ValueError for a text that the model cannot take."""
        if self.chat:
            turns = [{"role": "user", "content": text}]
            text = self.tokenizer.apply_chat_template(turns, tokenize=False, add_generation_prompt=True)
        ids = list(self.tokenizer(text, add_special_tokens=not self.chat, verbose=False)["input_ids"])
        if not ids:
            raise ValueError("the tokenizer makes no tokens of this input")
        limit = position_limit(self.model) or self.tokenizer.model_max_length
        reserved = 0 if self.model.config.is_encoder_decoder else self.max_new_tokens
        if limit < _NO_LIMIT and len(ids) + reserved > limit:
            beside = f" beside {reserved} new ones" if reserved else ""
            raise ValueError(f"the input has {len(ids)} tokens, and the model takes {limit - reserved}{beside}")
        return ids

    def inputs(self, rows: list[list[int]]) -> dict[str, Any]:
        """Keyword arguments for `generate`."""
        config = self.model.generation_config
        ends = config.eos_token_id if isinstance(config.eos_token_id, list) else [config.eos_token_id]
        pad = next(token for token in (config.pad_token_id, self.tokenizer.pad_token_id, *ends, 0) if token is not None)
        return {**padded(self.model, rows, pad), "pad_token_id": pad, "max_new_tokens": self.max_new_tokens}

    def decode(self, sequences: Tensor, inputs: dict[str, Any]) -> list[str]:
        """The new text alone, without the prompt."""
        start = 0 if self.model.config.is_encoder_decoder else inputs["input_ids"].shape[1]
        return list(self.tokenizer.batch_decode(sequences[:, start:], skip_special_tokens=True))
