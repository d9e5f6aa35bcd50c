"""Other ways to speed up a whole translation: an int8 head, and CTranslate2, which replaces the model."""

import importlib.util
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import torch

from . import peers
from .agreement import bleu
from .duel import Side, attached, duel
from .harness import Run, Table
from .states import default_head
from .workloads import T5, Workload

_BEAMS = 12


def _ctranslate2(run: Run, work: Workload, precision: str) -> Callable[[dict[str, Any]], list[list[int]]]:
    import ctranslate2

    folder = run.out / f"ctranslate2-{work.label}"
    if not (folder / "model.bin").exists():
        ctranslate2.converters.TransformersConverter(work.name).convert(str(folder), force=True)
    device = torch.device(run.device).type
    engine = ctranslate2.Translator(str(folder), device, compute_type=precision, intra_threads=torch.get_num_threads())

    def generate(inputs: dict[str, Any]) -> list[list[int]]:
        pairs = zip(inputs["input_ids"], inputs["attention_mask"], strict=True)
        sources = [work.tokenizer.convert_ids_to_tokens(ids[mask.bool()]) for ids, mask in pairs]
        results = engine.translate_batch(sources, beam_size=_BEAMS, max_decoding_length=inputs["max_new_tokens"])
        return [work.tokenizer.convert_tokens_to_ids(result.hypotheses[0]) for result in results]

    return generate


def _with_head(work: Workload, layer: Callable[[torch.Tensor], torch.Tensor]) -> Side:
    return Side(_BEAMS, lambda _: mock.patch.object(work.model.get_output_embeddings(), "forward", layer))


def engines(run: Run) -> Iterator[Table]:
    work = run.load(T5)
    sides = {"stock": Side(_BEAMS), "attached": attached(work, _BEAMS, default_head(run, work).index)}
    if run.device == "cpu":
        for name, layer in peers.int8_layers(*work.weights).items():
            sides[f"stock, int8 head ({name})"] = _with_head(work, layer)
    if importlib.util.find_spec("ctranslate2"):
        for precision in ("float32", "int8"):
            sides[f"CTranslate2 {precision}"] = Side(_BEAMS, generate=_ctranslate2(run, work, precision))
    prompts = work.prompts(run.data.news()[: run.size(16, 2)])
    duel(work, list(sides.values()), prompts, 1)
    rows = [
        {
            "contender": name,
            "speed-up": sides["stock"].seconds / side.seconds,
            "equal %": side.equal_to(sides["stock"]),
            "BLEU": bleu(side.texts, run.data.news("de")) if run.data.folder else None,
        }
        for name, side in sides.items()
    ]
    yield Table("engines", f"{work.label}, {_BEAMS} beams, {len(prompts)} lines, one at a time", rows)
