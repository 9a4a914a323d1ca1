"""How large a file may be."""

from collections.abc import Iterable

from jaxepi._base.errors import ModelError
from jaxepi._base.progress import progress_bar
from jaxepi._data.cells import Row

MAX_BYTES = 20_000_000
MAX_UNPACKED_BYTES = 50_000_000
MAX_CELLS = 5_000_000
MAX_COLUMNS = 5_000
# The layout of a file is judged from this many rows at its top.
SAMPLED_ROWS = 500
TOO_LARGE = "Save the rows and columns that you need as a smaller file."


def collect(rows: Iterable[Row]) -> list[Row]:
    """The rows that are not blank, within the limits."""
    kept, width = [], 0
    with progress_bar(None, "rows") as bar:
        for row in rows:
            if any(row.cells):
                kept.append(row)
                width = max(width, len(row.cells))
            check_size(max(row.line, len(kept) * width), width)
            bar.update()
    return kept


def check_size(cells: int, columns: int) -> None:
    if cells > MAX_CELLS or columns > MAX_COLUMNS:
        raise ModelError(
            f"The table is over the limit of {MAX_CELLS:,} cells or {MAX_COLUMNS:,} columns. "
            f"{TOO_LARGE}"
        )
