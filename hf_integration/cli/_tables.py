"""Read one column of a CSV or TSV file."""

import csv
import itertools
from collections.abc import Iterator

from ._records import InputError

_DELIMITERS = {"csv": ",;\t", "tsv": "\t"}
_AS_TEXT = "--format text reads each line as it is"
_WHICH_QUOTES = (
    "a field starts with a quote, which may be part of its text. Pass --no-quoted if it is, or --quoted if the file "
    "quotes its fields as CSV does"
)


def _columns_named(header: list[str], field: str) -> list[int]:
    """An exact name wins. Otherwise case and surrounding spaces do not count."""
    exact = [place for place, name in enumerate(header) if name == field]
    return exact or [place for place, name in enumerate(header) if name.strip().casefold() == field.strip().casefold()]


def read_column(lines: Iterator[str], format: str, field: str, quoted: bool | None) -> Iterator[tuple[str, str]]:
    """Each row's place and text. quoted: whether quotes enclose fields. CSV's do by default, and TSV's are in doubt."""
    if (first := next(lines, None)) is None:
        return
    kind = format.upper()
    quoted = quoted if format == "tsv" else quoted is not False
    # Spreadsheets save CSV with semicolons or tabs too. The header shows which, since it has to name the column.
    headers = {delimiter: next(csv.reader([first], delimiter=delimiter)) for delimiter in _DELIMITERS[format]}
    delimiter = next(
        (mark for mark, header in headers.items() if _columns_named(header, field)), _DELIMITERS[format][0]
    )
    header = headers[delimiter]
    columns = _columns_named(header, field)
    if len(columns) != 1:
        problem = f"the {kind} header {header} has {len(columns) or 'no'} column{'s' * bool(columns)} {field!r}"
        raise InputError("line 1", f"{problem} (see --field); {_AS_TEXT}")

    rows = csv.reader(
        itertools.chain([first], lines),
        delimiter=delimiter,
        quoting=csv.QUOTE_MINIMAL if quoted else csv.QUOTE_NONE,
        strict=True,
    )
    try:
        for row in itertools.islice(rows, 1, None):
            place = f"line {rows.line_num}"
            if quoted is None and any(cell.startswith('"') for cell in row):
                raise InputError(place, _WHICH_QUOTES)
            if not "".join(row).strip():
                yield place, ""
            elif len(row) == len(header):
                yield place, row[columns[0]]
            else:
                raise InputError(
                    place, f"it has {len(row)} fields, and the {kind} header has {len(header)}; {_AS_TEXT}"
                )
    except csv.Error as error:
        advice = "--no-quoted reads quotes as part of the text"
        raise InputError(f"line {rows.line_num}", f"it is not {kind} ({error}); {advice}, and {_AS_TEXT}") from error
