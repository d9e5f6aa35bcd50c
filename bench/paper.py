"""The paper's translation experiments, on t5-small from English to German. Its own figures are for LSTMs on a K20."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from hf_integration import attach
from triton_lsh import Index, LSHHead, WTAIndex

from . import peers, shortlists
from .agreement import bleu
from .duel import Side, attached, duel
from .harness import Plot, Run, Table
from .head import exact_places, hashed, race_searches, recalls, search_all
from .states import default_head, record, tuning_states
from .workloads import T5, Workload

_BEAMS, _BATCH = 12, 4
# Beams: overall speed-up and BLEU loss, French to English.
_PAPER_BEAMS = {12: (2.06, 0.31), 24: (2.22, 0.35), 36: (2.23, 0.28), 48: (2.21, 0.31)}


def _by_frequency(run: Run, work: Workload) -> Tensor:
    """All words, from the counts that `wta` takes its frequent words from."""
    index = default_head(run, work, method="wta", bands=1, frequent=len(work.weights[0])).index
    return torch.as_tensor(index.tensors.frequent_ids)


def _outcome(run: Run, side: Side, stock: Side) -> dict[str, Any]:
    return {
        "candidates": side.candidates,
        "speed-up": stock.seconds / side.seconds,
        "BLEU": bleu(side.texts, run.data.news("de")) if run.data.folder else None,
        "equal %": side.equal_to(stock),
    }


def _methods(run: Run, work: Workload) -> Table:
    prompts, (weight, bias) = work.prompts(run.data.news()[: run.size(200, 4)]), work.weights
    indexes = {
        "wta": default_head(run, work, method="wta").index,
        "wta, raw": default_head(run, work, method="wta", balance=False).index,
        "sign": default_head(run, work).index,
    }
    # TOP gets as many words as wta takes on a sample of these lines.
    trial = attached(work, _BEAMS, indexes["wta"])
    duel(work, [trial], prompts[:: run.size(10, 1)], _BATCH)
    indexes["TOP"] = shortlists.only(work, _by_frequency(run, work)[: trial.candidates])

    steps = record(run, work, run.data.news()[: run.size(8, 1)], _BEAMS)
    searches = {name: {"": hashed(LSHHead(weight, index, bias))} for name, index in indexes.items()}
    heads = race_searches(run, {"stock": peers.dense(weight, bias, run.dtype), **searches}, steps)
    sides = {"stock": Side(_BEAMS)} | {name: attached(work, _BEAMS, index) for name, index in indexes.items()}
    duel(work, list(sides.values()), prompts, _BATCH)
    rows = [
        {"method": name, "head speed-up": heads["stock"][1].median / heads[name][1].median}
        | _outcome(run, side, sides["stock"])
        for name, side in sides.items()
    ]
    return Table("paper-methods", f"{work.label}, {_BEAMS} beams, {len(prompts)} lines, batches of {_BATCH}", rows)


def _beams(run: Run, work: Workload) -> Table:
    prompts, rows = work.prompts(run.data.news()[: run.size(8, 1)]), []
    indexes = {method: default_head(run, work, method=method).index for method in ("wta", "sign")}
    for beams, (speedup, loss) in list(_PAPER_BEAMS.items())[: run.size(4, 2)]:
        stock, sides = Side(beams), {method: attached(work, beams, index) for method, index in indexes.items()}
        duel(work, [stock, *sides.values()], prompts, 1)
        for method, side in sides.items():
            row = {"method": method, "beams": beams} | _outcome(run, side, stock)
            score = row.pop("BLEU")
            rows.append(row | {"BLEU loss": score and _outcome(run, stock, stock)["BLEU"] - score})
        rows.append({"method": "paper (LSTM, K20)", "beams": beams, "speed-up": speedup, "BLEU loss": loss})
    title = f"{work.label} by beams, {len(prompts)} lines, one at a time"
    return Table("paper-beams", title, rows, Plot("beams", "speed-up", "method"))


def _settings(run: Run, work: Workload) -> Table:
    (weight, bias), states = work.weights, tuning_states(run, work)
    usual = default_head(run, work, method="wta").index.settings
    counts = (-_by_frequency(run, work).argsort() + len(weight)).double()
    shapes = [(8, 3, 500), (16, 3, 500), (4, 4, 500), (8, 2, 500), (8, 4, 500), (8, 3, 250), (8, 3, 1000)]
    changes: list[dict[str, Any]] = [
        {"window": window, "hashes_per_band": hashes, "bands": bands, "threshold": None}
        for window, hashes, bands in shapes[: run.size(None, 2)]
    ]
    changes += [{"threshold": max(1, usual.threshold + more)} for more in run.size((-1, 1, 2, 4), (2,))]
    changes += [{"frequent": frequent} for frequent in run.size((0, 100, 500, 4000), (0,))]
    steps = record(run, work, run.data.news()[: run.size(8, 1)], _BEAMS)
    exact, dense, rows = exact_places(work, steps), peers.dense(weight, bias, run.dtype), []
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
    return Table("paper-settings", f"wta's settings on {work.label}, {len(exact)} steps of {_BEAMS} beams", rows)


def paper(run: Run) -> Iterator[Table]:
    work = run.load(T5)
    for experiment in (_methods, _beams, _settings):
        yield experiment(run, work)


def tradeoff(run: Run) -> Iterator[Table]:
    """BLEU against speed-up. Everything but the stock rows runs in our loop, so only the candidates differ."""
    work = run.load(T5)
    ranked, alignment = _by_frequency(run, work), shortlists.Alignment(work, run.data.tuning(), run.data.tuning("de"))

    def wta(**settings: Any) -> Index:
        return default_head(run, work, method="wta", **settings).index

    def aligned(frequent: int) -> Side:
        def setup(batch: list[str]) -> Any:
            return attach(work.model, index=shortlists.only(work, alignment.words(batch, 10, ranked[:frequent])))

        return Side(_BEAMS, setup)

    usual, sign = wta(), default_head(run, work).index
    strict = usual.settings.threshold + 3
    sides = {("stock", f"beams={beams}"): Side(beams) for beams in (_BEAMS, 3, 1)}
    for name, index in (("wta", usual), ("sign", sign)):
        sides |= {(name, f"beams={beams}"): attached(work, beams, index) for beams in (_BEAMS, 3, 1)}
    for frequent in (100, 1000):
        index = wta(threshold=strict, frequent=frequent)
        sides["wta, fewer words", f"threshold={strict} frequent={frequent}"] = attached(work, _BEAMS, index)
    for size in (1000, 4000):
        sides["TOP", f"frequent={size}"] = attached(work, _BEAMS, shortlists.only(work, ranked[:size]))
        sides["word alignment", f"frequent={size}"] = aligned(size)
    prompts = work.prompts(run.data.news()[: run.size(32, 4)])
    duel(work, list(sides.values()), prompts, _BATCH)
    stock = sides["stock", f"beams={_BEAMS}"]
    rows = [{"method": name, "setting": what} | _outcome(run, side, stock) for (name, what), side in sides.items()]
    title = f"BLEU against speed-up, {len(prompts)} lines; the alignment table has {len(alignment.table):,} tokens"
    yield Table("tradeoff", title, rows, Plot("speed-up", "BLEU", "method"))
