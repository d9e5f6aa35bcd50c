"""What each `triton-lsh` command does. Results go to standard output, and all else to standard error."""

import argparse
import dataclasses
import itertools
import json
import sys
from collections.abc import Iterator
from typing import Any

import torch
import transformers
from huggingface_hub.utils import logging as hub_logging
from tqdm.auto import tqdm

from . import _check, attach
from ._attach import Handle
from ._inputs import LineError, one_line
from ._loading import TextModel, load

Lines = Iterator[tuple[int, str]]
_CALIBRATION_TEXTS = 128


def _loaded(args: argparse.Namespace) -> tuple[Any, Any]:
    transformers.logging.set_verbosity_error()
    hub_logging.set_verbosity_error()
    if not sys.stderr.isatty():
        transformers.logging.disable_progress_bar()
    kind = torch.device(args.device).type
    if kind != "cpu" and kind != getattr(torch.accelerator.current_accelerator(check_available=True), "type", None):
        raise ValueError(f"--device {args.device}: torch finds no such device here")
    return load(args.model, args.dtype, args.device)


def _attached(args: argparse.Namespace, model: Any, tokenizer: Any, calibration: list[str] | None = None) -> Handle:
    options = {"method": args.method, "index": args.index, "cache": not args.no_cache, "progress": sys.stderr.isatty()}
    return attach(model, tokenizer, calibration=calibration, **options)


def _options(args: argparse.Namespace) -> dict[str, Any]:
    return {"num_return_sequences": 1, "return_dict_in_generate": False} | (
        {"num_beams": args.num_beams} if args.num_beams else {}
    )


def _encoded(text_model: TextModel, prefix: str, lines: Lines) -> Iterator[list[int]]:
    """Token ids for each line; none for a blank one."""
    for number, text in lines:
        try:
            yield text_model.encode(prefix + text) if text else []
        except (ValueError, TypeError) as error:
            raise LineError(number, str(error)) from error


def _batches(rows: Iterator[list[int]], size: int) -> Iterator[list[list[int]]]:
    """At a bad line, the lines before it still get their results."""
    batch: list[list[int]] = []
    try:
        for row in rows:
            batch.append(row)
            if len(batch) == size:
                yield batch
                batch = []
    except LineError:
        yield batch
        raise
    yield batch


def generate(args: argparse.Namespace, lines: Lines) -> None:
    model, tokenizer = _loaded(args)
    text_model = TextModel(model, tokenizer, args.max_new_tokens, args.chat)
    handle, sides = _attached(args, model, tokenizer), _check.SideBySide(model, _options(args))
    typed = args.input == "-" and sys.stdin.isatty()
    equal = compared = 0
    with tqdm(unit=" lines", leave=False, disable=args.text is not None or typed or not sys.stderr.isatty()) as bar:
        for batch in _batches(_encoded(text_model, args.prefix, lines), 1 if typed else args.batch_size):
            results: list[str] = []
            if rows := [row for row in batch if row]:
                inputs = text_model.inputs(rows)
                if not args.compare:
                    results = text_model.decode(model.generate(**inputs, **_options(args)), inputs)
                else:
                    if not compared:
                        sides.warm_up(inputs)
                        handle.stats = type(handle.stats)()
                    stock, results = (text_model.decode(sequences, inputs) for sequences in sides.run(inputs))
                    equal, compared = equal + sum(map(str.__eq__, stock, results)), compared + len(rows)
            with bar.external_write_mode():
                for row in batch:
                    text = results.pop(0) if row else ""
                    print(json.dumps({"text": text}) if args.json else one_line(text), flush=True)
            bar.update(len(batch))

    stats = handle.stats
    summary = f"mean candidates: {stats.mean_candidates:.0f} of {len(model.get_output_embeddings().weight)} words"
    print(f"{summary}; steps on the full head: {stats.full_head_steps} of {stats.steps}", file=sys.stderr)
    if compared:
        speedup = sides.stock_seconds / sides.attached_seconds
        print(f"speed-up over stock: {speedup:.2f}x; outputs equal to stock: {equal} of {compared}", file=sys.stderr)


def _first(lines: Lines, count: int) -> list[tuple[int, str]]:
    if not (found := list(itertools.islice((line for line in lines if line[1]), count))):
        raise ValueError("the input has no text")
    return found


def check(args: argparse.Namespace, lines: Lines | None) -> None:
    chosen = None if lines is None else _first(lines, args.limit)
    model, tokenizer = _loaded(args)
    if chosen is None:
        texts = [
            args.prefix + text
            for text in _check.own_texts(model, tasks=not args.prefix)[: min(args.limit, _check.OWN_INPUTS)]
        ]
    else:
        # Encoded here first so that an error names the line.
        list(_encoded(TextModel(model, tokenizer, args.max_new_tokens, args.chat), args.prefix, iter(chosen)))
        texts = [args.prefix + text for _, text in chosen]
    _attached(args, model, tokenizer)
    sizes = {"batch_size": args.batch_size, "max_new_tokens": args.max_new_tokens}
    report = _check.check(
        model, tokenizer, texts, chat=args.chat, progress=sys.stderr.isatty(), **sizes, **_options(args)
    )
    fields = dataclasses.asdict(report) | {"differences": [difference._asdict() for difference in report.differences]}
    print(json.dumps(fields) if args.json else report, flush=True)


def build(args: argparse.Namespace, lines: Lines | None) -> None:
    texts = None if lines is None else [args.prefix + text for _, text in _first(lines, _CALIBRATION_TEXTS)]
    index = _attached(args, *_loaded(args), texts).index
    assert index is not None
    print(index.save_pretrained(args.out or args.model), flush=True)
    print(f"{index.nbytes / 2**20:.1f} MiB, {index.settings}", file=sys.stderr)
