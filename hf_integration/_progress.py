"""The bar that `attach` shows while it does anything slow."""

import enum
import logging
from typing import Self

from tqdm.auto import tqdm

_COMPILERS = logging.getLogger("triton_lsh.compiling")


class Stage(enum.IntEnum):
    CALIBRATING = 0
    INDEXING = 1
    COMPILING = 2


class Progress:
    """A bar that appears with the first slow stage. While it is entered, the compilers' notices go onto it."""

    def __init__(self, shown: bool) -> None:
        self._shown = shown
        self._bar: tqdm | None = None

    def __enter__(self) -> Self:
        if self._shown:
            _COMPILERS.addFilter(self._take_notice)
        return self

    def __exit__(self, *exception: object) -> None:
        _COMPILERS.removeFilter(self._take_notice)
        if self._bar is not None:
            self._bar.close()

    def show(self, stage: Stage, text: str) -> None:
        if not self._shown:
            return
        if self._bar is None:
            self._bar = tqdm(total=len(Stage), bar_format="|{bar:12}| {elapsed} {desc}", leave=False)
        self._bar.n = int(stage)
        self._bar.set_description_str(text)

    def _take_notice(self, record: logging.LogRecord) -> bool:
        self.show(Stage.COMPILING, record.getMessage())
        return False
