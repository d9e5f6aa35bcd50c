"""What `generate` hands its decoding method."""

from collections.abc import Callable
from typing import Any, NamedTuple

import transformers as hf
from torch import Tensor

from .._reasons import Reason
from .._stats import Stats


class DecodingCall(NamedTuple):
    """`stock` is the method that we were called in place of, and `method` its name."""

    model: hf.PreTrainedModel
    method: str
    stock: Callable[..., Any]
    input_ids: Tensor
    processors: Any
    criteria: Any
    config: hf.GenerationConfig
    kwargs: dict[str, Any]

    @property
    def streamer(self) -> Any:
        return self.kwargs.get("streamer")

    @property
    def model_kwargs(self) -> dict[str, Any]:
        return {name: value for name, value in self.kwargs.items() if name not in ("streamer", "synced_gpus")}

    def run_stock(self) -> Any:
        given = {"logits_processor": self.processors, "stopping_criteria": self.criteria}
        return self.stock(self.input_ids, **given, generation_config=self.config, **self.kwargs)

    def run_on_full_head(self, stats: Stats, reason: Reason) -> Any:
        stats._explain("using the full head", reason)
        output = self.run_stock()
        stats._count_full(steps_in(output, self.input_ids, self.config), reason)
        return output


def steps_in(output: Any, input_ids: Tensor, config: hf.GenerationConfig | None) -> int:
    sequences = getattr(output, "sequences", output)
    if not (isinstance(sequences, Tensor) and sequences.ndim > 1):
        return 0
    return len(input_ids) // getattr(config, "num_beams", 1) * max(0, sequences.shape[1] - input_ids.shape[1])
