"""The `triton-lsh` command: arguments, exit codes and messages."""

import argparse
import codecs
import contextlib
import gc
import logging
import math
import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from ._inputs import FORMATS, Inputs, format_of, open_file, read_inputs

_INTERRUPTED = 130
_PIPE_CLOSED = 141
_AUDIO_SUFFIXES = (".wav", ".flac", ".ogg", ".opus", ".mp3", ".aiff", ".aif", ".m4a")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> Any:
        self.exit(2, f"{self.prog}: {message} (see --help)\n")


def _number(kind: type, fits: Callable[[Any], bool], description: str) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        with contextlib.suppress(ValueError):
            if math.isfinite(value := kind(text)) and fits(value):
                return value
        raise argparse.ArgumentTypeError(f"{text!r} is not {description}")

    return parse


_positive = _number(int, lambda value: value > 0, "a positive whole number")
_natural = _number(int, lambda value: 0 <= value < 2**62, "a whole number from 0")
_above_zero = _number(float, lambda value: value > 0, "a number above 0")
_from_zero = _number(float, lambda value: value >= 0, "a number from 0")
_share = _number(float, lambda value: 0 < value <= 1, "a number above 0 and up to 1")


def _method(name: str) -> str:
    from triton_lsh import Index

    if name not in Index.kinds():
        raise argparse.ArgumentTypeError(f"{name!r} is not one of {', '.join(Index.kinds())}")
    return name


def _encoding(name: str) -> str:
    try:
        "".encode(name)
    except LookupError:
        raise argparse.ArgumentTypeError(f"{name!r} is not a known text encoding") from None
    return codecs.lookup(name).name


def _add_certified(parser: argparse.ArgumentParser) -> None:
    meaning = "rule words out by a proof (the default), or by a statistical bound"
    parser.add_argument("--certified", action=argparse.BooleanOptionalAction, help=meaning)


def _parser() -> argparse.ArgumentParser:
    model = _CommandParser(add_help=False)
    model.add_argument("model", metavar="MODEL", help="a name on the Hugging Face Hub, or a folder")
    model.add_argument("--method", type=_method, help="default: sign; wta is the paper's")
    model.add_argument(
        "--dtype", choices=["auto", "float32", "float16", "bfloat16"], default="auto", help="default: the checkpoint's"
    )
    model.add_argument("--device", default="cpu", help="default: cpu; auto takes an accelerator if there is one")
    model.add_argument("--no-cache", action="store_true", help="neither read nor write the index cache")
    model.add_argument("--input", metavar="FILE", help="a file of inputs, or an audio file; - is standard input")
    model.add_argument("--format", choices=FORMATS, help="default: what the file's extension says, else text")
    model.add_argument("--field", default="text", help="the key or column that holds the input (default: text)")
    model.add_argument("--encoding", type=_encoding, help="default: UTF-8, or UTF-16 or UTF-32 where the file shows it")
    quotes = "whether quotes in a table enclose fields, or are text (default: they enclose in CSV; TSV needs the flag)"
    model.add_argument("--quoted", action=argparse.BooleanOptionalAction, help=quotes)
    model.add_argument("--prefix", default="", metavar="TEXT", help="put before every input")

    run = _CommandParser(add_help=False, parents=[model])
    run.add_argument("text", nargs="?", metavar="TEXT", help="a single input; for a speech model, an audio file")
    run.add_argument("--index", metavar="PATH", help="a saved index, or its folder or Hub repository")
    run.add_argument("--chat", action="store_true", help="send each input through the model's chat template")
    run.add_argument("--num-beams", type=_positive, metavar="N", help="default: the model's")
    run.add_argument("--system", metavar="TEXT", help="a system message; implies --chat")
    run.add_argument("--temperature", type=_from_zero, metavar="T", help="turns sampling on; 0 turns it off")
    run.add_argument("--top-k", type=_natural, metavar="K", help="turns sampling on; 0 is no limit")
    run.add_argument("--top-p", type=_share, metavar="P", help="turns sampling on")
    run.add_argument("--repetition-penalty", type=_above_zero, metavar="X", help="default: the model's")
    run.add_argument("--seed", type=_natural, metavar="N", help="makes sampling repeatable")
    run.add_argument("--language", help="of the speech, such as en (default: detected)")
    _add_certified(run)
    run.add_argument("--json", action="store_true", help="write JSON")

    parser = _Parser(prog="triton-lsh", description="The same text from generate(), sooner.")
    commands = parser.add_subparsers(dest="command", required=True, parser_class=_CommandParser)
    generate = commands.add_parser("generate", parents=[run], help="write one result for each input")
    generate.add_argument("--compare", action="store_true", help="also run stock, and print the speed-up")
    check = commands.add_parser("check", parents=[run], help="say whether this helps on your model and inputs")
    check.add_argument("--limit", type=_positive, default=16, metavar="N", help="use the first N inputs (default: 16)")
    check.add_argument("--seconds", type=_above_zero, default=60.0, metavar="S", help="stop repeating (default: 60)")
    check.add_argument(
        "--estimate", action="store_true", help="count the head's share from the config, with no weights"
    )
    check.add_argument("--max-new-tokens", type=_positive, default=32, metavar="N", help="default: 32")
    limits = (
        "default: 2048 or what fits, for a reply or a translation; 128 for a model that only continues; 224 for speech"
    )
    generate.add_argument("--max-new-tokens", type=_positive, metavar="N", help=limits)
    for command, batch in ((generate, 8), (check, 1)):
        command.add_argument("--batch-size", type=_positive, default=batch, metavar="N", help=f"default: {batch}")
    build = commands.add_parser("build", parents=[model], help="save an index; --input gives calibration texts")
    build.add_argument("--out", metavar="PATH", help="a folder or a .index file (default: MODEL, if it is a folder)")
    build.set_defaults(text=None, index=None, certified=None)
    commands.add_parser("serve", add_help=False, help="start transformers' server with the model attached")
    return parser


class _CommandParser(_Parser):
    """Lets TEXT come after options, which argparse does not allow by default for an optional positional."""

    _intermixing = False

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        if self._intermixing:
            return super().parse_known_args(args, namespace)
        self._intermixing = True
        try:
            return self.parse_known_intermixed_args(args, namespace)
        finally:
            self._intermixing = False


@contextlib.contextmanager
def _opened_inputs(args: argparse.Namespace) -> Iterator[Inputs | None]:
    if args.text is not None:
        yield iter([("line 1", args.text if args.text.strip() else "")])
    elif args.input is None:
        yield None
    elif args.audio:
        os.stat(args.input)
        yield iter([("line 1", args.input)])
    else:
        format = args.format or format_of(args.input)
        with contextlib.nullcontext(sys.stdin.buffer) if args.input == "-" else open_file(args.input) as source:
            yield read_inputs(source, format, args.field, args.encoding, args.quoted)


def _say(message: object) -> None:
    print(f"triton-lsh: {' '.join(str(message).removeprefix('triton-lsh: ').split())}", file=sys.stderr)


def _interrupt(*_: object) -> None:
    # Not an exception: native imports and compilers swallow one, or print it. Every finished result is flushed already.
    os.write(2, b"triton-lsh: interrupted\n")
    os._exit(_INTERRUPTED)


def _serve_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="triton-lsh serve",
        description="Start `transformers serve` with the model attached. It listens on loopback unless given --host.",
        epilog="Every other flag, such as --continuous-batching or --port, goes to `transformers serve`.",
        allow_abbrev=False,
    )
    parser.add_argument("model", metavar="MODEL", help="a name on the Hugging Face Hub, or a folder")
    parser.add_argument("--method", choices=["sign", "wta", "full"], help="default: sign; full is the sampler alone")
    parser.add_argument("--index", metavar="PATH", help="a saved index, or its folder or Hub repository")
    parser.add_argument("--no-cache", action="store_true", help="neither read nor write the index cache")
    _add_certified(parser)
    return parser


def _serve(argv: list[str]) -> int:
    if argv and argv[0].startswith("-") and argv[0] not in ("-h", "--help"):
        _serve_parser().error("give MODEL first")
    args, flags = _serve_parser().parse_known_args(argv)
    options = {"method": args.method, "index": args.index, "cache": not args.no_cache, "certified": args.certified}
    try:
        from ._serve import serve

        # An exception, so that the server can stop its own processes.
        signal.signal(signal.SIGINT, lambda *_: sys.exit(_INTERRUPTED))
        serve(args.model, flags, options)
    except (OSError, ValueError, RuntimeError, ImportError) as error:
        _say(error)
        return 1
    return 0


def run(argv: list[str] | None = None) -> int:
    argv = sys.argv[1:] if argv is None else argv
    if argv[:1] == ["serve"]:
        return _serve(argv[1:])
    parser = _parser()
    args = parser.parse_args(argv)
    if args.text is not None and args.input is not None:
        parser.error("give TEXT or --input, not both")
    if args.command == "generate" and args.text is None and args.input is None:
        args.input = "-"
    if args.command == "build" and args.out is None and not os.path.isdir(args.model):
        parser.error("give --out, since MODEL is not a folder")
    args.audio = args.input is not None and args.format is None and args.input.lower().endswith(_AUDIO_SUFFIXES)
    said: set[str] = set()

    def say_once(message: object, *_: object, **__: object) -> None:
        if str(message) not in said:
            said.add(str(message))
            _say(message)

    try:
        with _opened_inputs(args) as lines, warnings.catch_warnings():
            warnings.showwarning = say_once
            # Imported late, so that a slip in the arguments or a missing file is reported at once.
            from . import _commands

            getattr(_commands, args.command)(args, lines)
    except BrokenPipeError:
        # Python flushes standard output once more as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except (OSError, ValueError, RuntimeError, ImportError) as error:
        _say(f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and error.filename else error)
        return 1
    return 0


def main() -> int:
    # Importing torch and compiling kernels make millions of lasting objects. Searching them for cycles takes seconds.
    gc.set_threshold(50_000)
    signal.signal(signal.SIGINT, _interrupt)
    sys.stdout.reconfigure(encoding="utf-8")  # type: ignore[union-attr]
    if sys.argv[1:2] != ["serve"]:
        # Optional packages that transformers imports log notices as they load.
        logging.disable(logging.WARNING)
    return run()
