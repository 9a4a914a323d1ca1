"""From an Excel workbook to rows of text.

pandas.read_excel is not used, because it turns error cells into blanks.
"""

import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterable, Sequence
from datetime import date
from typing import Any

from jaxepi._base.errors import ModelError, suggestion
from jaxepi._data.cells import Row, StoredNumber, folded, tidy
from jaxepi._data.limits import MAX_UNPACKED_BYTES, SAMPLED_ROWS, TOO_LARGE, collect
from jaxepi._data.table import count_values

XLSX, XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
# A formula with no stored result. One of type "str" was calculated, and gave an empty text.
_UNCALCULATED = re.compile(rb'(?<!"str")><f>[^<]*</f>(?:</c>|<v ?/>|<v></v>)')


def workbook_rows(raw: bytes, sheet: str | int | None, notes: list[str]) -> list[Row]:
    """The rows of `sheet`, or of the only sheet that holds a table."""
    try:
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it leaves out, which hold no values.
            warnings.filterwarnings("ignore", module="openpyxl")
            sheets = _xlsx_sheets(raw) if raw.startswith(XLSX) else _xls_sheets(raw)
            rows: dict[str, Iterable[Row]] = {
                name: (Row(line, _as_cells(values)) for line, values in enumerate(content, 1))
                for name, content in sheets.items()
            }
            name, chosen = _choose_sheet(rows, sheet)
            if len(sheets) > 1:
                notes.append(f"Of {len(sheets)} sheets, only {name!r} was read.")
            return collect(chosen)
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
        if any(count_values(row.cells) > 1 for row in itertools.islice(sample, SAMPLED_ROWS)):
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
                f"{TOO_LARGE}"
            )
        parts = (archive.read(name) for name in archive.namelist() if "worksheets/" in name)
        uncalculated = any(map(_UNCALCULATED.search, parts))

    def load(data_only: bool) -> dict[str, Iterable[Sequence[Any]]]:
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=data_only)
        for sheet in book.worksheets:
            # Some programs record too small an extent, which would cut the table short.
            sheet.reset_dimensions()
        return {sheet.title: sheet.iter_rows(values_only=True) for sheet in book.worksheets}

    if not uncalculated:
        return load(data_only=True)
    # A formula without a result would pass for a blank, so its text stands in for it.
    formulas = load(data_only=False)
    return {name: map(_fill_blanks, rows, formulas[name]) for name, rows in load(True).items()}


def _fill_blanks(values: Sequence[Any], others: Sequence[Any]) -> list[Any]:
    return [other if value is None else value for value, other in zip(values, others, strict=True)]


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


def _as_cells(values: Sequence[Any]) -> list[str]:
    # Formatting alone can stretch a row to the edge of the sheet.
    width = max((i + 1 for i, value in enumerate(values) if value is not None), default=0)
    return [_as_text(value) for value in values[:width]]


def _as_text(value: Any) -> str:
    if isinstance(value, date):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, int | float) and not isinstance(value, bool):
        return StoredNumber(repr(value).removesuffix(".0"))
    return "" if value is None else tidy(str(value))
