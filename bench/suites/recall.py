"""Best-word recall on a masked model's 250,002 words, through `triton_lsh` alone."""

from collections.abc import Iterator

import torch

from ..shared.harness import Run, Table
from ..shared.searches import exact_places
from ..shared.states import default_head, record
from ..shared.workloads import XLMR

_WORDS = 1024


def recall(run: Run) -> Iterator[Table]:
    work = run.load(XLMR)
    head = default_head(run, work)
    rows = []
    for language in ("en", "de", "fr", "ro"):
        steps = record(run, work, run.data.news(language)[: run.size(125, 4)], 1, 8)
        best = exact_places(work, steps)[:, :1]
        ids = torch.cat([head.candidates(part, budget=_WORDS).ids for part in steps.hidden.split(16)])
        found = 100 * float((ids == best).any(1).double().mean())
        rows.append({"language": language, "masked positions": len(best), "best-word recall %": found})
    yield Table("recall", f"{work.label}: the best word is among {_WORDS:,} candidates, with no fallback", rows)
