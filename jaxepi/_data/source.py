"""From a path to rows of text, for delimited files and workbooks."""

import csv
import io
import itertools
import os
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from datetime import date
from typing import Any

from jaxepi._base.errors import ModelError, suggestion
from jaxepi._base.progress import progress_bar
from jaxepi._data.cells import Row, StoredNumber, folded, tidy
from jaxepi._data.dates import date_readings
from jaxepi._data.encoding import decode
from jaxepi._data.numbers import number_readings

MAX_BYTES = 20_000_000
MAX_UNPACKED_BYTES = 50_000_000
MAX_CELLS = 5_000_000
_SAMPLED_ROWS = 200
# A tie goes to the earlier one, since a comma may be a decimal mark.
_SEPARATORS = "\t;|,"
_XLSX, _XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_OTHER_FORMATS = {
    rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ": "compressed",
    rb"%PDF": "a PDF",
    rb"PAR1": "a Parquet file",
    rb"(?i)\s*<(!doctype|html|\?xml|table)": "HTML or XML",
    rb'\s*(\[\s*)?\{\s*"': "JSON",
}
_TOO_LARGE = "Save the rows and columns that you need as a smaller file."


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
    if raw.startswith((_XLSX, _XLS)):
        if encoding is not None or separator is not None:
            raise ModelError("The file is a workbook: leave out encoding= and separator=.")
        return _workbook_rows(raw, sheet, notes), None
    if sheet is not None:
        raise ModelError("The file is text, which has no sheets: leave out sheet=.")
    for signature, kind in _OTHER_FORMATS.items():
        if re.match(signature, raw):
            raise ModelError(f"The file is {kind}. Save its table as CSV, TSV or Excel.")
    text = decode(raw, encoding, names, notes).lstrip("\ufeff")
    if declared := re.match(r'(?i)"?sep=(.)"?(?=[\r\n])', text):
        separator, text = separator or declared[1], text[declared.end() :]
    separator = separator or max(_SEPARATORS, key=lambda mark: _values_split_by(mark, text))
    return _collect(_text_rows(text, separator, notes)), separator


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
        raise ModelError(f"The file is over the limit of {MAX_BYTES // 10**6} MB. {_TOO_LARGE}")
    return raw


def _collect(rows: Iterable[Row]) -> list[Row]:
    kept, cells = [], 0
    with progress_bar(None, "rows") as bar:
        for row in rows:
            cells += len(row.cells)
            if cells > MAX_CELLS:
                raise ModelError(
                    f"The table is over the limit of {MAX_CELLS:,} cells. {_TOO_LARGE}"
                )
            if any(row.cells):
                kept.append(row)
            bar.update()
    return kept


def _count_values(cells: Iterable[str]) -> int:
    return sum(bool(number_readings(cell) or date_readings(cell)) for cell in cells)


def _values_split_by(separator: str, text: str) -> tuple[int, int]:
    """How many numbers and dates a separator sets free, and in how many lines it occurs."""
    lines = text[:100_000].splitlines()[:_SAMPLED_ROWS]
    rows = [next(csv.reader([line], delimiter=separator, skipinitialspace=True)) for line in lines]
    split = [row for row in rows if len(row) > 1]
    return sum(_count_values(map(tidy, row)) for row in split), len(split)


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


def _workbook_rows(raw: bytes, sheet: str | int | None, notes: list[str]) -> list[Row]:
    try:
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it leaves out, which hold no values.
            warnings.filterwarnings("ignore", module="openpyxl")
            sheets = _xlsx_sheets(raw) if raw.startswith(_XLSX) else _xls_sheets(raw)
            rows = {
                name: (
                    Row(line, [_as_text(value) for value in values])
                    for line, values in enumerate(content, 1)
                )
                for name, content in sheets.items()
            }
            name, chosen = _choose_sheet(rows, sheet)
            if len(sheets) > 1:
                notes.append(f"Of {len(sheets)} sheets, only {name!r} was read.")
            return _collect(chosen)
    except ModelError:
        raise
    except Exception as error:  # A damaged workbook raises many kinds.
        raise ModelError(
            f"The file is not an Excel workbook, or is damaged or has a password ({error}). "
            "Save its table as .xlsx or CSV."
        ) from error


def _choose_sheet(
    sheets: dict[str, Iterable[Row]], sheet: str | int | None
) -> tuple[str, Iterable[Row]]:
    names = list(sheets)
    if sheet is not None:
        matches = [name for name in names if folded(name) == folded(str(sheet))]
        if isinstance(sheet, int) or not matches:
            matches = [name for number, name in enumerate(names, 1) if str(number) == str(sheet)]
        if not matches:
            raise ModelError(f"There is no sheet={sheet!r}. {suggestion(sheet, names)}")
        return matches[0], sheets[matches[0]]
    tables = []
    for name in names:
        sample, sheets[name] = itertools.tee(sheets[name])
        if any(_count_values(row.cells) > 1 for row in itertools.islice(sample, _SAMPLED_ROWS)):
            tables.append(name)
    if len(tables) > 1:
        raise ModelError(f"Several sheets hold a table: {tables}. Pass one as sheet=.")
    name = (tables or names)[0]
    return name, sheets[name]


def _xlsx_sheets(raw: bytes) -> dict[str, Iterable[Sequence[Any]]]:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise ModelError(
                f"The workbook unpacks to over the limit of {MAX_UNPACKED_BYTES // 10**6} MB. "
                f"{_TOO_LARGE}"
            )
    book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
    for sheet in book.worksheets:
        # Some programs record too small an extent, which would cut the table short.
        sheet.reset_dimensions()
    return {sheet.title: sheet.iter_rows(values_only=True) for sheet in book.worksheets}


def _xls_sheets(raw: bytes) -> dict[str, Iterable[Sequence[Any]]]:
    import xlrd

    book = xlrd.open_workbook(file_contents=raw, logfile=io.StringIO(), ragged_rows=True)

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    return {
        sheet.name: ([value(cell) for cell in row] for row in sheet.get_rows())
        for sheet in book.sheets()
    }


def _as_text(value: Any) -> str:
    if isinstance(value, date):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, int | float) and not isinstance(value, bool):
        return StoredNumber(repr(value).removesuffix(".0"))
    return "" if value is None else tidy(str(value))
