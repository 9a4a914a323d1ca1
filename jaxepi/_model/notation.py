"""Reading a transition such as "2 P -> P2" or "S -> S[age + 1]"."""

import re
from typing import NamedTuple

from jaxepi._base.errors import ModelError

_TERM = re.compile(r"(?:(\d{1,6})\s*\*?\s*)?([^\W\d]\w*)\s*(?:\[([^\[\]]*)\])?")
_INDEX = re.compile(r"([^\W\d]\w*)\s*(?:([+-])\s*(\d{1,9}))?")
_PLUS_OUTSIDE_BRACKETS = re.compile(r"\+(?![^\[]*\])")
_MAX_LENGTH = 1000


class Term(NamedTuple):
    compartment: str
    multiple: int
    indices: tuple[tuple[str, int | None], ...]
    """Each dimension in brackets with its offset, or with None if it is the destination."""


def parse(name: str, text: object) -> tuple[list[Term], list[Term]]:
    """The terms on the left and on the right."""

    def refuse(reason: str) -> ModelError:
        return ModelError(
            f"Transition {name!r} is {text!r:.80}, {reason}. Write it like 'S -> I', '-> S', "
            "'I ->', 'I -> 2 I', 'I -> I + W' or 'S -> S[age + 1]'."
        )

    def read_index(part: str) -> tuple[str, int | None]:
        index = _INDEX.fullmatch(part.strip())
        if not index or (index[3] and not int(index[3])):
            raise refuse(f"where [{part}] is not a dimension, or one with an offset")
        return index[1], int(index[2] + index[3]) if index[2] else None

    def read_term(part: str) -> Term:
        term = _TERM.fullmatch(part.strip())
        if not term or not int(term[1] or 1):
            raise refuse(f"where {part.strip()!r} is not a compartment, or a multiple of one")
        indices = () if term[3] is None else tuple(map(read_index, term[3].split(",")))
        return Term(term[2], int(term[1] or 1), indices)

    if not isinstance(text, str) or text.count("->") != 1 or len(text) > _MAX_LENGTH:
        raise refuse("which is not a short string with one '->'")
    left, right = (
        [read_term(part) for part in _PLUS_OUTSIDE_BRACKETS.split(side)] if side.strip() else []
        for side in text.split("->")
    )
    if not left and not right:
        raise refuse("which names no compartment")
    if any(term.indices for term in left):
        raise refuse("but only the right side can name another stratum")
    return left, right
