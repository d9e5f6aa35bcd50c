"""Other ways to speed up a whole translation: an int8 head, and CTranslate2, which replaces the model."""

import importlib.util
from collections.abc import Callable, Iterator
from typing import Any

import torch

from ..shared import peers
from ..shared.duel import INPUTS, Side, attached, duel, stock
from ..shared.harness import Run, Table
from ..shared.states import default_head, tuning_states
from ..shared.timing import race, same_each_turn
from ..shared.workloads import T5, Workload, bleu

_BEAMS = 12


def _ctranslate2(run: Run, work: Workload, precision: str) -> Callable[..., list[list[int]]]:
    import ctranslate2

    folder = run.out / f"ctranslate2-{work.label}"
    if not (folder / "model.bin").exists():
        ctranslate2.converters.TransformersConverter(work.name).convert(str(folder), force=True)
    device = torch.device(run.device).type
    engine = ctranslate2.Translator(str(folder), device, compute_type=precision, intra_threads=torch.get_num_threads())

    def generate(**inputs: Any) -> list[list[int]]:
        pairs = zip(inputs["input_ids"], inputs["attention_mask"], strict=True)
        sources = [work.tokenizer.convert_ids_to_tokens(ids[mask.bool()]) for ids, mask in pairs]
        results = engine.translate_batch(sources, beam_size=_BEAMS, max_decoding_length=inputs["max_new_tokens"])
        return [work.tokenizer.convert_tokens_to_ids(result.hypotheses[0]) for result in results]

    return generate


def _with_head(work: Workload, layer: Callable[[torch.Tensor], torch.Tensor]) -> Side:
    model = work.twin()
    model.get_output_embeddings().forward = layer
    return Side(model.generate)


def engines(run: Run) -> Iterator[Table]:
    work = run.load(T5)
    sides = {"stock": stock(work), "attached": attached(work, default_head(run, work).index)}
    if run.device == "cpu":
        layers = peers.int8_layers(*work.weights)
        states = tuning_states(run, work)[:_BEAMS]
        times = race({name: same_each_turn(layer, states) for name, layer in layers.items()}, run.device, 5)
        fastest = min(times, key=lambda name: times[name].median)
        sides[f"stock with an int8 head ({fastest})"] = _with_head(work, layers[fastest])
    if importlib.util.find_spec("ctranslate2"):
        for precision in ("float32", "int8"):
            sides[f"CTranslate2 {precision}"] = Side(_ctranslate2(run, work, precision))
    prompts = work.prompts(run.data.news()[: run.size(INPUTS, 1)])
    duel(work, list(sides.values()), prompts, 1, num_beams=_BEAMS)
    rows = [
        {
            "contender": name,
            "speed-up": None if name == "stock" else side.speedup_over(sides["stock"]),
            "equal %": side.equal_to(sides["stock"]),
            "BLEU": bleu(side.texts, run.data.news("de")) if run.data.folder else None,
        }
        for name, side in sides.items()
    ]
    yield Table("engines", f"{work.label}, {_BEAMS} beams, {len(prompts)} lines, one at a time", rows)
