"""Read users' files one line at a time, and write one line for each."""

import codecs
import io
import json
import re
from collections.abc import Iterator
from typing import Any, BinaryIO, TextIO

import charset_normalizer

# A text, the name of an audio file, or a chat's messages.
Input = str | list[dict[str, Any]]
MAX_LINE_CHARACTERS = 1_000_000
_SAMPLE_BYTES = 4096

_UNDECODABLE = re.compile("[\0\ud800-\udfff]")
# Unmarked UTF-16 in Greek, Cyrillic, Hebrew or Arabic can be valid UTF-8, with a control character in every other byte.
_UNDECODABLE_OR_WIDE = re.compile(f"{_UNDECODABLE.pattern}|(?:[\x03-\x06].){{3}}")
# A sample may end inside a surrogate pair, which would rule out the right encoding.
_WITHOUT_SURROGATES = bytes.maketrans(bytes(range(0xD8, 0xE0)), bytes(8))
# Decoding runs ahead of reading. Marking a bad spot, in place of raising there, lets the error name its line.
codecs.register_error("triton_lsh.mark", lambda error: ("\udc80", error.end))

_ESCAPES = {ord(character): repr(character)[1:-1] for character in "\\\n\r\v\f\x1c\x1d\x1e\x85\u2028\u2029"}


class LineError(ValueError):
    def __init__(self, number: int, problem: str) -> None:
        super().__init__(f"line {number}: {problem}")


def _encoding(start: bytes) -> str:
    """Only Unicode's own encodings are candidates, since a guess between 8-bit ones cannot be trusted."""
    candidates = ["utf_8", "utf_16", "utf_32"]
    # Unmarked UTF-16 has a NUL beside each space and newline. Without those, almost any bytes would pass for it.
    if start.count(0) * 32 > len(start):
        candidates += ["utf_16_le", "utf_16_be"]
    # Repeated, because a few bytes are too few for a verdict.
    sample = (start * 8)[:_SAMPLE_BYTES].translate(_WITHOUT_SURROGATES)
    guess = charset_normalizer.from_bytes(sample, cp_isolation=candidates, threshold=1.0).best()
    return "utf-8" if guess is None else codecs.lookup(guess.encoding).name


def read_lines(source: BinaryIO, json_lines: bool, field: str, encoding: str | None) -> Iterator[tuple[int, Input]]:
    """Yield (line number, input), with "" for a blank line. Raises `LineError` at the first unusable line."""
    buffered = source if isinstance(source, io.BufferedReader) else io.BufferedReader(source)  # type: ignore[type-var]
    undecodable = _UNDECODABLE if encoding else _UNDECODABLE_OR_WIDE
    encoding = encoding or _encoding(buffered.peek(_SAMPLE_BYTES)[:_SAMPLE_BYTES])
    with io.TextIOWrapper(buffered, encoding, errors="triton_lsh.mark") as stream:
        yield from _inputs(stream, undecodable, json_lines, field)


def _inputs(stream: TextIO, undecodable: re.Pattern[str], json_lines: bool, field: str) -> Iterator[tuple[int, Input]]:
    for number, line in enumerate(iter(lambda: stream.readline(MAX_LINE_CHARACTERS + 1), ""), 1):
        line = line.removesuffix("\n")
        if len(line) > MAX_LINE_CHARACTERS:
            raise LineError(number, f"it is longer than the limit of {MAX_LINE_CHARACTERS:,} characters")
        # Joining files leaves a byte order mark at the start of later lines too.
        line = line.removeprefix("\ufeff")
        if bad := undecodable.search(line):
            cause = "has a NUL character, so it is" if bad[0] == "\0" else "is"
            raise LineError(number, f"it {cause} not {stream.encoding} text; name the file's encoding with --encoding")
        given = _record(number, line, field) if json_lines and line.strip() else line
        yield number, "" if isinstance(given, str) and not given.strip() else given


def _record(number: int, line: str, field: str) -> Input:
    try:
        record = json.loads(line)
    except (ValueError, RecursionError) as error:
        raise LineError(number, f"it is not JSON ({getattr(error, 'msg', error)})") from error
    given = record.get(field, record.get("messages")) if isinstance(record, dict) else record
    if isinstance(given, list):
        if not given or not all(map(_is_message, given)):
            raise LineError(number, "messages must be a list of objects, each with a string under 'role' and 'content'")
    elif not isinstance(given, str):
        raise LineError(
            number, f"expected a string, or an object with 'messages' or a string under {field!r} (see --field)"
        )
    if _UNDECODABLE.search(given if isinstance(given, str) else "".join(message["content"] for message in given)):
        raise LineError(number, "it has an escape for a NUL character, or for half of a surrogate pair")
    return given


def _is_message(message: Any) -> bool:
    return isinstance(message, dict) and all(isinstance(message.get(key), str) for key in ("role", "content"))


def one_line(text: str) -> str:
    """Escape backslashes and whatever a reader might take for the end of a line."""
    return text.translate(_ESCAPES)
