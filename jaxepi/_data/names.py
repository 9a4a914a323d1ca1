"""What a column's name says about the time that it holds."""

import re

from jaxepi._data.cells import folded

_WORDS = {
    "date": "date|dates|dato|datum|data|fecha|päivämäärä|дата|日付|年月日|日期|날짜",
    "year": "year|yr|jahr|jaar|år|année|annee|año|ano|anno|год|年",
    "month": "month|months|monat|maand|måned|mois|mes|mês|mese|月",
    "week": "week|weeks|wk|woche|kalenderwoche|kw|uge|uke|vecka|semaine|semana|settimana|週|周",
    "day": "day|days|tag|dag|jour|día|dia|giorno|日",
    "time": "time|times|t|hour|hours|zeit|tid|temps|tiempo",
}
_QUALIFIERS = re.compile(r"\(.*\)|\[.*\]|iso|mmwr|epi(demiological)?|calendar|number|\bno\b|[\W_]")


def kind_of_time(name: str) -> str | None:
    """One of "date", "year", "month", "week", "day" and "time", or None for any other name."""
    bare = _QUALIFIERS.sub("", folded(name))
    if re.fullmatch(f"({_WORDS['year']})({_WORDS['week']})", bare):
        return "week"
    for kind, words in _WORDS.items():
        if re.fullmatch(words, bare):
            return kind
    # "Cases to date" is a count.
    return "date" if re.search(r"(?<!\bto )\bdate\b", folded(name)) else None


def names_a_time(name: str) -> bool:
    return kind_of_time(name) is not None
