"""Load a model by name or folder."""

from pathlib import Path
from typing import Any

import torch
import transformers


def _config(name: str) -> transformers.PreTrainedConfig:
    try:
        return transformers.AutoConfig.from_pretrained(name)
    except (OSError, ValueError) as error:
        where = (
            "that folder holds no usable config.json"
            if Path(name).is_dir()
            else "no such folder, and the Hub did not serve it"
        )
        raise OSError(f"cannot load the model {name!r}: {where} ({str(error).splitlines()[0]})") from error


def _auto_class(config: transformers.PreTrainedConfig) -> Any:
    if type(config) in transformers.MODEL_FOR_SPEECH_SEQ_2_SEQ_MAPPING:
        return transformers.AutoModelForSpeechSeq2Seq
    if config.is_encoder_decoder:
        return transformers.AutoModelForSeq2SeqLM
    is_causal = type(config) in transformers.MODEL_FOR_CAUSAL_LM_MAPPING
    if not is_causal and type(config) in transformers.MODEL_FOR_IMAGE_TEXT_TO_TEXT_MAPPING:
        return transformers.AutoModelForImageTextToText
    return transformers.AutoModelForCausalLM


def load(name: str, dtype: str, device: str) -> tuple[transformers.PreTrainedModel, Any]:
    model = _auto_class(_config(name)).from_pretrained(name, dtype=dtype).to(device)
    return model, transformers.AutoTokenizer.from_pretrained(name)


def load_without_weights(name: str) -> transformers.PreTrainedModel:
    config = _config(name)
    with torch.device("meta"):
        return _auto_class(config).from_config(config)
