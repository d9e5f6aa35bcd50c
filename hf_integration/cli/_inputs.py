"""Read users' files one line at a time, and write one line for each."""

import codecs
import io
import json
import re
from collections.abc import Iterator
from typing import Any, BinaryIO, TextIO

import chardet

# A text, the name of an audio file, or a chat's messages.
Input = str | list[dict[str, Any]]
MAX_LINE_CHARACTERS = 1_000_000

_UNDECODABLE = re.compile("[\0\ud800-\udfff]")
# In a file that does not look like text, these show that it is not UTF-8.
_UNDECODABLE_OR_CONTROL = re.compile("[\0-\x06\ud800-\udfff]")
# Decoding runs ahead of reading. Marking a bad spot, in place of raising there, lets the error name its line.
codecs.register_error("triton_lsh.mark", lambda error: ("\udc80", error.end))

_ESCAPES = {ord(character): repr(character)[1:-1] for character in "\\\n\r\v\f\x1c\x1d\x1e\x85\u2028\u2029"}


class LineError(ValueError):
    def __init__(self, number: int, problem: str) -> None:
        super().__init__(f"line {number}: {problem}")


def read_lines(source: BinaryIO, json_lines: bool, field: str, encoding: str | None) -> Iterator[tuple[int, Input]]:
    """Yield (line number, input), with "" for a blank line. Raises `LineError` at the first unusable line."""
    buffered = source if isinstance(source, io.BufferedReader) else io.BufferedReader(source)  # type: ignore[type-var]
    # Repeated, because a few bytes are too few for a verdict. A guess between 8-bit encodings is never trusted.
    guess = encoding or chardet.detect((buffered.peek(4096)[:4096] * 8)[:4096])["encoding"]
    encoding = encoding or (guess.lower() if guess and guess.lower().startswith(("utf-16", "utf-32")) else "utf-8")
    undecodable = _UNDECODABLE if guess else _UNDECODABLE_OR_CONTROL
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
