"""Models, their inputs, and what they generate."""

import copy
import hashlib
import itertools
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import sacrebleu
import torch
import transformers

from .data import Data

T5 = "google-t5/t5-small"
FLAN = "google/flan-t5-small"
DISTILGPT2 = "distilbert/distilgpt2"
GPT2 = "openai-community/gpt2"
SMOLLM = "HuggingFaceTB/SmolLM2-135M-Instruct"
WHISPER = "openai/whisper-tiny"
XLMR = "FacebookAI/xlm-roberta-base"
LANGUAGES = {"de": "German", "fr": "French", "ro": "Romanian"}


def bleu(texts: list[str], references: list[str]) -> float:
    return float(sacrebleu.corpus_bleu(texts, [references[: len(texts)]]).score)


class Output(NamedTuple):
    text: str
    score: float | None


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

    def prompts(self, lines: list[str], language: str = "de") -> list[str]:
        """A translation request for an encoder-decoder; the first ten words for a language model."""
        if self.model.config.is_encoder_decoder:
            return [f"translate English to {LANGUAGES[language]}: {line}" for line in lines]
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

    def generate(self, prompts: list[str], beams: int, scores: bool = False, size: int | None = None) -> list[Output]:
        """Generate in batches of similar length, and return the results in the order of `prompts`."""
        order = sorted(range(len(prompts)), key=lambda line: len(prompts[line]))
        size = size or max(1, min(32, 96 // beams))
        results: dict[int, Output] = {}
        for start in range(0, len(order), size):
            lines = order[start : start + size]
            inputs = self.encode([prompts[line] for line in lines])
            if scores:
                out = self.model.generate(**inputs, num_beams=beams, return_dict_in_generate=True, output_scores=True)
                sequences = out.sequences
                values = out.sequences_scores.tolist()
            else:
                sequences = self.model.generate(**inputs, num_beams=beams)
                values = [None] * len(lines)
            results.update(zip(lines, map(Output, self.decode(sequences), values), strict=True))
        return [results[line] for line in range(len(prompts))]

    def stock(self, prompts: list[str], beams: int, folder: Path) -> list[Output]:
        """The unattached model's outputs, kept in `folder` between runs. Never used for timing."""
        setup = [self.name, str(self.model.dtype), str(self.model.device), torch.__version__, transformers.__version__]
        path = folder / f"{hashlib.sha256(json.dumps([setup, prompts, beams]).encode()).hexdigest()[:24]}.json"
        if not path.exists():
            folder.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(self.generate(prompts, beams, scores=beams > 1)))
        return [Output(*output) for output in json.loads(path.read_text())]
