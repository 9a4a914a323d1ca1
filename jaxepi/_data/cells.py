"""Rows of text, as every kind of file is handed to the rest of the reader."""

import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

_INVISIBLE = dict.fromkeys(map(ord, "\x00\ufeff\u200b\u200e\u200f"))
# Not NFKC, which would turn a count with a superscript footnote into a larger count.
_PLAIN_FORMS = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | str.maketrans(
    "\xa0\u2009\u202f\u3000\u2212\u2019", "    -'"
)
_SHOWN = 40


class StoredNumber(str):
    """A number that a workbook holds as a number, so that its decimal mark is known."""

    __slots__ = ()


class Row(NamedTuple):
    """A row's cells, and its line in the file, counted from 1."""

    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]

    def __str__(self) -> str:
        return f"line {self.line} ({quoted(', '.join(self.filled))})"


def tidy(text: str) -> str:
    """Text without padding or invisible marks, and with one spelling of each accent."""
    if text.isascii() and "\x00" not in text:
        return text.strip()
    return unicodedata.normalize("NFC", text.translate(_INVISIBLE)).strip()


def plain(text: str) -> str:
    """Text with ASCII in place of full-width characters and typographic spaces and signs."""
    return text if text.isascii() else text.translate(_PLAIN_FORMS)


def folded(name: str) -> str:
    """What is left of a name when letter case, spacing and underscores do not count."""
    return re.sub(r"[\s_]+", " ", plain(tidy(name))).strip().casefold()


def quoted(text: str) -> str:
    """A cell as a message shows it."""
    return repr(text if len(text) <= _SHOWN else text[:_SHOWN] + "...")


def some(items: Iterable[object], shown: int = 5) -> str:
    """The first few items, and how many more there are."""
    texts = [str(item) for item in items]
    more = f" and {len(texts) - shown} more" if len(texts) > shown else ""
    return ", ".join(texts[:shown]) + more
