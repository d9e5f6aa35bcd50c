"""Inputs on which a model can make its own calibration states."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from transformers import PreTrainedModel

from ..model._head import weight_of

ROWS = 32
_MAX_TOKENS = 128
CLIPS = 4
# The endings of the names of inputs that tell only shapes.
_SHAPES = ("mask", "sizes", "shapes", "thw", "lengths")

_SEEDS = (
    "The minister said on Monday that the talks would continue next week.",
    "Shares fell sharply after the bank reported its first loss in ten years.",
    "She opened the door slowly and looked down the empty corridor.",
    "Researchers have found that the drug lowers blood pressure in older patients.",
    "def load_settings(path): return json.load(open(path))",
    "Question: why does ice float on water? Answer:",
    "To make the sauce, melt the butter and stir in two spoons of flour.",
    "The home side scored twice in the last five minutes to win the cup.",
    "I have been thinking about what you told me, and I am sorry.",
    "Die Stadt will im kommenden Jahr drei neue Schulen bauen.",
    "In 1887 the railway reached the valley, and the village grew quickly.",
    "Let x be a positive integer such that 3x + 7 is divisible by 5.",
    "Heavy rain has closed roads and cut power to thousands of homes.",
    "Le gouvernement a annoncé une nouvelle réforme des retraites.",
    "This phone has a good camera, but its battery barely lasts a day.",
    "The court ruled that the contract had been ended without proper notice.",
    "Write a short letter to a friend who has moved abroad.",
    "for (int i = 0; i < count; i++) { total += values[i]; }",
    "Many birds leave the island in autumn and return in early spring.",
    "Los vecinos pidieron más autobuses para llegar al centro.",
    '"We did everything we could," the captain told reporters.',
    "Click Settings, choose Network, and enter your password.",
    "Her second album mixes folk songs with electronic music.",
    "What is the best way to learn a new language as an adult?",
    "The committee calls on all member states to respect the agreement.",
    "Once upon a time a poor fisherman lived beside a grey sea.",
    "A man was arrested on Friday night after a fire at a warehouse.",
    "The hotel is ten minutes from the beach and has a small pool.",
    "Plants use sunlight to turn water and carbon dioxide into sugar.",
    "Here are five things to know before you buy a used car.",
    "Voters will choose a new president in November.",
    "Thanks for your help, see you at the meeting tomorrow!",
)


def position_limit(model: PreTrainedModel) -> int | None:
    config = model.config.get_text_config(decoder=True)
    names = ("max_position_embeddings", "n_positions", "max_target_positions")
    limits = [limit for name in names if isinstance(limit := getattr(config, name, None), int) and limit > 0]
    return min(limits, default=None)


def padded(model: PreTrainedModel, rows: Sequence[Sequence[int]], pad: int = 0) -> dict[str, torch.Tensor]:
    """Pad on the side that generation needs, without touching the user's tokenizer."""
    side = "right" if model.config.is_encoder_decoder else "left"
    ids = [torch.tensor(row, dtype=torch.long) for row in rows]
    pad_to_longest = torch.nn.utils.rnn.pad_sequence
    return {
        "input_ids": pad_to_longest(ids, True, pad, side).to(model.device),
        "attention_mask": pad_to_longest([torch.ones_like(row) for row in ids], True, 0, side).to(model.device),
    }


def token_batch(model: PreTrainedModel, rows: Sequence[Sequence[int]]) -> dict[str, Any]:
    """Cut to leave room for new tokens, and fold ids that the model has no embedding for into its range."""
    limit = min(_MAX_TOKENS, (position_limit(model) or 2 * _MAX_TOKENS) // 2)
    known = getattr(model.get_input_embeddings(), "num_embeddings", None) or len(
        weight_of(model.get_output_embeddings())
    )
    return padded(model, [[token % known for token in row[:limit]] or [0] for row in rows])


def own_texts(model: PreTrainedModel, tasks: bool = True, turn: int = 0) -> list[str]:
    """The built-in texts. With `tasks`, they take turns at the task prefixes that the model's config lists."""
    listed = (getattr(model.config, "task_specific_params", None) or {}).values() if tasks else ()
    prefixes = [task["prefix"] for task in listed if isinstance(task, dict) and task.get("prefix")] or [""]
    return [prefixes[(place + turn) % len(prefixes)] + text for place, text in enumerate(_SEEDS)]


def random_audio(model: PreTrainedModel, clips: int, generator: torch.Generator) -> dict[str, Any]:
    coarse = torch.randn((clips, model.config.num_mel_bins, 150), generator=generator, dtype=torch.float32) / 2
    features = torch.nn.functional.interpolate(coarse, 2 * model.config.max_source_positions, mode="linear")
    return {"input_features": features.to(model.device, model.dtype)}


def own_batch(
    model: PreTrainedModel, tokenizer: Any, generator: torch.Generator, rows: int = ROWS
) -> dict[str, Any] | None:
    """Keyword arguments for `generate`, or None for a kind of input that cannot be made up."""
    config = model.config
    if model.main_input_name == "input_features" and hasattr(config, "num_mel_bins"):
        clips = min(rows, CLIPS)
        return random_audio(model, clips, generator) | {"num_return_sequences": rows // clips}
    if model.main_input_name != "input_ids":
        return None
    if tokenizer is None:
        return token_batch(model, torch.randint(2**30, (rows, 8), generator=generator).tolist())
    if not config.is_encoder_decoder:
        return token_batch(model, [tokenizer(text)["input_ids"][:6] for text in _SEEDS[:rows]])
    turn = int(torch.randint(ROWS, (), generator=generator))
    return token_batch(model, tokenizer(own_texts(model, turn=turn)[:rows])["input_ids"])


def user_batches(model: PreTrainedModel, tokenizer: Any, calibration: Any) -> list[dict[str, Any]]:
    """From texts, from model inputs, or from a list of model inputs."""
    examples: list[Any] = [calibration] if isinstance(calibration, str | Mapping) else list(calibration)
    if examples and all(isinstance(example, Mapping) for example in examples):
        return [
            {name: value.to(model.device) if torch.is_tensor(value) else value for name, value in example.items()}
            for example in examples
        ]
    if not examples or not all(isinstance(example, str) for example in examples):
        raise ValueError("calibration must be one or more texts, or one or more dicts of model inputs")
    if tokenizer is None or model.main_input_name != "input_ids":
        raise ValueError("calibration texts need a tokenizer and a model that reads text; otherwise pass model inputs")
    # Spread over a long list, and repeat a short one: each row is sampled differently.
    count = min(max(len(examples), ROWS), 4 * ROWS)
    rows = tokenizer([examples[place * len(examples) // count] for place in range(count)])["input_ids"]
    return [token_batch(model, rows[start :: count // ROWS]) for start in range(count // ROWS)]


def blanked(batch: dict[str, Any]) -> dict[str, Any]:
    """Inputs of the same shapes, with nothing of their content. Masks and sizes stay."""

    def blank(name: str, value: torch.Tensor) -> torch.Tensor:
        return torch.zeros_like(value) if value.is_floating_point() or not name.endswith(_SHAPES) else value.clone()

    tensors = {name: blank(name, value) for name, value in batch.items() if torch.is_tensor(value)}
    return {name: value for name, value in batch.items() if isinstance(value, bool | int | float)} | tensors


def handed_over(outer: PreTrainedModel, inner: PreTrainedModel, batch: dict[str, Any]) -> dict[str, Any]:
    """The inputs that `outer.generate` makes of the batch for `inner.generate`, such as an image's embeddings."""

    class Reached(Exception):
        pass

    def stop(*args: Any, **kwargs: Any) -> None:
        raise Reached({**dict(zip(["inputs"], args, strict=False)), **kwargs})

    earlier = vars(inner).get("generate")
    inner.generate = stop
    try:
        outer.generate(**batch)
    except Reached as reached:
        return dict(reached.args[0])
    finally:
        del inner.generate
        if earlier is not None:
            inner.generate = earlier
    raise ValueError(f"{type(outer).__name__}.generate did not call its {type(inner).__name__}")
