"""From a path to rows of text, for delimited files and workbooks."""

import csv
import io
import os
import re
from collections.abc import Iterator, Sequence

from jaxepi._base.errors import ModelError
from jaxepi._data.cells import Row, tidy
from jaxepi._data.encoding import decode
from jaxepi._data.limits import MAX_BYTES, SAMPLED_ROWS, TOO_LARGE, check_size, collect
from jaxepi._data.table import count_values
from jaxepi._data.workbook import XLS, XLSX, workbook_rows

# A tie goes to the earlier one, since a comma may be a decimal mark.
_SEPARATORS = "\t;|,"
_OTHER_FORMATS = {
    rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ": "compressed",
    rb"%PDF": "a PDF",
    rb"PAR1": "a Parquet file",
    rb"(?i)\s*<(!doctype|html|\?xml|table)": "HTML or XML",
    rb'\s*(\[\s*)?\{\s*"': "JSON",
}


def load_rows(
    path: str | os.PathLike[str],
    *,
    encoding: str | None,
    separator: str | None,
    sheet: str | int | None,
    names: Sequence[str],
    notes: list[str],
) -> tuple[list[Row], str | None]:
    """The rows that are not blank, and their separator, which is None in a workbook."""
    raw = _read_bytes(path)
    if raw.startswith((XLSX, XLS)):
        if encoding is not None or separator is not None:
            raise ModelError("The file is a workbook: leave out encoding= and separator=.")
        return workbook_rows(raw, sheet, notes), None
    if sheet is not None:
        raise ModelError("The file is text, which has no sheets: leave out sheet=.")
    for signature, kind in _OTHER_FORMATS.items():
        if re.match(signature, raw):
            raise ModelError(f"The file is {kind}. Save its table as CSV, TSV or Excel.")
    text = decode(raw, encoding, names, notes).lstrip("\ufeff")
    if declared := re.match(r'(?i)"?sep=(.)"?(?=[\r\n])', text):
        separator, text = separator or declared[1], text[declared.end() :]
    separator = separator or max(_SEPARATORS, key=lambda mark: _values_split_by(mark, text))
    check_size(text.count(separator) + text.count("\n"), 0)
    return collect(_text_rows(text, separator, notes)), separator


def _read_bytes(path: str | os.PathLike[str]) -> bytes:
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"read_data takes the path of a file, not a {type(path).__name__}.")
    try:
        with open(os.path.expanduser(path), "rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise ModelError(f"Cannot open it: {reason}. Give the path of a local file.") from None
    if len(raw) > MAX_BYTES:
        raise ModelError(f"The file is over the limit of {MAX_BYTES // 10**6} MB. {TOO_LARGE}")
    return raw


def _values_split_by(separator: str, text: str) -> tuple[int, int]:
    """How many numbers and dates a separator sets free, and in how many lines it occurs."""
    lines = text[:100_000].splitlines()[:SAMPLED_ROWS]
    rows = [next(csv.reader([line], delimiter=separator, skipinitialspace=True)) for line in lines]
    split = [row for row in rows if len(row) > 1]
    return sum(count_values(map(tidy, row)) for row in split), len(split)


def _text_rows(text: str, separator: str, notes: list[str]) -> Iterator[Row]:
    if separator != " ":
        text = re.sub(rf'" +(?=[{re.escape(separator)}\r\n]|$)', '"', text)
    # Strict, because otherwise an unclosed quote swallows the rest of the file.
    reader = csv.reader(
        io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True, strict=True
    )
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line:
                notes.append(f"Quotes join lines {line} to {reader.line_num} into one row.")
            yield Row(line, [tidy(cell) for cell in cells])
            line = reader.line_num + 1
    except csv.Error as error:
        raise ModelError(
            f"Line {line} cannot be split into fields ({error}). Check its quotes, or pass "
            f"separator= if {separator!r} is wrong."
        ) from None
