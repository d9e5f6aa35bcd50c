"""What each `triton-lsh` command does. Results go to standard output, and all else to standard error."""

import argparse
import dataclasses
import functools
import itertools
import json
import random
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import torch
import transformers
from huggingface_hub.utils import logging as hub_logging
from tqdm.auto import tqdm

from .. import attach
from .._attach import Handle
from .._stats import Stats
from ..calibration._prompts import own_texts
from ..checking import _check
from ..checking._estimate import estimate
from ..checking._tasks import Task, TextTask, is_speech, task_for
from ..checking._timing import SideBySide, seeded
from ..model._head import weight_of
from ._inputs import Inputs, one_line
from ._loading import load, load_without_weights
from ._records import Input, InputError

_CHAT_HINT = "this model has a chat template; without --chat it may write nothing, or ramble"
_CALIBRATION_TEXTS = 128


def _quieten() -> None:
    transformers.logging.set_verbosity_error()
    hub_logging.set_verbosity_error()
    if not sys.stderr.isatty():
        transformers.logging.disable_progress_bar()


def _stage(message: str) -> None:
    print(f"triton-lsh: {message}", file=sys.stderr, flush=True)


def _loaded(args: argparse.Namespace) -> tuple[transformers.PreTrainedModel, Any]:
    _quieten()
    present = getattr(torch.accelerator.current_accelerator(check_available=True), "type", "cpu")
    device = present if args.device == "auto" else args.device
    if torch.device(device).type not in ("cpu", present):
        raise ValueError(f"--device {device}: torch finds no such device here")
    _stage(f"loading {args.model}")
    model, tokenizer = load(args.model, args.dtype, device)
    if args.audio and not is_speech(model):
        raise ValueError(f"{args.input} is audio, and this model reads text")
    return model, tokenizer


def _attached(args: argparse.Namespace, model: Any, tokenizer: Any, calibration: Any = None) -> Handle:
    _stage("preparing the index; a model's first start builds it")
    options = {"method": args.method, "index": args.index, "cache": not args.no_cache, "progress": sys.stderr.isatty()}
    return attach(model, tokenizer, calibration=calibration, certified=args.certified, **options)


def _options(args: argparse.Namespace, model: transformers.PreTrainedModel) -> dict[str, Any]:
    """For `generate`. What the user leaves out stays as the checkpoint has it."""
    names = ("num_beams", "temperature", "top_k", "top_p", "repetition_penalty", "language")
    options = {name: getattr(args, name) for name in names if getattr(args, name) is not None}
    if args.language is not None and not is_speech(model):
        raise ValueError("--language is for speech models")
    if args.temperature == 0:
        del options["temperature"]
        options["do_sample"] = False
    elif options.keys() & {"temperature", "top_k", "top_p"}:
        # Whisper samples only where it is given a temperature.
        options = {"do_sample": True, "temperature": model.generation_config.temperature or 1.0} | options
    return {"num_return_sequences": 1, "return_dict_in_generate": False} | options


def _prefixed(args: argparse.Namespace, task: Task, given: Input) -> Input:
    if not isinstance(given, str):
        if args.prefix:
            raise ValueError("--prefix cannot be put before messages; use --system")
        return given
    if isinstance(task, TextTask) and task.tokenizer.chat_template and not (task.chat or task.system is not None):
        warnings.warn(f"triton-lsh: {_CHAT_HINT}", stacklevel=1)
    return args.prefix + given


def _encoded(args: argparse.Namespace, task: Task, lines: Inputs) -> Iterator[tuple[str, Any]]:
    """Each input's place, and what the model reads: None for a blank line."""
    for place, given in lines:
        try:
            yield place, task.encode(_prefixed(args, task, given)) if given else None
        except (ValueError, TypeError) as error:
            raise InputError(place, error) from error


def _batches(rows: Iterator[Any], size: int) -> Iterator[list[Any]]:
    """At a bad line, the lines before it still get their results."""
    batch: list[Any] = []
    try:
        for row in rows:
            batch.append(row)
            if len(batch) == size:
                yield batch
                batch = []
    except ValueError:
        yield batch
        raise
    yield batch


def _write_result(args: argparse.Namespace, text: str, is_cut: bool) -> None:
    print(
        json.dumps({"text": text} | ({"truncated": True} if is_cut else {})) if args.json else one_line(text),
        flush=True,
    )


def generate(args: argparse.Namespace, lines: Inputs) -> None:
    model, tokenizer = _loaded(args)
    task = task_for(model, tokenizer, args.max_new_tokens, args.chat, args.system)
    options = _options(args, model)
    handle = _attached(args, model, tokenizer)
    _stage("generating; the first run after an install compiles the kernels")
    sides = SideBySide([functools.partial(_check.stock_generate, model), model.generate], model.device)
    single = args.text is not None or args.audio or (args.input == "-" and sys.stdin.isatty())
    one_beam = (args.num_beams or model.generation_config.num_beams or 1) == 1
    streams = single and one_beam and sys.stdout.isatty() and not (args.json or args.compare or is_speech(model))
    seeds = itertools.count(random.getrandbits(31) if args.seed is None else args.seed)
    equal = compared = 0
    with tqdm(unit=" lines", leave=False, disable=single or not sys.stderr.isatty()) as bar:
        for batch in _batches(_encoded(args, task, lines), 1 if single else args.batch_size):
            results: list[tuple[str, bool]] = []
            if rows := [row for _, row in batch if row is not None]:
                inputs = task.inputs(rows) | options
                if streams:
                    inputs["streamer"] = transformers.TextStreamer(
                        tokenizer, skip_prompt=True, skip_special_tokens=True
                    )
                if not args.compare:
                    sequences = seeded(model.generate, inputs, model.device, next(seeds)).sequences
                else:
                    if not compared:
                        sides.warm_up(inputs)
                        handle.stats = Stats(_said=handle.stats._said)
                    stock, sequences = sides.run(inputs, next(seeds))
                    equal += sum(map(str.__eq__, task.decode(stock, inputs), task.decode(sequences, inputs)))
                    compared += len(rows)
                results = list(zip(task.decode(sequences, inputs), task.are_cut(sequences, inputs), strict=True))
            with bar.external_write_mode():
                for place, row in batch:
                    text, is_cut = ("", False) if row is None else results.pop(0)
                    if not (streams and rows):
                        _write_result(args, text, is_cut)
                    if is_cut:
                        _stage(
                            f"{place}: the result is cut at {inputs['max_new_tokens']} tokens (see --max-new-tokens)"
                        )
            bar.update(len(batch))

    stats = handle.stats
    summary = f"mean candidates: {stats.mean_candidates:.0f} of {len(weight_of(model.get_output_embeddings()))} words"
    print(f"{summary}; steps on the full head: {stats.full_head_steps} of {stats.steps}", file=sys.stderr)
    if compared:
        stock_seconds, our_seconds = sides.seconds
        speedup = sum(stock_seconds) / sum(our_seconds)
        print(f"speed-up over stock: {speedup:.2f}x; outputs equal to stock: {equal} of {compared}", file=sys.stderr)


def _first(lines: Inputs, count: int) -> list[tuple[str, Input]]:
    if not (found := list(itertools.islice(((where, given) for where, given in lines if given), count))):
        raise ValueError("the input has no text")
    return found


def _write(result: Any, as_json: bool, *properties: str) -> None:
    fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    fields = {
        name: [row._asdict() for row in value] if isinstance(value, list) else value for name, value in fields.items()
    }
    print(json.dumps(fields | {name: getattr(result, name) for name in properties}) if as_json else result, flush=True)


def check(args: argparse.Namespace, lines: Inputs | None) -> None:
    if args.estimate:
        _quieten()
        _write(
            estimate(load_without_weights(args.model)), args.json, "head_share", "limit", "head_share_with_4_bit_body"
        )
        return
    chosen = None if lines is None else _first(lines, args.limit)
    model, tokenizer = _loaded(args)
    if chosen is None:
        if is_speech(model):
            raise ValueError("this model reads speech: give it an audio file, or a list of them with --input")
        built_in = own_texts(model, tasks=not args.prefix)[: min(args.limit, _check.OWN_INPUTS)]
        chosen = [("a built-in input", text) for text in built_in]
    task = task_for(model, tokenizer, args.max_new_tokens, args.chat, args.system)
    options = _options(args, model)
    # Encoded here first so that an error names the line.
    list(_encoded(args, task, iter(chosen)))
    texts = [_prefixed(args, task, given) for _, given in chosen]
    _attached(args, model, tokenizer)
    _stage("comparing with stock")
    options |= {name: getattr(args, name) for name in ("batch_size", "max_new_tokens", "chat", "system", "seconds")}
    report = _check.check(model, tokenizer, texts, progress=sys.stderr.isatty(), seed=args.seed or 0, **options)
    _write(report, args.json, "limit")


def build(args: argparse.Namespace, lines: Inputs | None) -> None:
    chosen = None if lines is None else _first(lines, _CALIBRATION_TEXTS)
    model, tokenizer = _loaded(args)
    calibration: list[Any] | None = None
    if chosen is not None and not is_speech(model) and all(isinstance(given, str) for _, given in chosen):
        calibration = [f"{args.prefix}{given}" for _, given in chosen]
    elif chosen is not None:
        task = task_for(model, tokenizer, 1, False, None)
        encoded = (row for _, row in _encoded(args, task, iter(chosen[:32])))
        batches = [task.inputs(rows) for rows in _batches(encoded, 8) if rows]
        calibration = [{name: value for name, value in batch.items() if torch.is_tensor(value)} for batch in batches]
        if is_speech(model):
            # One window of each clip is all that a single pass can read.
            frames = 2 * getattr(model.config, "max_source_positions", 2**30)
            calibration = [{name: value[..., :frames] for name, value in batch.items()} for batch in calibration]
    index = _attached(args, model, tokenizer, calibration).index
    if index is None:
        raise ValueError("this model's head cannot be hashed here, so it has no index. `triton-lsh check` says why")
    print(index.save_pretrained(args.out or args.model), flush=True)
    print(f"{index.nbytes / 2**20:.1f} MiB, {index.settings}", file=sys.stderr)
