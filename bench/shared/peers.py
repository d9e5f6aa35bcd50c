"""Other ways from a step's states to its best continuations."""

import hashlib
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from .states import Steps

# Takes steps and k, and returns the best continuations' rows and words, each [steps, k], best first.
Search = Callable[[Steps, int], tuple[Tensor, Tensor]]
RECALL = 0.999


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


def int4_layers(weight: Tensor, bias: Tensor | None) -> dict[str, Callable[[Tensor], Tensor]]:
    """CPU only: torch's 4-bit product, with a scale and a zero for each group of 64 coordinates."""
    groups = nn.functional.pad(weight.float(), (0, 0, 0, -len(weight) % 64)).unflatten(1, (-1, 64))
    low = groups.amin(-1, keepdim=True)
    scales = ((groups.amax(-1, keepdim=True) - low) / 15).clamp(min=1e-30)
    packed = torch._convert_weight_to_int4pack_for_cpu(groups.sub(low).div_(scales).round_().int().flatten(1), 1)
    terms = torch.cat([scales, low + 8 * scales], -1).transpose(0, 1).bfloat16().contiguous()

    def product(hidden: Tensor) -> Tensor:
        logits = torch._weight_int4pack_mm_for_cpu(hidden.bfloat16(), packed, 64, terms)[:, : len(weight)]
        return logits if bias is None else logits + bias

    return {"_weight_int4pack_mm_for_cpu": product}


def dense_int4(weight: Tensor, bias: Tensor | None) -> dict[str, Search]:
    return {name: _through(layer) for name, layer in int4_layers(weight, bias).items()}


def dense_int8(weight: Tensor, bias: Tensor | None) -> dict[str, Search]:
    return {name: _through(layer) for name, layer in int8_layers(weight, bias).items()}


class Faiss:
    """FAISS indexes over a head, each with the least effort that reaches RECALL on the tuning states.

    To be fair to them, words and states are centred, with the rest of the logit in one more coordinate, and they pay
    for no normaliser: scores are normalised over the few words that they return.
    """

    def __init__(self, weight: Tensor, bias: Tensor | None, states: Tensor, folder: Path) -> None:
        import faiss

        faiss.omp_set_num_threads(torch.get_num_threads())
        self._faiss = faiss
        self._folder = folder
        self._vocabulary = len(weight)
        weight = weight.float()
        states = states.float()
        self._centre = states.mean(0)
        words = weight - weight.mean(0)
        prior = words @ self._centre + (0 if bias is None else bias - bias.mean())
        self._unit = float((states - self._centre).norm(dim=1).mean() * prior.std() / words.norm(dim=1).mean()) ** 0.5
        self._padding = -(weight.shape[1] + 1) % 8
        self._words = nn.functional.pad(torch.cat([words, prior[:, None] / self._unit], 1), (0, self._padding)).numpy()
        self._queries = self._extended(states)
        self._best = torch.cat([(part @ self._words.T).argmax(1) for part in torch.tensor(self._queries).split(128)])

    def _extended(self, hidden: Tensor) -> Any:
        unit = torch.full((len(hidden), 1), self._unit)
        return nn.functional.pad(torch.cat([hidden.float() - self._centre, unit], 1), (0, self._padding)).numpy()

    def _index(self, recipe: str) -> Any:
        path = self._folder / hashlib.sha256(recipe.encode() + self._words[:64].tobytes()).hexdigest()[:24]
        if path.exists():
            return self._faiss.read_index(str(path))
        index = self._faiss.index_factory(self._words.shape[1], recipe, self._faiss.METRIC_INNER_PRODUCT)
        index.train(self._words[:: max(1, self._vocabulary // 16384)])
        index.add(self._words)
        path.parent.mkdir(parents=True, exist_ok=True)
        self._faiss.write_index(index, str(path))
        return index

    def _efforts(self, recipe: str, lists: int) -> Iterator[dict[str, int]]:
        if recipe.startswith("HNSW"):
            yield from ({"efSearch": 2**power} for power in range(5, 13))
        elif recipe.startswith("IVF"):
            for share in (16, 8, 4, 2, 1):
                yield from ({"nprobe": lists // share, "refined": refined} for refined in (128, 1024))
        else:
            yield from ({"refined": 2**power} for power in range(4, 13))

    def _search(self, index: Any, effort: dict[str, int], queries: Any, k: int) -> tuple[Tensor, Tensor]:
        knobs = dict(effort)
        if "refined" in knobs:
            index.k_factor = max(1.0, knobs.pop("refined") / k)
        for name, value in knobs.items():
            self._faiss.ParameterSpace().set_index_parameter(index, name, value)
        logits, words = index.search(queries, k)
        return torch.from_numpy(logits), torch.from_numpy(words)

    def _tuned(self, recipe: str, lists: int) -> tuple[str, Search]:
        index = self._index(recipe)
        effort = {}
        allowed = math.floor(len(self._best) * (1 - RECALL))
        for effort in self._efforts(recipe, lists):
            misses = 0
            for start in range(0, len(self._best), 64):
                found = self._search(index, effort, self._queries[start : start + 64], 2)[1][:, 0]
                if (misses := misses + int((found != self._best[start : start + 64]).sum())) > allowed:
                    break
            else:
                break

        def search(steps: Steps, k: int) -> tuple[Tensor, Tensor]:
            logits, words = self._search(index, effort, self._extended(steps.hidden.flatten(0, 1)), max(k, 16))
            rows, columns = _best(logits, steps, k)
            return rows, words.view(len(rows), -1).gather(1, rows * words.shape[1] + columns)

        return " ".join(f"{name}={value}" for name, value in effort.items()), search

    def contenders(self) -> dict[str, dict[str, Search]]:
        lists = 2 ** round(math.log2(self._vocabulary) / 2)
        halves = self._words.shape[1] // 2
        recipes = {
            "FAISS HNSW": "HNSW32",
            "FAISS IVF RaBitQ fast scan": f"IVF{lists},RaBitQfs4,RFlat",
            "FAISS PQ fast scan": f"PQ{halves}x4fs,RFlat",
        }
        return {name: dict([self._tuned(recipe, lists)]) for name, recipe in recipes.items()}


def draw_on_best(logits: Tensor, temperature: float, top_k: int, top_p: float) -> Tensor:
    """The least that a sampler needs after a dense product: a top-k, and a draw on those columns."""
    best, words = logits.topk(top_k)
    chances = (best.float() / temperature).softmax(-1)
    chances = chances.masked_fill(chances.cumsum(-1) - chances >= top_p, 0)
    return words.gather(1, (chances / torch.empty_like(chances).exponential_()).argmax(1, keepdim=True))
