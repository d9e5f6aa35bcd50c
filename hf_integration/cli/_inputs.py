"""Read users' files one line at a time, and write one line for each."""

import io
import json
from collections.abc import Iterator
from typing import Any, BinaryIO

# A text, the name of an audio file, or a chat's messages.
Input = str | list[dict[str, Any]]
MAX_LINE_CHARACTERS = 1_000_000
_ESCAPES = {ord(character): repr(character)[1:-1] for character in "\\\n\r\v\f\x1c\x1d\x1e\x85\u2028\u2029"}


class LineError(ValueError):
    def __init__(self, number: int, problem: str) -> None:
        super().__init__(f"line {number}: {problem}")


def read_lines(source: BinaryIO, json_lines: bool, field: str, encoding: str | None) -> Iterator[tuple[int, Input]]:
    """Yield (line number, input), with "" for a blank line. Raises `LineError` at the first unusable line."""
    buffered = source if isinstance(source, io.BufferedReader) else io.BufferedReader(source)  # type: ignore[type-var]
    encoding = encoding or json.detect_encoding(buffered.peek(4))
    not_text = f"it is not {encoding} text; name the file's encoding with --encoding"
    number = 0
    try:
        with io.TextIOWrapper(buffered, encoding, errors="surrogateescape") as stream:
            for number, line in enumerate(iter(lambda: stream.readline(MAX_LINE_CHARACTERS + 1), ""), 1):
                if not _is_text(line):
                    raise LineError(number, not_text)
                yield number, _input(number, line.removesuffix("\n"), json_lines, field)
    except UnicodeError as error:
        raise LineError(number + 1, f"here or further on, {not_text}") from error


def _is_text(text: str) -> bool:
    return not any(character == "\0" or "\ud800" <= character <= "\udfff" for character in text)


def _input(number: int, line: str, json_lines: bool, field: str) -> Input:
    if len(line) > MAX_LINE_CHARACTERS:
        raise LineError(number, f"it is longer than the limit of {MAX_LINE_CHARACTERS:,} characters")
    # Joining files leaves a byte order mark at the start of later lines too.
    line = line.removeprefix("\ufeff")
    given = _record(number, line, field) if json_lines and line.strip() else line
    return "" if isinstance(given, str) and not given.strip() else given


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
    if not _is_text(given if isinstance(given, str) else "".join(message["content"] for message in given)):
        raise LineError(number, "it has an escape for a NUL character, or for half of a surrogate pair")
    return given


def _is_message(message: Any) -> bool:
    return isinstance(message, dict) and all(isinstance(message.get(key), str) for key in ("role", "content"))


def one_line(text: str) -> str:
    """Escape backslashes and whatever a reader might take for the end of a line."""
    return text.translate(_ESCAPES)
