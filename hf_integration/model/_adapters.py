"""Read what PEFT's wrappers make of a head, with the adapters that are active now."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from triton_lsh import Adapters

_LORA = ("peft.tuners.lora.layer.Linear", "peft.tuners.lora.torchao.TorchaoLoraLinear")
_SAVED = "peft.utils.other.ModulesToSaveWrapper"
_TOKENS = "peft.utils.other.TrainableTokensWrapper"


class LowRank(NamedTuple):
    up: Tensor
    down: Tensor
    scaling: float


class Tokens(NamedTuple):
    words: list[int]
    rows: Tensor


class Active(NamedTuple):
    """The adapters that act beside the base layer. Those that are merged into it are not among them."""

    low_ranks: list[LowRank]
    tokens: list[Tokens]

    @property
    def tensors(self) -> list[Tensor]:
        return [part for pair in self.low_ranks for part in (pair.up, pair.down)] + [
            adapter.rows for adapter in self.tokens
        ]

    @property
    def numbers(self) -> list[Any]:
        return [pair.scaling for pair in self.low_ranks] + [list(adapter.words) for adapter in self.tokens]

    def joined(self, autocast: torch.dtype | None) -> Adapters:
        """Several low ranks become one in fp32. autocast: the dtype that their weights are cast to, if any."""
        adapters = Adapters()
        if len(self.low_ranks) == 1:
            up, down, scaling = self.low_ranks[0]
            adapters = Adapters(up.detach().to(autocast), down.detach().to(autocast), scaling=scaling)
        elif self.low_ranks:
            up = torch.cat([pair.up.detach().float() for pair in self.low_ranks], 1)
            down = torch.cat([pair.down.detach().float() * pair.scaling for pair in self.low_ranks])
            adapters = Adapters(up, down)
        if self.tokens:
            rows = torch.cat([adapter.rows.detach().float() for adapter in self.tokens])
            words = torch.tensor(
                [word for adapter in self.tokens for word in adapter.words], dtype=torch.int64, device=rows.device
            )
            adapters = adapters._replace(replaced=words, replacements=rows)
        return adapters


def _kind(module: Any) -> str:
    return f"{type(module).__module__}.{type(module).__name__}"


def base_of(head: Any) -> Any:
    """The layer that the head calls, or the head itself."""
    kind = _kind(head)
    if kind in _LORA:
        return head.base_layer
    if kind == _TOKENS:
        return head.token_adapter.base_layer
    if kind != _SAVED:
        return head
    names = [] if head.disable_adapters else head.active_adapters
    is_saved = len(names) > 0 and all(name in head.modules_to_save for name in names)
    return head.modules_to_save[names[0]] if is_saved else head.original_module


def _tuner(head: Any) -> Any:
    kind = _kind(head)
    return head if kind in _LORA else head.token_adapter if kind == _TOKENS else None


def _acting(tuner: Any, known: Any) -> list[str]:
    return [] if tuner.disable_adapters or tuner.merged else [name for name in tuner.active_adapters if name in known]


def active_on(head: Any) -> Active:
    if (tuner := _tuner(head)) is None:
        return Active([], [])
    if tuner is not head:
        rows = tuner.trainable_tokens_delta
        return Active([], [Tokens(tuner.token_indices[name], rows[name]) for name in _acting(tuner, rows)])
    names = _acting(head, head.lora_A)
    # After a hotswap a scaling is a tensor, which is written in place.
    pairs = [LowRank(head.lora_B[name].weight, head.lora_A[name].weight, float(head.scaling[name])) for name in names]
    return Active(pairs, [])


def obstacle(head: Any) -> str:
    """Why `active_on` is not all that the head adds to its base layer, or ""."""
    if (tuner := _tuner(head)) is None:
        return ""
    if tuner.disable_adapters and tuner.merged:
        return "its adapter is disabled, and will be unmerged by its next call"
    for name in _acting(head, head.lora_A) if tuner is head else ():
        if name in head.lora_variant:
            return f"its adapter {name!r} is a {type(head.lora_variant[name]).__name__}"
        if head.lora_B[name].bias is not None:
            return f"its adapter {name!r} has a bias"
    if any(type(part) is not nn.Parameter or part.is_meta for part in active_on(head).tensors):
        return "its adapter is sharded or offloaded"
    return ""


def drops_out(head: nn.Module) -> bool:
    return any(isinstance(part, nn.Dropout) and part.training and part.p > 0 for part in head.modules())
