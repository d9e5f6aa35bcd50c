"""Other ways from a step's states to its best continuations."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from .states import Steps

# Takes steps and k, and returns the best continuations' rows and words, each [steps, k], best first.
Search = Callable[[Steps, int], tuple[Tensor, Tensor]]


def _best(logits: Tensor, steps: Steps, k: int) -> tuple[Tensor, Tensor]:
    scores = logits.reshape(*steps.offsets.shape, -1).log_softmax(-1, dtype=torch.float32)
    places = scores.add_(steps.offsets[..., None]).flatten(1).topk(k).indices
    return places // scores.shape[-1], places % scores.shape[-1]


def _through(layer: Callable[[Tensor], Tensor]) -> Search:
    return lambda steps, k: _best(layer(steps.hidden.flatten(0, 1)), steps, k)


def dense(weight: Tensor, bias: Tensor | None, dtype: torch.dtype) -> dict[str, Search]:
    matrix = weight.to(dtype)
    offset = None if bias is None else bias.to(dtype)

    def transposed(hidden: Tensor) -> Tensor:
        logits = (matrix @ hidden.to(dtype).T).T.contiguous()
        return logits if offset is None else logits.add_(offset)

    return {
        "h @ E.T": _through(lambda hidden: nn.functional.linear(hidden.to(dtype), matrix, offset)),
        "E @ h.T": _through(transposed),
    }


def _dynamic_int8(weight: Tensor, bias: Tensor | None, engine: str) -> Callable[[Tensor], Tensor]:
    """torch's dynamic int8 Linear, with a scale per word."""
    linear = nn.Linear(1, 1, bias is not None)
    linear.weight = nn.Parameter(weight.float())
    if bias is not None:
        linear.bias = nn.Parameter(bias.float())
    linear.out_features, linear.in_features = weight.shape
    torch.backends.quantized.engine = engine
    scheme = {nn.Linear: torch.ao.quantization.per_channel_dynamic_qconfig}
    layer = torch.ao.quantization.quantize_dynamic(nn.Sequential(linear), scheme, inplace=True)
    return lambda hidden: layer(hidden.float())


def int8_layers(weight: Tensor, bias: Tensor | None) -> dict[str, Callable[[Tensor], Tensor]]:
    """CPU only. Which of these is fastest depends on the CPU and the rows."""
    scales = weight.float().abs().amax(1).clamp(min=1e-30) / 127
    matrix = (weight / scales[:, None]).round_().to(torch.int8)

    def integer_matmul(hidden: Tensor) -> Tensor:
        rows = hidden.flatten(0, -2)
        steps = rows.float().abs().amax(1, keepdim=True) / 127
        logits = torch._int_mm((rows / steps).round_().to(torch.int8), matrix.T).float().mul_(steps).mul_(scales)
        return (logits if bias is None else logits.add_(bias)).view(*hidden.shape[:-1], -1)

    supported = torch.backends.quantized.supported_engines
    engines = [engine for engine in ("onednn", "fbgemm") if engine in supported] or supported[:1]
    return {engine: _dynamic_int8(weight, bias, engine) for engine in engines} | {"_int_mm": integer_matmul}


def draw_on_best(logits: Tensor, temperature: float, top_k: int, top_p: float) -> Tensor:
    """The least that a sampler needs after a dense product: a top-k, and a draw on those columns."""
    best, words = logits.topk(top_k)
    chances = (best.float() / temperature).softmax(-1)
    chances = chances.masked_fill(chances.cumsum(-1) - chances >= top_p, 0)
    return words.gather(1, (chances / torch.empty_like(chances).exponential_()).argmax(1, keepdim=True))
