"""Models, their inputs, and what they generate."""

import copy
import itertools
from dataclasses import dataclass
from typing import Any

import sacrebleu
import torch
import transformers

from .data import Data

T5 = "google-t5/t5-small"
DISTILGPT2 = "distilbert/distilgpt2"
GPT2 = "openai-community/gpt2"
SMOLLM = "HuggingFaceTB/SmolLM2-135M-Instruct"
WHISPER = "openai/whisper-tiny"
XLMR = "FacebookAI/xlm-roberta-base"


def bleu(texts: list[str], references: list[str]) -> float:
    return float(sacrebleu.corpus_bleu(texts, [references[: len(texts)]]).score)


@dataclass
class Workload:
    name: str
    model: Any
    tokenizer: Any

    @classmethod
    def load(cls, name: str, dtype: Any = torch.float32, device: str = "cpu", causal: bool = False) -> "Workload":
        """causal: load a masked model as a decoder. Its text is then nonsense, but its head is trained."""
        config = transformers.AutoConfig.from_pretrained(name)
        auto: Any = transformers.AutoModelForCausalLM
        if config.is_encoder_decoder:
            speech = hasattr(config, "num_mel_bins")
            auto = transformers.AutoModelForSpeechSeq2Seq if speech else transformers.AutoModelForSeq2SeqLM
        elif any(kind.endswith("ForMaskedLM") for kind in config.architectures or ()):
            config.is_decoder = causal
            auto = auto if causal else transformers.AutoModelForMaskedLM
        side = "right" if config.is_encoder_decoder else "left"
        tokenizer: Any = transformers.AutoTokenizer.from_pretrained(name, padding_side=side)
        tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
        return cls(name, auto.from_pretrained(name, config=config, dtype=dtype).to(device), tokenizer)

    @property
    def label(self) -> str:
        return self.name.rstrip("/").split("/")[-1]

    @property
    def precision(self) -> str:
        return {torch.float32: "fp32", torch.float16: "fp16", torch.bfloat16: "bf16"}[self.model.dtype]

    @property
    def is_speech(self) -> bool:
        return bool(self.model.main_input_name == "input_features")

    @property
    def is_masked(self) -> bool:
        return type(self.model).__name__.endswith("ForMaskedLM")

    @property
    def weights(self) -> tuple[torch.Tensor, torch.Tensor | None]:
        """The head's weight and bias."""
        head = self.model.get_output_embeddings()
        return head.weight.detach(), None if head.bias is None else head.bias.detach()

    def twin(self) -> Any:
        """Another model on the same weights, so that each contender is set up once."""
        shared = {id(tensor): tensor for tensor in (*self.model.parameters(), *self.model.buffers())}
        return copy.deepcopy(self.model, shared)

    def prompts(self, lines: list[str]) -> list[str]:
        """A translation request for an encoder-decoder; the first ten words for a language model."""
        if self.model.config.is_encoder_decoder:
            return [f"translate English to German: {line}" for line in lines]
        return [" ".join(line.split()[:10]) for line in lines]

    def sample_inputs(self, data: Data, count: int) -> list[Any]:
        pool: list[Any] = data.clips() if self.is_speech else self.prompts(data.news())
        return list(itertools.islice(itertools.cycle(pool), count))

    def encode(self, inputs: list[Any], **options: Any) -> dict[str, Any]:
        """Keyword arguments for `generate`, its length limit included."""
        if self.is_speech:
            extractor = transformers.AutoFeatureExtractor.from_pretrained(self.name)
            batch = extractor(inputs, sampling_rate=16000, return_tensors="pt", return_attention_mask=True)
            return {**batch.to(self.model.device, self.model.dtype), "language": "en", "max_new_tokens": 64} | options
        batch = self.tokenizer(inputs, return_tensors="pt", padding=True).to(self.model.device)
        limit = 96 if self.model.config.is_encoder_decoder else 32
        return {**batch, "max_new_tokens": limit, "pad_token_id": self.tokenizer.pad_token_id} | options

    def decode(self, sequences: torch.Tensor) -> list[str]:
        return list(self.tokenizer.batch_decode(sequences, skip_special_tokens=True))
