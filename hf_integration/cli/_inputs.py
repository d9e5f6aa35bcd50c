"""Read users' files one input at a time, and write one line for each."""

import bz2
import gzip
import io
import json
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from pathlib import PurePath
from typing import Any, BinaryIO, TextIO

from ._records import Input, InputError, from_record
from ._tables import read_column

# Each input with its place, such as "line 3". A blank one is "".
Inputs = Iterator[tuple[str, Input]]
FORMATS = "text", "jsonl", "json", "csv", "tsv"
MAX_LINE_CHARACTERS = 1_000_000

_BY_SUFFIX = {".jsonl": "jsonl", ".ndjson": "jsonl", ".json": "json", ".csv": "csv", ".tsv": "tsv"}
_COMPRESSED: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_UNREAD = {".zip", ".zst", ".tar", ".parquet", ".arrow", ".xls", ".xlsx", ".ods", ".doc", ".docx", ".rtf", ".pdf"}
_CONTROL = re.compile("[\x00-\x08\x0e-\x1f\x7f]")
# What the decoder makes of bytes that it cannot read.
_UNDECODED = re.compile("[\ud800-\udfff]")
_BETWEEN_VALUES = re.compile("[\\s\ufeff]*")
_ESCAPES = {ord(character): repr(character)[1:-1] for character in "\\\n\r\v\f\x1c\x1d\x1e\x85\u2028\u2029"}


def format_of(name: str) -> str:
    """By the file's extension, or by the one before that of its compression."""
    path = PurePath(name.lower())
    suffix = PurePath(path.stem).suffix if path.suffix in _COMPRESSED else path.suffix
    if suffix in _UNREAD:
        raise ValueError(f"{name}: {suffix} files cannot be read. Save it as text, JSON Lines or CSV")
    return _BY_SUFFIX.get(suffix, "text")


def open_file(name: str) -> BinaryIO:
    return _COMPRESSED.get(PurePath(name.lower()).suffix, open)(name, "rb")


def read_inputs(source: BinaryIO, format: str, field: str, encoding: str | None, quoted: bool | None = None) -> Inputs:
    """Raises `InputError` at the first unusable input. quoted: as `read_column` takes it."""
    buffered = source if isinstance(source, io.BufferedReader) else io.BufferedReader(source)  # type: ignore[type-var]
    try:
        encoding = encoding or json.detect_encoding(buffered.peek(4))
        with io.TextIOWrapper(buffered, encoding, errors="surrogateescape", newline="") as stream:
            if format == "json":
                yield from _json_values(stream, field)
            elif format in ("csv", "tsv"):
                for place, text in read_column(_lines(stream), format, field, quoted):
                    yield _checked(place, text, field)
            else:
                yield from _one_a_line(stream, format, field)
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise ValueError(f"the input cannot be read or decompressed: {error}") from error


def _lines(stream: TextIO, limit: int | None = MAX_LINE_CHARACTERS) -> Iterator[str]:
    """With their endings, which are LF, CRLF or CR."""
    advice = "name the file's encoding with --encoding"
    number = 1
    try:
        while line := stream.readline(-1 if limit is None else limit + len("\r\n")):
            if _UNDECODED.search(line):
                raise InputError(f"line {number}", f"it is not {stream.encoding} text; {advice}")
            if control := _CONTROL.search(line):
                problem = f"it has the control character {control[0]!r}, which is not text; remove it, or {advice}"
                raise InputError(f"line {number}", problem)
            if limit is not None and len(line.rstrip("\r\n")) > limit:
                raise InputError(f"line {number}", f"it is longer than the limit of {limit:,} characters")
            # Joining files leaves a byte order mark at the start of later lines too.
            yield line.removeprefix("\ufeff")
            number += 1
    except UnicodeError as error:
        raise InputError(f"line {number}", f"here or further on, it is not {stream.encoding} text; {advice}") from error


def _one_a_line(stream: TextIO, format: str, field: str) -> Inputs:
    first_with: dict[str, str] = {}
    for number, line in enumerate(_lines(stream), 1):
        place = f"line {number}"
        first_with.setdefault(line[-1:], place)
        if "\r" in first_with and "\n" in first_with:
            raise InputError(first_with["\r"], "it has a stray carriage return (CR), in a file whose lines end in LF")
        text = line.rstrip("\r\n")
        if format == "text" or not text.strip():
            yield _checked(place, text, field)
            continue
        try:
            record = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(place, f"it is not JSON ({getattr(error, 'msg', error)})") from error
        yield _checked(place, record, field)


def _json_values(stream: TextIO, field: str) -> Inputs:
    """One value after another, as in JSON Lines. An array stands for its elements."""
    text = "".join(_lines(stream, limit=None))
    decoder = json.JSONDecoder()
    start = count = 0
    while (start := _BETWEEN_VALUES.match(text, start).end()) < len(text):  # type: ignore[union-attr]
        try:
            value, start = decoder.raw_decode(text, start)
        except (ValueError, RecursionError) as error:
            raise InputError(f"record {count + 1} or a later one", f"it is not JSON ({error})") from error
        for record in value if isinstance(value, list) else [value]:
            count += 1
            yield _checked(f"record {count}", record, field)


def _checked(place: str, record: Any, field: str) -> tuple[str, Input]:
    try:
        return place, from_record(record, field)
    except ValueError as error:
        raise InputError(place, error) from error


def one_line(text: str) -> str:
    """Escape backslashes and whatever a reader might take for the end of a line."""
    return text.translate(_ESCAPES)
