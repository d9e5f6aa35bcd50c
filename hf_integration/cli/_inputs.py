"""Read users' files one line at a time, and write one line for each."""

import codecs
import io
import json
import re
from collections.abc import Iterator
from typing import BinaryIO

MAX_LINE_CHARACTERS = 1_000_000

# UTF-32 first, because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNDECODABLE = re.compile("[\0\ud800-\udfff]")
# Decoding runs ahead of reading. Marking a bad spot, in place of raising there, lets the error name its line.
codecs.register_error("triton_lsh.mark", lambda error: ("\udc80", error.end))

_ESCAPES = {ord(character): repr(character)[1:-1] for character in "\\\n\r\v\f\x1c\x1d\x1e\x85\u2028\u2029"}


class LineError(ValueError):
    def __init__(self, number: int, problem: str) -> None:
        super().__init__(f"line {number}: {problem}")


def _encoding(start: bytes) -> str:
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    # Text has no NULs, but UTF-16 without a mark has one beside each space, newline and Latin letter.
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) * 32 > len(start) and max(even, odd) > 4 * min(even, odd) and not _reads_as_utf8_lines(start):
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def _reads_as_utf8_lines(start: bytes) -> bool:
    """A stray NUL in ordinary text is not UTF-16, where a newline or a space always has a NUL beside it."""
    return re.search(rb"[^\0][\n ][^\0]", start) is not None and start.isascii()


def read_lines(source: BinaryIO, json_lines: bool, field: str, encoding: str | None) -> Iterator[tuple[int, str]]:
    """Yield (line number, text), with "" for a blank line. Raises `LineError` at the first line that cannot be used."""
    buffered = source if isinstance(source, io.BufferedReader) else io.BufferedReader(source)  # type: ignore[type-var]
    encoding = encoding or _encoding(buffered.peek(4096)[:4096])
    stream = io.TextIOWrapper(buffered, encoding, errors="triton_lsh.mark")
    for number, line in enumerate(iter(lambda: stream.readline(MAX_LINE_CHARACTERS + 1), ""), 1):
        line = line.removesuffix("\n")
        if len(line) > MAX_LINE_CHARACTERS:
            raise LineError(number, f"it is longer than the limit of {MAX_LINE_CHARACTERS:,} characters")
        # Joining files leaves a byte order mark at the start of later lines too.
        line = line.removeprefix("\ufeff")
        if json_lines and line.strip() and not _UNDECODABLE.search(line):
            line = _record(number, line, field)
        if bad := _UNDECODABLE.search(line):
            cause = "has a NUL character, so it is" if bad[0] == "\0" else "is"
            raise LineError(number, f"it {cause} not {encoding} text; name the file's encoding with --encoding")
        yield number, line if line.strip() else ""


def _record(number: int, line: str, field: str) -> str:
    try:
        record = json.loads(line)
    except (ValueError, RecursionError) as error:
        raise LineError(number, f"it is not JSON ({getattr(error, 'msg', error)})") from error
    text = record.get(field) if isinstance(record, dict) else record
    if not isinstance(text, str):
        raise LineError(number, f"expected a string, or an object with a string under {field!r} (see --field)")
    return text


def one_line(text: str) -> str:
    """Escape backslashes and whatever a reader might take for the end of a line."""
    return text.translate(_ESCAPES)
