"""From a config alone: what share of the weights that a step reads are the head's."""

from dataclasses import dataclass

from torch import nn
from transformers import PreTrainedModel

from ..model._head import weight_of

_EXPERT_COUNTS = ("num_experts", "num_local_experts", "n_routed_experts")
_WORTHWHILE_SHARE = 0.1


@dataclass(frozen=True)
class Estimate:
    """Counts of weights, for one input and one beam. The cache, which grows with the text, is left out."""

    head_weights: int
    body_weights: int

    @property
    def head_share(self) -> float:
        return self.head_weights / (self.head_weights + self.body_weights)

    @property
    def limit(self) -> float:
        return 1 / (1 - self.head_share)

    @property
    def head_share_with_4_bit_body(self) -> float:
        return self.head_weights / (self.head_weights + self.body_weights / 4)

    def __str__(self) -> str:
        quantised = self.head_share_with_4_bit_body
        outlook = "is worth a check" if self.head_share >= _WORTHWHILE_SHARE else "has little to gain from hashing"
        return "\n".join(
            [
                f"weights read in a step:     {self.head_weights:,} in the head, {self.body_weights:,} in the body",
                f"head's share of the bytes:  {self.head_share:.0%}, so a free head would give up to {self.limit:.2f}x",
                f"with a 4-bit body:          {quantised:.0%} for a 16-bit head, and up to {1 / (1 - quantised):.2f}x",
                f"As it loads, this model {outlook}. These are counts, not timings.",
            ]
        )


def estimate(model: PreTrainedModel) -> Estimate:
    """`model` may be on the meta device."""
    head = model.get_output_embeddings()
    config = model.config.get_text_config(decoder=True)
    if head is None:
        raise ValueError(f"{type(model).__name__} has no output embeddings")
    experts = next((count for name in _EXPERT_COUNTS if isinstance(count := getattr(config, name, None), int)), 0)
    active = (getattr(config, "num_experts_per_tok", None) or experts) / experts if experts else 1
    body = 0.0
    for name, module in model.get_decoder().named_modules():
        # Of an embedding, a step reads one row.
        if module is not head and not isinstance(module, nn.Embedding):
            weights = sum(parameter.numel() for parameter in module.parameters(recurse=False))
            body += weights * (active if "experts" in name.split(".") else 1)
    return Estimate(weight_of(head).numel(), round(body))
