"""`draw` on a CPU, and the part of it that `sign_draw` shares. Nothing is sorted but the words that a walk visits."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...ops._draw import SETTINGS, Drawn, Rules
from ..runtime import address_of, scratch
from ..sign.frame import frame_of
from .rows import draw_rows, workspace_bytes


class Draws:
    """One call's rules and results. `run` draws for some of its rows."""

    def __init__(self, rules: Rules, drawn: Drawn, vocabulary: int) -> None:
        self._settings = table = np.empty((drawn.tokens.shape[0], len(SETTINGS)), np.float32)
        table[:] = [
            s.off if not s.valid(number) else number for s, number in zip(SETTINGS.values(), rules.numbers, strict=True)
        ]
        for column, (setting, values) in enumerate(zip(SETTINGS.values(), rules.per_row, strict=True)):
            if values is not None:
                given = values.detach().float().numpy()
                table[:, column] = np.where(setting.valid(given), given, setting.off)
        self._vocabulary, self._threads = vocabulary, min(torch.get_num_threads(), len(table))
        tensors = {name: getattr(rules, name) for name in ("shift", "counts", "noise", "seeds", "positions")}
        tensors |= drawn._asdict()
        tensors["normaliser"] = tensors.pop("normalisers")
        self._fields = {name: address_of(tensor) for name, tensor in tensors.items()} | {
            "settings": table.ctypes.data,
            "shift_stride": vocabulary * (rules.shift is not None and rules.shift.shape[0] > 1),
            "first_word": rules.first_word,
            "best": rules.best,
            "report": rules.report,
        }
        self.scratch = {"workspace": self._threads * workspace_bytes(vocabulary)}

    def frame(self, places: np.ndarray, *fields: dict[str, Any]) -> Any:
        """places: int64, the caller's rows that are the frame's."""
        self._list = np.concatenate([(0,), places])
        start = self._list.ctypes.data
        return frame_of(self._fields, *fields, {"next_row": start, "places": start + 8, "rows": len(places)})

    def run(self, frame: Any) -> None:
        draw_rows(self._threads, frame)

    def run_on_logits(self, logits: Tensor, places: np.ndarray) -> None:
        logits = logits.float()
        row = {"logits": logits.data_ptr(), "vocabulary": self._vocabulary, "columns": self._vocabulary}
        self.run(self.frame(places, row, scratch(self.scratch)))


def launch(logits: Tensor, rules: Rules, *results: Tensor) -> None:
    Draws(rules, Drawn(*results), logits.shape[1]).run_on_logits(logits, np.arange(logits.shape[0]))
