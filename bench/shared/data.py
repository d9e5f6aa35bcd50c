"""Read the data folder. docs/benchmarks.md gives its layout."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

TUNING_LINES = 500

# Inputs for runs without a data folder. They have no reference translations, so such runs give no BLEU.
_OWN_LINES = (
    "The council voted on Tuesday to close the old bridge until the repairs are finished.",
    "Farmers in the north say that the dry summer has ruined a third of their harvest.",
    "She told reporters that the company would hire two hundred people by the end of next year.",
    "Police are looking for a man who was seen leaving the station shortly after midnight.",
    "The museum will show the paintings for the first time since they were found in an attic.",
    "Ticket prices have risen faster than wages in almost every large city of the country.",
    "After three defeats in a row, the coach admitted that his team had lost its confidence.",
    "Doctors warn that many children do not get enough sleep during the school week.",
)
_OWN_TUNING_LINES = (
    "A storm tore the roof off the town hall on Sunday evening, but nobody was hurt.",
    "The bank expects prices to keep rising until the middle of next year.",
    "Teachers have asked for smaller classes and more time to prepare their lessons.",
    "He returned to the stage after ten years and sang for almost three hours.",
)


@dataclass(frozen=True)
class Data:
    folder: Path | None
    limit: int | None = None

    def _path(self, name: str) -> Path:
        if self.folder is None:
            raise FileNotFoundError(f"this suite reads {name}: pass --data FOLDER")
        return self.folder / name

    def _lines(self, name: str) -> list[str]:
        return self._path(name).read_text(encoding="utf-8-sig").rstrip("\n").split("\n")

    def news(self, language: str = "en") -> list[str]:
        """The reporting lines."""
        if self.folder is None and language == "en":
            return list(_OWN_LINES)
        return self._lines(f"ntrex/{language}.txt")[TUNING_LINES:][: self.limit]

    def tuning(self, language: str = "en") -> list[str]:
        if self.folder is None and language == "en":
            return list(_OWN_TUNING_LINES)
        return self._lines(f"ntrex/{language}.txt")[:TUNING_LINES]

    def clips(self) -> list[np.ndarray]:
        """Mono speech at 16 kHz."""
        # Imported here, so that the suites without speech run where these are not installed.
        import soundfile
        import soxr

        paths = sorted(self._path("ljspeech").glob("*.wav"))
        return [soxr.resample(*soundfile.read(path, dtype="float32"), 16000) for path in paths]
