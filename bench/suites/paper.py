"""The paper's translation experiments, on t5-small from English to German. Its own figures are for LSTMs on a K20."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from hf_integration import attach
from triton_lsh import Index, LSHHead, WTAIndex

from ..shared import peers, shortlists
from ..shared.duel import INPUTS, Side, attached, duel, stock
from ..shared.harness import Plot, Run, Table
from ..shared.searches import exact_places, hashed, race_searches, recalls, search_all
from ..shared.states import default_head, record, tuning_states
from ..shared.workloads import T5, Workload, bleu

_BEAMS, _BATCH = 12, 4
# Beams: overall speed-up and BLEU loss, French to English.
_PAPER_BEAMS = {12: (2.06, 0.31), 24: (2.22, 0.35), 36: (2.23, 0.28), 48: (2.21, 0.31)}

_PAPER_METHOD = {"method": "the paper, French to English", "head speed-up": 3.22, "candidates": 5792}
_PAPER_METHOD |= {"speed-up": 2.05, "BLEU": 27.81, "BLEU loss": 0.31}


def _counts(run: Run, work: Workload) -> Tensor:
    """For each word, a number that orders them as `wta` does by default when it picks its frequent ones."""
    index = default_head(run, work, method="wta", bands=1, frequent=len(work.weights[0])).index
    return len(work.weights[0]) - index.tensors.frequent_ids.argsort().double().cpu()


def _sorted_lines(run: Run, work: Workload, count: int) -> tuple[list[str], list[str] | None]:
    """Prompts and references, by length, so that a batch has little padding."""
    news = run.data.news()[:count]
    order = sorted(range(len(news)), key=lambda line: len(news[line]))
    german = run.data.news("de") if run.data.folder else None
    return work.prompts([news[line] for line in order]), german and [german[line] for line in order]


def _outcome(side: Side, theirs: Side, references: list[str] | None) -> dict[str, Any]:
    return {
        "candidates": side.candidates,
        "speed-up": 1.0 if side is theirs else side.speedup_over(theirs),
        "BLEU": references and bleu(side.texts, references),
        "BLEU loss": references and bleu(theirs.texts, references) - bleu(side.texts, references),
        "equal %": side.equal_to(theirs),
    }


def paper_methods(run: Run) -> Iterator[Table]:
    work = run.load(T5)
    (prompts, references) = _sorted_lines(run, work, run.size(200, 2))
    (weight, bias) = work.weights
    indexes = {method: default_head(run, work, method=method).index for method in ("wta", "sign")}
    steps = record(run, work, run.data.news()[: run.size(8, 1)], _BEAMS)
    searches = {name: {"": hashed(LSHHead(weight, index, bias))} for name, index in indexes.items()}
    heads = race_searches(run, {"stock": peers.dense(weight, bias, run.dtype), **searches}, steps)
    sides = {"stock": stock(work)} | {name: attached(work, index) for name, index in indexes.items()}
    duel(work, list(sides.values()), prompts, _BATCH, num_beams=_BEAMS)
    rows = [
        {"method": name, "head speed-up": heads["stock"][1].median / heads[name][1].median}
        | _outcome(side, sides["stock"], references)
        for name, side in sides.items()
    ]
    title = f"{work.label}, {_BEAMS} beams, {len(prompts)} lines in batches of {_BATCH}"
    yield Table("paper-methods", title, [*rows, _PAPER_METHOD])


def paper_beams(run: Run) -> Iterator[Table]:
    work = run.load(T5)
    (prompts, references) = _sorted_lines(run, work, run.size(2 * INPUTS, 1))
    rows = []
    theirs, ours = sides = [stock(work), attached(work, default_head(run, work, method="wta").index)]
    for beams, (speedup, loss) in list(_PAPER_BEAMS.items())[: run.size(4, 1)]:
        duel(work, sides, prompts, _BATCH, num_beams=beams)
        row = {"beams": beams} | _outcome(ours, theirs, references)
        rows.append(row | {"paper's speed-up": speedup, "paper's BLEU loss": loss})
    yield Table("paper-beams", f"wta on {work.label}, {len(prompts)} lines in batches of {_BATCH}", rows)


def paper_settings(run: Run) -> Iterator[Table]:
    work = run.load(T5)
    (weight, bias) = work.weights
    states = tuning_states(run, work)
    usual = default_head(run, work, method="wta").index.settings
    counts = _counts(run, work)
    shapes = [(8, 3, 500), (16, 3, 500), (4, 4, 500), (8, 2, 500), (8, 4, 500), (8, 3, 250), (8, 3, 1000)]
    changes: list[dict[str, Any]] = [
        {"window": window, "hashes_per_band": hashes, "bands": bands, "threshold": None}
        for window, hashes, bands in shapes[: run.size(None, 2)]
    ]
    changes += [{"threshold": max(1, usual.threshold + more)} for more in run.size((0, 1, 2, 4), (2,))]
    changes += [{"frequent": frequent} for frequent in run.size((0, 100, 500, 4000), (0,))]
    steps = record(run, work, run.data.news()[: run.size(8, 1)], _BEAMS)
    exact = exact_places(work, steps)
    dense = peers.dense(weight, bias, run.dtype)
    rows = []
    for change in changes:
        head = LSHHead(weight, WTAIndex.build(weight, states, bias, dataclasses.replace(usual, **change), counts), bias)
        times = race_searches(run, {"dense": dense, "wta": {"": hashed(head)}}, steps)
        names = ("window", "hashes_per_band", "bands", "threshold", "frequent")
        rows.append(
            {name: getattr(head.index.settings, name) for name in names}
            | {"candidates": round(float(head.top_k(steps.hidden, 2 * _BEAMS).scored.double().mean()))}
            | {"head speed-up": times["dense"][1].median / times["wta"][1].median}
            | recalls(search_all(hashed(head), steps), exact)
        )
    yield Table("paper-settings", f"wta's settings on {work.label}, {len(exact)} steps of {_BEAMS} beams", rows)


def tradeoff(run: Run) -> Iterator[Table]:
    """BLEU against speed-up. Everything but the stock rows runs in our loop, so only the candidates differ."""
    work = run.load(T5)
    alignment = shortlists.Alignment(work, run.data.tuning(), run.data.tuning("de"))
    counts = _counts(run, work)
    # As in the paper, frequencies come from the target side of the parallel text. The model's own only break ties.
    german = torch.tensor([token for line in work.tokenizer(run.data.tuning("de"))["input_ids"] for token in line])
    counts = counts / len(counts) + german.bincount(minlength=len(counts))
    ranked = counts.argsort(descending=True)

    def wta(**settings: Any) -> Index:
        return default_head(run, work, method="wta", **settings).index

    def aligned(frequent: int) -> Side:
        model = work.twin()

        def prepare(batch: list[str]) -> None:
            if side.handle is not None:
                side.handle.detach()
            side.handle = attach(model, index=shortlists.only(work, alignment.words(batch, 10, ranked[:frequent])))
            model.generate(**work.encode(batch[:1], num_beams=_BEAMS, max_new_tokens=1))

        side = Side(lambda **inputs: model.generate(**inputs), prepare=prepare)
        return side

    usual = wta()
    strict = usual.settings.threshold + 3
    sides = {("stock", f"beams={beams}"): stock(work, num_beams=beams) for beams in (_BEAMS, 3, 1)}
    sides["sign", "the defaults"] = attached(work, default_head(run, work).index)
    sides["wta", "the defaults"] = attached(work, usual)
    sides["wta as published", "balance=False"] = attached(work, wta(balance=False))
    for size in (1000, 4000):
        sides["wta", f"t={strict}, T={size}"] = attached(work, wta(threshold=strict, frequent=size, counts=counts))
        sides["TOP", f"T={size}"] = attached(work, shortlists.only(work, ranked[:size]))
        sides["word alignment", f"T={size}"] = aligned(size)
    prompts, references = _sorted_lines(run, work, run.size(3 * INPUTS, 4))
    duel(work, list(sides.values()), prompts, _BATCH, num_beams=_BEAMS)
    theirs = sides["stock", f"beams={_BEAMS}"]
    rows = [
        {"method": name, "setting": what} | _outcome(side, theirs, references) for (name, what), side in sides.items()
    ]
    yield Table(
        "tradeoff",
        f"{work.label}, {len(prompts)} lines in batches of {_BATCH}",
        rows,
        Plot("speed-up", "BLEU", "method"),
    )
