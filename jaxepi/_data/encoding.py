"""From a file's bytes to its text."""

import codecs
import re
from collections.abc import Sequence

import charset_normalizer

from jaxepi._base.errors import ModelError
from jaxepi._data.cells import folded, quoted

# UTF-32 comes first, since its mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = [
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"),
    *("cp932", "gb18030", "cp949", "big5", "euc_jp", "cp874", "mac_roman"),
]
# Western European text has accents in ones and twos, and a few lone symbols, amid ASCII.
_WESTERN = re.compile(
    rb"(?<![\x80-\xff])(?:[\xc0-\xff]{1,2}(?=[A-Za-z])|(?<=[A-Za-z])[\xc0-\xff]{2}"
    rb"|[\xc0-\xff\x80\x85\x91-\x94\x96\x97\xa0\xa7\xa9-\xab\xb0\xb2\xb5\xba\xbb])(?![\x80-\xff])"
)


def decode(raw: bytes, encoding: str | None, names: Sequence[str], notes: list[str]) -> str:
    """The text of a file. `names` are expected in it, and can tell its code page."""
    encoding = encoding or _marked_encoding(raw)
    if encoding is None:
        try:
            return raw.decode("utf-8")
        except UnicodeDecodeError as error:
            encoding = _code_page(raw, names, error)
            notes.append(f"The file is not UTF-8, and was read as {encoding}; see encoding=.")
    try:
        return raw.decode(encoding)
    except LookupError:
        raise ModelError(f"encoding={encoding!r} is unknown. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeDecodeError as error:
        raise ModelError(f"{_fault(error)}. Pass the right encoding=, or mend it.") from None


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    start = raw[:4096]
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > len(high_bytes) / 2:
            return encoding
    return None


def _fault(error: UnicodeDecodeError) -> str:
    line = error.object.count(b"\n", 0, error.start) + 1
    return f"Byte {error.object[error.start]:#x} on line {line} is not {error.encoding} text"


def _code_page(raw: bytes, names: Sequence[str], error: UnicodeDecodeError) -> str:
    sample = b"\n".join([line for line in raw.splitlines() if not line.isascii()][:200])
    readings = {}
    for page in _CODE_PAGES:
        try:
            readings[page] = sample.decode(page)
        except UnicodeDecodeError:
            continue
    telling = [folded(name) for name in names if not name.isascii()]
    for page, text in readings.items():
        if telling and all(name in folded(text) for name in telling):
            return page
    if _WESTERN.sub(b"", sample).isascii():
        return "cp1252"

    as_utf8 = sample.decode("utf-8", "replace")
    if 2 * as_utf8.count("\ufffd") < sum(not character.isascii() for character in as_utf8):
        raise ModelError(
            f"{_fault(error)}, though most of the file is. Retype that character, or pass "
            "encoding= if the file is not UTF-8."
        )
    matches = charset_normalizer.from_bytes(sample, cp_isolation=list(readings) or _CODE_PAGES)
    likely = [match.encoding for match in matches if match.encoding in readings]
    if len(likely) == 1:
        return likely[0]
    offers = [
        f"{page!r} gives {quoted(readings[page].splitlines()[0])}"
        for page in (likely or list(readings))[:4]
    ]
    raise ModelError(
        f"{_fault(error)}, and the file does not say what it is. Save it as UTF-8, or pass "
        f"encoding=: {'; '.join(offers)}."
    )
