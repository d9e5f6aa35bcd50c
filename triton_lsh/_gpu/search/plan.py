"""Turn a request into the kernels' arguments, allocate what its path needs, and launch."""

import torch
import triton.language as tl
from torch import Tensor

from ...ops._noise import twister_noise
from ...ops._request import Found, NoiseSource, Request, ScoreKind, Settings
from ..runtime import LARGE_OPTIONS, OPTIONS, ROWS, ceiling
from .gather import GROUPS, SCRATCH
from .lists import SHORT
from .prepare import COLUMNS, NOTHING_LISTED, SLOTS, Listed, Projecting, prepare_kernel
from .records import (
    COUNTERS,
    ENTRY,
    FACTS,
    MEMBERS,
    SUMS,
    TILE,
    Asked,
    Job,
    Lists,
    Rows,
    Rules,
    Source,
    Summaries,
    Work,
)
from .rounds import Phases, round_kernel

# Where every logit is known, a list has room for this many words.
EXACT_ROOM = 2048
# About this many programs of a round fit on a large GPU.
_FULL_DEVICE = 256


def by_row(values: Tensor | None) -> Rows | None:
    if values is None or not values.shape[1]:
        return None
    return Rows(values, values.stride(0) if values.shape[0] > 1 else 0, values.shape[1])


def _aligned(count: int) -> int:
    """Triton compiles a kernel again for a number that is not a multiple of 16."""
    return ceiling(count, 16) * 16


class Plan:
    """One call's arguments. `like` has its rows, and is on its device."""

    def __init__(self, like: Tensor, vocabulary: int, request: Request, found: Found, has_index: bool) -> None:
        self._device = like.device
        self.rows = like.shape[0]
        self.found = found
        self._request = request
        self.groups = ceiling(vocabulary, MEMBERS.value * 16) * 16
        self.asked = Asked(
            tokens=request.tokens,
            offsets=request.offsets,
            best=request.best,
            beams=request.beams,
            accuracy=float(request.accuracy),
            cut=float(request.cut),
            DRAWS=tl.constexpr(request.draws),
            REPORT=tl.constexpr(request.report),
            NORMALISED=tl.constexpr(request.accuracy > 0 and request.report != ScoreKind.DRAW),
            LISTS=tl.constexpr(request.best > 0),
            SHARED=tl.constexpr(request.beams > 1),
            WHOLE_ROW=tl.constexpr(request.whole_row),
            CERTIFIED=tl.constexpr(request.certified and has_index),
        )
        self._listed = self._lists_of_ids(vocabulary)
        self.rules = self._rules(vocabulary)
        offers = (self.rows, request.best) if request.beams > 1 else None
        spare = _aligned(2 * request.best + SHORT.value)
        spans = ceiling(self.groups, GROUPS.value)
        self.work = Work(
            facts=self.empty(self.rows, FACTS.value),
            counters=self.empty(COUNTERS.value, dtype=torch.int32),
            sizes=self.empty(self.rows, dtype=torch.int32),
            sums=self.empty(SUMS.value, self.rows, spans),
            is_open=self.empty(self.rows, dtype=torch.int32) if has_index else None,
            spare=Rows(self.empty(self.rows, spare, dtype=torch.int64), spare, spare) if request.best else None,
            offered_scores=offers and self.empty(*offers),
            offered_places=offers and self.empty(*offers, dtype=torch.int32),
            rows=self.rows,
            spans=spans,
        )

    def empty(self, *shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
        return torch.empty(shape, dtype=dtype, device=self._device)

    def _lists_of_ids(self, vocabulary: int) -> Listed:
        edits = self._request.edits
        ids = edits.banned_ids, edits.bias_ids, edits.generated, edits.prompt, edits.wanted_ids, edits.lowered_ids
        count = sum(part.shape[1] for part in ids if part is not None)
        if not count:
            return NOTHING_LISTED
        columns = _aligned(vocabulary)
        entries = _aligned(count + 1) * ENTRY.value
        slots = self.empty(self.rows, columns, dtype=torch.int16 if count < 2**15 else torch.int32)
        return Listed(
            banned=by_row(edits.banned_ids),
            biased=by_row(edits.bias_ids),
            biases=by_row(edits.bias_values),
            generated=by_row(edits.generated),
            prompt=by_row(edits.prompt),
            wanted=by_row(edits.wanted_ids),
            lowered=by_row(edits.lowered_ids),
            slots=Rows(slots, columns, vocabulary),
            table=Rows(self.empty(self.rows, entries), entries, entries),
        )

    def _rules(self, vocabulary: int) -> Rules:
        request, listed = self._request, self._listed
        noise, edits = request.noise, request.edits
        if noise.twisters is not None:
            # Only the interpreter and emulators meet a CPU's generator.
            noise = NoiseSource(twister_noise(noise.twisters, noise.first_word, vocabulary).contiguous())
        dense = by_row(edits.banned_mask), by_row(edits.wanted_mask), by_row(edits.bias)
        is_edited = tl.constexpr(any(part is not None for part in (*dense, listed.slots)))
        settings = Settings(*map(float, request.settings))
        return Rules(settings, request.per_row, noise, *dense, listed.slots, listed.table, vocabulary, is_edited)

    def prepare(self, projecting: Projecting | None) -> None:
        first = 0
        if projecting is not None:
            first = ceiling(self.rows, projecting.ROWS.value) * (projecting.out.width // COLUMNS.value + 1)
        filling = 0 if self._listed.slots is None else self.rows * ceiling(self.rules.vocabulary, SLOTS.value)
        prepare_kernel[(max(first + filling, 1),)](
            projecting, self._listed, self.work.counters, self.rows, first, num_warps=8, **OPTIONS
        )

    def summaries(self, estimated: bool) -> tuple[Summaries, Summaries]:
        """For a round from estimates, if `estimated`, and for one from exact logits. They share their memory."""
        request = self._request
        numbers = self._request.settings
        per_row = self._request.per_row
        has_top_k = per_row.top_k is None and 1 <= numbers.top_k < self.rules.vocabulary
        has_top_p = per_row.top_p is None and numbers.top_p < 1
        has_min_p = per_row.min_p is None and numbers.min_p > 0
        samples = request.draws and request.noise.is_given
        may_be_greedy = per_row.temperature is not None or not (samples and numbers.temperature > 0)
        may_draw_any = samples and not has_top_k
        for_top_p = may_draw_any and (has_top_p or per_row.top_p is not None)
        for_report = request.report == ScoreKind.DRAW and (may_be_greedy or not has_top_k)

        def field(is_needed: bool = True, dtype: torch.dtype = torch.float32) -> Tensor | None:
            return self.empty(self.rows, self.groups, dtype=dtype) if is_needed else None

        logit = self.empty(self.rows, self.groups)
        exact = Summaries(
            leader=self.empty(self.rows, self.groups, dtype=torch.int32),
            logit=logit,
            score=self.empty(self.rows, self.groups) if self.rules.EDITED else logit,
            others=self.empty(self.rows, self.groups),
            raw_rest=field(bool(self.asked.NORMALISED)),
            edited_rest=field(for_top_p or for_report),
            heaviest=None,
            luckiest=field(may_draw_any),
            groups=self.groups,
        )
        has_mass = exact.raw_rest is not None or exact.edited_rest is not None
        luckiest = None if has_top_p or has_min_p else exact.luckiest
        return exact._replace(heaviest=field(estimated and has_mass), luckiest=luckiest), exact

    def lists(self, memory: Tensor) -> Lists:
        """memory: int32 [rows, any], which is shared evenly among the four parts."""
        room = memory.shape[1] // 64 * 16
        stride = memory.stride(0)
        words, logits, kept_words, kept_scores = (memory[:, part * room :] for part in range(4))
        return Lists(
            words=Rows(words, stride, room),
            logits=Rows(logits.view(torch.float32), stride, room),
            kept_words=Rows(kept_words, stride, room),
            kept_scores=Rows(kept_scores.view(torch.float32), stride, room),
        )

    def run_round(self, source: Source, summaries: Summaries, lists: Lists) -> None:
        row_blocks = ceiling(self.rows, ROWS.value)
        tiles = self.groups * MEMBERS.value // TILE.value
        tiles_each = ceiling(tiles * row_blocks, _FULL_DEVICE)
        summarising = 0 if source.logits is None else ceiling(tiles, tiles_each) * row_blocks
        gathering = self.work.spans * row_blocks if lists.sharing is None else 0
        chosen = summarising + (self.rows if lists.sharing is None else 0)
        decided = chosen + gathering + self.rows
        scratch = self.empty(gathering, SCRATCH.value, dtype=torch.int16) if gathering else None
        ends = Phases(summarising, chosen, chosen + gathering, decided, tiles_each, scratch)
        picking = self.rows // self.asked.beams if self.asked.SHARED and self.asked.LISTS else 0
        job = Job(source, summaries, self.rules, self.asked, lists, self.work, self.found)
        round_kernel[(decided + picking,)](job, ends, num_warps=8, **LARGE_OPTIONS)
