"""How often the default method gives stock's text."""

from collections.abc import Iterator
from typing import Any

import torch

from hf_integration import attach

from ..shared.harness import Run, Table
from ..shared.workloads import DISTILGPT2, FLAN, SMOLLM, T5, Output, Workload, bleu

_SCORED_LINES = 16
# Few, because bf16 bodies are very slow on a CPU without instructions for them.
_HALF_LINES = 64
_SAMPLING: dict[str, dict[str, float]] = {
    "top_k=50": {"top_k": 50},
    "top_p=0.9": {"top_k": 0, "top_p": 0.9},
    "neither": {"top_k": 0},
}


def _equal(ours: list[Output], stock: list[Output]) -> float:
    return 100 * sum(a.text == b.text for a, b in zip(ours, stock, strict=True)) / len(stock)


def _compare(
    run: Run, work: Workload, label: str, prompts: list[str], beams: int, references: list[str] | None = None
) -> dict[str, Any]:
    stock = work.stock(prompts, beams, run.out / "stock")
    with attach(work.model, work.tokenizer, progress=False) as handle:
        ours = work.generate(prompts, beams)
        stats = handle.stats
        row: dict[str, Any] = {
            "model": work.label,
            "dtype": str(work.model.dtype).removeprefix("torch."),
            "inputs": f"{len(prompts)} {label}",
            "beams": beams,
            "equal %": _equal(ours, stock),
            "full head %": 100 * stats.full_head_steps / stats.steps,
            "steps settled %": 100 * stats.widened_steps / stats.steps,
            "candidates": round(stats.mean_candidates),
        }
        if beams > 1:
            pairs = zip(work.generate(prompts[:_SCORED_LINES], beams, scores=True), stock, strict=False)
            errors = [abs((a.score or 0) - (b.score or 0)) for a, b in pairs if a.text == b.text]
            row["largest score error"] = max(errors, default=None)
    if row["equal %"] < 100:
        with attach(work.model, method="full"):
            row["equal % with method='full'"] = _equal(work.generate(prompts, beams), stock)
    if references is not None:
        row["BLEU"], row["stock BLEU"] = (bleu([output.text for output in side], references) for side in (ours, stock))
    return row


def _rows(run: Run, name: str) -> Iterator[dict[str, Any]]:
    data = run.data
    work = run.load(name)
    news = work.prompts(data.news())
    lines = run.size(200, 4)
    translates = name == T5 and data.folder is not None
    for beams in run.size((1, 4, 12), (1, 4)):
        yield _compare(
            run,
            work,
            "news",
            news[:lines] if beams > 1 or run.quick else news,
            beams,
            data.news("de") if translates else None,
        )
    if run.quick:
        return
    for language in ("fr", "ro") if translates else ():
        yield _compare(
            run, work, f"news, to {language}", work.prompts(data.news()[:lines], language), 4, data.news(language)
        )
    yield _compare(run, work, "German", work.prompts(data.news("de")[:100]), 1)
    if not work.model.config.is_encoder_decoder:
        yield _compare(run, work, "code", data.prompts("code"), 1)
        instructions = data.prompts("instructions")
        if work.tokenizer.chat_template:
            chats = [[{"role": "user", "content": text}] for text in instructions]
            instructions = work.tokenizer.apply_chat_template(chats, tokenize=False, add_generation_prompt=True)
        yield _compare(run, work, "instructions", instructions, 1)
    yield _compare(run, Workload.load(name, torch.bfloat16, run.device), "news", news[:_HALF_LINES], 1)


def agreement(run: Run) -> Iterator[Table]:
    for name in run.models(T5, DISTILGPT2, SMOLLM, FLAN):
        yield Table(
            f"agreement-{name.rstrip('/').split('/')[-1]}",
            "Outputs equal to stock, at the defaults",
            list(_rows(run, name)),
        )


def half_beams(run: Run) -> Iterator[Table]:
    """In bf16, stock's own beams change with the batch size, which sets the standard."""
    rows = []
    for name in run.models(T5, SMOLLM):
        work = Workload.load(name, torch.bfloat16, run.device)
        prompts = work.prompts(run.data.news()[: run.size(64, 2)])
        stock = work.generate(prompts, 4, size=2)
        row = {
            "model": work.label,
            "inputs": len(prompts),
            "stock, one at a time": _equal(work.generate(prompts, 4, size=1), stock),
        }
        with attach(work.model, work.tokenizer, progress=False) as handle:
            row["attached"] = _equal(work.generate(prompts, 4, size=2), stock)
        rows.append(row | {"full head %": 100 * handle.stats.full_head_steps / handle.stats.steps})
    yield Table("half-beams", "Outputs equal to stock's in batches of 2, in %: bf16, 4 beams", rows)


def sampling(run: Run) -> Iterator[Table]:
    """Under shared noise, the rate of first mismatches bounds the mean total variation from above."""
    rows = []
    for name in run.models(T5, DISTILGPT2, SMOLLM, FLAN):
        work = run.load(name)
        inputs = work.encode(work.prompts(run.data.news()[: run.size(32, 4)]), max_new_tokens=32, do_sample=True)
        start = 1 if work.model.config.is_encoder_decoder else inputs["input_ids"].shape[1]
        for label, options in _SAMPLING.items():
            torch.manual_seed(0)
            stock = work.model.generate(**inputs, **options)[:, start:]
            with attach(work.model, work.tokenizer, progress=False) as handle:
                torch.manual_seed(0)
                ours = work.model.generate(**inputs, **options)[:, start:]
            length = min(stock.shape[1], ours.shape[1])
            differs = stock[:, :length] != ours[:, :length]
            mismatches = int(differs.any(1).sum())
            draws = int(((differs.cumsum(1) == 0) & (stock[:, :length] != inputs["pad_token_id"])).sum()) + mismatches
            full = 100 * handle.stats.full_head_steps / handle.stats.steps
            rows.append(
                {
                    "model": work.label,
                    "sampling": label,
                    "draws": draws,
                    "mismatches": mismatches,
                    "rate": mismatches / draws,
                    "full head %": full,
                }
            )
    yield Table("sampling", "Sampled tokens that differ from stock's under the same seed", rows)
